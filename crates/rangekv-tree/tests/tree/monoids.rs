//! Monoids to test with: one commutative, one that notices any change of order, and a group.

use std::sync::Arc;

use rangekv_tree::{Entry, MAX_LABEL_BYTES, Monoid};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

fn hash(entry: Entry<'_>) -> u128 {
    let seed = xxh3_64_with_seed(entry.key, entry.stamp) ^ u64::from(entry.value.is_some());
    xxh3_128_with_seed(entry.value.unwrap_or_default(), seed)
}

/// XOR of hashes, repeated to any width.
pub struct Xor(pub usize);

impl Monoid for Xor {
    fn descriptor(&self) -> Vec<u8> {
        format!("xor {}", self.0).into_bytes()
    }

    fn width(&self) -> usize {
        self.0
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        let hash = hash(entry).to_le_bytes();
        label.iter_mut().zip(hash.iter().cycle()).for_each(|(out, byte)| *out = *byte);
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        for label in labels.chunks(self.0) {
            total.iter_mut().zip(label).for_each(|(total, byte)| *total ^= byte);
        }
    }
}

/// The maps `x -> a * x + b` under composition. Its identity is not all zeros.
pub struct Affine;

fn halves(label: &[u8]) -> (u64, u64) {
    let both = number(label);
    (both as u64, (both >> 64) as u64)
}

impl Monoid for Affine {
    fn descriptor(&self) -> Vec<u8> {
        b"affine".to_vec()
    }

    fn width(&self) -> usize {
        16
    }

    fn identity(&self, label: &mut [u8]) {
        label.copy_from_slice(&1u128.to_le_bytes());
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        label.copy_from_slice(&(hash(entry) | 1).to_le_bytes());
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        let (a, b) = labels.chunks(16).map(halves).fold(halves(total), |(a, b), (c, d)| {
            (a.wrapping_mul(c), b.wrapping_mul(c).wrapping_add(d))
        });
        total.copy_from_slice(&(u128::from(a) | u128::from(b) << 64).to_le_bytes());
    }
}

/// The sum of hashes. It has inverses, and so gets a log, in which XOR would hide a wrong sign.
pub struct Sum;

fn number(label: &[u8]) -> u128 {
    u128::from_le_bytes(label.try_into().unwrap())
}

impl Monoid for Sum {
    fn descriptor(&self) -> Vec<u8> {
        b"sum".to_vec()
    }

    fn width(&self) -> usize {
        16
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        label.copy_from_slice(&hash(entry).to_le_bytes());
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        let sum = labels.chunks(16).map(number).fold(number(total), u128::wrapping_add);
        total.copy_from_slice(&sum.to_le_bytes());
    }

    fn invert(&self, label: &mut [u8]) -> bool {
        label.copy_from_slice(&number(label).wrapping_neg().to_le_bytes());
        true
    }
}

pub fn all() -> [Arc<dyn Monoid>; 3] {
    [Arc::new(Xor(16)), Arc::new(Affine), Arc::new(Xor(MAX_LABEL_BYTES))]
}

pub fn by_descriptor(descriptor: &[u8]) -> Option<Arc<dyn Monoid>> {
    all().into_iter().find(|monoid| monoid.descriptor() == descriptor)
}

#[test]
fn the_affine_monoid_does_not_commute() {
    let label = |key| {
        let mut label = [0; 16];
        Affine.lift(Entry { key, stamp: 0, value: None }, &mut label);
        label
    };
    let (mut ab, mut ba) = (label(b"a"), label(b"b"));
    Affine.fold(&mut ab, &label(b"b"));
    Affine.fold(&mut ba, &label(b"a"));
    assert_ne!(ab, ba);
}
