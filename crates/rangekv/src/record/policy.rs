//! What a tree remembers about how it settles conflicts: its horizon, its merge function, that it
//! holds documents, or that it has evicted records.
//!
//! A tree holds no tombstone older than its horizon, and a tree with a merge function has no
//! horizon. The policy lies in the tree's note, so it commits with the records.

use std::sync::Arc;

use rangekv_tree::CommitNo;

use super::version::Version;

pub(crate) const MAX_MERGE_NAME_BYTES: usize = 255;

/// Marks a tree of documents, in the place of a merge function's name. So older releases leave it alone.
pub(crate) const DOCUMENTS: &str = "rangekv:documents";

/// Combines two values of a key: `(key, one, other)`.
pub(crate) type MergeFn =
    Arc<dyn Fn(&[u8], &[u8], &[u8]) -> Result<Vec<u8>, MergeError> + Send + Sync>;
pub(crate) type MergeError = Box<dyn std::error::Error + Send + Sync>;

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
    /// Whether its values are documents. Its versions are times all the same, and it has no `merge`.
    pub documents: bool,
}

impl Policy {
    pub fn merging(name: &str) -> Self {
        Self { merge: Some(name.to_owned()), ..Self::default() }
    }

    /// Whether this is the note of a tree of documents.
    #[inline]
    pub fn is_of_documents(note: &[u8]) -> bool {
        note.get(size_of::<u64>()..) == Some(DOCUMENTS.as_bytes())
    }

    /// The name by which it settles conflicts, unless the last writer wins.
    pub fn name(&self) -> Option<&str> {
        self.merge.as_deref().or(self.documents.then_some(DOCUMENTS))
    }

    /// Reads a tree's note: the horizon as a little-endian `u64`, then the merge function's name.
    /// An empty note is the default policy.
    pub fn decode(note: &[u8]) -> Self {
        let Some((horizon, name)) = note.split_first_chunk() else {
            return Self::default();
        };
        let documents = Self::is_of_documents(note);
        Self {
            documents,
            horizon: Version::from_micros(u64::from_le_bytes(*horizon)),
            merge: (!name.is_empty() && !documents)
                .then(|| String::from_utf8_lossy(name).into_owned()),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let name = self.name().unwrap_or_default();
        [&self.horizon.as_micros().to_le_bytes(), name.as_bytes()].concat()
    }
}

/// Says that a tree has forgotten records which a peer may still have. A horizon would make them
/// look deleted, so a tree with a mark has none.
///
/// Each eviction gives the tree another mark, which is the number of its commit or above.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EvictionMark(u64);

impl EvictionMark {
    pub const BYTES: usize = 6;

    /// The mark for an eviction in the commit after `base`. A copied store has the marks of its
    /// source, which may be ahead of its own commits.
    pub fn after(base: CommitNo, earlier: Option<Self>) -> Self {
        Self(base.get().max(earlier.map_or(0, |mark| mark.0)) + 1)
    }

    /// Reads a tree's note. A mark is too short for a horizon, so to [`Policy::decode`], in any
    /// release, it is the default policy.
    pub fn decode(note: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::BYTES] = note.try_into().ok()?;
        Some(Self(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))))
    }

    pub fn encode(self) -> Vec<u8> {
        self.0.to_le_bytes()[..Self::BYTES].to_vec()
    }
}
