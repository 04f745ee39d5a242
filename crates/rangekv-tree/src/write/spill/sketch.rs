//! Small summaries of spilled writes, made from the hashes of their keys.

use hashbrown::HashTable;

/// A Bloom filter of two bytes a key, each key in one word. It errs about once in 200 times.
pub(crate) struct Filter(Box<[u64]>);

impl Filter {
    pub fn for_keys(count: usize) -> Self {
        Self(vec![0; count / 4 + 1].into())
    }

    #[inline]
    fn place(&self, hash: u64) -> (usize, u64) {
        let word = ((hash >> 32) * self.0.len() as u64) >> 32;
        (word as usize, (0..5).fold(0, |bits, part| bits | 1 << (hash >> (6 * part) & 63)))
    }

    #[inline]
    pub fn insert(&mut self, hash: u64) {
        let (word, bits) = self.place(hash);
        self.0[word] |= bits;
    }

    #[inline]
    pub fn may_hold(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        self.0[word] & bits == bits
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}

const MAX_SAMPLES: usize = 256;

/// Estimates the bytes of the last write to each key. A write is sampled with a chance in
/// proportion to its size, so a few large values among many small ones are not missed.
#[derive(Default)]
pub(super) struct NetBytes {
    /// Each sample's hash and size.
    samples: HashTable<(u64, u64)>,
    /// A write of `1 << shift` bytes is certain to be sampled.
    shift: u32,
}

impl NetBytes {
    #[inline]
    pub fn add(&mut self, hash: u64, bytes: u64) {
        if let Ok(older) = self.samples.find_entry(hash, |sample| sample.0 == hash) {
            older.remove();
        }
        if is_sampled((hash, bytes), self.shift) {
            self.samples.insert_unique(hash, (hash, bytes), |sample| sample.0);
        }
        while self.samples.len() > MAX_SAMPLES && self.shift < 48 {
            self.shift += 1;
            self.samples.retain(|sample| is_sampled(*sample, self.shift));
        }
    }

    pub fn estimate(&self) -> u64 {
        self.samples.iter().map(|sample| sample.1.max(1 << self.shift)).sum()
    }
}

#[inline]
fn is_sampled((hash, bytes): (u64, u64), shift: u32) -> bool {
    // The table places a hash by its lowest and highest bits, so those must stay random.
    hash >> 9 & ((1 << shift) - 1) < bytes
}
