//! A client's two requests, for a proxy's tunnel and for a WebSocket, and what other answers mean.

use std::fmt;
use std::net::Ipv6Addr;

use base64::prelude::{BASE64_STANDARD, Engine};
use httparse::{EMPTY_HEADER, Response, Status};

use super::frames::{Frames, Role, WebSocket};
use super::{HELLO_HEADER, MAX_HEAD_BYTES, MAX_HEADERS, accept_key, header, reason_phrase};
use crate::error::{LinkError, Result, SyncError};
use crate::net::link::{Stream, TimedStream, noise};

const USER_AGENT: &str = concat!("rangekv/", env!("CARGO_PKG_VERSION"));
/// An error quotes no more of a redirect's target.
const MAX_LOCATION_BYTES: usize = 200;

/// A name or an IP address, and a port. It is safe to put into a header.
#[derive(Clone)]
pub(super) struct Host {
    /// In lower case, and without the brackets of IPv6.
    pub name: String,
    pub port: u16,
}

impl Host {
    pub fn parse(text: &str, is_secure: bool) -> Option<Self> {
        let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((name, port)) => (name, port.parse().ok()?),
            None => (text, if is_secure { 443 } else { 80 }),
        };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let name = match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(address) => address.parse::<Ipv6Addr>().ok()?.to_string(),
            None if !name.is_empty() && name.chars().all(is_plain) => name.to_ascii_lowercase(),
            None => return None,
        };
        Some(Self { name, port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self { name, port } if name.contains(':') => write!(f, "[{name}]:{port}"),
            Self { name, port } => write!(f, "{name}:{port}"),
        }
    }
}

/// Has the proxy that errors call `name` join the stream to `target`.
pub(super) fn to_tunnel(
    timed: &mut TimedStream<'_>,
    name: &str,
    target: &Host,
    credentials: Option<&str>,
) -> Result<()> {
    let login = credentials.map(|it| format!("Proxy-Authorization: Basic {it}\r\n"));
    let request = format!(
        "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\nUser-Agent: {USER_AGENT}\r\n{}\r\n",
        login.unwrap_or_default()
    );
    let rest = ask(timed, name, &request, |status, _| match status {
        200..300 => Ok(()),
        407 => Err("it wants a user and a password; put them in its address".into()),
        511 => Err(LOGIN.into()),
        500.. => Err(format!("it cannot reach {target}")),
        _ => {
            Err(format!("it allows no tunnel to {target}; NO_PROXY names the hosts that need none"))
        }
    })?;
    // No server speaks before its client, so this is a page in the tunnel's place.
    if !rest.is_empty() {
        return Err(refusal(name, 200, PAGE).into());
    }
    Ok(())
}

/// Asks for a WebSocket. The request has a copy of the link's `hello`, which saves a round trip, and
/// lets the server tell this client from strangers at once.
pub(super) fn to_websocket(
    mut timed: TimedStream<'static>,
    name: &str,
    (authority, path): (String, &str),
    hello: &[u8],
) -> Result<Box<dyn Stream>> {
    let mut nonce = [0; 16];
    getrandom::fill(&mut nonce).map_err(LinkError::crypto)?;
    let [key, hello] = [&nonce, hello].map(|bytes| BASE64_STANDARD.encode(bytes));
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {authority}\r\nUser-Agent: {USER_AGENT}\r\n\
         Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
         Sec-WebSocket-Key: {key}\r\n{HELLO_HEADER}: {hello}\r\n\r\n"
    );
    let accept = accept_key(key.as_bytes());
    let rest = ask(&mut timed, name, &request, |status, headers| {
        Err(match (status, header(headers, "Location")) {
            (101, _) if header(headers, "Sec-WebSocket-Accept") == Some(accept.as_bytes()) => {
                return Ok(());
            }
            (101, _) => "that is not the answer to this request for a WebSocket".into(),
            (200..300, _) => PAGE.into(),
            (300..400, Some(target)) => format!(
                "it redirects to \"{}\", and no redirect is followed; give the hub's own address, \
                 or log in if that is a login page",
                target[..target.len().min(MAX_LOCATION_BYTES)].escape_ascii()
            ),
            (400, _) => "check that the proxy passes WebSockets on, that a port with TLS gets wss://, and that a hub with --proxy-protocol is reached through its proxy".into(),
            (401 | 403 | 407 | 511, _) => LOGIN.into(),
            (404, _) => "no hub is at this path; check the address and the proxy's routes".into(),
            (426, _) => "the proxy does not pass WebSockets on; it must keep the headers Upgrade and Connection".into(),
            (429, _) => "it has had too many requests; try again later".into(),
            (502..=504, _) => "the proxy cannot reach the hub; check that the hub runs".into(),
            _ => "it did not open a WebSocket".into(),
        })
    })?;
    Ok(Box::new(WebSocket { frames: Frames::new(Role::Client, rest), inner: timed.stream }))
}

const PAGE: &str = "it sent a web page, such as a login page, and did not open a WebSocket; check the address and the network";
const LOGIN: &str =
    "it wants a login, or forbids this client; check the proxy's rules and the network";

/// Sends `request`, and has `judge` look at the status and headers of the answer. Gives what has come
/// behind them.
fn ask(
    timed: &mut TimedStream<'_>,
    name: &str,
    request: &str,
    judge: impl FnOnce(u16, &[httparse::Header<'_>]) -> Result<(), String>,
) -> Result<Vec<u8>> {
    timed.write(request.as_bytes())?;
    let (mut received, mut start, mut piece) = (Vec::new(), 0, [0; 4096]);
    loop {
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut response = Response::new(&mut headers);
        match (response.parse(&received[start..]), response.code) {
            // Such as early hints, which come before the real answer.
            (Ok(Status::Complete(bytes)), Some(100 | 102..200)) => start += bytes,
            (Ok(Status::Complete(bytes)), Some(status)) => {
                judge(status, response.headers).map_err(|why| refusal(name, status, &why))?;
                return Ok(received.split_off(start + bytes));
            }
            (Ok(_), _) if received.len() < MAX_HEAD_BYTES => {
                let bytes = timed.read_some(&mut piece)?;
                received.extend(&piece[..bytes]);
            }
            (_, Some(status)) => {
                return Err(refusal(name, status, "its headers are malformed or too long").into());
            }
            _ if noise::check_greeting(&received[..received.len().min(3)]).is_ok() => {
                return Err(SyncError::OldPeer { feature: "a WebSocket", release: "0.3" }.into());
            }
            _ => return Err(LinkError::not_a_peer(&received[..received.len().min(16)]).into()),
        }
    }
}

fn refusal(name: &str, status: u16, why: &str) -> LinkError {
    let problem = match reason_phrase(status) {
        "" => why.to_owned(),
        phrase => format!("{phrase}; {why}"),
    };
    LinkError::Http { address: name.to_owned(), status, problem }
}
