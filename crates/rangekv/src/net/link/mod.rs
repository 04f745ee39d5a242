//! Packets on a byte stream, encrypted or not, as `docs/internals/transport.md` specifies them. A
//! packet's length is checked before any room is made for it.
//!
//! Above the packets, a `carrier` adds keep-alives to the turns of a sync. Below them, `noise`
//! encrypts, and `timed` counts, paces and times the bytes of a `stream`.

mod carrier;
pub(super) mod noise;
mod pace;
mod status;
mod stream;
mod timed;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub(super) use self::carrier::{Carrier, Turn};
pub(super) use self::noise::{Cipher, HELLO_BYTES, Initiator, PROOF_BYTES};
pub(super) use self::pace::Pace;
pub(super) use self::status::{KeepAlives, STATUS_INTERVAL, Status};
pub(super) use self::stream::{NOT_NOW, Polled, Stream, await_ready, unless};
pub(super) use self::timed::{TimedStream, WaitLimits};
use crate::cancel::{Cancel, TICK};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::sync::MAX_FRAME_BYTES;

/// How long a failed link stays open, for the peer to read why it failed.
pub(crate) const LINGER: Duration = Duration::from_secs(1);

pub(crate) const HEADER_BYTES: usize = 4;
/// Small packets wait for each other up to this size, so that a short turn is one write.
const GATHER_BYTES: usize = 32 << 10;
/// In the live phase both sides may write at once, and a push may come behind a window of pieces,
/// the replies to ours, and a few short frames.
const LIVE_EARLY_PACKETS: usize = 48;
/// The most of each buffer that an idle link keeps.
const IDLE_BYTES: usize = 512;
const _: () = assert!(MAX_FRAME_BYTES < 1 << 24, "a packet's length has 24 bits");

/// What a packet carries. No text begins with one of these bytes, so a login banner or another
/// protocol is recognised at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PacketKind {
    /// One frame of the sync protocol.
    Frame = 0,
    /// Asks the answering side to send no faster than a rate.
    Pace = 1,
    /// Asks for the answering side's scheme, or tells it.
    Scheme = 2,
    /// A server has no room for this client.
    Busy = 3,
    /// A [`Status`], for a peer that speaks protocol 2.
    Status = 4,
}

impl PacketKind {
    const ALL: [Self; 5] = [Self::Frame, Self::Pace, Self::Scheme, Self::Busy, Self::Status];

    pub fn header(self, body_bytes: usize) -> [u8; HEADER_BYTES] {
        (((self as u32) << 24) | body_bytes as u32).to_be_bytes()
    }

    /// The kind and the length of the body.
    fn parse(header: [u8; HEADER_BYTES]) -> Result<(Self, usize), LinkError> {
        let [kind, high, middle, low] = header;
        let kind =
            Self::ALL.get(usize::from(kind)).ok_or_else(|| LinkError::not_a_peer(&header))?;
        match u32::from_be_bytes([0, high, middle, low]) as usize {
            bytes @ ..=MAX_FRAME_BYTES => Ok((*kind, bytes)),
            bytes => Err(LinkError::Oversized { bytes, limit: MAX_FRAME_BYTES }),
        }
    }
}

pub(crate) struct Packet {
    pub kind: PacketKind,
    pub body: Vec<u8>,
}

impl Packet {
    /// The error for this packet where none of its kind belongs.
    pub fn unexpected(&self) -> Error {
        match self.kind {
            PacketKind::Busy => LinkError::Busy.into(),
            kind => LinkError::not_a_peer(&kind.header(self.body.len())).into(),
        }
    }
}

pub(crate) struct Link<'a> {
    pub timed: TimedStream<'a>,
    /// Without this, a keep-alive is a packet like any other.
    pub keep_alives: Option<KeepAlives>,
    /// Whether our bytes are paced, and the peer tells us during our turn what it has read.
    peer_acknowledges: bool,
    cipher: Option<Cipher>,
    header: [u8; HEADER_BYTES],
    /// The packet that is being read, once its header is whole.
    incoming: Option<Packet>,
    /// How much has come of the header, or else of the body.
    filled_bytes: usize,
    /// The packets that came while we were writing, and how many of them there may be.
    early: VecDeque<Packet>,
    max_early: usize,
    outgoing: Vec<u8>,
    flushed_at: Instant,
    listened_at: Instant,
    /// A write stopped part of the way, so the peer could make no sense of another.
    torn: bool,
}

impl<'a> Link<'a> {
    pub fn new(timed: TimedStream<'a>, cipher: Option<Cipher>) -> Self {
        Self {
            timed,
            keep_alives: None,
            peer_acknowledges: false,
            cipher,
            header: [0; HEADER_BYTES],
            incoming: None,
            filled_bytes: 0,
            early: VecDeque::new(),
            max_early: 1,
            outgoing: Vec::new(),
            flushed_at: Instant::now(),
            listened_at: Instant::now(),
            torn: false,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    /// Queues a packet. It is on its way after the next [`Link::flush`] at the latest.
    pub fn send(&mut self, kind: PacketKind, body: &[u8]) -> Result<()> {
        self.outgoing.extend(kind.header(body.len()));
        self.outgoing.extend_from_slice(body);
        if self.outgoing.len() >= GATHER_BYTES || self.flushed_at.elapsed() >= TICK {
            self.flush()?;
        }
        Ok(())
    }

    /// Sends a status at once.
    pub fn tell(&mut self, status: Status) -> Result<()> {
        self.send(PacketKind::Status, &status.encode())?;
        self.flush()
    }

    pub fn flush(&mut self) -> Result<()> {
        let mut outgoing = std::mem::take(&mut self.outgoing);
        if self.torn {
            return Err(LinkError::Closed.into());
        }
        if outgoing.is_empty() {
            return Ok(());
        }
        let sealed = self.cipher.as_mut().map(|cipher| cipher.seal(&outgoing)).transpose()?;
        let written = self.write(sealed.as_ref().unwrap_or(&outgoing));
        outgoing.clear();
        (self.outgoing, self.flushed_at, self.torn) = (outgoing, Instant::now(), written.is_err());
        written
    }

    /// Waits for the next packet.
    pub fn receive(&mut self) -> Result<Packet> {
        loop {
            if let Some(packet) = self.poll()? {
                return Ok(packet);
            }
        }
    }

    /// Makes at most one call on the stream, and gives a packet if that completes one.
    pub fn poll(&mut self) -> Result<Option<Packet>> {
        self.early.pop_front().map_or_else(|| self.poll_stream(), |packet| Ok(Some(packet)))
    }

    fn poll_stream(&mut self) -> Result<Option<Packet>> {
        let Some(packet) = self.read()? else { return Ok(None) };
        self.flushed_at = Instant::now();
        if let Some(keep_alives) = &mut self.keep_alives {
            if packet.kind != PacketKind::Status {
                (keep_alives.may_be_queued, keep_alives.place_in_queue) = (false, None);
            } else if keep_alives.take(Status::decode(&packet.body)?, &mut self.timed)? {
                return Ok(None);
            }
        }
        Ok(Some(packet))
    }

    /// Whether a whole packet is waiting.
    pub fn has_packet(&self) -> bool {
        !self.early.is_empty()
    }

    /// Whether there is input that the stream no longer shows.
    pub fn has_buffered_input(&self) -> bool {
        self.has_packet()
            || self.cipher.as_ref().is_some_and(Cipher::has_plain)
            || self.timed.stream.has_buffered_input()
    }

    /// Times the peer by its silence in our turns too, if they are paced. It may need to read what
    /// is queued before it acknowledges, so that is not sealed together with what follows.
    pub fn expect_acknowledgements(&mut self) -> Result<()> {
        if self.timed.pace.is_some() && !self.peer_acknowledges {
            self.flush()?;
            self.peer_acknowledges = true;
        }
        Ok(())
    }

    pub fn prepare_for_live_phase(&mut self) {
        (self.max_early, self.peer_acknowledges) = (LIVE_EARLY_PACKETS, false);
    }

    pub fn prepare_for_sync(&mut self) {
        self.max_early = 1;
        self.timed.advanced();
    }

    /// Gives back the memory that large packets have taken.
    pub fn shrink(&mut self) {
        self.outgoing.shrink_to(IDLE_BYTES);
        self.timed.stream.shrink_to(IDLE_BYTES);
        self.cipher.iter_mut().for_each(|cipher| cipher.shrink_to(IDLE_BYTES));
    }

    /// Tells the peer why this side leaves, if it can hear, and gives the error to report.
    pub fn leave(
        &mut self,
        error: Error,
        farewell: impl FnOnce(&Error) -> Option<Vec<u8>>,
    ) -> Error {
        let cancelled = self.timed.limits.cancel.check();
        let is_deaf = match error {
            Error::Sync(SyncError::Link(LinkError::Closed | LinkError::Io { .. })) => true,
            // A peer that was only suspended will read why we left.
            Error::Sync(SyncError::Link(LinkError::Silent { .. })) => self.timed.blocks(),
            _ => false,
        };
        if let Some(frame) = farewell(&error).filter(|_| !is_deaf) {
            self.hurry(LINGER);
            // The peer may be gone, and then our own error is all that there is to say.
            let _ = self.send(PacketKind::Frame, &frame).and_then(|()| self.flush());
        }
        // Ctrl-C reaches a command that leads to the peer too, and its hang-up may be seen first.
        cancelled.err().filter(|_| is_deaf).unwrap_or(error)
    }

    /// Gives a last exchange a short time of its own, even after a cancellation.
    pub fn hurry(&mut self, timeout: Duration) {
        self.keep_alives.iter_mut().for_each(KeepAlives::hurry);
        self.timed.limits = WaitLimits { timeout, cancel: Cancel::new() };
        self.timed.pace = None;
        self.timed.advanced();
    }

    /// How much has come of packets that are not yet whole.
    pub fn partial_bytes(&self) -> usize {
        self.filled_bytes + self.cipher.as_ref().map_or(0, Cipher::partial_bytes)
    }

    pub fn place_in_queue(&self) -> Option<u16> {
        self.keep_alives.as_ref()?.place_in_queue
    }

    fn read(&mut self) -> Result<Option<Packet>> {
        let whole = self.incoming.as_mut().map_or(&mut self.header[..], |packet| &mut packet.body);
        let rest = &mut whole[self.filled_bytes..];
        let bytes = match &mut self.cipher {
            Some(cipher) => cipher.read_some(&mut self.timed, rest)?,
            None => self.timed.read_some(rest)?,
        };
        if bytes < rest.len() {
            self.filled_bytes += bytes;
            return Ok(None);
        }
        self.filled_bytes = 0;
        if self.incoming.is_some() {
            return Ok(self.incoming.take());
        }
        let (kind, body_bytes) = PacketKind::parse(self.header)?;
        self.incoming = Some(Packet { kind, body: vec![0; body_bytes] });
        Ok(self.incoming.take_if(|_| body_bytes == 0))
    }

    fn write(&mut self, mut rest: &[u8]) -> Result<()> {
        self.timed.restart();
        while !rest.is_empty() {
            if self.listened_at.elapsed() >= TICK {
                let started = Instant::now();
                self.listen()?;
                if self.peer_acknowledges {
                    self.timed.check_acknowledged(started)?;
                }
            }
            rest = rest.get(self.timed.write_some(rest)?..).unwrap_or_default();
        }
        self.timed.flush()
    }

    /// Takes the keep-alives that have come, up to the first other packet, and waits for none.
    fn listen(&mut self) -> Result<()> {
        while self.keep_alives.is_some()
            && self.early.len() < self.max_early
            && !self.timed.limits.cancel.is_cancelled()
            && (self.cipher.as_ref().is_some_and(Cipher::has_plain) || self.timed.can_read())
        {
            match self.poll_stream() {
                Ok(packet) => self.early.extend(packet),
                // The peer may have closed its own direction only.
                Err(error) if error.is_hang_up() => break,
                Err(error) => return Err(error),
            }
        }
        self.listened_at = Instant::now();
        Ok(())
    }
}
