//! A *block* of records, in the order of their items. The heads come first and the values after them,
//! as like compresses best beside like. A large value lies outside the block, so that it can be skipped.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_bound, put_string, put_varint};

use super::index::Pack;
use crate::record::{MAX_VALUE_BYTES, Precedence, Version};
use crate::store::replica::split_item;

/// A block ends once it has this much. A longer value is large.
pub(in crate::archive) const BLOCK_BYTES: usize = 256 << 10;
pub(in crate::archive) const MAX_BLOCK_BYTES: usize = 3 * BLOCK_BYTES;

const TOMBSTONE: u64 = 0;
const LARGE: u64 = 1;
/// Higher forms are the length of a value, and this.
const SMALL: u64 = 2;

/// A record without its item.
#[derive(Clone)]
pub(in crate::archive) struct Record {
    pub version: Version,
    pub value: Option<Value>,
}

#[derive(Clone)]
pub(in crate::archive) enum Value {
    Bytes(Vec<u8>),
    Large(Extent),
}

/// Where a large value's chunks lie.
#[derive(Clone, Copy)]
pub(in crate::archive) struct Extent {
    pub pack: Pack,
    pub offset: u64,
    pub stored_bytes: u64,
    /// Of the value itself.
    pub bytes: usize,
    pub hash: [u8; 32],
}

impl Record {
    pub fn precedence(&self) -> Precedence {
        Precedence { version: self.version, live: self.value.is_some() }
    }
}

#[derive(Default)]
pub(in crate::archive) struct BlockWriter {
    heads: Vec<u8>,
    values: Vec<u8>,
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    version: u64,
}

impl BlockWriter {
    pub fn bytes(&self) -> usize {
        self.heads.len() + self.values.len()
    }

    /// A large value must lie in the same pack, and any other be no longer than [`BLOCK_BYTES`].
    pub fn push(&mut self, item: &[u8], record: &Record) {
        let out = &mut self.heads;
        if out.is_empty() {
            self.first = item.to_vec();
        }
        put_bound(out, &mut self.last, item);
        let version = record.version.as_micros();
        let step = version.wrapping_sub(std::mem::replace(&mut self.version, version)) as i64;
        put_varint(out, ((step << 1) ^ (step >> 63)) as u64);
        match &record.value {
            None => put_varint(out, TOMBSTONE),
            Some(Value::Bytes(value)) => {
                put_varint(out, SMALL + value.len() as u64);
                self.values.extend_from_slice(value);
            }
            Some(Value::Large(Extent { offset, stored_bytes, bytes, hash, .. })) => {
                [LARGE, *offset, *stored_bytes, *bytes as u64]
                    .into_iter()
                    .for_each(|it| put_varint(out, it));
                out.extend_from_slice(hash);
            }
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut block = Vec::with_capacity(self.bytes() + 4);
        put_string(&mut block, &self.heads);
        block.extend_from_slice(&self.values);
        block
    }
}

/// Reads a block's records one by one.
pub(in crate::archive) struct Block {
    bytes: Vec<u8>,
    heads: std::ops::Range<usize>,
    next_value: usize,
    /// That of the record which was read last.
    pub item: Vec<u8>,
    version: u64,
}

impl Block {
    pub fn new(bytes: Vec<u8>) -> Result<Self, Violation> {
        let mut input = Input(&bytes);
        let (heads, end) =
            (input.string(MAX_BLOCK_BYTES, "block")?.len(), bytes.len() - input.0.len());
        Ok(Self { bytes, heads: end - heads..end, next_value: end, item: Vec::new(), version: 0 })
    }

    pub fn next(&mut self, pack: Pack) -> Result<Option<Record>, Violation> {
        let mut heads = Input(&self.bytes[self.heads.clone()]);
        if heads.is_empty() {
            return Ok(None);
        }
        // An item that does not ascend must be the same again, which is coded with no suffix.
        let (before, has_suffix) = (self.item.len(), heads.0[0] & 15 != 0);
        if !heads.bound(&mut self.item)? && (has_suffix || self.item.len() != before) {
            return Err(Violation::OutOfOrder);
        }
        split_item(&self.item)?;
        let step = heads.varint("version")?;
        self.version = self.version.wrapping_add((step >> 1) ^ (step & 1).wrapping_neg());
        let value = match heads.varint("record")? {
            TOMBSTONE => None,
            LARGE => Some(Value::Large(Extent {
                pack,
                offset: heads.varint("value")?,
                stored_bytes: heads.varint("value")?,
                bytes: heads.count(MAX_VALUE_BYTES, "value")?,
                hash: heads.array("value")?,
            })),
            form => {
                let bytes = usize::try_from(form - SMALL).unwrap_or(usize::MAX);
                let value = Input(&self.bytes[self.next_value..]).bytes(bytes, "value")?;
                self.next_value += bytes;
                Some(Value::Bytes(value.to_vec()))
            }
        };
        self.heads.start = self.heads.end - heads.0.len();
        Ok(Some(Record { version: Version::from_micros(self.version), value }))
    }
}
