//! The records that have just come from the peer, so that a live link does not send them back.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use rangekv_tree::Entry;

use super::frames::MAX_FRAME_BYTES;

/// More than fit in a push. Yet more lead to a sync, which finds that there is nothing to send.
const MAX_ECHOES: usize = 4096;

#[derive(Default)]
pub(super) struct Echoes {
    hashes: HashSet<u64>,
    hasher: RandomState,
    overflowed: bool,
}

impl Echoes {
    pub fn note(&mut self, tree: &[u8], record: Entry<'_>) {
        if self.hashes.len() == MAX_ECHOES {
            self.overflowed = true;
        } else if record.value.unwrap_or_default().len() <= MAX_FRAME_BYTES {
            self.hashes.insert(self.hash(tree, record));
        }
    }

    pub fn contains(&self, tree: &[u8], record: Entry<'_>) -> bool {
        !self.hashes.is_empty() && self.hashes.contains(&self.hash(tree, record))
    }

    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty()
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    fn hash(&self, tree: &[u8], record: Entry<'_>) -> u64 {
        self.hasher.hash_one((tree, record.key, record.stamp, record.value))
    }
}
