//! Packets on a byte stream, encrypted or not, as docs/transport.md specifies them. A packet's
//! length is checked before any room is made for it.
//!
//! Below the packets, `noise` encrypts, and `timed` counts, paces and times the bytes of a `stream`.

pub(super) mod noise;
pub(super) mod pace;
pub(super) mod stream;
pub(super) mod timed;

use std::time::Instant;

use crate::error::link::LinkError;
use crate::error::{Error, Result};
use crate::net::link::noise::Cipher;
use crate::net::link::stream::TICK;
use crate::net::link::timed::TimedStream;
use crate::sync::frames::MAX_FRAME_BYTES;

/// Small packets wait for each other up to this size, so that a short turn is one write.
const GATHER_BYTES: usize = 32 << 10;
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
}

impl PacketKind {
    const ALL: [Self; 4] = [Self::Frame, Self::Pace, Self::Scheme, Self::Busy];

    pub fn header(self, body_bytes: usize) -> [u8; 4] {
        (((self as u32) << 24) | body_bytes as u32).to_be_bytes()
    }

    /// The error for a packet of this kind where none belongs.
    pub fn unexpected(self, body: &[u8]) -> Error {
        match self {
            Self::Busy => LinkError::Busy.into(),
            _ => LinkError::not_a_peer(&self.header(body.len())).into(),
        }
    }
}

pub(crate) struct Link<'a> {
    pub timed: TimedStream<'a>,
    cipher: Option<Cipher>,
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
    flushed_at: Instant,
    /// A write stopped part of the way, so the peer could make no sense of another.
    torn: bool,
}

impl<'a> Link<'a> {
    pub fn new(timed: TimedStream<'a>, cipher: Option<Cipher>) -> Self {
        Self {
            timed,
            cipher,
            incoming: Vec::new(),
            outgoing: Vec::new(),
            flushed_at: Instant::now(),
            torn: false,
        }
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

    pub fn flush(&mut self) -> Result<()> {
        if self.torn {
            return Err(LinkError::Closed.into());
        }
        if self.outgoing.is_empty() {
            return Ok(());
        }
        let written = match &mut self.cipher {
            Some(cipher) => self.timed.write(cipher.seal(&self.outgoing)?),
            None => self.timed.write(&self.outgoing),
        };
        self.outgoing.clear();
        self.flushed_at = Instant::now();
        self.torn = written.is_err();
        written
    }

    pub fn receive(&mut self) -> Result<(PacketKind, &[u8])> {
        let mut read = |buffer: &mut [u8]| match &mut self.cipher {
            Some(cipher) => cipher.read(&mut self.timed, buffer),
            None => self.timed.read(buffer),
        };
        let mut header = [0; 4];
        read(&mut header)?;
        let [kind, high, middle, low] = header;
        let kind = (PacketKind::ALL.get(usize::from(kind)))
            .ok_or_else(|| LinkError::not_a_peer(&header))?;
        let bytes = u32::from_be_bytes([0, high, middle, low]) as usize;
        if bytes > MAX_FRAME_BYTES {
            let limit = MAX_FRAME_BYTES;
            return Err(LinkError::Oversized { bytes, limit }.into());
        }
        self.incoming.resize(bytes, 0);
        read(&mut self.incoming)?;
        self.flushed_at = Instant::now();
        Ok((*kind, &self.incoming))
    }
}
