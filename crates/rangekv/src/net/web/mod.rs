//! All that knows of HTTP or TLS. Without the `http` feature, `absent.rs` takes this module's place.
//!
//! A WebSocket is only a stream here: the handshake and the packets inside it are those of a TCP link,
//! so nothing on the way needs to be trusted.
//!
//! A client opens an `endpoint`, perhaps through a `proxy` and over `tls`, by an `upgrade`. A server
//! leads each new connection through an `entrance`, which answers its `request`. Both ends then put
//! their bytes in `frames`.

mod endpoint;
mod entrance;
mod frames;
mod proxy;
mod request;
mod tls;
mod upgrade;

pub(super) use self::endpoint::Endpoint;
pub(super) use self::entrance::Entrance;
pub(super) use self::tls::Roots;

/// The most bytes of a request or a response up to the end of its headers, and the most headers.
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 128;

/// The header in which a client's request has a copy of its hello.
const HELLO_HEADER: &str = "Rangekv-Hello";

/// The value of the first header that is called `name`.
fn header<'a>(headers: &[httparse::Header<'a>], name: &str) -> Option<&'a [u8]> {
    headers.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value.trim_ascii())
}
