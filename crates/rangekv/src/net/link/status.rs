//! Status packets, by which a side shows that it is slow and not dead. No run of them can keep a side
//! waiting for ever. `docs/internals/transport.md` specifies them.

use std::time::Duration;

use super::timed::{STRIDE_BYTES, TimedStream};
use crate::error::{Error, LinkError, Result};

/// How often a side that keeps its peer waiting says why.
pub(crate) const STATUS_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    /// The sender has read this many bytes of the link.
    Received(u64),
    /// The sender's store is at work, or waits for its writer.
    Working,
    /// The client has this place in the server's queue.
    Queued(u16),
    /// The sender reads even while it writes.
    Listening,
    /// The sender writes nothing more until it has read a `Resume`.
    Pause,
    Resume,
}

impl Status {
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::Received(bytes) => [&[0], &bytes.to_be_bytes()[..]].concat(),
            Self::Working => vec![1],
            Self::Queued(place) => [&[2], &place.to_be_bytes()[..]].concat(),
            Self::Listening => vec![3],
            Self::Pause => vec![4],
            Self::Resume => vec![5],
        }
    }

    pub fn decode(body: &[u8]) -> Result<Self> {
        let status = match *body {
            [0, ref bytes @ ..] => {
                bytes.try_into().ok().map(u64::from_be_bytes).map(Self::Received)
            }
            [1] => Some(Self::Working),
            [2, high, low] => Some(Self::Queued(u16::from_be_bytes([high, low]))),
            [3] => Some(Self::Listening),
            [4] => Some(Self::Pause),
            [5] => Some(Self::Resume),
            _ => None,
        };
        status.ok_or_else(|| Error::protocol("a malformed status packet"))
    }

    pub fn unexpected(self) -> Error {
        Error::protocol(format!("a status where none belongs: {self:?}"))
    }
}

/// Turns the peer's keep-alives into more time for it.
pub(crate) struct KeepAlives {
    /// How much longer than the time-out the peer may work, or a queue stand still.
    lock_timeout: Duration,
    /// The bytes that the peer has said it read.
    acknowledged_bytes: u64,
    /// Only a client is queued, and only until the server's first frame.
    pub may_be_queued: bool,
    pub place_in_queue: Option<u16>,
}

impl KeepAlives {
    pub fn new(lock_timeout: Duration, may_be_queued: bool) -> Self {
        Self { lock_timeout, acknowledged_bytes: 0, may_be_queued, place_in_queue: None }
    }

    /// Allows no more than the time-out from here on.
    pub fn hurry(&mut self) {
        self.lock_timeout = Duration::ZERO;
    }

    /// Says whether `status` was a keep-alive, and so is dealt with.
    pub fn take(&mut self, status: Status, timed: &mut TimedStream<'_>) -> Result<bool> {
        match status {
            Status::Received(bytes) => {
                let credible = self.acknowledged_bytes + STRIDE_BYTES..=timed.most_sent_bytes();
                if !credible.contains(&bytes) {
                    return Err(status.unexpected());
                }
                self.acknowledged_bytes = bytes;
                timed.advanced();
            }
            Status::Working => {
                timed.extend(self.lock_timeout).map_err(|waited| LinkError::PeerBusy { waited })?;
            }
            Status::Queued(place) if self.may_be_queued => {
                if self.place_in_queue.is_none_or(|last| place < last) {
                    self.place_in_queue = Some(place);
                    timed.advanced();
                }
                timed.extend(self.lock_timeout).map_err(|_| LinkError::Busy)?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}
