//! A `ws://` or `wss://` address, and the layers that lead to it: TCP, a proxy's tunnel, TLS, and the
//! WebSocket.

use std::{fmt, io};

use super::proxy::Proxy;
use super::roots::Roots;
use super::tls::{self, Tls};
use super::upgrade::{self, Host};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::{Stream, TimedStream, WaitLimits};

const NO_ANSWER: &str =
    "it closed the connection without an answer, as a port that needs wss:// may";

#[derive(Clone)]
pub(crate) struct Endpoint {
    host: Host,
    is_secure: bool,
    /// With the query.
    path: String,
    /// In place of the system's.
    pub roots: Option<Roots>,
}

impl Endpoint {
    pub fn new(address: &str) -> Result<Self> {
        let refuse = |problem| LinkError::Address { address: address.to_owned(), problem };
        let (is_secure, rest) = match address.split_once("://") {
            Some(("ws", rest)) => (false, rest),
            Some(("wss", rest)) => (true, rest),
            _ => return Err(refuse("a WebSocket's address starts with ws:// or wss://").into()),
        };
        let (host, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if host.contains('@') {
            return Err(refuse(
                "the address takes no user or password; the secret says who a client is",
            )
            .into());
        }
        let host = Host::parse(host, is_secure).ok_or_else(|| {
            refuse("the host or the port is malformed; write wss://HOST[:PORT]/PATH")
        })?;
        let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
        if !path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') {
            return Err(refuse("the path has a character that must be written as %XX").into());
        }
        Ok(Self { host, is_secure, path, roots: None })
    }

    /// Opens the WebSocket for a link that will begin with `hello`. `connect` reaches `HOST:PORT`.
    pub fn open(
        &self,
        connect: impl FnOnce(&str) -> Result<Box<dyn Stream>>,
        hello: &[u8],
        limits: &WaitLimits,
    ) -> Result<Box<dyn Stream>> {
        let layer = |stream, host: &Host, is_secure, name: &str| -> Result<_> {
            let stream = match is_secure {
                true => Box::new(Tls::new(stream, (&host.name, name), self.roots.as_ref())?),
                false => stream,
            };
            Ok(TimedStream::new(stream, limits.clone()))
        };
        let stream = match Proxy::to(&self.host)? {
            None => connect(&self.host.to_string())?,
            Some(Proxy { host, is_secure, credentials }) => {
                let name = format!("the proxy {host} of HTTPS_PROXY");
                let stream = connect(&host.to_string()).map_err(|error| rename(error, &name))?;
                let mut timed = layer(stream, &host, is_secure, &name)?;
                upgrade::to_tunnel(&mut timed, &name, &self.host, credentials.as_deref())
                    .map_err(|error| tls::explain(error, &name))?;
                timed.stream
            }
        };
        let name = self.host.to_string();
        let timed = layer(stream, &self.host, self.is_secure, &name)?;
        upgrade::to_websocket(timed, &name, (self.authority(), &self.path), hello).map_err(
            |error| match error.is_hang_up() && !self.is_secure {
                true => {
                    LinkError::Connect { address: name, source: io::Error::other(NO_ANSWER) }.into()
                }
                false => tls::explain(error, &name),
            },
        )
    }

    /// The host, and the port unless it is the usual one.
    fn authority(&self) -> String {
        let full = self.host.to_string();
        full.strip_suffix(if self.is_secure { ":443" } else { ":80" }).unwrap_or(&full).to_owned()
    }
}

/// Says that it was the proxy which could not be reached.
fn rename(mut error: Error, name: &str) -> Error {
    if let Error::Sync(SyncError::Link(LinkError::Connect { address, .. })) = &mut error {
        name.clone_into(address);
    }
    error
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_secure { "wss" } else { "ws" };
        write!(f, "{scheme}://{}{}", self.authority(), self.path)
    }
}
