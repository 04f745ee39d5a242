//! The body of a message that carries records, or stands in for them.
//!
//! Each record's item and version are coded against those of the one before it in the message.

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_bound, put_string, put_varint};

use super::frames::{MAX_PIECE_BYTES, MessageKind};
use super::protocol::Protocol;
use crate::record::{MAX_VALUE_BYTES, Precedence, RecordRef, Version};
use crate::store::replica::split_item;

/// A message is one frame of records, or one record that is larger.
pub(crate) const MAX_RECORDS_BYTES: usize = MAX_VALUE_BYTES + MAX_PIECE_BYTES;

/// In protocol 3 a value from this size on never travels in one piece, and may be resumed.
pub(crate) const STREAMED_BYTES: usize = 60_000;

/// A longer value is offered first, and travels after all shorter ones, so that it cannot keep them
/// from a link that breaks again and again.
pub(crate) const LARGE_VALUE_BYTES: usize = 1 << 20;

/// More than a record takes beside its item and its value.
const OVERHEAD_BYTES: usize = 96;

/// The form of a record that carries its value.
const VALUE: u8 = 1;
/// That of an offer in protocol 3.
const SHORT_OFFER: u8 = 5;

/// What travels with a key and a version.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    Tombstone,
    Value(&'a [u8]),
    /// In place of a value that the receiver may not want.
    Offer(Offer<'a>),
    /// In a diff, a live record. It has no digest if the receiver is known to lack the key.
    Head(Option<[u8; 8]>),
}

#[derive(Clone, Copy)]
pub(crate) struct Offer<'a> {
    pub value_bytes: usize,
    /// The start of the record's salted digest.
    pub digest: &'a [u8],
    /// The start of the value, which settles most ties between equal versions.
    pub preview: &'a [u8],
    /// For a value that is streamed, a name of the record that is the same in every sync.
    pub tag: Option<[u8; 16]>,
}

impl Offer<'_> {
    /// How long a digest and a preview are.
    pub fn lengths(protocol: Protocol) -> (usize, usize) {
        if protocol == Protocol::Three { (8, 4) } else { (16, 32) }
    }
}

impl<'a> From<Option<&'a [u8]>> for Payload<'a> {
    fn from(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Tombstone, Self::Value)
    }
}

/// What the receiver of an offer answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Skip,
    Send,
    /// The record is late, and its holder is to keep or drop it.
    Late,
    /// The value is wanted later: in protocol 2 once all smaller ones have travelled, and in
    /// protocol 3 by a stream, which this opens.
    Postpone,
    /// The record, or one that beats it, is durable here. Only where every record gets a verdict,
    /// as its receipt.
    Confirm,
    /// A receipt for a record that was here already. Like the next, only for a peer that asks.
    Had,
    /// A receipt for a record that has lost to ours.
    Beaten,
}

impl Verdict {
    /// Offers wait in memory for their verdicts, so a turn has only so many.
    pub const MAX_PER_TURN: usize = 1 << 16;

    pub fn decode(byte: u8, protocol: Protocol, has_receipts: bool) -> Result<Self, Violation> {
        let known = [
            Self::Skip,
            Self::Send,
            Self::Late,
            Self::Postpone,
            Self::Confirm,
            Self::Had,
            Self::Beaten,
        ];
        let known = match protocol {
            Protocol::One => &known[..3],
            _ if has_receipts => &known,
            _ => &known[..4],
        };
        let verdict = known.get(usize::from(byte)).copied();
        verdict.ok_or(Violation::Malformed("verdict"))
    }
}

#[derive(Default)]
pub(crate) struct RecordWriter {
    pub body: Vec<u8>,
    item: Vec<u8>,
    version: u64,
}

impl RecordWriter {
    /// Whether the record belongs in this message, and not in the next.
    pub fn has_room(&self, item: &[u8], value_bytes: usize) -> bool {
        self.body.is_empty()
            || self.body.len() + item.len() + value_bytes + OVERHEAD_BYTES <= MAX_PIECE_BYTES
    }

    pub fn push(&mut self, item: &[u8], version: Version, payload: Payload<'_>) {
        let out = &mut self.body;
        out.push(match payload {
            Payload::Tombstone => 0,
            Payload::Value(_) => VALUE,
            Payload::Offer(offer) if offer.digest.len() == Offer::lengths(Protocol::Three).0 => {
                SHORT_OFFER
            }
            Payload::Offer(_) => 2,
            Payload::Head(None) => 3,
            Payload::Head(Some(_)) => 4,
        });
        put_bound(out, &mut self.item, item);
        let step = version.as_micros().wrapping_sub(self.version).cast_signed();
        put_varint(out, (step << 1 ^ step >> 63).cast_unsigned());
        self.version = version.as_micros();
        match payload {
            Payload::Tombstone | Payload::Head(None) => {}
            Payload::Value(value) => put_string(out, value),
            Payload::Offer(Offer { value_bytes, digest, preview, tag }) => {
                put_varint(out, value_bytes as u64);
                out.extend(digest.iter().chain(preview).chain(tag.iter().flatten()));
            }
            Payload::Head(Some(digest)) => out.extend_from_slice(&digest),
        }
    }
}

/// One record of a message.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub item: &'a [u8],
    pub version: Version,
    pub payload: Payload<'a>,
}

impl<'a> Arrival<'a> {
    pub fn precedence(self) -> Precedence {
        Precedence { version: self.version, live: !matches!(self.payload, Payload::Tombstone) }
    }

    /// Fails for an offer or a head.
    pub fn whole(self) -> Result<RecordRef<'a>, Violation> {
        let value = match self.payload {
            Payload::Tombstone => None,
            Payload::Value(value) => Some(value),
            _ => return Err(Violation::Malformed("record")),
        };
        let (tree, key) = split_item(self.item)?;
        Ok(RecordRef { tree, key, version: self.version, value })
    }
}

pub(crate) struct RecordReader<'a> {
    input: Input<'a>,
    protocol: Protocol,
    item: Vec<u8>,
    version: u64,
}

impl<'a> RecordReader<'a> {
    pub fn new(body: &'a [u8], protocol: Protocol) -> Result<Self, Violation> {
        if body.is_empty() {
            return Err(Violation::Malformed("record"));
        }
        Ok(Self { input: Input(body), protocol, item: Vec::new(), version: 0 })
    }

    pub fn next(&mut self) -> Result<Option<Arrival<'_>>, Violation> {
        let input = &mut self.input;
        if input.is_empty() {
            return Ok(None);
        }
        let form = input.byte("record")?;
        if !input.bound(&mut self.item)? {
            return Err(Violation::OutOfOrder);
        }
        let step = input.varint("record")?;
        self.version = self.version.wrapping_add(step >> 1 ^ (step & 1).wrapping_neg());
        let payload = match form {
            0 => Payload::Tombstone,
            VALUE => Payload::Value(input.string(MAX_VALUE_BYTES, "value")?),
            2 | SHORT_OFFER if (form == SHORT_OFFER) == (self.protocol == Protocol::Three) => {
                let (digest_bytes, preview_bytes) = Offer::lengths(self.protocol);
                let value_bytes = input.count(MAX_VALUE_BYTES, "value")?;
                let digest = input.bytes(digest_bytes, "offer")?;
                let preview = input.bytes(value_bytes.min(preview_bytes), "offer")?;
                let has_tag = form == SHORT_OFFER && value_bytes >= STREAMED_BYTES;
                let tag = has_tag.then(|| input.array("offer")).transpose()?;
                Payload::Offer(Offer { value_bytes, digest, preview, tag })
            }
            3 => Payload::Head(None),
            4 => Payload::Head(Some(input.array("record")?)),
            _ => return Err(Violation::Malformed("record")),
        };
        Ok(Some(Arrival { item: &self.item, version: Version::from_micros(self.version), payload }))
    }
}

/// The item and the size of the large value, if any, that a message's first frame begins.
pub(crate) fn large_value(kind: MessageKind, frame: &[u8]) -> Option<(Vec<u8>, usize)> {
    let has_records = matches!(kind, MessageKind::Requested | MessageKind::Records);
    let (mut input, mut item) = (Input(frame.get(1..).filter(|_| has_records)?), Vec::new());
    if input.byte("record").ok()? != VALUE {
        return None;
    }
    input.bound(&mut item).and_then(|_| input.varint("record")).ok()?;
    let bytes = input.count(MAX_VALUE_BYTES, "value").ok()?;
    (bytes > LARGE_VALUE_BYTES).then_some((item, bytes))
}
