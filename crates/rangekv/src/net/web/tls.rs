//! A client's TLS, which is `rustls`.

use std::io::{self, ErrorKind, Read, Write};

use rustix::fd::BorrowedFd;
use rustls::{CertificateError, ClientConnection};

use super::roots::Roots;
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::Stream;

/// What fits in one record, so that each is written as soon as it is sealed.
const RECORD_BYTES: usize = 16 << 10;

/// A stream under TLS. The handshake is made by its first writes.
pub(super) struct Tls {
    connection: ClientConnection,
    inner: Box<dyn Stream>,
    /// The caller's bytes that are sealed, and not yet known to be written.
    sealed_bytes: usize,
    /// Whether the connection may have something to be read.
    has_plain: bool,
}

impl Tls {
    /// `address` is what an error calls `host`.
    pub fn new(
        inner: Box<dyn Stream>,
        (host, address): (&str, &str),
        roots: Option<&Roots>,
    ) -> Result<Self> {
        let connection = Roots::connect(roots, (host, address))?;
        Ok(Self { connection, inner, sealed_bytes: 0, has_plain: false })
    }

    /// Writes what is sealed while the stream takes it, and says whether it took all.
    fn push(&mut self) -> io::Result<bool> {
        while self.connection.wants_write() {
            match self.connection.write_tls(&mut Below(&mut *self.inner)) {
                Ok(0) => return Err(ErrorKind::BrokenPipe.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                written => drop(written?),
            }
        }
        Ok(true)
    }

    /// Reads the stream once, and says whether it is still open.
    fn pull(&mut self) -> io::Result<bool> {
        let is_open = match self.connection.read_tls(&mut Below(&mut *self.inner)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(true),
            read => read? > 0,
        };
        self.note_state()?;
        Ok(is_open)
    }

    fn note_state(&mut self) -> io::Result<()> {
        let state = self.connection.process_new_packets().map_err(io::Error::other)?;
        self.has_plain = state.plaintext_bytes_to_read() > 0 || state.peer_has_closed();
        Ok(())
    }
}

impl Stream for Tls {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if !self.has_plain {
            self.pull()?;
        }
        let read = Read::read(&mut self.connection.reader(), buffer);
        self.note_state()?;
        match read {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            read => read.map(Some),
        }
    }

    /// What it does not report as written, the caller must offer again in its next write.
    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        if self.connection.is_handshaking() {
            let is_open = !self.push()? || self.pull()?;
            return Ok((!is_open).then_some(0));
        }
        if self.sealed_bytes == 0 {
            let piece = &bytes[..bytes.len().min(RECORD_BYTES)];
            self.sealed_bytes = self.connection.writer().write(piece)?;
        }
        Ok(self.push()?.then(|| std::mem::take(&mut self.sealed_bytes)))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }

    fn input(&self) -> Option<BorrowedFd<'_>> {
        self.inner.input()
    }

    fn unreported_bytes(&self) -> usize {
        self.sealed_bytes
    }

    fn has_buffered_input(&self) -> bool {
        self.has_plain || self.inner.has_buffered_input()
    }
}

impl Drop for Tls {
    fn drop(&mut self) {
        self.connection.send_close_notify();
        let _ = self.push();
    }
}

/// A stream as `rustls` takes one.
struct Below<'a>(&'a mut dyn Stream);

impl Read for Below<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)?.ok_or_else(|| ErrorKind::WouldBlock.into())
    }
}

impl Write for Below<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)?.ok_or_else(|| ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Turns a link's failure into that of TLS with `address`, if that is what it was.
pub(super) fn explain(error: Error, address: &str) -> Error {
    use CertificateError::{ExpiredContext, NotValidForNameContext, NotValidYetContext};
    use rustls::Error::{InvalidCertificate, InvalidMessage};
    let Error::Sync(SyncError::Link(LinkError::Io { source })) = &error else { return error };
    let Some(cause) = source.get_ref().and_then(|it| it.downcast_ref()) else { return error };
    let problem = match cause {
        InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            "its certificate is not from a trusted authority; if that is your own, give its CA file"
                .to_owned()
        }
        InvalidCertificate(ExpiredContext { .. } | CertificateError::Expired) => {
            "its certificate has expired, or this machine's clock is wrong".to_owned()
        }
        InvalidCertificate(NotValidYetContext { .. } | CertificateError::NotValidYet) => {
            "its certificate is not valid yet, or this machine's clock is wrong".to_owned()
        }
        InvalidCertificate(why @ NotValidForNameContext { .. }) => {
            format!("its certificate is for another name: {}", plain(&why.to_string()))
        }
        InvalidCertificate(why) => {
            format!("its certificate is refused: {}", plain(&why.to_string()))
        }
        InvalidMessage(_) => {
            "it does not speak TLS; write ws:// for a hub with no proxy in front, or http:// in HTTPS_PROXY".to_owned()
        }
        other => plain(&other.to_string()),
    };
    LinkError::Tls { address: address.to_owned(), problem }.into()
}

/// A message that may quote the peer.
fn plain(message: &str) -> String {
    message.chars().take(400).map(|c| if c.is_ascii_graphic() { c } else { ' ' }).collect()
}
