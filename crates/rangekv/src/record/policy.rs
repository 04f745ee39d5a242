//! What a tree remembers about how it settles conflicts: its horizon and its merge function.
//!
//! A tree holds no tombstone older than its horizon, and a tree with a merge function has no
//! horizon. The policy lies in the tree's note, so it commits with the records.

use std::sync::Arc;

use super::version::Version;

pub(crate) const MAX_MERGE_NAME_BYTES: usize = 255;

/// Combines two values of a key: `(key, one, other)`.
pub(crate) type MergeFn = Arc<dyn Fn(&[u8], &[u8], &[u8]) -> Vec<u8> + Send + Sync>;

/// An application's merge function, and the name under which stores know it.
#[derive(Clone)]
pub(crate) struct Merge {
    pub name: String,
    pub function: MergeFn,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Policy {
    /// Tombstones below this version have been purged. Zero if none have.
    pub horizon: Version,
    /// The name of the merge function, or `None` for last-writer-wins.
    pub merge: Option<String>,
}

impl Policy {
    /// Reads a tree's note: the horizon as a little-endian `u64`, then the merge function's name.
    /// An empty note is the default policy.
    pub fn decode(note: &[u8]) -> Self {
        let Some((horizon, name)) = note.split_first_chunk() else {
            return Self::default();
        };
        Self {
            horizon: Version::from_micros(u64::from_le_bytes(*horizon)),
            merge: (!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned()),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let name = self.merge.as_deref().unwrap_or_default();
        [&self.horizon.as_micros().to_le_bytes(), name.as_bytes()].concat()
    }
}
