//! An archive behind `http://`, which a small server on loopback stands in for.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::{fs, thread};

use super::{Shell, words};
use crate::fixtures::{Following, contents};

/// Serves the sandbox's files whole until the tests end, and gives its host and port.
fn serve(shell: &Shell) -> String {
    let (listener, root) = (TcpListener::bind("127.0.0.1:0").unwrap(), shell.path(""));
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = String::from_iter(lines.take_while(|line| !line.is_empty()));
            let name = head.strip_prefix("GET /").and_then(|rest| rest.split([' ', '?']).next());
            let (status, body) = match name.map(|name| fs::read(root.join(name))) {
                Some(Ok(body)) => ("200 OK", body),
                _ if head.starts_with("GET /private") => ("401 Unauthorized", Vec::new()),
                _ => ("404 Not Found", Vec::new()),
            };
            let length = body.len();
            let head = format!(
                "HTTP/1.1 {status}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
            );
            let _ = stream.write_all(&[head.as_bytes(), &body].concat());
        }
    });
    address
}

#[test]
fn a_static_host_is_read_and_never_written() {
    let shell = Shell::with_archive("put a k 1; sync a ARCHIVE");
    let url = format!("http://{}/archive", serve(&shell));
    shell.ok(&format!("sync b {url} --pull; sync c {url} --mirror; restore d {url}; sync e {url}"));
    assert_eq!(["b", "c", "d", "e"].map(|store| contents(&shell, store)), ["k=1"; 4]);
    assert_eq!(shell.ok(&format!("archive list {url}")), shell.ok("archive list ARCHIVE"));
    shell.ok(&format!("archive verify {url}; put b mine 1"));
    for line in [
        "sync b URL --push",
        "archive init URL",
        "archive prune URL --before 0s",
        "archive give-up URL",
    ] {
        shell.fails(&line.replace("URL", &url), &["static host", "only be read"]);
    }
    shell.fails(&format!("sync b {url}"), &["--pull"]);
}

#[test]
fn a_password_in_the_address_is_never_printed() {
    let shell = Shell::with_archive("put a k 1; sync a ARCHIVE; put b mine 1");
    let host = serve(&shell);
    for path in ["archive", "typo", "private"] {
        let url = format!("http://ada:hunter2@{host}/{path}");
        for line in [
            "sync b URL --pull --metrics-file m.prom",
            "sync b URL --json",
            "sync b URL --push",
            "sync b URL URL --dry-run",
            "sync b URL --pull --repair",
            "diff b URL --json",
            "restore b URL --dry-run",
            "archive verify URL",
            "archive init URL",
        ] {
            let run = shell.run(&line.replace("URL", &url));
            let all = [run.stdout, run.stderr.into(), shell.read("m.prom")].concat();
            let all = String::from_utf8(all).unwrap();
            assert!(!all.contains("hunter2"), "{line}: {all}");
        }
    }
    let line = format!("b http://ada:hunter2@{host}/archive --pull");
    let mut follower = Following::start(&shell, &words(&line));
    let all = format!("{:?} {:?}", follower.until("live"), follower.stop());
    assert!(!all.contains("hunter2"), "{all}");
}

#[test]
fn a_password_in_a_mistyped_address_is_never_printed() {
    let shell = Shell::with_archive("put a k 1");
    let host = serve(&shell);
    for start in [
        "HTTP://ada:hunter2",
        "htp://ada:hunter2",
        "http://127.0.0.1:hunter2/x",
        "http://127.0.0.1:hunter2#x",
    ] {
        for command in ["sync a", "restore a", "archive list"] {
            let run = shell.run(&format!("{command} {start}@{host}/typo"));
            assert!(run.code == 2 && !run.stderr.contains("hunter2"), "{command}: {}", run.stderr);
        }
    }
}
