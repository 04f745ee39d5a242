//! TLS for `ureq`. It trusts the same certificates as `rangekv` does for a `wss://` peer.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct};
use rustls::{RootCertStore, SignatureScheme, StreamOwned};
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, Either};
use ureq::unversioned::transport::{LazyBuffers, NextTimeout, Transport, TransportAdapter};

use super::socket::buffers;
use crate::error::{bad_setting, plain};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// The certificates that a client trusts.
#[derive(Clone, Debug)]
pub(super) struct Roots(Arc<Vec<CertificateDer<'static>>>);

impl Roots {
    pub fn read(path: &Path) -> io::Result<Self> {
        let refuse =
            |problem: &str| bad_setting(format!("the CA file {} {problem}", path.display()));
        let mut text = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut text))
            .map_err(|error| refuse(&format!("cannot be read: {error}")))?;
        if text.len() as u64 > MAX_FILE_BYTES {
            return Err(refuse("is larger than 16 MiB"));
        }
        // PEM is ASCII. This drops the marks of editors, and the zeros of UTF-16.
        text.retain(|byte| (1..0x80).contains(byte));
        let lines = Vec::from_iter(text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii));
        let found: Result<_, _> = CertificateDer::pem_slice_iter(&lines.join(&b'\n')).collect();
        match found.map(|certificates| Self(Arc::new(certificates))) {
            Ok(roots) if !roots.store().is_empty() => Ok(roots),
            Ok(_) => Err(refuse("has no certificate in PEM format")),
            Err(_) => Err(refuse("has a certificate that is cut short or damaged")),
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

/// Puts TLS on the connections that need it. With no roots of its own, it takes the system's.
#[derive(Debug)]
pub(super) struct TlsConnector(pub Option<Roots>);

impl TlsConnector {
    fn start(
        &self,
        host: &str,
    ) -> Result<ClientConnection, Box<dyn std::error::Error + Send + Sync>> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|_| "no certificate can have this name")?;
        let roots = self.0.clone().unwrap_or_else(Roots::of_the_system);
        #[allow(
            deprecated,
            reason = "it lacks post-quantum keys, but the others need more to build"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let usual =
            WebPkiServerVerifier::builder_with_provider(roots.store().into(), provider.clone())
                .build()
                .map_err(
                    |_| "this system has no root certificates; install them, or give a CA file",
                )?;
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { usual, roots: roots.0 }))
            .with_no_client_auth();
        Ok(ClientConnection::new(Arc::new(config), name)?)
    }
}

impl<In: Transport> Connector<In> for TlsConnector {
    type Out = Either<In, Tls>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        below: Option<In>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        let Some(below) = below else { return Ok(None) };
        if !details.needs_tls() {
            return Ok(Some(Either::A(below)));
        }
        let host = details.uri.host().unwrap_or_default();
        let mut connection = self.start(host).map_err(ureq::Error::Other)?;
        let mut below = TransportAdapter::new(below.boxed(), details.current_time.clone());
        connection.complete_io(&mut below)?;
        let stream = Box::new(StreamOwned::new(connection, below));
        Ok(Some(Either::B(Tls { stream, buffers: buffers(details.config) })))
    }
}

/// It sends nothing when it is dropped, since a child of `fork` drops its parent's connections.
pub(super) struct Tls {
    stream: Box<StreamOwned<ClientConnection, TransportAdapter>>,
    buffers: LazyBuffers,
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Tls").finish_non_exhaustive()
    }
}

impl Transport for Tls {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, bytes: usize, _: NextTimeout) -> Result<(), ureq::Error> {
        self.stream.write_all(&self.buffers.output()[..bytes])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, ureq::Error> {
        let bytes = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(bytes);
        Ok(bytes > 0)
    }

    fn is_open(&mut self) -> bool {
        let state = self.stream.conn.process_new_packets();
        state.is_ok_and(|it| it.plaintext_bytes_to_read() == 0 && !it.peer_has_closed())
            && self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

/// What went wrong, if `error` is one of TLS.
pub(super) fn problem(error: &io::Error) -> Option<String> {
    use CertificateError::{ExpiredContext, NotValidForNameContext, NotValidYetContext};
    use rustls::Error::{InvalidCertificate, InvalidMessage};
    Some(match error.get_ref()?.downcast_ref()? {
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
        InvalidMessage(_) => "it does not speak TLS; check the port, or write http://".to_owned(),
        other => plain(&other.to_string()),
    })
}
