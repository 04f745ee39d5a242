//! Messages, and the bounded frames that carry them.
//!
//! A message is a kind and a body. A frame is that kind and a piece of the body; every piece but
//! the last fills its frame, so a peer cannot dribble a message out for ever.

use std::borrow::Cow;

use rangekv_reconcile::Violation;

/// The size of the largest frame that a [`Session`](crate::Session) makes or accepts.
pub const MAX_FRAME_BYTES: usize = 64 << 10;

pub(crate) const MAX_PIECE_BYTES: usize = MAX_FRAME_BYTES - 1;

/// Set in the first byte of a frame whose message goes on in the next.
const CONTINUED: u8 = 0x80;

/// The kinds of message, in the order in which they come within a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MessageKind {
    Hello,
    Welcome,
    Claims,
    Again,
    Recent,
    Verdicts,
    Asks,
    Requested,
    Records,
    Listed,
    Ranges,
    Pieces,
    Place,
    End,
    Farewell,
}

impl MessageKind {
    /// In the order of their codes, which start at 1. Those after a farewell are only in protocol 3.
    const ALL: [Self; 15] = {
        use MessageKind::*;
        [
            Hello, Welcome, Verdicts, Requested, Records, Ranges, End, Farewell, Claims, Again,
            Recent, Asks, Listed, Pieces, Place,
        ]
    };

    pub fn of(frame: &[u8]) -> Result<Self, Violation> {
        if frame.len() > MAX_FRAME_BYTES {
            return Err(Violation::Oversized("frame"));
        }
        let index = frame.first().and_then(|byte| usize::from(byte & !CONTINUED).checked_sub(1));
        index.and_then(|index| Self::ALL.get(index).copied()).ok_or(Violation::Malformed("frame"))
    }

    fn code(self) -> u8 {
        Self::ALL.iter().take_while(|kind| **kind != self).count() as u8 + 1
    }

    /// Whether a turn may hold several such messages.
    pub fn repeats(self) -> bool {
        matches!(self, Self::Asks | Self::Requested | Self::Records | Self::Pieces)
    }

    pub fn is_of_protocol_3(self) -> bool {
        self.code() > Self::Farewell.code()
    }

    /// Whether `frame` is one that may travel packed: of a kind that has more than hashes in it, and
    /// that a carrier has no need to recognise. A few bytes must not unpack to a huge message of records.
    pub fn may_pack(frame: &[u8]) -> bool {
        match Self::of(frame) {
            Ok(Self::Claims | Self::Verdicts | Self::Listed) => true,
            Ok(kind) => kind.repeats() && frame[0] & CONTINUED == 0,
            Err(_) => false,
        }
    }
}

/// What a frame is the last of. That is all that its carrier needs to know of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Closes {
    Nothing,
    Turn,
    Session,
    /// The session, by a farewell.
    Failure,
}

impl Closes {
    /// `begun` keeps the first byte of an end that goes on in the next frame.
    pub fn of(frame: &[u8], begun: &mut Option<u8>) -> Self {
        match (MessageKind::of(frame), frame) {
            (Ok(MessageKind::Farewell), _) => Self::Failure,
            (Ok(MessageKind::End), &[kind, ref piece @ ..]) => {
                *begun = begun.or(piece.first().copied());
                match begun.take_if(|_| kind & CONTINUED == 0) {
                    None => Self::Nothing,
                    Some(0) => Self::Session,
                    Some(_) => Self::Turn,
                }
            }
            _ => Self::Nothing,
        }
    }
}

/// A message on its way out.
pub(crate) struct Message {
    pub kind: MessageKind,
    body: Vec<u8>,
    sent_bytes: usize,
}

impl Message {
    pub fn new(kind: MessageKind, body: Vec<u8>) -> Self {
        Self { kind, body, sent_bytes: 0 }
    }

    pub fn is_unsent(&self) -> bool {
        self.sent_bytes == 0
    }

    /// The next frame, and whether it is the last.
    pub fn next_frame(&mut self) -> (Vec<u8>, bool) {
        let rest = &self.body[self.sent_bytes..];
        let piece = &rest[..rest.len().min(MAX_PIECE_BYTES)];
        let last = piece.len() == rest.len();
        self.sent_bytes += piece.len();
        ([&[self.kind.code() | if last { 0 } else { CONTINUED }], piece].concat(), last)
    }
}

/// The pieces of a message on its way in.
#[derive(Default)]
pub(crate) struct Assembly(Option<(MessageKind, Vec<u8>)>);

impl Assembly {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Takes a frame of the given kind, and returns the message's body if that was its last.
    pub fn push<'a>(
        &mut self,
        kind: MessageKind,
        frame: &'a [u8],
        limit_bytes: usize,
    ) -> Result<Option<Cow<'a, [u8]>>, Violation> {
        let (last, piece) = (frame[0] & CONTINUED == 0, &frame[1..]);
        let (begun, mut body) = self.0.take().unwrap_or((kind, Vec::new()));
        if begun != kind || (!last && piece.len() < MAX_PIECE_BYTES) {
            return Err(Violation::Malformed("frame"));
        }
        if body.len() + piece.len() > limit_bytes {
            return Err(Violation::Oversized("message"));
        }
        if last && body.is_empty() {
            return Ok(Some(Cow::Borrowed(piece)));
        }
        body.extend_from_slice(piece);
        if last {
            return Ok(Some(Cow::Owned(body)));
        }
        self.0 = Some((kind, body));
        Ok(None)
    }
}
