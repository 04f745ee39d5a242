//! A frame in the making, and what we must remember of it once it is sent.
//!
//! A frame never outgrows the frame limit, and always keeps room for the rest of the scope.

use std::ops::Range;

use crate::codec::{Input, put_string};
use crate::frame::{Body, Bounds, Header, ID_BYTES, PartWriter};
use crate::scope::{ItemScope, Span};
use crate::sketch::{MAX_SKETCH_IDS, Sketch};
use crate::{Config, MAX_ITEM_BYTES};

/// The header, and a fingerprint with the longest bounds for each range of the scope.
const RESERVED_BYTES: usize =
    64 + ItemScope::MAX_SPANS * (2 * MAX_ITEM_BYTES + PartWriter::OVERHEAD_BYTES);

/// The most that a sketch, or the answer to one, may take of a frame. With both there is still room
/// for a step of the descent.
pub(crate) fn sketch_allowance(frame_bytes: usize) -> usize {
    (frame_bytes - Config::MIN_FRAME_BYTES) / 2
}

/// What the peer's next frame is checked against.
#[derive(Default)]
pub(crate) struct Sent {
    pub parts: Vec<u8>,
    /// The ranks behind each list of ids, in order.
    pub listed: Vec<Range<u64>>,
    /// The ids in our sketch, if we sent one.
    pub sketched: Option<Vec<u64>>,
    /// Whether we decoded a sketch of the peer's.
    pub decoded: bool,
    /// Where the first question starts, as a bound and as a rank. All below it is reconciled.
    pub frontier: Option<(Vec<u8>, u64)>,
    pub expected: Expected,
}

/// The ranges in which the peer has learnt of a surplus, walked in ascending order.
#[derive(Default)]
pub(crate) struct Expected {
    encoded: Vec<u8>,
    read_bytes: usize,
    current: Bounds,
}

impl Expected {
    pub fn is_empty(&self) -> bool {
        self.encoded.is_empty()
    }

    pub fn contains(&mut self, item: &[u8]) -> bool {
        while self.read_bytes == 0 || self.current.span().is_below(item) {
            let mut input = Input(&self.encoded[self.read_bytes..]);
            let Ok(Some(_)) = self.current.read(&mut input) else {
                return false;
            };
            self.read_bytes = self.encoded.len() - input.0.len();
        }
        self.current.span().contains(item)
    }
}

pub(crate) struct FrameBuilder {
    parts: PartWriter,
    expected: PartWriter,
    listed: Vec<Range<u64>>,
    frontier: Option<(Vec<u8>, u64)>,
    /// The ids of all lists, in order.
    pub ids: Vec<u64>,
    /// Set when the ids will travel as a sketch of this many cells.
    pub cells: Option<usize>,
    /// For the parts and the ids.
    budget_bytes: usize,
}

impl FrameBuilder {
    pub fn new(frame_bytes: usize) -> Self {
        Self {
            parts: PartWriter::default(),
            expected: PartWriter::default(),
            listed: Vec::new(),
            frontier: None,
            ids: Vec::new(),
            cells: None,
            budget_bytes: frame_bytes - RESERVED_BYTES,
        }
    }

    /// Sets aside room for something within the [`sketch_allowance`].
    pub fn reserve(&mut self, bytes: usize) {
        self.budget_bytes -= bytes;
    }

    /// Whether there is room for a part over `span` with so many bytes of items or bits.
    pub fn fits(&self, span: Span<'_>, body_bytes: usize) -> bool {
        let used = self.parts.bytes.len() + self.id_bytes(self.ids.len());
        used + PartWriter::OVERHEAD_BYTES + span.bound_bytes() + body_bytes <= self.budget_bytes
    }

    pub fn fits_ids(&self, span: Span<'_>, count: usize) -> bool {
        self.ids.len() + count <= MAX_SKETCH_IDS && self.fits(span, self.id_bytes(count))
    }

    /// Adds a part about our items of the given ranks.
    pub fn push(&mut self, span: Span<'_>, ranks: Range<u64>, body: Body<'_>) {
        if self.frontier.is_none() && body.is_question() {
            self.frontier = Some((span.from.to_vec(), ranks.start));
        }
        if let Body::Ids(_) = body {
            self.listed.push(ranks);
        }
        if let Body::Ids(_) | Body::Lacking { .. } = body {
            self.expect(span);
        }
        self.parts.push(span, body);
    }

    /// Notes that the peer may send its items in `span`.
    pub fn expect(&mut self, span: Span<'_>) {
        self.expected.push(span, Body::Ids(0));
    }

    pub fn finish(self, mut header: Header<'_>) -> (Vec<u8>, Sent) {
        let cells = self.cells.filter(|_| !self.ids.is_empty());
        header.sketched = cells.is_some();
        let mut frame =
            Vec::with_capacity(64 + self.parts.bytes.len() + self.id_bytes(self.ids.len()));
        header.encode(&mut frame);
        put_string(&mut frame, &self.parts.bytes);
        match cells {
            Some(cells) => Sketch::of(&self.ids, cells).encode(&mut frame),
            None => frame.extend(self.ids.iter().flat_map(|id| id.to_le_bytes())),
        }
        let sent = Sent {
            parts: self.parts.bytes,
            listed: self.listed,
            sketched: cells.map(|_| self.ids),
            decoded: header.decoded.is_some(),
            frontier: self.frontier,
            expected: Expected { encoded: self.expected.bytes, ..Expected::default() },
        };
        (frame, sent)
    }

    fn id_bytes(&self, count: usize) -> usize {
        if self.cells.is_some() { 0 } else { count * ID_BYTES }
    }
}
