//! A hub behind proxies: WebSockets, TLS, and what it answers by HTTP.

mod answers;
mod certificates;
mod links;
mod metrics;
mod proxies;
mod strangers;

use std::io::Read;
use std::net::SocketAddr;

use rangekv::Remote;

use crate::server::connect_and_send;
use crate::support::{MINUTE, secret};

fn ws(address: SocketAddr) -> Remote {
    Remote::websocket(&format!("ws://{address}/any/path?and=query"), &secret()).unwrap()
}

/// All that the server answers before it hangs up.
fn answer_to(address: SocketAddr, request: impl AsRef<[u8]>) -> String {
    let (mut socket, mut answer) = (connect_and_send(address, request.as_ref()), Vec::new());
    socket.set_read_timeout(Some(MINUTE)).unwrap();
    let _ = socket.read_to_end(&mut answer);
    String::from_utf8_lossy(&answer).into_owned()
}

/// The status and the body.
fn get(address: SocketAddr, path: &str) -> (u16, String) {
    let answer = answer_to(address, format!("GET {path} HTTP/1.1\r\nHost: hub\r\n\r\n"));
    let (head, body) = answer.split_once("\r\n\r\n").expect(&answer);
    assert!(head.contains(&format!("Content-Length: {}\r", body.len())), "{answer}");
    (head[9..12].parse().unwrap(), body.to_owned())
}
