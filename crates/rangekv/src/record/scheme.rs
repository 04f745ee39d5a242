//! The schemes: their keys, and how the hashes of records combine into the label of a range.
//!
//! Every byte hashed here is part of the file format.

use std::fmt;
use std::sync::Arc;

use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoPoint};
use rangekv_tree::{Entry, Monoid};

use super::hash::RecordHash;
use super::version::{Version, entry};

const KEY_CONTEXT: &str = "rangekv 1 record hash key";
const CHECK_CONTEXT: &str = "rangekv 1 secret check";

const XOR_BYTES: usize = 16;
const POINT_BYTES: usize = 32;

/// How a store computes fingerprints. It is chosen when the store is made, and only stores with
/// the same scheme and secret can sync.
///
/// | scheme | protects against |
/// |---|---|
/// | `Scheme::xor()`, the default | accidents |
/// | `Scheme::xor().with_secret(..)` | anyone who can write data but lacks the secret |
/// | `Scheme::ristretto()` | peers as well; much slower |
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Scheme {
    group: Group,
    /// Derived from the secret. `blake3::Hash` compares in constant time.
    key: Option<blake3::Hash>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Group {
    #[default]
    Xor,
    Ristretto,
}

impl Scheme {
    /// The XOR of 128-bit BLAKE3 hashes.
    pub fn xor() -> Self {
        Self::default()
    }

    /// The sum of Ristretto points: an elliptic-curve multiset hash.
    pub fn ristretto() -> Self {
        Self { group: Group::Ristretto, key: None }
    }

    /// This scheme, with the key that is derived from a normalised secret.
    pub(crate) fn keyed_by(self, secret: &[u8]) -> Self {
        Self { key: Some(blake3::derive_key(KEY_CONTEXT, secret).into()), ..self }
    }

    /// One of `xor`, `keyed-xor`, `ristretto` and `keyed-ristretto`.
    pub fn name(&self) -> &'static str {
        match (self.group, self.is_keyed()) {
            (Group::Xor, false) => "xor",
            (Group::Xor, true) => "keyed-xor",
            (Group::Ristretto, false) => "ristretto",
            (Group::Ristretto, true) => "keyed-ristretto",
        }
    }

    /// Whether the scheme has a secret.
    pub fn is_keyed(&self) -> bool {
        self.key.is_some()
    }

    /// The scheme without its secret, as one byte: bit 0 is set if it is keyed, bit 1 for
    /// Ristretto.
    pub(crate) fn kind(&self) -> u8 {
        u8::from(self.is_keyed()) | u8::from(self.group == Group::Ristretto) << 1
    }

    /// The scheme of a `kind`. A keyed one has a blank key, and is good only for its name.
    pub(crate) fn from_kind(kind: u8) -> Option<Self> {
        let group = match kind >> 1 {
            0 => Group::Xor,
            1 => Group::Ristretto,
            _ => return None,
        };
        let key = (kind & 1 == 1).then(|| [0; blake3::KEY_LEN].into());
        Some(Self { group, key })
    }

    /// Equal for equal secrets, and of no use in computing record hashes. `None` if not keyed.
    pub(crate) fn secret_check(&self) -> Option<[u8; 8]> {
        let check = blake3::derive_key(CHECK_CONTEXT, self.key?.as_bytes());
        check.first_chunk().copied()
    }

    /// What a peer is told of the scheme: its kind, and its secret's check.
    pub(crate) fn description(&self) -> Vec<u8> {
        [self.kind()].into_iter().chain(self.secret_check().into_iter().flatten()).collect()
    }

    /// Reads the descriptor in a file's header: the kind, then the key if there is one.
    pub(crate) fn from_descriptor(descriptor: &[u8]) -> Option<Self> {
        let (&kind, key) = descriptor.split_first()?;
        let mut scheme = Self::from_kind(kind)?;
        if scheme.is_keyed() {
            scheme.key = Some(blake3::Hash::from_slice(key).ok()?);
        } else if !key.is_empty() {
            return None;
        }
        Some(scheme)
    }

    /// The monoid of the scheme that a file's header describes.
    pub(crate) fn monoid_for(descriptor: &[u8]) -> Option<Arc<dyn Monoid>> {
        Some(Self::from_descriptor(descriptor)?.monoid())
    }

    pub(crate) fn monoid(&self) -> Arc<dyn Monoid> {
        match self.group {
            Group::Xor => Arc::new(Xor(self.clone())),
            Group::Ristretto => Arc::new(Ristretto(self.clone())),
        }
    }

    fn descriptor(&self) -> Vec<u8> {
        let key = self.key.iter().flat_map(blake3::Hash::as_bytes).copied();
        [self.kind()].into_iter().chain(key).collect()
    }

    fn hash(&self) -> RecordHash<'_> {
        RecordHash { key: self.key.as_ref().map(blake3::Hash::as_bytes) }
    }

    /// Begins the label of a live record whose value comes in parts.
    pub(crate) fn begin_label(&self, key: &[u8], version: Version) -> Labelling {
        Labelling { group: self.group, hasher: self.hash().hasher(entry(key, version, Some(&[]))) }
    }

    /// The label that cancels `label` in a fold.
    pub(crate) fn inverse(&self, label: &[u8]) -> Vec<u8> {
        let point = || CompressedRistretto::from_slice(label).ok()?.decompress();
        let negated = (self.group == Group::Ristretto).then(point).flatten();
        negated.map_or_else(|| label.to_vec(), |point| (-point).compress().as_bytes().to_vec())
    }
}

/// A record's label in the making.
#[derive(Clone)]
pub(crate) struct Labelling {
    group: Group,
    hasher: blake3::Hasher,
}

impl Labelling {
    pub fn update(&mut self, part: &[u8]) {
        self.hasher.update(part);
    }

    pub fn finish(&self) -> Vec<u8> {
        match self.group {
            Group::Xor => self.hasher.finalize().as_bytes()[..XOR_BYTES].to_vec(),
            Group::Ristretto => point_of(&self.hasher).to_vec(),
        }
    }
}

fn point_of(record: &blake3::Hasher) -> [u8; POINT_BYTES] {
    let mut uniform = [0; 64];
    record.finalize_xof().fill(&mut uniform);
    RistrettoPoint::from_uniform_bytes(&uniform).compress().to_bytes()
}

/// Prints the name, and never the key.
impl fmt::Debug for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scheme").field(&self.name()).finish()
    }
}

/// Prints the [name](Scheme::name).
impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

struct Xor(Scheme);

impl Monoid for Xor {
    fn descriptor(&self) -> Vec<u8> {
        self.0.descriptor()
    }

    fn width(&self) -> usize {
        XOR_BYTES
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        label.copy_from_slice(&self.0.hash().of(entry)[..XOR_BYTES]);
    }

    fn lift_all(&self, entries: &[Entry<'_>], labels: &mut [u8]) {
        let labels = labels.as_chunks_mut::<XOR_BYTES>().0;
        self.0.hash().of_all(entries, |at, hash| labels[at].copy_from_slice(&hash[..XOR_BYTES]));
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        let Some(total) = total.first_chunk_mut::<XOR_BYTES>() else {
            return;
        };
        let labels = labels.as_chunks().0.iter();
        let sum = labels
            .fold(u128::from_ne_bytes(*total), |sum, label| sum ^ u128::from_ne_bytes(*label));
        *total = sum.to_ne_bytes();
    }

    fn invert(&self, _: &mut [u8]) -> bool {
        true
    }
}

/// Labels are compressed points. The identity's encoding is all zeros.
struct Ristretto(Scheme);

impl Monoid for Ristretto {
    fn descriptor(&self) -> Vec<u8> {
        self.0.descriptor()
    }

    fn width(&self) -> usize {
        POINT_BYTES
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        label.copy_from_slice(&point_of(&self.0.hash().hasher(entry)));
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        /// Encodes no point, so a sum that takes in a bad label matches no sound one.
        const INVALID: [u8; POINT_BYTES] = [0xff; POINT_BYTES];

        let Some(total) = total.first_chunk_mut::<POINT_BYTES>() else {
            return;
        };
        let terms = labels.as_chunks().0.iter().chain([&*total]);
        let sum: Option<RistrettoPoint> = terms
            .filter(|term| **term != [0; POINT_BYTES])
            .map(|term| CompressedRistretto(*term).decompress())
            .sum();
        *total = sum.map_or(INVALID, |sum| sum.compress().to_bytes());
    }

    fn invert(&self, label: &mut [u8]) -> bool {
        // A label that encodes no point stays so.
        if let Some(point) =
            CompressedRistretto::from_slice(label).ok().and_then(|it| it.decompress())
        {
            label.copy_from_slice((-point).compress().as_bytes());
        }
        true
    }
}

/// A short hash of the records in a range, with their versions and tombstones. Under one scheme,
/// two ranges have equal fingerprints when they hold the same records, however those got there.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 16]);

impl Fingerprint {
    /// Hashes a label with its count, so that a range whose hashes cancel is not taken for empty.
    #[inline]
    pub(crate) fn of(summary: &rangekv_tree::Summary) -> Self {
        let mut input = [0; 8 + POINT_BYTES];
        let input = &mut input[..8 + summary.label.len()];
        input[..8].copy_from_slice(&summary.count.to_le_bytes());
        input[8..].copy_from_slice(&summary.label);
        let hash = blake3::hash(input);
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    /// Combines the fingerprints of trees, which come in the order of their names.
    pub(crate) fn of_trees(trees: &[(Vec<u8>, Self)]) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("rangekv 2026 fingerprint of all trees");
        for (name, fingerprint) in trees {
            hasher.update(&[name.len() as u8]).update(name).update(&fingerprint.0);
        }
        let hash = hasher.finalize();
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    /// The fingerprint's bytes.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

/// Prints 32 hexadecimal digits.
impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fingerprint({self})")
    }
}
