//! A stream of bytes in the binary frames of a WebSocket (RFC 6455).
//!
//! A payload is passed on as it comes. So nothing depends on how a proxy cuts or joins the frames, no
//! length that a peer announces is allocated, and a slow link shows progress within a frame.

use std::io::{self, ErrorKind};
use std::time::Duration;

use rustix::fd::BorrowedFd;

use crate::net::link::Stream;

/// A header's first byte is these flags and a kind. The second has a length, or says where that is.
const IS_FINAL: u8 = 0x80;
const RESERVED_FLAGS: u8 = 0x70;
const IS_MASKED: u8 = 0x80;
const LENGTH_IN_2_BYTES: u8 = 126;
const LENGTH_IN_8_BYTES: u8 = 127;

const CONTINUATION: u8 = 0;
const TEXT: u8 = 1;
const BINARY: u8 = 2;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
const NORMAL_CLOSURE: u16 = 1000;

/// The most that has a short header.
const MAX_PAYLOAD_BYTES: usize = u16::MAX as usize;
const MAX_CONTROL_BYTES: u64 = 125;
/// So much is read with a header, which takes a short turn in one call.
const AHEAD_BYTES: usize = 512;
/// Proxies close a connection that is idle for a minute, and some after half of that.
const LONGEST_SILENCE: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It masks what it sends.
    Client,
    Server,
}

/// One end's state. Each call makes at most one read of the stream below.
pub(super) struct Frames {
    role: Role,
    /// What has been read and not dealt with.
    ahead: Vec<u8>,
    /// Whether that is too little to deal with.
    is_starved: bool,
    /// What is yet to come of a data frame's payload, and the mask from its next byte on.
    unread_bytes: u64,
    mask: Option<[u8; 4]>,
    is_closed: bool,
    /// The frame that is being written, how much of it has been, and where the caller's bytes start.
    outgoing: Vec<u8>,
    written_bytes: usize,
    data_at: usize,
    /// The payload of the latest ping, until that is answered.
    ping: Option<Vec<u8>>,
}

impl Frames {
    /// `ahead` is what has come behind the HTTP headers.
    pub fn new(role: Role, ahead: Vec<u8>) -> Self {
        Self {
            role,
            ahead,
            is_starved: false,
            unread_bytes: 0,
            mask: None,
            is_closed: false,
            outgoing: Vec::new(),
            written_bytes: 0,
            data_at: 0,
            ping: None,
        }
    }

    pub fn has_buffered_input(&self) -> bool {
        self.is_closed || !(self.ahead.is_empty() || self.is_starved)
    }

    pub fn read(&mut self, inner: &mut dyn Stream, into: &mut [u8]) -> io::Result<Option<usize>> {
        if self.unread_bytes == 0 && !self.is_closed {
            if !self.has_buffered_input() {
                let mut piece = [0; AHEAD_BYTES];
                match inner.read(&mut piece)? {
                    Some(bytes @ 1..) => self.ahead.extend(&piece[..bytes]),
                    other => return Ok(other),
                }
            }
            self.is_starved = !self.take_header()?;
            // A link that has failed fails again where that matters, after the peer's last frames.
            let _ = self.send_control(inner);
            if !self.is_closed && (self.unread_bytes == 0 || self.ahead.is_empty()) {
                return Ok(None);
            }
        }
        if self.is_closed {
            return Ok(Some(0));
        }
        let most = usize::try_from(self.unread_bytes).unwrap_or(usize::MAX).min(into.len());
        let bytes = match self.ahead.len().min(most) {
            0 => match inner.read(&mut into[..most])? {
                Some(bytes) => bytes,
                None => return Ok(None),
            },
            bytes => {
                into[..bytes].copy_from_slice(self.ahead.drain(..bytes).as_slice());
                bytes
            }
        };
        if let Some(mask) = &mut self.mask {
            apply_mask(&mut into[..bytes], *mask);
            mask.rotate_left(bytes % 4);
        }
        self.unread_bytes -= bytes as u64;
        Ok(Some(bytes))
    }

    /// Takes a data frame's header or a whole control frame, and says whether one had come.
    fn take_header(&mut self) -> io::Result<bool> {
        let Some(Header { first, length, mask, bytes: start }) = Header::parse(&self.ahead) else {
            return Ok(false);
        };
        if first & RESERVED_FLAGS != 0 || mask.is_some() != (self.role == Role::Server) {
            return Err(invalid("with flags that were not agreed"));
        }
        let mut end = start;
        match first & !IS_FINAL {
            BINARY | CONTINUATION => (self.unread_bytes, self.mask) = (length, mask),
            CLOSE | PING | PONG if first & IS_FINAL == 0 || length > MAX_CONTROL_BYTES => {
                return Err(invalid("of control that is too long"));
            }
            kind @ (CLOSE | PING | PONG) => {
                end += length as usize;
                let Some(payload) = self.ahead.get_mut(start..end) else { return Ok(false) };
                mask.into_iter().for_each(|mask| apply_mask(payload, mask));
                match kind {
                    PING => self.ping = Some(payload.to_vec()),
                    CLOSE => self.is_closed = true,
                    _ => {}
                }
            }
            TEXT => return Err(invalid("of text")),
            _ => return Err(invalid("of an unknown kind")),
        }
        self.ahead.drain(..end);
        Ok(true)
    }

    /// What it does not report as written, the caller must offer again in its next write.
    pub fn write(&mut self, inner: &mut dyn Stream, bytes: &[u8]) -> io::Result<Option<usize>> {
        if !self.send_control(inner)? {
            return Ok(None);
        }
        if self.outgoing.is_empty() {
            let payload = &bytes[..bytes.len().min(MAX_PAYLOAD_BYTES)];
            self.start_frame(BINARY, payload)?;
            self.data_at -= payload.len();
        }
        Ok(Some(self.push(inner)?).filter(|bytes| *bytes > 0))
    }

    /// Answers a ping, unless a data frame is under way. Says whether the way is free for data.
    fn send_control(&mut self, inner: &mut dyn Stream) -> io::Result<bool> {
        if let Some(ping) = self.ping.take_if(|_| self.outgoing.is_empty()) {
            self.start_frame(PONG, &ping)?;
        }
        let is_control = |it: &Self| !it.outgoing.is_empty() && it.data_at == it.outgoing.len();
        if is_control(self) {
            self.push(inner)?;
        }
        Ok(!is_control(self))
    }

    fn start_frame(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let random = || getrandom::u32().map(u32::to_ne_bytes).map_err(|_| ErrorKind::Other);
        let mask = (self.role == Role::Client).then(random).transpose()?;
        let short = payload.len().min(LENGTH_IN_2_BYTES.into()) as u8;
        self.outgoing.extend([IS_FINAL | kind, mask.map_or(0, |_| IS_MASKED) | short]);
        if short == LENGTH_IN_2_BYTES {
            self.outgoing.extend((payload.len() as u16).to_be_bytes());
        }
        self.outgoing.extend(mask.into_iter().flatten());
        let start = self.outgoing.len();
        self.outgoing.extend_from_slice(payload);
        mask.into_iter().for_each(|mask| apply_mask(&mut self.outgoing[start..], mask));
        (self.written_bytes, self.data_at) = (0, self.outgoing.len());
        Ok(())
    }

    /// Writes some of the frame, and gives how many of the caller's bytes that took.
    fn push(&mut self, inner: &mut dyn Stream) -> io::Result<usize> {
        let reported_to = self.written_bytes.max(self.data_at);
        self.written_bytes += match inner.write(&self.outgoing[self.written_bytes..])? {
            Some(0) => return Err(ErrorKind::BrokenPipe.into()),
            written => written.unwrap_or(0),
        };
        if self.written_bytes >= self.outgoing.len() {
            self.outgoing.clear();
        }
        Ok(self.written_bytes.saturating_sub(reported_to))
    }
}

struct Header {
    first: u8,
    length: u64,
    mask: Option<[u8; 4]>,
    /// Its own size.
    bytes: usize,
}

impl Header {
    /// `None` until it is whole.
    fn parse(input: &[u8]) -> Option<Self> {
        let (&[first, second], rest) = input.split_first_chunk()?;
        let (length, rest) = match second & !IS_MASKED {
            LENGTH_IN_2_BYTES => {
                rest.split_first_chunk().map(|it| (u16::from_be_bytes(*it.0).into(), it.1))?
            }
            LENGTH_IN_8_BYTES => {
                rest.split_first_chunk().map(|it| (u64::from_be_bytes(*it.0), it.1))?
            }
            short => (short.into(), rest),
        };
        let (mask, rest) = rest.split_at_checked(if second & IS_MASKED == 0 { 0 } else { 4 })?;
        Some(Self { first, length, mask: mask.try_into().ok(), bytes: input.len() - rest.len() })
    }
}

fn apply_mask(bytes: &mut [u8], mask: [u8; 4]) {
    let (words, rest) = bytes.as_chunks_mut();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    rest.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}

fn invalid(frame: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("it sent a WebSocket frame {frame}"))
}

/// An open WebSocket.
pub(super) struct WebSocket {
    pub frames: Frames,
    pub inner: Box<dyn Stream>,
}

impl Stream for WebSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        self.frames.read(&mut *self.inner, buffer)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        self.frames.write(&mut *self.inner, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }

    fn input(&self) -> Option<BorrowedFd<'_>> {
        self.inner.input()
    }

    fn unreported_bytes(&self) -> usize {
        self.inner.unreported_bytes()
    }

    fn has_buffered_input(&self) -> bool {
        self.frames.has_buffered_input() || self.inner.has_buffered_input()
    }

    fn longest_silence(&self) -> Duration {
        LONGEST_SILENCE
    }

    fn shrink_to(&mut self, bytes: usize) {
        self.frames.outgoing.shrink_to(bytes);
        self.frames.ahead.shrink_to(bytes);
    }
}

/// Says goodbye if it can, as a proxy may log a connection that just ends as an error.
impl Drop for WebSocket {
    fn drop(&mut self) {
        let Self { frames, inner } = self;
        if frames.outgoing.is_empty()
            && frames.start_frame(CLOSE, &NORMAL_CLOSURE.to_be_bytes()).is_ok()
        {
            let _ = frames.push(&mut **inner);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::io::Cursor;

    use fastrand::Rng;
    use tungstenite::protocol::frame::Frame;
    use tungstenite::protocol::frame::coding::{Data, OpCode};
    use tungstenite::protocol::{Message, WebSocket as Theirs};

    use super::*;

    /// A stream that moves any number of bytes at a time, or none.
    struct Fitful {
        rng: Rng,
        input: VecDeque<u8>,
        output: Vec<u8>,
    }

    impl Fitful {
        fn some_of(&mut self, bytes: usize) -> Option<usize> {
            let most = [0, 1, 3, 200, 100_000][self.rng.usize(..5)];
            Some(self.rng.usize(..=most).min(bytes)).filter(|bytes| *bytes > 0)
        }
    }

    impl Stream for Fitful {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
            let bytes = self.some_of(buffer.len().min(self.input.len()));
            buffer
                .iter_mut()
                .zip(self.input.drain(..bytes.unwrap_or(0)))
                .for_each(|it| *it.0 = it.1);
            Ok(bytes)
        }

        fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
            Ok(self.some_of(bytes.len()).inspect(|taken| self.output.extend(&bytes[..*taken])))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }

        fn input(&self) -> Option<BorrowedFd<'_>> {
            None
        }
    }

    /// What `tungstenite`'s socket writes goes nowhere but here.
    struct Tape(Cursor<Vec<u8>>, Vec<u8>);

    impl io::Read for Tape {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            io::Read::read(&mut self.0, buffer)
        }
    }

    impl io::Write for Tape {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            io::Write::write(&mut self.1, bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn other_end(ours: Role, heard: Vec<u8>) -> Theirs<Tape> {
        use tungstenite::protocol::Role::{Client, Server};
        let role = if ours == Role::Client { Server } else { Client };
        Theirs::from_raw_socket(Tape(Cursor::new(heard), Vec::new()), role, None)
    }

    #[test]
    fn both_directions_agree_with_another_implementation_however_the_bytes_come() {
        for (seed, role) in (0..200).zip([Role::Client, Role::Server].into_iter().cycle()) {
            let mut rng = Rng::with_seed(seed);
            let mut bytes = |most| Vec::from_iter((0..rng.usize(..most)).map(|_| rng.u8(..)));
            let (mut theirs, mut said, mut pings) =
                (other_end(role, Vec::new()), Vec::<u8>::new(), Vec::new());
            for place in 0..20 {
                let (piece, kind) =
                    (bytes([2, 130, 70_000][place % 3]), [Data::Binary, Data::Continue][place % 2]);
                said.extend(&piece);
                theirs
                    .send(Message::Frame(Frame::message(piece, OpCode::Data(kind), place % 2 == 1)))
                    .unwrap();
                pings.push(bytes(126));
                theirs.send(Message::Ping(pings[place].clone().into())).unwrap();
            }
            theirs.close(None).unwrap();

            let (ours, input) = (bytes(300_000), theirs.get_ref().1.clone().into());
            let (mut frames, mut inner) = (
                Frames::new(role, Vec::new()),
                Fitful { rng: rng.fork(), input, output: Vec::new() },
            );
            let (mut heard, mut rest, mut is_open) = (Vec::new(), &ours[..], true);
            while is_open || !rest.is_empty() {
                let mut buffer = vec![0; rng.usize(1..5000)];
                let read = frames.read(&mut inner, &mut buffer).unwrap();
                heard.extend_from_slice(&buffer[..read.unwrap_or(0)]);
                is_open = read != Some(0);
                assert!(
                    !is_open || frames.has_buffered_input() || !inner.input.is_empty(),
                    "seed {seed}"
                );
                if !rest.is_empty() {
                    rest = &rest[frames.write(&mut inner, rest).unwrap().unwrap_or(0)..];
                }
            }
            while !frames.send_control(&mut inner).unwrap() || frames.ping.is_some() {}
            assert!(heard == said, "seed {seed}");

            let (mut theirs, mut got, mut pongs) =
                (other_end(role, inner.output), Vec::<u8>::new(), Vec::new());
            while let Ok(message) = theirs.read() {
                match message {
                    Message::Pong(payload) => pongs.push(payload.to_vec()),
                    message => got.extend(message.into_data()),
                }
            }
            assert!(got == ours, "seed {seed}");
            assert!(
                pongs.iter().all(|pong| pings.contains(pong)) && pongs.last() == pings.last(),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn a_frame_that_breaks_the_rules_is_refused() {
        let refusal = |role, bytes: &[u8]| {
            let mut inner =
                Fitful { rng: Rng::with_seed(0), input: VecDeque::new(), output: Vec::new() };
            Frames::new(role, bytes.to_vec()).read(&mut inner, &mut [0; 8]).unwrap_err().to_string()
        };
        assert!(refusal(Role::Server, &[0x82, 1, 0]).contains("flags"));
        assert!(refusal(Role::Client, &[0x82, 0x81, 0, 0, 0, 0, 0]).contains("flags"));
        assert!(refusal(Role::Client, &[0xc2, 1, 0]).contains("flags"));
        assert!(refusal(Role::Client, &[0x81, 1, 0]).contains("text"));
        assert!(refusal(Role::Client, &[0x83, 1, 0]).contains("unknown"));
        assert!(refusal(Role::Client, &[0x89, 126, 255, 255]).contains("too long"));
    }
}
