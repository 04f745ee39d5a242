//! The salted hashes that stand for labels and items on the wire.
//!
//! No raw label travels, and the salt is new for each reconciliation, so a chance collision between
//! short hashes does not recur.

use std::hash::{BuildHasher, RandomState};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The initiator's contribution to the salt.
pub(crate) type Nonce = [u8; 16];

/// A number that nobody can predict: the standard library keys this hash from the system's random
/// source.
pub(crate) fn entropy() -> u64 {
    RandomState::new().hash_one(0)
}

#[derive(Clone, Copy)]
pub(crate) struct Salt {
    key: [u8; 32],
    /// Set when short hashes use XXH3.
    fast_seed: Option<u64>,
}

impl Salt {
    pub fn new(secret: &[u8; 32], nonce: &Nonce, fast_hashing: bool) -> Self {
        let mut output = blake3::Hasher::new_keyed(secret).update(nonce).finalize_xof();
        let (mut key, mut seed) = ([0; 32], [0; 8]);
        output.fill(&mut key);
        output.fill(&mut seed);
        let fast_seed = fast_hashing.then_some(u64::from_le_bytes(seed));
        Self { key, fast_seed }
    }

    #[inline]
    pub fn id(&self, identity: &[u8]) -> u64 {
        match self.fast_seed {
            Some(seed) => xxh3_64_with_seed(identity, seed),
            None => self.strong(identity) as u64,
        }
    }

    /// The 8-byte fingerprint of a range. Leaves `label` empty for the next range.
    #[inline]
    pub fn fingerprint(&self, label: &mut Vec<u8>, count: u64) -> u64 {
        with_count(label, count, |bytes| self.id(bytes))
    }

    /// The 16-byte fingerprint of a scope. Leaves `label` empty for the next range.
    pub fn wide_fingerprint(&self, label: &mut Vec<u8>, count: u64) -> u128 {
        with_count(label, count, |bytes| self.strong(bytes))
    }

    fn strong(&self, bytes: &[u8]) -> u128 {
        let hash = blake3::keyed_hash(&self.key, bytes);
        u128::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

/// The count keeps a range whose items cancel out from passing for an empty one.
#[inline]
fn with_count<T>(label: &mut Vec<u8>, count: u64, hash: impl FnOnce(&[u8]) -> T) -> T {
    label.extend_from_slice(&count.to_le_bytes());
    let fingerprint = hash(label);
    label.clear();
    fingerprint
}
