//! A Bloom filter of an overlay's keys, which spares most gets a search of it.
//!
//! The versions of an overlay share one, since a key too many does no harm.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::codec::checksum;

/// A filter is full at so many keys for each word, and then says yes to about 3% of other keys.
const KEYS_PER_WORD: usize = 8;

#[derive(Clone, Default)]
pub(super) struct Filter {
    /// A power of two of them. A reader gets a version through a lock, which orders the bits too.
    words: Arc<[AtomicU64]>,
    keys: usize,
}

impl Filter {
    /// An empty one with room for at least twice as many keys.
    pub fn for_keys(keys: usize) -> Self {
        let words = (2 * keys / KEYS_PER_WORD).max(64).next_power_of_two();
        Self { words: (0..words).map(|_| AtomicU64::new(0)).collect(), keys: 0 }
    }

    pub fn has_room_for(&self, keys: usize) -> bool {
        self.keys + keys <= self.words.len() * KEYS_PER_WORD
    }

    #[inline]
    fn place(&self, key: &[u8]) -> Option<(&AtomicU64, u64)> {
        let hash = checksum(key, 0);
        let word = self.words.get(hash as usize & self.words.len().wrapping_sub(1))?;
        Some((word, [40, 46, 52, 58].iter().fold(0, |bits, at| bits | 1 << (hash >> at & 63))))
    }

    pub fn add(&mut self, key: &[u8]) {
        self.keys += 1;
        self.place(key).map(|(word, bits)| word.fetch_or(bits, Relaxed));
    }

    #[inline]
    pub fn may_hold(&self, key: &[u8]) -> bool {
        self.place(key).is_some_and(|(word, bits)| word.load(Relaxed) & bits == bits)
    }
}
