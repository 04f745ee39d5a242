//! The certificates that a client trusts, for `wss://` peers and for `rangekv-cloud` alike.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct};
use rustls::{RootCertStore, SignatureScheme};

use crate::error::{LinkError, Result};

const MAX_FILE_BYTES: u64 = 16 << 20;

#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Roots(Arc<Vec<CertificateDer<'static>>>);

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

    /// Begins a connection to `host`, which an error calls `address`. With no `roots` it takes the system's.
    pub fn connect(
        roots: Option<&Self>,
        (host, address): (&str, &str),
    ) -> Result<ClientConnection> {
        let failed =
            |problem: &str| LinkError::Tls { address: address.into(), problem: problem.into() };
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| failed("no certificate can have this name"))?;
        let roots = roots.cloned().unwrap_or_else(Self::of_the_system);
        #[allow(
            deprecated,
            reason = "it lacks post-quantum keys, but links and sealed archives are encrypted inside"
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
        Ok(ClientConnection::new(Arc::new(config), name).map_err(LinkError::crypto)?)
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
