//! What a client makes of an answer that is not a WebSocket.

use std::io::Write;
use std::net::Shutdown;
use std::sync::{Arc, Mutex};

use rangekv::{Error, FollowState, LinkError, Remote, ServerOptions, SyncError, SyncOptions};

use super::proxies::{Proxy, answer, join, read_head};
use super::ws;
use crate::support::{MINUTE, assert_link_error, empty, eventually, impatient, secret, serve};

fn answering(response: &str) -> Proxy {
    let response = response.replace('\n', "\r\n");
    Proxy::new(move |client| answer(client, response.as_bytes()))
}

#[test]
fn each_answer_is_named_and_tried_again_only_if_it_may_pass() {
    let long = format!("HTTP/1.1 200 OK\nCookie: {}\n\n", "a".repeat(20_000));
    std::thread::scope(|scope| {
        for (response, words, may_pass) in [
            ("HTTP/1.1 404 Not Found\n\n", "404: Not Found; no hub is at this path", false),
            (
                "HTTP/1.1 302 Found\nlocation: https://login.example/\u{9b}2J\n\n",
                r"https://login.example/\xc2\x9b2J",
                false,
            ),
            ("HTTP/1.0 200 OK\nContent-Type: text/html\n\n<html>Sign in", "login page", false),
            ("HTTP/1.1 103 Early Hints\n\nHTTP/1.1 403 \n\n", "403: Forbidden", false),
            ("HTTP/1.1 511 Log in\n\n", "wants a login", false),
            (
                "HTTP/1.1 101 OK\nSec-WebSocket-Accept: x\n\n",
                "not the answer to this request",
                false,
            ),
            (&long, "too long", false),
            ("RKV\x01\x01", "a WebSocket needs rangekv 0.3", false),
            (
                "HTTP/1.1 502 Bad Gateway\n\n",
                "502: Bad Gateway; the proxy cannot reach the hub",
                true,
            ),
            ("HTTP/1.1 503 Later\n\n", "503", true),
            ("HTTP/1.1 429 Slow down\n\n", "429", true),
            ("HTTP/1.1 50", "closed the connection", true),
            ("", "closed the connection", true),
        ] {
            scope.spawn(move || {
                let proxy = answering(response);
                let error = empty()
                    .reconcile_with(&ws(proxy.address), &SyncOptions::new().retries(1))
                    .unwrap_err();
                assert!(error.to_string().contains(words), "{error}");
                assert_eq!(
                    (proxy.connections(), error.stops_a_follower()),
                    (1 + usize::from(may_pass), !may_pass),
                    "{error}"
                );
            });
        }
    });
    assert_link_error!(
        empty().reconcile(&ws(answering("SSH-2.0-OpenSSH\n").address)),
        NotAPeer { .. }
    );
}

#[test]
fn an_answer_that_never_ends_is_given_up() {
    let silent = Proxy::new(|client| drop([read_head(&client), read_head(&client)]));
    assert_link_error!(empty().reconcile_with(&ws(silent.address), &impatient()), Silent { .. });
    let silent = Proxy::new(|mut client| drop(std::io::copy(&mut client, &mut std::io::sink())));
    let secure = Remote::websocket(&format!("wss://{}", silent.address), &secret()).unwrap();
    assert_link_error!(
        empty().reconcile_with(&secure, &impatient()),
        Silent { .. } | LinkError::Tls { .. }
    );
    let endless = Proxy::new(
        |mut client| while client.write_all(b"HTTP/1.1 100 Continue\r\n\r\n").is_ok() {},
    );
    assert_link_error!(
        empty().reconcile(&ws(endless.address)),
        Http { .. } | LinkError::NotAPeer { .. }
    );
}

#[test]
fn a_hub_without_tls_is_named() {
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let secure = Remote::websocket(&format!("wss://{}", server.local_addr()), &secret()).unwrap();
    assert_link_error!(empty().reconcile(&secure), Tls { .. });
}

#[test]
fn a_follower_waits_out_a_wrong_answer_only_from_an_address_that_has_worked() {
    let never = answering("HTTP/1.1 404 Not Found\n\n");
    let follower = empty().follow(&ws(never.address), &SyncOptions::new()).unwrap();
    assert_link_error!(follower.wait_first_sync(MINUTE), Http { status: 404, .. });

    let (here, there) = (empty(), empty());
    let (server, _) = serve(&there, &ServerOptions::new());
    let (hub, links) = (server.local_addr(), Arc::new(Mutex::new(Some(Vec::new()))));
    let its = Arc::clone(&links);
    let proxy = Proxy::new(move |client| {
        let is_open =
            its.lock().unwrap().as_mut().map(|it| it.push(client.try_clone().unwrap())).is_some();
        if is_open {
            join(&client, hub, &[])
        } else {
            answer(client, b"HTTP/1.1 302 Found\r\n\r\n")
        }
    });
    let follower = here.follow(&ws(proxy.address), &SyncOptions::new()).unwrap();
    follower.wait_first_sync(MINUTE).unwrap();
    links
        .lock()
        .unwrap()
        .take()
        .unwrap()
        .iter()
        .for_each(|link| link.shutdown(Shutdown::Both).unwrap());
    eventually(|| {
        let error = follower.status().last_error;
        matches!(
            error.as_deref(),
            Some(Error::Sync(SyncError::Link(LinkError::Http { status: 302, .. })))
        )
    });
    assert_ne!(follower.status().state, FollowState::Stopped);
    *links.lock().unwrap() = Some(Vec::new());
    here.insert("key", "value").unwrap();
    follower.retry_now();
    follower.wait_synced(MINUTE).unwrap();
    assert!(there.contains_key("key").unwrap());
}

#[test]
fn an_address_goes_into_the_request_as_it_is_or_is_refused() {
    let (tell, told) = std::sync::mpsc::channel();
    let proxy = Proxy::new(move |client| drop(tell.send(read_head(&client))));
    for (rest, target) in [("", "/"), ("?a=b", "/?a=b"), ("/a%20b/../c/", "/a%20b/../c/")] {
        let remote =
            Remote::websocket(&format!("ws://{}{rest}", proxy.address), &secret()).unwrap();
        empty().reconcile(&remote).unwrap_err();
        let start = format!("GET {target} HTTP/1.1\r\nHost: {}\r\n", proxy.address);
        assert!(told.recv().unwrap().starts_with(&start));
    }
    for address in [
        "ws://",
        "ws:///path",
        "ws://hub:99999",
        "ws://hub:/",
        "ws://::1/",
        "ws://ada:password@hub/",
        "ws://hub/a b",
        "ws://hub/\r\nCookie: x",
        "ws://hub\r\n/",
        "ws://hub/#part",
        "ws://hub/é",
        "tcp://hub:1",
    ] {
        assert_link_error!(Remote::websocket(address, &secret()), Address { .. });
    }
    assert_eq!(
        format!("{:?}", Remote::websocket("wss://[0::1]:443", &secret()).unwrap()),
        r#"WebSocket("wss://[::1]/")"#
    );
}
