//! One pending write, and its bytes in a buffer or a spilled run.

use super::Output;
use crate::Result;
use crate::codec::{put_uint, uint};
use crate::page::{Blob, Body, CAPACITY, ITEM_OVERHEAD, Kind, STAMP_BYTES};

const HEADER_BYTES: usize = 7;

/// The body of an entry whose value lies outside its leaf.
pub(super) type OutsideBody = [u8; STAMP_BYTES + Blob::BYTES];

pub(super) fn outside_body(stamp: u64, blob: Blob) -> OutsideBody {
    let mut body = [0; STAMP_BYTES + Blob::BYTES];
    body[..STAMP_BYTES].copy_from_slice(&stamp.to_le_bytes());
    body[STAMP_BYTES..].copy_from_slice(&blob.encode());
    body
}

/// In a buffer, a value may be inline though it is too large for a leaf.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub key: &'a [u8],
    pub body: Body<'a>,
    pub label: &'a [u8],
}

impl<'a> Item<'a> {
    /// Appends the item whose body is the two parts of `body` together.
    #[inline]
    pub fn encode(out: &mut Vec<u8>, key: &[u8], kind: Kind, body: [&[u8]; 2], label: &[u8]) {
        put_uint::<2>(out, key.len() as u64);
        put_uint::<4>(out, (body[0].len() + body[1].len()) as u64);
        out.push(kind as u8);
        for part in [key, body[0], body[1], label] {
            out.extend_from_slice(part);
        }
    }

    /// The item that [`Item::encode`] put at the start of `bytes`.
    #[inline]
    pub fn decode(bytes: &'a [u8], width: usize) -> Self {
        let (key, rest) = bytes[HEADER_BYTES..].split_at(uint::<2>(bytes) as usize);
        let (body, rest) = rest.split_at(uint::<4>(&bytes[2..]) as usize);
        Self {
            key,
            body: Body { kind: Kind::from_bits(bytes[6]), bytes: body },
            label: &rest[..width],
        }
    }

    /// Only the key of the item at the start of `bytes`.
    #[inline]
    pub fn decode_key(bytes: &[u8]) -> &[u8] {
        &bytes[HEADER_BYTES..][..uint::<2>(bytes) as usize]
    }

    #[inline]
    pub fn encoded_bytes(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.body.bytes.len() + self.label.len()
    }

    /// Shows `then` the item as a leaf can hold it: a large value is written out first.
    #[inline]
    pub fn for_leaf<T>(
        self,
        output: &mut Output,
        then: impl FnOnce(Item<'_>, &mut Output) -> Result<T>,
    ) -> Result<T> {
        // A leaf must hold two entries, and a value no longer than a pointer has nothing to gain.
        let room = CAPACITY / 2 - ITEM_OVERHEAD - self.key.len() - self.label.len();
        let outside;
        let mut body = self.body;
        if body.bytes.len() > room.max(size_of::<OutsideBody>()) {
            outside = outside_body(body.stamp(), output.write_blob(body.payload())?);
            body = Body { kind: Kind::Outside, bytes: &outside };
        }
        then(Item { key: self.key, body, label: self.label }, output)
    }
}
