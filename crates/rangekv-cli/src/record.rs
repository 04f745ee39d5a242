//! The one way in which `put`, `del` and `import` write a record, and a trial of such a write.

use rangekv::{Options, Result, Store, Version, Writer};

/// Writes a value or a tombstone, at a version or by the clock. Returns whether it stands.
pub fn write_record(
    writer: &mut Writer,
    key: &[u8],
    value: Option<&[u8]>,
    version: Option<Version>,
) -> Result<bool> {
    match (value, version) {
        (Some(value), Some(version)) => writer.insert_at(key, value, version),
        (None, Some(version)) => writer.remove_at(key, version),
        (Some(value), None) => writer.insert(key, value).map(|()| true),
        (None, None) => writer.remove(key).map(|()| true),
    }
}

/// Tells whether a text can be a document before it is written in earnest. Only the library knows, so
/// this asks it, in a temporary store to which nothing is committed.
pub struct Trial(Store);

impl Trial {
    pub fn new(options: &Options) -> Result<Self> {
        options.temporary().map(Self)
    }

    /// Fails as the write of this document would.
    pub fn check(&self, key: &[u8], json: &[u8]) -> Result<()> {
        self.0.write()?.open_documents("")?.insert_json(key, json)
    }
}
