//! A server's answer to one HTTP request. No answer repeats anything of the request, and the connection
//! ends after each but a WebSocket's.

use base64::prelude::{BASE64_STANDARD, Engine};
use httparse::Request;

use super::{HELLO_HEADER, accept_key, header, reason_phrase};
use crate::net::link::HELLO_BYTES;
use crate::net::site::Site;

const TEXT: &str = "text/plain; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) enum Answer {
    WebSocket {
        accept: String,
        hello: Option<Vec<u8>>,
    },
    /// The whole response.
    Page(String),
    /// One that the operator should hear of.
    Refusal {
        status: u16,
        problem: &'static str,
    },
}

impl Answer {
    pub fn refusal(status: u16, problem: &'static str) -> Self {
        Self::Refusal { status, problem }
    }

    pub fn text(&self) -> String {
        match self {
            Self::WebSocket { accept, .. } => format!(
                "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
                 Sec-WebSocket-Accept: {accept}\r\n\r\n"
            ),
            Self::Page(text) => text.clone(),
            Self::Refusal { status, problem } => {
                let body = format!("{problem}\n");
                head(*status, TEXT, &body) + &body
            }
        }
    }
}

pub(super) fn answer(request: &Request<'_, '_>, site: &Site) -> Answer {
    let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
    let page = |status, kind, body: &str| {
        let sent = if request.method == Some("HEAD") { "" } else { body };
        Answer::Page(head(status, kind, body) + sent)
    };
    let has = |name| header(request.headers, name).is_some();
    match (site, request.method.unwrap_or_default(), path) {
        (Site::Links { .. }, "GET", _) if has("Sec-WebSocket-Key") || has(HELLO_HEADER) => {
            upgrade(request.headers)
        }
        (Site::Links { pages, .. } | Site::Metrics(pages), "GET" | "HEAD", "/healthz") => {
            match pages.is_healthy() {
                true => page(200, TEXT, "ok\n"),
                false => page(503, TEXT, "unavailable\n"),
            }
        }
        (Site::Metrics(pages), "GET" | "HEAD", "/metrics") => page(200, METRICS, &pages.metrics()),
        (_, "GET" | "HEAD", _) => page(404, TEXT, "not found\n"),
        _ => page(405, TEXT, "method not allowed\n"),
    }
}

fn upgrade(headers: &[httparse::Header<'_>]) -> Answer {
    let lists = |name, word: &str| {
        let named = headers.iter().filter(|it| it.name.eq_ignore_ascii_case(name));
        let mut words = named.flat_map(|it| it.value.split(|byte| *byte == b','));
        words.any(|it| it.trim_ascii().eq_ignore_ascii_case(word.as_bytes()))
    };
    match header(headers, "Sec-WebSocket-Key") {
        Some(key) if lists("Upgrade", "websocket") && lists("Connection", "upgrade") => {
            if !lists("Sec-WebSocket-Version", "13") {
                return Answer::refusal(426, "only version 13 of WebSocket is spoken");
            }
            let hello =
                header(headers, HELLO_HEADER).and_then(|it| BASE64_STANDARD.decode(it).ok());
            let hello = hello.filter(|hello| hello.len() == HELLO_BYTES);
            Answer::WebSocket { accept: accept_key(key), hello }
        }
        _ => Answer::refusal(
            426,
            "a request for a WebSocket came without the headers Upgrade and Connection; have the proxy pass them on",
        ),
    }
}

fn head(status: u16, kind: &str, body: &str) -> String {
    let required = match status {
        405 => "Allow: GET, HEAD\r\n",
        426 => "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n",
        _ => "",
    };
    format!(
        "HTTP/1.1 {status} {}\r\n{required}Content-Type: {kind}\r\nContent-Length: {}\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n",
        reason_phrase(status),
        body.len()
    )
}
