//! The caller's own stream, which may be a pipe.

use std::io::{self, ErrorKind, Read, Write};

use rustix::fd::BorrowedFd;

use super::without_sigpipe;
use crate::net::link::{Stream, unless};

/// The caller's own stream. Its time-outs are final, since not every stream can go on after one.
pub(crate) struct Borrowed<S>(pub S);

impl<S: Read + Write> Stream for Borrowed<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        unless(&[ErrorKind::Interrupted], self.0.read(buffer))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        unless(&[ErrorKind::Interrupted], without_sigpipe(|| self.0.write(bytes)))
    }

    fn flush(&mut self) -> io::Result<()> {
        without_sigpipe(|| self.0.flush())
    }

    fn input(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
