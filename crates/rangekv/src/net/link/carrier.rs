//! Carries one session's frames over a link, and knows when this side may send a keep-alive.
//!
//! A side writes only while its peer is sure to read, so no stream can deadlock, however little it
//! buffers. A peer whose stream blocks does not read during its turn: it sends a window at a time,
//! and we read the whole window before we work on it. No status is left unread when a sync ends.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::status::{STATUS_INTERVAL, Status};
use super::timed::STRIDE_BYTES;
use super::{HEADER_BYTES, Link, Packet, PacketKind};
use crate::error::{Error, LinkError, Result};
use crate::sync::{Closes, MAX_FRAME_BYTES};

/// A last turn of more than this is confirmed, so that its sender reads our keep-alives.
const SHORT_TURN_BYTES: usize = 1024;
const MIN_WINDOW_BYTES: usize = 16 << 10;
const MAX_WINDOW_BYTES: usize = 4 << 20;
/// A window may end with a whole frame, and the end of the turn may follow it.
const MAX_AHEAD_BYTES: usize = MAX_WINDOW_BYTES + 2 * MAX_FRAME_BYTES;
const MAX_AHEAD_FRAMES: usize = 4096;

/// As of the last packet on the link, which may be ahead of the session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turn {
    Ours,
    Theirs,
    /// Theirs, but they wait for us to deal with a window.
    Paused,
    Over,
}

pub(crate) struct Carrier<'a, 'stream> {
    pub link: &'a mut Link<'stream>,
    /// Whether the peer is known to understand status packets.
    pub new_peer: bool,
    peer_listens: bool,
    /// Whether the peer has been told that we listen.
    announced: bool,
    turn: Turn,
    ending: Option<u8>,
    /// The packets of frames in this turn, and those of them since its last pause.
    turn_bytes: usize,
    unpaused_bytes: usize,
    window_bytes: usize,
    /// Frames that the session has yet to take, and what ended the reading behind them.
    ahead: VecDeque<Vec<u8>>,
    ahead_bytes: usize,
    failure: Option<Error>,
    acknowledged_bytes: u64,
    /// Since when the peer could have heard from us, and has not.
    quiet_since: Instant,
}

impl<'a, 'stream> Carrier<'a, 'stream> {
    pub fn new(link: &'a mut Link<'stream>, turn: Turn) -> Self {
        // Both ends of a TCP link are sockets of ours.
        let listens = link.is_encrypted();
        let seconds = link.timed.limits.timeout.as_secs().clamp(1, 1 << 10) as usize;
        Self {
            link,
            new_peer: false,
            peer_listens: listens,
            announced: listens,
            turn,
            ending: None,
            turn_bytes: 0,
            unpaused_bytes: 0,
            window_bytes: (seconds * MIN_WINDOW_BYTES).min(MAX_WINDOW_BYTES),
            ahead: VecDeque::new(),
            ahead_bytes: 0,
            failure: None,
            acknowledged_bytes: 0,
            quiet_since: Instant::now(),
        }
    }

    pub fn send(&mut self, frame: &[u8]) -> Result<()> {
        let (closes, listens) = (Closes::of(frame, &mut self.ending), !self.link.timed.blocks());
        if self.new_peer && listens && !std::mem::replace(&mut self.announced, true) {
            self.link.send(PacketKind::Status, &Status::Listening.encode())?;
        }
        let is_full = closes == Closes::Nothing && self.unpaused_bytes >= self.window_bytes;
        if self.new_peer && !listens && is_full {
            self.pause()?;
        }
        self.link.send(PacketKind::Frame, frame)?;
        // A client acknowledges once it has the whole welcome, of which only the last frame is short.
        if self.new_peer && listens && frame.len() < MAX_FRAME_BYTES {
            self.link.expect_acknowledgements()?;
        }
        self.quiet_since = Instant::now();
        let was_long = self.count(frame, closes, Turn::Theirs);
        if closes != Closes::Nothing {
            self.link.flush()?;
        }
        if closes == Closes::Session && was_long && self.new_peer && listens {
            // The session is over on this side, whatever becomes of the peer.
            let _ = self.await_resume();
        }
        Ok(())
    }

    /// The peer's next frame, or `None` if our place in its queue has changed.
    pub fn receive(&mut self) -> Result<Option<Vec<u8>>> {
        let place = self.link.place_in_queue();
        while self.link.place_in_queue() == place {
            if !self.reads_ahead()
                && let Some(frame) = self.ahead.pop_front()
            {
                self.ahead_bytes -= frame.len();
                return Ok(Some(frame));
            }
            self.failure.take().map_or(Ok(()), Err)?;
            if self.turn == Turn::Paused {
                self.turn = Turn::Theirs;
                self.tell(Status::Resume)?;
            }
            self.failure = self.read().err();
        }
        Ok(None)
    }

    /// Takes a frame that has been read from the link.
    pub fn accept(&mut self, frame: Vec<u8>) {
        let closes = Closes::of(&frame, &mut self.ending);
        let was_long = self.count(&frame, closes, Turn::Ours);
        if closes == Closes::Session && was_long && self.new_peer && self.peer_listens {
            // We have all that the peer will send, so it does no harm if it has gone.
            let _ = self.tell(Status::Resume);
        }
        self.link.timed.restart();
        self.ahead_bytes += frame.len();
        self.ahead.push_back(frame);
    }

    /// Whether the peer is sure to read a keep-alive.
    pub fn may_speak(&self) -> bool {
        // Twice, as the part of a packet that has come may include a cipher's bytes.
        let is_long =
            || self.turn_bytes.saturating_add(self.link.partial_bytes()) > 2 * SHORT_TURN_BYTES;
        self.new_peer
            && match self.turn {
                Turn::Ours | Turn::Paused => true,
                Turn::Theirs => self.peer_listens && is_long(),
                Turn::Over => false,
            }
    }

    /// Sends a keep-alive if one is due, and gives the time until the next.
    pub fn keep_alive(&mut self, working: bool) -> Duration {
        if self.quiet_since.elapsed() >= STATUS_INTERVAL && self.may_speak() {
            let received = self.link.timed.traffic.received;
            // A link that has failed fails again where that matters, after the peer's last frames.
            if received >= self.acknowledged_bytes + STRIDE_BYTES {
                self.acknowledged_bytes = received;
                let _ = self.tell(Status::Received(received));
            } else if working {
                let _ = self.tell(Status::Working);
            }
        }
        STATUS_INTERVAL.saturating_sub(self.quiet_since.elapsed())
    }

    fn reads_ahead(&self) -> bool {
        let has_room = self.ahead_bytes < MAX_AHEAD_BYTES && self.ahead.len() < MAX_AHEAD_FRAMES;
        let is_coming = self.turn == Turn::Theirs && self.failure.is_none();
        self.new_peer && is_coming && has_room && !self.may_speak()
    }

    fn read(&mut self) -> Result<()> {
        let could_speak = self.may_speak();
        match self.link.poll()? {
            None => {}
            Some(Packet { kind: PacketKind::Frame, body }) => self.accept(body),
            Some(Packet { kind: PacketKind::Status, body }) => match Status::decode(&body)? {
                Status::Listening if !self.peer_listens => self.peer_listens = true,
                Status::Pause if self.turn == Turn::Theirs && self.unpaused_bytes > 0 => {
                    (self.turn, self.unpaused_bytes) = (Turn::Paused, 0);
                }
                status => return Err(status.unexpected()),
            },
            Some(packet) => return Err(packet.unexpected()),
        }
        if !could_speak {
            self.quiet_since = Instant::now();
        }
        self.keep_alive(false);
        Ok(())
    }

    /// Counts a frame of either side, and says whether its turn is a long one.
    fn count(&mut self, frame: &[u8], closes: Closes, next: Turn) -> bool {
        // A turn may have more bytes than a 32-bit system can count.
        self.turn_bytes = self.turn_bytes.saturating_add(HEADER_BYTES + frame.len());
        self.unpaused_bytes = self.unpaused_bytes.saturating_add(HEADER_BYTES + frame.len());
        let is_long = self.turn_bytes > SHORT_TURN_BYTES;
        if closes != Closes::Nothing {
            (self.turn_bytes, self.unpaused_bytes) = (0, 0);
            self.turn = if closes == Closes::Turn { next } else { Turn::Over };
        }
        is_long
    }

    /// Ends a window. The next is sized to cross the link well within the time-out.
    fn pause(&mut self) -> Result<()> {
        self.tell(Status::Pause)?;
        let (silence, timeout) = (self.await_resume()?, self.link.timed.limits.timeout);
        if silence < timeout / 8 {
            self.window_bytes = (self.window_bytes * 2).min(MAX_WINDOW_BYTES);
        } else if silence > timeout / 3 {
            self.window_bytes = (self.window_bytes / 2).max(MIN_WINDOW_BYTES);
        }
        self.unpaused_bytes = 0;
        Ok(())
    }

    /// Gives how long it took to hear anything at all.
    fn await_resume(&mut self) -> Result<Duration> {
        let (started, mut silence) = (Instant::now(), None);
        loop {
            let packet = self.link.poll()?;
            let silence = *silence.get_or_insert_with(|| started.elapsed());
            match packet {
                None => {}
                Some(Packet { kind: PacketKind::Status, body }) => match Status::decode(&body)? {
                    Status::Resume => return Ok(silence),
                    status => return Err(status.unexpected()),
                },
                // Only a farewell comes out of turn, and the peer hangs up after it.
                Some(Packet { kind: PacketKind::Frame, body }) => {
                    self.accept(body);
                    return Err(LinkError::Closed.into());
                }
                Some(packet) => return Err(packet.unexpected()),
            }
        }
    }

    fn tell(&mut self, status: Status) -> Result<()> {
        let told = self.link.tell(status);
        self.quiet_since = Instant::now();
        told
    }
}
