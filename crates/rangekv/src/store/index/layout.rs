//! The bytes of an index. It is two internal trees.
//!
//! The *entries* are sorted for lookups. Each is a *head*, made from an index key, and then the
//! record's key. The *keys* lead back from each live record to its heads, because the record's old
//! value is gone by the time that the index hears of a change.

use rangekv_tree::{Catalog, CommitNo, MAX_KEY_BYTES};

/// The whole head of a record that the function could not read.
pub(crate) const SKIPPED: u8 = 0;
/// The first byte of every other head.
pub(crate) const INDEXED: u8 = 1;

const HASH_BYTES: usize = 16;
/// So much of an entry is stored in order. Its hash stands for the rest, which goes in the value.
const SORTED_BYTES: usize = MAX_KEY_BYTES - HASH_BYTES;

/// The names of an index's two trees.
#[derive(PartialEq, Eq)]
pub(crate) struct TreeNames {
    pub keys: Vec<u8>,
    pub entries: Vec<u8>,
}

impl TreeNames {
    pub fn of(catalog: Catalog, tree: &[u8], index: &[u8]) -> Self {
        let name = |role| [&names_prefix(catalog, tree)[..], &[role], index].concat();
        Self { keys: name(b'k'), entries: name(b'e') }
    }
}

/// What the names of the trees of all of one tree's indexes start with.
pub(crate) fn names_prefix(catalog: Catalog, tree: &[u8]) -> Vec<u8> {
    [&[b'i', u8::from(catalog == Catalog::Local), tree.len() as u8], tree].concat()
}

/// The note of the keys: the commit as of which the index is right, and its function's name.
pub(crate) fn encode_note(commit: CommitNo, function_name: &str) -> Vec<u8> {
    [&commit.get().to_le_bytes(), function_name.as_bytes()].concat()
}

/// The commit in a note, if this function made the index.
pub(crate) fn decode_note(note: &[u8], function_name: &str) -> Option<CommitNo> {
    let (commit, name) = note.split_first_chunk()?;
    (name == function_name.as_bytes()).then(|| CommitNo::new(u64::from_le_bytes(*commit)))
}

/// The heads of one record, each behind its length as a `u32`.
#[derive(Default)]
pub(crate) struct Heads(pub(crate) Vec<u8>);

impl Heads {
    pub fn push(&mut self, index_key: &[u8]) {
        self.push_with(|head| {
            put_bound(head, index_key);
            head.extend([0, 0]);
        });
    }

    /// Says that the function cannot read the record.
    #[cfg(feature = "serde")]
    pub fn skip(&mut self) {
        self.0.clear();
        self.push_with(|head| head.push(SKIPPED));
    }

    fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.extend([0; 4]);
        let start = self.0.len();
        write(&mut self.0);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }
}

/// Each head in the bytes of [`Heads`].
pub(crate) fn each_head(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
        bytes.split_off(..length as usize)
    })
}

/// Appends what sorts before the entries of `index_key`, and after those of all lower ones. A zero
/// becomes 0 1, so that 0 0 can end a head.
pub(crate) fn put_bound(out: &mut Vec<u8>, index_key: &[u8]) {
    out.push(INDEXED);
    for part in index_key.split_inclusive(|&byte| byte == 0) {
        out.extend_from_slice(part);
        out.extend((part.last() == Some(&0)).then_some(1));
    }
}

/// The record's key in an entry.
pub(crate) fn record_key(entry: &[u8]) -> Option<&[u8]> {
    match entry.split_first()? {
        (&SKIPPED, key) => Some(key),
        (_, rest) => rest.windows(2).position(|pair| pair == [0, 0]).map(|end| &rest[end + 2..]),
    }
}

/// Turns an entry into the key that it is stored under, and returns its value.
pub(crate) fn split_entry(entry: &mut Vec<u8>) -> Vec<u8> {
    if entry.len() <= SORTED_BYTES {
        return Vec::new();
    }
    let (hash, rest) = (blake3::hash(entry), entry.split_off(SORTED_BYTES));
    entry.extend_from_slice(&hash.as_bytes()[..HASH_BYTES]);
    rest
}

/// The entry that is stored as `key` and `value`.
pub(crate) fn join_entry(key: &[u8], value: &[u8]) -> Vec<u8> {
    [&key[..key.len().min(SORTED_BYTES)], value].concat()
}

/// A range of stored keys that has all the entries from `from` up to `to`, and perhaps more.
pub(crate) fn stored_range(from: &[u8], to: &[u8]) -> std::ops::Range<Vec<u8>> {
    let end = match to.len() > SORTED_BYTES {
        true => [&to[..SORTED_BYTES], &[u8::MAX; HASH_BYTES + 1]].concat(),
        false => to.to_vec(),
    };
    join_entry(from, &[])..end
}
