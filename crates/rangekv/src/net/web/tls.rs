//! A client's TLS, which is `rustls`, and the certificates that it trusts.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;

use rustix::fd::BorrowedFd;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct};
use rustls::{RootCertStore, SignatureScheme};

use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::Stream;

const MAX_FILE_BYTES: u64 = 16 << 20;
/// What fits in one record, so that each is written as soon as it is sealed.
const RECORD_BYTES: usize = 16 << 10;

/// The certificates that a client trusts.
#[derive(Clone)]
pub(crate) struct Roots(Arc<Vec<CertificateDer<'static>>>);

impl Roots {
    pub fn read(path: &Path) -> Result<Self> {
        let what = format!("the CA file {}", path.display());
        let refuse = |problem| LinkError::Setting { what: what.clone(), problem };
        let mut text = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut text))
            .map_err(|error| refuse(format!("cannot be read: {error}")))?;
        if text.len() as u64 > MAX_FILE_BYTES {
            return Err(refuse("is larger than 16 MiB".into()).into());
        }
        // PEM is ASCII. This drops the marks of editors, and the zeros of UTF-16.
        text.retain(|byte| (1..0x80).contains(byte));
        let lines = Vec::from_iter(text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii));
        let found: Result<_, _> = CertificateDer::pem_slice_iter(&lines.join(&b'\n')).collect();
        match found.map(|certificates| Self(Arc::new(certificates))) {
            Ok(roots) if !roots.store().is_empty() => Ok(roots),
            Ok(_) => Err(refuse("has no certificate in PEM format".into()).into()),
            Err(_) => Err(refuse("has a certificate that is cut short or damaged".into()).into()),
        }
    }

    /// They are read for each connection, so a follower gets those that are added later.
    fn of_the_system() -> Self {
        Self(Arc::new(rustls_native_certs::load_native_certs().certs))
    }

    fn store(&self) -> RootCertStore {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(self.0.iter().cloned());
        store
    }
}

/// Checks as browsers do, but also takes a server's certificate that is itself one of the roots, as one
/// that `openssl req -x509` has made.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    roots: Arc<Vec<CertificateDer<'static>>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.usual.verify_server_cert(shown, chain, name, ocsp, now) {
            // That is found only after the dates have been checked.
            Err(rustls::Error::InvalidCertificate(error)) if is_of_an_authority(&error) => {
                if !self.roots.contains(shown) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                verify_server_name(&ParsedCertificate::try_from(shown)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

fn is_of_an_authority(error: &CertificateError) -> bool {
    let CertificateError::Other(other) = error else { return false };
    matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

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
        let failed =
            |problem: &str| LinkError::Tls { address: address.into(), problem: problem.into() };
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| failed("no certificate can have this name"))?;
        let roots = roots.cloned().unwrap_or_else(Roots::of_the_system);
        #[allow(
            deprecated,
            reason = "it lacks post-quantum keys, but the secrecy is that of the link inside"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let usual =
            WebPkiServerVerifier::builder_with_provider(roots.store().into(), provider.clone())
                .build()
                .map_err(|_| {
                    failed("this system has no root certificates; install them, or give a CA file")
                })?;
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(LinkError::crypto)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { usual, roots: roots.0 }))
            .with_no_client_auth();
        let connection =
            ClientConnection::new(Arc::new(config), name).map_err(LinkError::crypto)?;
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
