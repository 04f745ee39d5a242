//! One side of a reconciliation, from frame to frame.
//!
//! Between frames it keeps only its own last frame's parts and what it has found, so its memory is
//! bounded by the frame limit as long as the caller takes the findings.

use crate::answers::{self, Findings};
use crate::frame::{Frame, Header};
use crate::frame_builder::Sent;
use crate::reply::Reply;
use crate::salt::{Salt, entropy};
use crate::scope::ItemScope;
use crate::surplus::Reported;
use crate::{Anchor, Config, Error, Set, Surplus, Violation};

/// More frames than it takes to halve the lowest open range down to nothing, on both sides.
const MAX_FRAMES_AT_ONE_BOUND: u32 = 256;

enum Phase {
    AwaitingOpening,
    /// `greeted` once the peer has stated its frame limit.
    Running {
        salt: Salt,
        greeted: bool,
    },
    Done,
    Failed,
}

/// One side of a reconciliation.
///
/// The initiator starts with the frame that [`initiate`](Self::initiate) returns. From then on each
/// side passes the peer's frame to [`handle_frame`](Self::handle_frame) and sends what that returns,
/// until [`is_done`](Self::is_done). The set must not change meanwhile.
pub struct Reconciler<S> {
    set: S,
    config: Config,
    rng: fastrand::Rng,
    phase: Phase,
    scope: ItemScope,
    sent: Sent,
    frames_at_this_bound: u32,
    failed_sketches: u32,
    reported: Reported,
    findings: Findings,
}

impl<S: Set> Reconciler<S> {
    /// Starts a reconciliation, and returns the first frame for the peer.
    ///
    /// # Errors
    ///
    /// If the set cannot be read, or a bound of the configured range is too long.
    pub fn initiate(set: S, config: &Config) -> Result<(Self, Vec<u8>), Error<S::Error>> {
        let mut this = Self::answer(set, config);
        let nonce = match config.seed {
            Some(_) => this.rng.u128(..),
            None => u128::from(entropy()) << 64 | u128::from(entropy()),
        };
        let header = Header {
            opening: Some((nonce.to_le_bytes(), config.fast_hashing)),
            frame_bytes: Some(config.frame_bytes),
            ..Header::default()
        };
        let salt = Salt::new(&config.key, &nonce.to_le_bytes(), config.fast_hashing);
        let reply = Reply::new(&mut this.set, config, salt, &mut this.rng, &mut this.findings);
        let (frame, sent) = reply.open(header)?;
        this.sent = sent;
        this.phase = Phase::Running { salt, greeted: false };
        Ok((this, frame))
    }

    /// Makes the side that waits for the initiator's first frame.
    pub fn answer(set: S, config: &Config) -> Self {
        Self {
            set,
            config: config.clone(),
            rng: fastrand::Rng::with_seed(config.seed.unwrap_or_else(entropy)),
            phase: Phase::AwaitingOpening,
            scope: config.scope.clone(),
            sent: Sent::default(),
            frames_at_this_bound: 0,
            failed_sketches: 0,
            reported: Reported::default(),
            findings: Findings::default(),
        }
    }

    /// Takes the peer's frame, and returns the reply unless that frame was the last.
    ///
    /// # Errors
    ///
    /// If the set cannot be read or the peer breaks the protocol. Further frames are then refused.
    pub fn handle_frame(&mut self, frame: &[u8]) -> Result<Option<Vec<u8>>, Error<S::Error>> {
        let phase = std::mem::replace(&mut self.phase, Phase::Failed);
        if frame.len() > self.config.frame_bytes {
            return Err(Violation::Oversized("frame").into());
        }
        let frame = Frame::decode(frame)?;
        let asks = answers::check_shape(&frame, self.config.anchor)?;
        let (salt, mut findings) = self.admit(&phase, &frame)?;

        let (mut reply, mut sent) = (None, Sent::default());
        if asks {
            let first = matches!(phase, Phase::AwaitingOpening);
            let frame_bytes = first.then_some(self.config.frame_bytes);
            let header = Header { frame_bytes, ..Header::default() };
            let answer =
                Reply::new(&mut self.set, &self.config, salt, &mut self.rng, &mut findings)
                    .answer(&frame, &self.scope, header, self.failed_sketches)?;
            (reply, sent) = (Some(answer.0), answer.1);
        }
        if frame.header.sketched && !sent.decoded {
            self.stop_forecasting();
        }
        self.advance(sent)?;
        self.phase = match self.sent.frontier {
            Some(_) => Phase::Running { salt, greeted: true },
            None => Phase::Done,
        };
        let settled = self.settled_items().unwrap_or(u64::MAX);
        append(&mut self.findings.surplus, self.reported.sift(findings.surplus, settled));
        append(&mut self.findings.received, findings.received);
        Ok(reply)
    }

    /// Whether the reconciliation has ended well. A frame that was returned must still be sent.
    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }

    /// How many of our items lie below the lowest open range, while there is one.
    pub fn settled_items(&self) -> Option<u64> {
        self.sent.frontier.as_ref().map(|(_, rank)| *rank)
    }

    /// With [`Anchor::Items`](crate::Anchor::Items), the peer's items that we lacked, received
    /// since the last call. Where frames were full, an item may come more than once.
    pub fn take_received(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.findings.received)
    }

    /// With the other anchors, our items that the peer lacks, found since the last call. Each is
    /// reported once, and those found in one frame ascend.
    pub fn take_surplus(&mut self) -> Vec<Surplus> {
        std::mem::take(&mut self.findings.surplus)
    }

    /// Whether our last frame may show the peer a surplus.
    pub fn expects_items(&self) -> bool {
        !self.sent.expected.is_empty()
    }

    /// Whether our last frame may have shown the peer that we lack `item`. A caller that carries
    /// the surplus itself can refuse everything else. Calls between two frames must ascend.
    pub fn expects(&mut self, item: &[u8]) -> bool {
        self.sent.expected.contains(item)
    }

    /// The set, for reading the items behind a [`Surplus`].
    pub fn set_mut(&mut self) -> &mut S {
        &mut self.set
    }

    /// Checks a well-formed frame against the state that we are in.
    fn admit(&mut self, phase: &Phase, frame: &Frame<'_>) -> Result<(Salt, Findings), Violation> {
        let Header { opening, frame_bytes, decoded, .. } = frame.header;
        self.config.frame_bytes = self.config.frame_bytes.min(frame_bytes.unwrap_or(usize::MAX));
        match (phase, opening) {
            (Phase::AwaitingOpening, Some((nonce, fast))) if frame_bytes.is_some() => {
                if fast != self.config.fast_hashing {
                    return Err(Violation::Mismatch("hash function"));
                }
                self.scope = answers::opening_scope(frame, &self.config)?;
                Ok((Salt::new(&self.config.key, &nonce, fast), Findings::default()))
            }
            (Phase::Running { salt, greeted }, None) if frame_bytes.is_none() == *greeted => {
                if self.sent.sketched.is_some() && decoded.is_none() {
                    self.failed_sketches += 1;
                    self.stop_forecasting();
                }
                Ok((*salt, answers::absorb(frame, &self.sent, &self.scope)?))
            }
            (Phase::Done | Phase::Failed, _) => Err(Violation::Unasked("a frame")),
            _ => Err(Violation::Malformed("frame header")),
        }
    }

    /// A sketch that fails shows that the differences are not scattered, so further forecasts
    /// would only waste bytes.
    fn stop_forecasting(&mut self) {
        if self.config.anchor == Anchor::Sketch {
            self.config.anchor = Anchor::Ids;
        }
    }

    /// Remembers the frame that we are about to send, unless the peer keeps us in one place.
    fn advance(&mut self, sent: Sent) -> Result<(), Violation> {
        let stuck = sent.frontier.is_some() && sent.frontier == self.sent.frontier;
        self.frames_at_this_bound = if stuck { self.frames_at_this_bound + 1 } else { 0 };
        self.sent = sent;
        match self.frames_at_this_bound {
            ..MAX_FRAMES_AT_ONE_BOUND => Ok(()),
            _ => Err(Violation::NoProgress),
        }
    }
}

impl<S> std::fmt::Debug for Reconciler<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reconciler").field("config", &self.config).finish_non_exhaustive()
    }
}

/// Copies nothing in the usual case, where the caller has taken all that came before.
fn append<T>(list: &mut Vec<T>, mut more: Vec<T>) {
    if list.is_empty() {
        *list = more;
    } else {
        list.append(&mut more);
    }
}
