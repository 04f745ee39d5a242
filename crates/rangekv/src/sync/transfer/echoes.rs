//! The records that have just come from the peer, so that a live link does not send them back.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use crate::record::RecordRef;
use crate::sync::wire::MAX_FRAME_BYTES;

/// More than fit in a push. Yet more lead to a sync, which finds that there is nothing to send.
const MAX_ECHOES: usize = 4096;

#[derive(Default)]
pub(crate) struct Echoes {
    hashes: HashSet<u64>,
    hasher: RandomState,
    overflowed: bool,
}

impl Echoes {
    pub fn note(&mut self, record: RecordRef<'_>) {
        if self.hashes.len() == MAX_ECHOES {
            self.overflowed = true;
        } else if record.value.unwrap_or_default().len() <= MAX_FRAME_BYTES {
            self.hashes.insert(self.hasher.hash_one(record));
        }
    }

    pub fn contains(&self, record: RecordRef<'_>) -> bool {
        !self.hashes.is_empty() && self.hashes.contains(&self.hasher.hash_one(record))
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }
}
