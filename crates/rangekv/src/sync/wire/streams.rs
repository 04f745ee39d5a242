//! The bodies of the two messages about a value that travels as a stream of its own: what its receiver
//! asks, and the pieces that its sender answers with.
//!
//! Both sides see the value as a row of *chunks*, at first just one. An ask marks some of them.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_string, put_varint};

use super::frames::MAX_PIECE_BYTES;
use crate::record::MAX_VALUE_BYTES;

/// The streams of one direction are numbered from zero, in the order of their offers.
pub(crate) type StreamId = u64;

/// A chunk is split into no more than so many.
pub(crate) const MAX_CHILDREN: usize = 64;

const SPLIT: u64 = 0;
const FETCH: u64 = 1;
const DONE: u64 = 2;

const BYTES: u64 = 0;
const LEAVES: u64 = 1;
const GROUPS: u64 = 2;

/// One bit for each chunk of the row, the lowest first.
#[derive(Clone, Copy)]
pub(crate) struct Marks<'a>(pub &'a [u8]);

impl Marks<'_> {
    pub fn encode(marks: impl Iterator<Item = bool>) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (index, _) in marks.enumerate().filter(|(_, is_marked)| *is_marked) {
            bytes.resize(index / 8 + 1, 0);
            bytes[index / 8] |= 1 << (index % 8);
        }
        bytes
    }

    pub fn has(self, index: usize) -> bool {
        self.0.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum StreamAsk<'a> {
    /// For the names of each marked chunk's children, which take its place in the row.
    Split(Marks<'a>),
    /// For the bytes of the marked chunks, or with no marks for the whole value.
    Fetch(Marks<'a>),
    /// Closes the stream, with the code of a verdict as its receipt.
    Done(u8),
}

impl<'a> StreamAsk<'a> {
    pub fn encode(self, id: StreamId) -> Vec<u8> {
        let (mut out, kind) = (
            Vec::new(),
            match self {
                Self::Split(_) => SPLIT,
                Self::Fetch(_) => FETCH,
                Self::Done(_) => DONE,
            },
        );
        put_varint(&mut out, id << 2 | kind);
        match self {
            Self::Split(marks) | Self::Fetch(marks) => put_string(&mut out, marks.0),
            Self::Done(receipt) => out.push(receipt),
        }
        out
    }

    pub fn decode(input: &mut Input<'a>) -> Result<(StreamId, Self), Violation> {
        let head = input.varint("ask")?;
        let ask = match head & 3 {
            SPLIT => Self::Split(Marks(input.string(MAX_PIECE_BYTES, "ask")?)),
            FETCH => Self::Fetch(Marks(input.string(MAX_PIECE_BYTES, "ask")?)),
            DONE => Self::Done(input.byte("ask")?),
            _ => return Err(Violation::Malformed("ask")),
        };
        Ok((head >> 2, ask))
    }
}

/// What a receiver is told of a chunk.
#[derive(Clone, Copy)]
pub(crate) struct ChunkName {
    pub bytes: u32,
    pub hash: u32,
    /// For a group of chunks, the hash of one leaf in it.
    pub probe: Option<u32>,
}

pub(crate) enum Piece<'a> {
    /// The children of the next chunk that was to be split.
    Names(Vec<ChunkName>),
    /// The next of the bytes that were fetched.
    Bytes(&'a [u8]),
}

impl<'a> Piece<'a> {
    /// More than any piece takes beside the bytes of a value.
    pub const OVERHEAD_BYTES: usize = 16 + MAX_CHILDREN * 13;

    pub fn encode(&self, id: StreamId, out: &mut Vec<u8>) {
        match self {
            Self::Bytes(bytes) => {
                put_varint(out, id << 2 | BYTES);
                put_string(out, bytes);
            }
            Self::Names(names) => {
                let are_groups = names.iter().any(|name| name.probe.is_some());
                put_varint(out, id << 2 | if are_groups { GROUPS } else { LEAVES });
                put_varint(out, names.len() as u64);
                for name in names {
                    put_varint(out, name.bytes.into());
                    out.extend(
                        [name.hash].into_iter().chain(name.probe).flat_map(u32::to_le_bytes),
                    );
                }
            }
        }
    }

    pub fn decode(input: &mut Input<'a>) -> Result<(StreamId, Self), Violation> {
        let head = input.varint("piece")?;
        let piece = match head & 3 {
            BYTES => Self::Bytes(input.string(MAX_PIECE_BYTES, "piece")?),
            kind @ (LEAVES | GROUPS) => {
                let names = (0..input.count(MAX_CHILDREN, "list of chunks")?).map(|_| {
                    let bytes = input.count(MAX_VALUE_BYTES, "chunk")? as u32;
                    let mut hash = || input.array("chunk").map(u32::from_le_bytes);
                    Ok(ChunkName {
                        bytes,
                        hash: hash()?,
                        probe: (kind == GROUPS).then(hash).transpose()?,
                    })
                });
                Self::Names(names.collect::<Result<_, Violation>>()?)
            }
            _ => return Err(Violation::Malformed("piece")),
        };
        Ok((head >> 2, piece))
    }
}
