//! The layout of a frame: a header, ascending parts, and the ids or the sketch that they refer to.
//!
//! Whatever a [`PartReader`] yields is well formed: its ranges are non-empty, ascending and
//! disjoint, and its items ascend inside their range.

use crate::codec::{Input, put_bound, put_string, put_varint};
use crate::salt::Nonce;
use crate::scope::Span;
use crate::sketch::MAX_SKETCH_IDS;
use crate::{MAX_ITEM_BYTES, Violation};

/// The most ids that one range lists in the clear.
pub(crate) const MAX_LIST_ITEMS: usize = 256;
pub(crate) const ID_BYTES: usize = 8;
pub(crate) const MIN_FRAME_BYTES: usize = 10 << 10;

const HAS_NONCE: u8 = 1;
const FAST_HASHING: u8 = 2;
const HAS_LIMIT: u8 = 4;
const HAS_SKETCH: u8 = 8;
const DECODED: u8 = 16;
const DECODED_CONTESTED: u8 = 32;

const KIND_MASK: u8 = 7;
const HAS_FROM: u8 = 8;
const TO_THE_END: u8 = 16;

pub(crate) type Id = [u8; ID_BYTES];

#[derive(Clone, Copy, Default)]
pub(crate) struct Header<'a> {
    /// In the initiator's first frame: the nonce, and whether hashing is fast.
    pub opening: Option<(Nonce, bool)>,
    /// In each side's first frame.
    pub frame_bytes: Option<usize>,
    /// The answer to a sketch that was decoded: the ids that the sender lacks, and whether it has
    /// a surplus of its own.
    pub decoded: Option<(&'a [Id], bool)>,
    /// Whether the trailer is a sketch of the ids, and not the ids.
    pub sketched: bool,
}

impl<'a> Header<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        out.push(
            self.opening.map_or(0, |(_, fast)| HAS_NONCE | flag(fast, FAST_HASHING))
                | flag(self.frame_bytes.is_some(), HAS_LIMIT)
                | flag(self.sketched, HAS_SKETCH)
                | self.decoded.map_or(0, |(_, own)| DECODED | flag(own, DECODED_CONTESTED)),
        );
        if let Some((nonce, _)) = self.opening {
            out.extend_from_slice(&nonce);
        }
        if let Some(limit) = self.frame_bytes {
            put_varint(out, limit as u64);
        }
        if let Some((ids, _)) = self.decoded {
            put_varint(out, ids.len() as u64);
            out.extend_from_slice(ids.as_flattened());
        }
    }

    fn decode(input: &mut Input<'a>) -> Result<Self, Violation> {
        let flags = input.byte("frame header")?;
        let has = |flag| flags & flag != 0;
        if flags >= DECODED_CONTESTED << 1
            || (has(FAST_HASHING) && !has(HAS_NONCE))
            || (has(DECODED_CONTESTED) && !has(DECODED))
        {
            return Err(Violation::Malformed("frame header"));
        }
        let mut header = Self { sketched: has(HAS_SKETCH), ..Self::default() };
        if has(HAS_NONCE) {
            header.opening = Some((input.array("nonce")?, has(FAST_HASHING)));
        }
        if has(HAS_LIMIT) {
            let limit = input.count(usize::MAX, "frame limit")?;
            if limit < MIN_FRAME_BYTES {
                return Err(Violation::Malformed("frame limit"));
            }
            header.frame_bytes = Some(limit);
        }
        if has(DECODED) {
            let count = input.count(MAX_SKETCH_IDS, "list of ids")?;
            let ids = input.bytes(count * ID_BYTES, "list of ids")?;
            header.decoded = Some((ids.as_chunks().0, has(DECODED_CONTESTED)));
        }
        Ok(header)
    }
}

/// A frame cut into its three sections.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub header: Header<'a>,
    pub parts: Input<'a>,
    pub trailer: Input<'a>,
}

impl<'a> Frame<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Violation> {
        let mut input = Input(bytes);
        let header = Header::decode(&mut input)?;
        let parts = Input(input.string(usize::MAX, "frame")?);
        Ok(Self { header, parts, trailer: input })
    }

    pub fn reader(&self) -> PartReader<'a> {
        PartReader { input: self.parts, bounds: Bounds::default() }
    }
}

/// What a part says about its range.
#[derive(Clone, Copy)]
pub(crate) enum Body<'a> {
    Fingerprint(u64),
    /// The fingerprint of the scope, or of all that is left of it.
    Wide(u128),
    /// Encoded items; `reply` is the paper's flag, set when they answer an item set.
    Items {
        items: &'a [u8],
        reply: bool,
    },
    /// The number of items whose ids are in the trailer.
    Ids(usize),
    /// One bit for each listed id, set if the sender lacks it.
    Lacking {
        bits: &'a [u8],
        contested: bool,
    },
}

impl Body<'_> {
    /// Whether the peer has to answer.
    pub fn is_question(&self) -> bool {
        !matches!(self, Self::Items { reply: true, .. } | Self::Lacking { .. })
    }
}

/// The items of a [`Body::Items`].
pub(crate) fn items(encoded: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut input = Input(encoded);
    std::iter::from_fn(move || input.string(MAX_ITEM_BYTES, "item").ok())
}

/// The range of the part read last, against which the next is coded.
#[derive(Default)]
pub(crate) struct Bounds {
    from: Vec<u8>,
    to: Vec<u8>,
    to_the_end: bool,
}

impl Bounds {
    pub fn span(&self) -> Span<'_> {
        Span { from: &self.from, to: (!self.to_the_end).then_some(&self.to) }
    }

    /// Reads the next part, whose range is then [`span`](Self::span).
    pub fn read<'a>(&mut self, input: &mut Input<'a>) -> Result<Option<Body<'a>>, Violation> {
        if input.is_empty() {
            return Ok(None);
        }
        let tag = input.byte("part")?;
        if tag >= TO_THE_END << 1 {
            return Err(Violation::Malformed("part"));
        }
        if self.to_the_end || (tag & HAS_FROM != 0 && !input.bound(&mut self.to)?) {
            return Err(Violation::OutOfOrder);
        }
        self.from.clone_from(&self.to);
        self.to_the_end = tag & TO_THE_END != 0;
        if !self.to_the_end && !input.bound(&mut self.to)? {
            return Err(Violation::OutOfOrder);
        }
        Ok(Some(match tag & KIND_MASK {
            0 => Body::Fingerprint(u64::from_le_bytes(input.array("fingerprint")?)),
            1 => Body::Wide(u128::from_le_bytes(input.array("fingerprint")?)),
            kind @ (2 | 3) => Body::Items { items: self.read_items(input)?, reply: kind == 3 },
            4 => Body::Ids(input.count(MAX_SKETCH_IDS, "list of ids")?),
            kind @ (5 | 6) => {
                let bits = input.string(MAX_LIST_ITEMS / 8, "bitmap")?;
                Body::Lacking { bits, contested: kind == 6 }
            }
            _ => return Err(Violation::Malformed("part")),
        }))
    }

    fn read_items<'a>(&self, input: &mut Input<'a>) -> Result<&'a [u8], Violation> {
        let encoded = input.string(usize::MAX, "item set")?;
        let (mut rest, mut previous) = (Input(encoded), None);
        while !rest.is_empty() {
            let item = rest.string(MAX_ITEM_BYTES, "item")?;
            if previous.replace(item) >= Some(item) {
                return Err(Violation::OutOfOrder);
            }
            if !self.span().contains(item) {
                return Err(Violation::OutOfScope);
            }
        }
        Ok(encoded)
    }
}

pub(crate) struct PartReader<'a> {
    input: Input<'a>,
    bounds: Bounds,
}

impl<'a> PartReader<'a> {
    pub fn next(&mut self) -> Result<Option<Body<'a>>, Violation> {
        self.bounds.read(&mut self.input)
    }

    /// The range of the part that [`next`](Self::next) returned last.
    pub fn span(&self) -> Span<'_> {
        self.bounds.span()
    }
}

#[derive(Default)]
pub(crate) struct PartWriter {
    pub bytes: Vec<u8>,
    previous: Vec<u8>,
}

impl PartWriter {
    /// More than a part takes beside its bounds, items and bits.
    pub const OVERHEAD_BYTES: usize = 32;

    /// Appends a part that lies above all before it.
    pub fn push(&mut self, span: Span<'_>, body: Body<'_>) {
        let (out, has_from) = (&mut self.bytes, span.from != self.previous);
        let kind = match body {
            Body::Fingerprint(_) => 0,
            Body::Wide(_) => 1,
            Body::Items { reply, .. } => 2 + u8::from(reply),
            Body::Ids(_) => 4,
            Body::Lacking { contested, .. } => 5 + u8::from(contested),
        };
        out.push(
            kind | (u8::from(has_from) * HAS_FROM) | (u8::from(span.to.is_none()) * TO_THE_END),
        );
        for bound in has_from.then_some(span.from).into_iter().chain(span.to) {
            put_bound(out, &mut self.previous, bound);
        }
        match body {
            Body::Fingerprint(fingerprint) => out.extend_from_slice(&fingerprint.to_le_bytes()),
            Body::Wide(fingerprint) => out.extend_from_slice(&fingerprint.to_le_bytes()),
            Body::Items { items: bytes, .. } | Body::Lacking { bits: bytes, .. } => {
                put_string(out, bytes);
            }
            Body::Ids(count) => put_varint(out, count as u64),
        }
    }
}

/// One part of a frame, decoded by [`parts`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Part {
    /// The lower bound of the range, included.
    pub from: Vec<u8>,
    /// The upper bound, excluded; `None` lies above every item.
    pub to: Option<Vec<u8>>,
    /// What the part says about the range.
    pub kind: PartKind,
}

/// What a [`Part`] says about its range.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PartKind {
    /// The fingerprint of the sender's items.
    Fingerprint,
    /// The sender's items, to be answered with the others: the paper's flag is 0.
    Items(Vec<Vec<u8>>),
    /// The items that an item set lacked: the paper's flag is 1.
    ItemsInReply(Vec<Vec<u8>>),
    /// The ids of this many items.
    Ids(usize),
    /// This many items, whose ids are in the frame's sketch.
    Sketched(usize),
    /// The sender lacks this many of the ids that it was sent.
    Lacking(usize),
}

/// Decodes the parts of a frame, for logs and tests.
///
/// # Errors
///
/// If the header or a part is malformed.
pub fn parts(frame: &[u8]) -> Result<Vec<Part>, Violation> {
    let frame = Frame::decode(frame)?;
    let (mut reader, mut parts) = (frame.reader(), Vec::new());
    let owned = |encoded| items(encoded).map(<[u8]>::to_vec).collect();
    while let Some(body) = reader.next()? {
        let kind = match body {
            Body::Fingerprint(_) | Body::Wide(_) => PartKind::Fingerprint,
            Body::Items { items, reply: false } => PartKind::Items(owned(items)),
            Body::Items { items, reply: true } => PartKind::ItemsInReply(owned(items)),
            Body::Ids(count) if frame.header.sketched && count > 0 => PartKind::Sketched(count),
            Body::Ids(count) => PartKind::Ids(count),
            Body::Lacking { bits, .. } => {
                PartKind::Lacking(bits.iter().map(|byte| byte.count_ones() as usize).sum())
            }
        };
        let Span { from, to } = reader.span();
        parts.push(Part { from: from.to_vec(), to: to.map(<[u8]>::to_vec), kind });
    }
    Ok(parts)
}
