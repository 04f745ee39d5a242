//! The frames of the live phase. Each is whole in itself, and no kind is also one of a sync.

use std::time::Duration;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_varint};

use super::frames::MAX_FRAME_BYTES;

const READY: u8 = 16;
const PUSH: u8 = 17;
const ACK: u8 = 18;
const PING: u8 = 19;
const CHECK: u8 = 20;
const RESYNC: u8 = 21;
/// These three are only in protocol 3.
const ASKS: u8 = 22;
const PIECES: u8 = 23;
const TAKEN: u8 = 24;

#[derive(Clone, Copy)]
pub(crate) enum LiveFrame<'a> {
    /// The sender has on disk all that the sync brought it. It gives up after this much silence.
    Ready {
        timeout: Duration,
    },
    /// A message of records, or nothing.
    Push(&'a [u8]),
    /// The push is on disk. The body is that of an end of turn.
    Ack(&'a [u8]),
    Ping,
    /// A digest of all that the sender has in scope.
    Check([u8; 16]),
    /// The sender's last frame before the next sync.
    Resync,
    /// This and the next have the bodies of a sync's messages.
    Asks(&'a [u8]),
    Pieces(&'a [u8]),
    /// The sender has dealt with one frame of pieces.
    Taken,
}

impl<'a> LiveFrame<'a> {
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::Ready { timeout } => {
                let mut frame = vec![READY];
                put_varint(&mut frame, timeout.as_millis() as u64);
                frame
            }
            Self::Push(body) => [&[PUSH], body].concat(),
            Self::Ack(body) => [&[ACK], body].concat(),
            Self::Ping => vec![PING],
            Self::Check(digest) => [&[CHECK], &digest[..]].concat(),
            Self::Resync => vec![RESYNC],
            Self::Asks(body) => [&[ASKS], body].concat(),
            Self::Pieces(body) => [&[PIECES], body].concat(),
            Self::Taken => vec![TAKEN],
        }
    }

    pub fn may_pack(frame: &[u8]) -> bool {
        matches!(frame.first(), Some(&(PUSH | ACK | ASKS | PIECES)))
    }

    pub fn decode(frame: &'a [u8]) -> Result<Self, Violation> {
        if frame.len() > MAX_FRAME_BYTES {
            return Err(Violation::Oversized("frame"));
        }
        let (mut input, malformed) = (Input(frame), Violation::Malformed("frame"));
        let decoded = match input.byte("frame")? {
            READY => Self::Ready { timeout: Duration::from_millis(input.varint("time-out")?) },
            PUSH => return Ok(Self::Push(input.0)),
            ACK => return Ok(Self::Ack(input.0)),
            PING => Self::Ping,
            CHECK => Self::Check(input.array("digest")?),
            RESYNC => Self::Resync,
            ASKS => return Ok(Self::Asks(input.0)),
            PIECES => return Ok(Self::Pieces(input.0)),
            TAKEN => Self::Taken,
            _ => return Err(malformed),
        };
        if input.is_empty() { Ok(decoded) } else { Err(malformed) }
    }
}

/// What the records of a push take up. Within the limit they fit in a frame, and so does an
/// acknowledgement that names them all.
#[derive(Default)]
pub(crate) struct PushSize(usize);

impl PushSize {
    pub const MAX_BYTES: usize = 65_000;
    const RECORD_BYTES: usize = 24;

    /// An offer with a tag takes this much more.
    const TAG_BYTES: usize = 32;

    /// Counts a record, and says whether it fits. A value that `comes_later` is no part of the push.
    pub fn add(&mut self, item_bytes: usize, value_bytes: usize, comes_later: bool) -> bool {
        let value_bytes = if comes_later { Self::TAG_BYTES } else { value_bytes };
        self.0 = self.0.saturating_add(value_bytes).saturating_add(item_bytes + Self::RECORD_BYTES);
        self.0 <= Self::MAX_BYTES
    }
}
