//! The one way in which `put`, `del` and `import` write a record.

use rangekv::{Result, Version, Writer};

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
