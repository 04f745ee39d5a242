//! What comes before a link's handshake on a server's port: perhaps a proxy's header, and then perhaps
//! an HTTP request. It never waits, and keeps no more than one request's head.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use httparse::{EMPTY_HEADER, Request, Status};
use ppp::{PartialResult, v1, v2};

use super::frames::{Frames, Role, WebSocket};
use super::request::{self, Answer};
use super::{MAX_HEAD_BYTES, MAX_HEADERS};
use crate::error::LinkError;
use crate::net::link::Stream;
use crate::net::site::{Opening, Site};

#[derive(Default)]
pub(crate) struct Entrance {
    /// What has been read and not dealt with, and whether it has been found to be too little.
    received: Vec<u8>,
    is_starved: bool,
    has_proxy_header: bool,
    /// Once it is a WebSocket.
    frames: Option<Frames>,
}

impl Entrance {
    /// Reads on, to find out what the connection wants. If that is refused, it has been told why.
    pub fn open(&mut self, inner: &mut dyn Stream, site: &Site) -> Result<Opening, LinkError> {
        if !self.has_buffered_input() {
            let mut piece = [0; 4096];
            let room = piece.len().min(MAX_HEAD_BYTES - self.received.len());
            match inner.read(&mut piece[..room]).map_err(LinkError::from_io)? {
                None => return Ok(Opening::Unknown),
                Some(0) => return Err(LinkError::Closed),
                Some(bytes) => self.received.extend(&piece[..bytes]),
            }
        }
        let needs_header =
            matches!(site, Site::Links { is_proxied: true, .. }) && !self.has_proxy_header;
        let opening = match proxy_header(&self.received) {
            ProxyHeader::Partial if self.received.len() < MAX_HEAD_BYTES => None,
            ProxyHeader::Whole { bytes, source } if needs_header => {
                self.received.drain(..bytes);
                self.has_proxy_header = true;
                Some(source.map_or(Opening::Unknown, Opening::From))
            }
            ProxyHeader::Whole { .. } => {
                let problem =
                    "it began with a header of the PROXY protocol, which this port does not expect";
                return Err(LinkError::Request { problem });
            }
            _ => self.take_request(inner, site, needs_header)?,
        };
        self.is_starved = opening.is_none();
        Ok(opening.unwrap_or(Opening::Unknown))
    }

    /// `None` if more has to come. A probe of health is answered even if it `lacks_header`.
    fn take_request(
        &mut self,
        inner: &mut dyn Stream,
        site: &Site,
        lacks_header: bool,
    ) -> Result<Option<Opening>, LinkError> {
        const NO_HEADER: &str =
            "it did not begin with a header of the PROXY protocol, which this port expects";
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut request = Request::new(&mut headers);
        let (answer, bytes) = match request.parse(&self.received) {
            Ok(Status::Complete(bytes)) => (request::answer(&request, site), bytes),
            Ok(Status::Partial) if self.received.len() < MAX_HEAD_BYTES => return Ok(None),
            Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                (Answer::refusal(431, "the request's headers are too long"), 0)
            }
            Err(_) if request.path.is_some() || matches!(site, Site::Metrics(_)) => {
                (Answer::refusal(400, "the request is malformed"), 0)
            }
            Err(_) if lacks_header => return Err(LinkError::Request { problem: NO_HEADER }),
            // The handshake says whether it is a link.
            Err(_) => return Ok(Some(Opening::Link { hello: None })),
        };
        let answer = match answer {
            Answer::WebSocket { .. } if lacks_header => Answer::refusal(400, NO_HEADER),
            answer => answer,
        };
        inner.write_at_once(answer.text().as_bytes()).map_err(LinkError::from_io)?;
        let rest = std::mem::take(&mut self.received).split_off(bytes);
        match answer {
            Answer::Page(_) => Ok(Some(Opening::Answered)),
            Answer::Refusal { problem, .. } => Err(LinkError::Request { problem }),
            Answer::WebSocket { hello, .. } => {
                self.frames = Some(Frames::new(Role::Server, rest));
                Ok(Some(Opening::Link { hello }))
            }
        }
    }

    /// Tells a connection that has begun a request that it was too slow.
    pub fn give_up(&self, inner: &mut dyn Stream) {
        if self.is_starved && self.received.contains(&b'/') {
            let answer = Answer::refusal(408, "the request took too long");
            let _ = inner.write_at_once(answer.text().as_bytes());
        }
    }

    /// Reads the link's bytes, once it is open.
    pub fn read(&mut self, inner: &mut dyn Stream, into: &mut [u8]) -> io::Result<Option<usize>> {
        match (&mut self.frames, self.received.len().min(into.len())) {
            (Some(frames), _) => frames.read(inner, into),
            (None, 0) => inner.read(into),
            (None, bytes) => {
                into[..bytes].copy_from_slice(self.received.drain(..bytes).as_slice());
                Ok(Some(bytes))
            }
        }
    }

    /// Writes a few of the link's bytes.
    pub fn write(&mut self, inner: &mut dyn Stream, bytes: &[u8]) -> io::Result<()> {
        let Some(frames) = &mut self.frames else { return inner.write_at_once(bytes) };
        let is_whole = frames.write(inner, bytes)? == Some(bytes.len());
        is_whole.then_some(()).ok_or_else(|| ErrorKind::WriteZero.into())
    }

    pub fn has_buffered_input(&self) -> bool {
        let has_bytes = !(self.received.is_empty() || self.is_starved);
        self.frames.as_ref().map_or(has_bytes, Frames::has_buffered_input)
    }

    /// The link's stream, after the handshake. Nothing that came with the hello is left by then, since
    /// no client can make its proof before it has the reply.
    pub fn into_stream(self, inner: Box<dyn Stream>) -> Box<dyn Stream> {
        match self.frames {
            Some(frames) => Box::new(WebSocket { frames, inner }),
            None => inner,
        }
    }
}

enum ProxyHeader {
    Absent,
    Partial,
    /// A proxy's own connection, such as a probe, has no source.
    Whole {
        bytes: usize,
        source: Option<SocketAddr>,
    },
}

/// Reads version 1 or 2 of the PROXY protocol.
fn proxy_header(received: &[u8]) -> ProxyHeader {
    const MAX_LINE_BYTES: usize = 107;
    if received.iter().zip(b"PROXY ").all(|(byte, expected)| byte == expected) {
        if !received.contains(&b'\n') && received.len() < MAX_LINE_BYTES {
            return ProxyHeader::Partial;
        }
        let Ok(header) = v1::Header::try_from(received) else { return ProxyHeader::Absent };
        let source = match header.addresses {
            v1::Addresses::Tcp4(it) => Some((it.source_address, it.source_port).into()),
            v1::Addresses::Tcp6(it) => Some((it.source_address, it.source_port).into()),
            v1::Addresses::Unknown => None,
        };
        return ProxyHeader::Whole { bytes: header.header.len(), source };
    }
    match v2::Header::try_from(received) {
        Ok(header) => {
            let source = match (header.command, header.addresses) {
                (v2::Command::Local, _) => None,
                (_, v2::Addresses::IPv4(it)) => Some((it.source_address, it.source_port).into()),
                (_, v2::Addresses::IPv6(it)) => Some((it.source_address, it.source_port).into()),
                _ => None,
            };
            ProxyHeader::Whole { bytes: header.len(), source }
        }
        Err(error) if error.is_incomplete() => ProxyHeader::Partial,
        Err(_) => ProxyHeader::Absent,
    }
}
