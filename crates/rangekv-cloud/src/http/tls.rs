//! TLS for `ureq`. It trusts the same certificates as `rangekv` does for a `wss://` peer.

use std::io::{self, Read, Write};

use rangekv::Roots;
use rustls::{CertificateError, ClientConnection, StreamOwned};
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, Either};
use ureq::unversioned::transport::{LazyBuffers, NextTimeout, Transport, TransportAdapter};

use super::socket::buffers;
use crate::error::plain;

/// Puts TLS on the connections that need it. With no roots of its own, it takes the system's.
#[derive(Debug)]
pub(super) struct TlsConnector(pub Option<Roots>);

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
        let connection = Roots::connect(self.0.as_ref(), (host.trim_matches(['[', ']']), host));
        let mut connection = connection.map_err(|error| ureq::Error::Other(error.into()))?;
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
