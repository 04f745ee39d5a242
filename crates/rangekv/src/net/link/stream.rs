//! The byte stream under a link. A call on one that we opened returns within a tick,
//! which is what lets time-outs and cancellation work. A call on the caller's own stream blocks
//! for as long as that stream does.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::io::Errno;

use crate::cancel::TICK;

/// Like `Read + Write`, but a call may give `None`: nothing moved yet, call again.
pub(crate) trait Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>>;
    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>>;
    fn flush(&mut self) -> io::Result<()>;
    /// What there is to `poll`, if anything.
    fn input(&self) -> Option<BorrowedFd<'_>>;

    /// Whether a call lasts as long as the stream likes.
    fn blocks(&self) -> bool {
        self.input().is_none()
    }

    /// Bytes that the peer may have, though `write` has yet to report them.
    fn unreported_bytes(&self) -> usize {
        0
    }

    /// Writes so few bytes that a new connection always has room for them.
    fn write_at_once(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let written = self.write(bytes)?.filter(|written| *written > 0);
            bytes = bytes.get(written.ok_or(ErrorKind::WriteZero)?..).unwrap_or_default();
        }
        Ok(())
    }

    /// Whether it has read ahead, so that there is input which `poll` does not show.
    fn has_buffered_input(&self) -> bool {
        false
    }

    /// Waits up to `limit` until a read is sure to return at once, and says whether it is.
    fn await_input(&self, limit: Duration) -> bool {
        self.has_buffered_input()
            || self.input().is_some_and(|input| {
                await_ready(&mut [PollFd::new(&input, PollFlags::IN)], Some(limit)).unwrap_or(false)
            })
    }

    /// How long it may be idle before something on its way is apt to close it.
    fn longest_silence(&self) -> Duration {
        Duration::MAX
    }

    /// Gives back the memory of its buffers, down to `bytes` for each.
    fn shrink_to(&mut self, _bytes: usize) {}
}

/// A socket or a pair of pipes, touched only when `poll` says that it will not block.
pub(crate) struct Polled<F> {
    pub input: Arc<F>,
    pub output: Arc<F>,
    /// The most that one write takes without blocking.
    pub write_bytes: usize,
}

impl Polled<TcpStream> {
    pub fn socket(socket: Arc<TcpStream>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        Ok(Self { input: Arc::clone(&socket), output: socket, write_bytes: usize::MAX })
    }
}

impl<F: AsFd> Stream for Polled<F>
where
    for<'a> &'a F: Read + Write,
{
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if !await_ready(&mut [PollFd::new(&*self.input, PollFlags::IN)], Some(TICK))? {
            return Ok(None);
        }
        unless(NOT_NOW, (&*self.input).read(buffer))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        if !await_ready(&mut [PollFd::new(&*self.output, PollFlags::OUT)], Some(TICK))? {
            return Ok(None);
        }
        let piece = &bytes[..bytes.len().min(self.write_bytes)];
        unless(NOT_NOW, (&*self.output).write(piece))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn input(&self) -> Option<BorrowedFd<'_>> {
        Some((*self.input).as_fd())
    }
}

/// The errors with which a non-blocking call asks to be repeated.
pub(crate) const NOT_NOW: &[ErrorKind] = &[ErrorKind::Interrupted, ErrorKind::WouldBlock];

/// Turns the `harmless` errors into `None`.
pub(crate) fn unless<T>(harmless: &[ErrorKind], result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if harmless.contains(&error.kind()) => Ok(None),
        result => result.map(Some),
    }
}

/// Waits until one of `files` is ready or has hung up, and says whether one is.
pub(crate) fn await_ready(files: &mut [PollFd<'_>], limit: Option<Duration>) -> io::Result<bool> {
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    match rustix::event::poll(files, limit.as_ref()) {
        Err(Errno::INTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}
