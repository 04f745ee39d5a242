//! The records that every engine is given.
//!
//! A record is a pure function of its shape and its index, so that every engine, process and run
//! sees the same bytes, and records with different indices have different keys.

const COMMON_PREFIX: &[u8; 48] = b"tenants/0042/regions/europe-west/buckets/photos/";

/// A key and its value.
pub type Pair<'a> = (&'a [u8], &'a [u8]);

/// How keys are distributed.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    /// 16 random bytes.
    Random,
    /// 48 bytes that all keys share, then 16 random bytes.
    CommonPrefix,
    /// The index, as 16 big-endian bytes.
    Sequential,
}

/// What the records of a workload look like.
#[derive(Clone, Copy)]
pub struct Shape {
    pub keys: Keys,
    pub value_bytes: usize,
}

impl Shape {
    pub const STANDARD: Shape = Shape { keys: Keys::Random, value_bytes: 100 };

    pub fn key_bytes(self) -> usize {
        match self.keys {
            Keys::Random | Keys::Sequential => 16,
            Keys::CommonPrefix => COMMON_PREFIX.len() + 16,
        }
    }

    pub fn record_bytes(self) -> usize {
        self.key_bytes() + self.value_bytes
    }

    /// The records with these indices, in this order.
    pub fn records(self, indices: impl IntoIterator<Item = u64>) -> Records {
        let mut bytes = Vec::new();
        for index in indices {
            let mut random = fastrand::Rng::with_seed(scramble(index));
            let id = match self.keys {
                Keys::Sequential => u128::from(index),
                _ => u128::from(scramble(index)) << 64 | u128::from(random.u64(..)),
            };
            if self.keys == Keys::CommonPrefix {
                bytes.extend_from_slice(COMMON_PREFIX);
            }
            bytes.extend_from_slice(&id.to_be_bytes());
            let value_start = bytes.len();
            bytes.resize(value_start + self.value_bytes, 0);
            random.fill(&mut bytes[value_start..]);
        }
        Records { shape: self, bytes }
    }

    /// `count` records drawn at random from the first `among`.
    pub fn sample(self, count: u64, among: u64, seed: u64) -> Records {
        let mut random = fastrand::Rng::with_seed(seed);
        self.records((0..count).map(|_| random.u64(..among)))
    }
}

/// SplitMix64's output function. It is a bijection, which is what keeps keys distinct.
fn scramble(index: u64) -> u64 {
    let x = index.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// What a rewrite makes of a value.
pub fn invert(value: &[u8]) -> Vec<u8> {
    value.iter().map(|byte| !byte).collect()
}

/// Records made ahead of time in one buffer, so that making them is never timed.
pub struct Records {
    shape: Shape,
    bytes: Vec<u8>,
}

impl Records {
    pub fn len(&self) -> usize {
        self.bytes.len() / self.shape.record_bytes()
    }

    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        let key_bytes = self.shape.key_bytes();
        self.bytes
            .chunks_exact(self.shape.record_bytes())
            .map(move |record| record.split_at(key_bytes))
    }

    /// Inverts the values at the positions for which `chosen` says so, asking in order.
    pub fn inverted(mut self, mut chosen: impl FnMut(usize) -> bool) -> Records {
        for (position, record) in self.bytes.chunks_exact_mut(self.shape.record_bytes()).enumerate()
        {
            if chosen(position) {
                record[self.shape.key_bytes()..].iter_mut().for_each(|byte| *byte = !*byte);
            }
        }
        self
    }

    pub fn pairs(&self) -> Vec<Pair<'_>> {
        self.iter().collect()
    }

    pub fn sorted(&self) -> Vec<Pair<'_>> {
        let mut sorted = self.pairs();
        // Keys of one shape differ only in their last 16 bytes.
        sorted.sort_by_cached_key(|(key, _)| key.last_chunk().copied().map(u128::from_be_bytes));
        sorted
    }
}

/// Proof that an engine delivered the right records in the right order, cheap enough to compute
/// inside a timed loop: it covers the lengths, the key's last 8 bytes and the value's first 8.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Digest {
    records: u64,
    state: u64,
}

impl Digest {
    pub fn of<'a>(records: impl IntoIterator<Item = Pair<'a>>) -> Digest {
        let mut digest = Digest::default();
        records.into_iter().for_each(|(key, value)| digest.add(key, value));
        digest
    }

    #[inline]
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes));
        let seen =
            word(key.last_chunk()) ^ word(value.first_chunk()) ^ (key.len() + value.len()) as u64;
        self.records += 1;
        self.state = self.state.rotate_left(7).wrapping_add(seen);
    }
}
