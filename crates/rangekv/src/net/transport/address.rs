//! A peer as a user writes it: a path, or an address of one of a few kinds. An address of an unknown
//! kind is never taken for a path.

use std::ffi::OsStr;
use std::path::{Component, Path};

use super::{Remote, Transport};
use crate::error::{Error, LinkError};
use crate::net::platform::shell;
use crate::net::web::Endpoint;
use crate::secret::Secret;

const EXEC: &str = "exec:";

impl Remote {
    /// Reads a PEER of the `rangekv` command: `tcp://HOST:PORT`, `ssh://[USER@]HOST[:PORT]/PATH`,
    /// `exec:COMMAND`, or with the `http` feature `ws://…` and `wss://…`. It gives `None` for a path, and
    /// calls `secret` only for a peer that needs one.
    ///
    /// **An `exec:` peer runs a shell command**, so `peer` must come from someone who may do that.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use rangekv::{Remote, Secret};
    ///
    /// let secret = || Secret::read("sync.key");
    /// assert!(Remote::parse("ssh://db1/var/a.rkv", secret)?.is_some());
    /// assert!(Remote::parse("b.rkv", secret)?.is_none());
    /// assert!(Remote::parse("http://db1/a.rkv", secret).is_err());
    /// # Ok(()) }
    /// ```
    pub fn parse<E: From<Error>>(
        peer: impl AsRef<OsStr>,
        secret: impl FnOnce() -> Result<Secret, E>,
    ) -> Result<Option<Self>, E> {
        let typed = peer.as_ref();
        let text = typed.to_string_lossy();
        let refuse = |problem| {
            Err(Error::from(LinkError::Address { address: text.to_string(), problem }).into())
        };
        if let Some(script) = text.strip_prefix(EXEC) {
            if script.trim_ascii().is_empty() {
                return refuse("the command is empty; try 'exec:rangekv serve b.rkv --stdio'");
            }
            return Ok(Some(Self::command(shell(typed, EXEC))));
        }
        let is_scheme = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
        let on_drive = matches!(Path::new(typed).components().next(), Some(Component::Prefix(_)));
        match text.split_once("://").filter(|(scheme, _)| is_scheme(scheme) && !on_drive) {
            None => Ok(None),
            Some(_) if typed.to_str().is_none() => refuse("the address is not valid UTF-8"),
            Some(("tcp", address)) => match host_and_port(address) {
                Some(address) => Ok(Some(Self::tcp(address, &secret()?))),
                None => refuse(
                    "the address needs a host and a port, and no path; write tcp://HOST:PORT",
                ),
            },
            Some(("ws" | "wss", _)) => {
                let endpoint = Endpoint::new(&text)?;
                Ok(Some(Self(Transport::WebSocket { endpoint, secret: secret()? })))
            }
            Some(("ssh", _)) => Ok(Some(Self::ssh(&text)?)),
            // What follows may be a password.
            Some((scheme, rest)) if rest.contains('@') => {
                Self::parse(format!("{scheme}://…"), secret)
            }
            Some(_) => refuse(
                "unknown kind of peer; give a path, tcp://HOST:PORT, wss://HOST/PATH, ssh://HOST/PATH, exec:COMMAND, or an archive such as dir://PATH",
            ),
        }
    }
}

fn host_and_port(address: &str) -> Option<&str> {
    let address = address.strip_suffix('/').unwrap_or(address);
    let (host, port) = address.rsplit_once(':')?;
    (!host.is_empty() && port.parse::<u16>().is_ok()).then_some(address)
}
