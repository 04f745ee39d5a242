//! Rows that wait to be compared with the tree. In key order that is one pass over its leaves,
//! where each row by itself would be a search from the root.

use crate::record::Version;

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub key: &'a [u8],
    /// `None` for a delete.
    pub value: Option<&'a [u8]>,
    pub version: Option<Version>,
}

impl Row<'_> {
    pub fn memory_bytes(&self) -> usize {
        size_of::<Slot>() + self.key.len() + self.value.map_or(0, <[u8]>::len)
    }
}

/// It must be kept under 4 GiB.
#[derive(Default)]
pub(super) struct RowBatch {
    /// Each row's key, and then its value.
    bytes: Vec<u8>,
    slots: Vec<Slot>,
    /// How long a prefix all keys share.
    shared: usize,
}

struct Slot {
    /// While sorting: the key's first eight bytes after the shared prefix.
    head: u64,
    version: Option<Version>,
    /// Its place in the order in which the rows came.
    number: u32,
    at: u32,
    key_bytes: u32,
    value_bytes: Option<u32>,
}

impl Slot {
    fn row<'a>(&self, bytes: &'a [u8]) -> Row<'a> {
        let (key, rest) = bytes[self.at as usize..].split_at(self.key_bytes as usize);
        let value = self.value_bytes.map(|length| &rest[..length as usize]);
        Row { key, value, version: self.version }
    }
}

impl RowBatch {
    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.slots.len() * size_of::<Slot>()
    }

    pub fn push(&mut self, row: Row<'_>) {
        self.shared = if self.slots.is_empty() {
            row.key.len()
        } else {
            self.bytes[..self.shared].iter().zip(row.key).take_while(|(a, b)| a == b).count()
        };
        self.slots.push(Slot {
            head: 0,
            version: row.version,
            number: self.slots.len() as u32,
            at: self.bytes.len() as u32,
            key_bytes: row.key.len() as u32,
            value_bytes: row.value.map(|value| value.len() as u32),
        });
        self.bytes.extend_from_slice(row.key);
        self.bytes.extend_from_slice(row.value.unwrap_or_default());
    }

    /// The rows in key order. Those of one key stay in the order in which they came.
    pub fn sorted(&mut self) -> impl Iterator<Item = Row<'_>> {
        let (bytes, shared) = (&self.bytes, self.shared);
        for slot in &mut self.slots {
            let rest = &slot.row(bytes).key[shared..];
            slot.head = u64::from_be_bytes(std::array::from_fn(|at| *rest.get(at).unwrap_or(&0)));
        }
        self.slots.sort_unstable_by(|one, other| {
            let whole = |slot: &Slot| (slot.row(bytes).key, slot.number);
            one.head.cmp(&other.head).then_with(|| whole(one).cmp(&whole(other)))
        });
        self.slots.iter().map(|slot| slot.row(bytes))
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.slots.clear();
    }
}
