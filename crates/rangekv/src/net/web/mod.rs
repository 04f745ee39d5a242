//! All that knows of HTTP or TLS. Without the `http` feature, `absent.rs` takes this module's place.
//!
//! A WebSocket is only a stream here: the handshake and the packets inside it are those of a TCP link,
//! so nothing on the way needs to be trusted.
//!
//! A client opens an `endpoint`, perhaps through a `proxy` and over `tls` with its `roots`, by an `upgrade`. A server
//! leads each new connection through an `entrance`, which answers its `request`. Both ends then put
//! their bytes in `frames`.

mod endpoint;
mod entrance;
mod frames;
mod proxy;
mod request;
mod roots;
mod tls;
mod upgrade;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

pub(super) use self::endpoint::Endpoint;
pub(super) use self::entrance::Entrance;
pub use self::roots::Roots;

/// The most bytes of a request or a response up to the end of its headers, and the most headers.
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 128;

/// The header in which a client's request has a copy of its hello.
const HELLO_HEADER: &str = "Rangekv-Hello";

/// The value of the first header that is called `name`.
fn header<'a>(headers: &[httparse::Header<'a>], name: &str) -> Option<&'a [u8]> {
    headers.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value.trim_ascii())
}

/// By which a server shows that it has read the request for a WebSocket that has `key`.
fn accept_key(key: &[u8]) -> String {
    let text = [key, b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"].concat();
    BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, &text))
}

/// The usual words for the statuses that a server of ours sends, and that its clients are apt to meet.
fn reason_phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        426 => "Upgrade Required",
        431 => "Request Header Fields Too Large",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        _ => "",
    }
}
