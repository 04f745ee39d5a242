//! The records that have just come from the peer, so that a live link does not send them back.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use crate::record::RecordRef;
use crate::store::Store;
use crate::sync::values::tag_of;

/// More than fit in a push. Yet more lead to a sync, which finds that there is nothing to send.
const MAX_ECHOES: usize = 4096;

#[derive(Default)]
pub(crate) struct Echoes {
    hashes: HashSet<u64>,
    hasher: RandomState,
    overflowed: bool,
}

impl Echoes {
    pub fn note(&mut self, store: &Store, record: RecordRef<'_>) {
        if !self.overflowed {
            self.note_tag(record.tree, tag_of(&store.label_of(record)));
        }
    }

    pub fn note_tag(&mut self, tree: &[u8], tag: [u8; 16]) {
        self.overflowed |= self.hashes.len() == MAX_ECHOES;
        self.hashes.extend((!self.overflowed).then(|| self.hasher.hash_one((tree, tag))));
    }

    pub fn contains(&self, tree: &[u8], label: &[u8]) -> bool {
        !self.hashes.is_empty()
            && self.hashes.contains(&self.hasher.hash_one((tree, tag_of(label))))
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }
}
