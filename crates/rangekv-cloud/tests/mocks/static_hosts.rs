//! A static host's addresses, passwords, caches and redirects.

use std::io::ErrorKind::{InvalidData, InvalidInput, NotFound, PermissionDenied};

use rangekv::ArchiveFiles;
use rangekv_cloud::StaticHost;

use crate::mock::Mock;
use crate::support::{assert_fails, call, isolated};

#[test]
fn a_last_slash_makes_no_difference() {
    let mock = Mock::answering(200, "", "");
    for (given, path) in
        [("", ""), ("/", ""), ("/a/", "/a"), ("/a é", "/a%20%C3%A9"), ("/a%20b//", "/a%20b")]
    {
        let host = StaticHost::new(&(mock.url() + given), &isolated()).unwrap();
        assert_eq!(host.address(), mock.url() + path);
        host.read("packs/a", None, &call()).unwrap();
        assert_eq!(mock.requests().pop().unwrap().action(), format!("GET {path}/packs/a"));
    }
}

#[test]
fn a_bad_address_is_refused_and_not_repeated() {
    for address in [
        "ftp://a:made-up@localhost",
        "http://",
        "http://a:made-up@localhost:port",
        "http://a:1/made-up@localhost",
        "http://localhost/?made-up",
    ] {
        assert_fails(StaticHost::new(address, &isolated()), InvalidInput, "write");
    }
}

#[test]
fn only_latest_is_revalidated() {
    let mock = Mock::answering(200, "", "");
    for (name, header) in [("latest", Some("no-cache")), ("packs/a", None)] {
        mock.host().read(name, None, &call()).unwrap();
        assert_eq!(mock.requests().pop().unwrap().header("cache-control"), header);
    }
}

#[test]
fn a_file_that_is_gone_is_missing_and_nothing_is_written() {
    let mock = Mock::answering(410, "", "");
    let host = mock.host();
    assert_fails(host.read("latest", None, &call()), NotFound, "410");
    assert!(host.is_static());
    assert_fails(host.write("latest", b"", &call()), InvalidInput, "can only be read");
}

#[test]
fn a_redirect_keeps_the_range_but_takes_no_password_to_another_host() {
    let mirror = Mock::answering(206, "Content-Range: bytes 1-2/3\r\n", "12");
    let elsewhere = format!("Location: {}/file?signed\r\n", mirror.url());
    let mock = Mock::new(move |request, line| match request.number {
        0 => line.answer(301, "Location: ../moved\r\n", "Moved"),
        _ => line.answer(307, &elsewhere, ""),
    });
    let host =
        StaticHost::new(&format!("http://ada:p%40ss@{}", mock.address), &isolated()).unwrap();
    assert_eq!(host.address(), mock.url());
    assert_eq!(host.read("packs/a", Some(1..3), &call()).unwrap(), (1, b"12".into()));
    let (moved, last) = (&mock.requests()[1], &mirror.requests()[0]);
    assert_eq!(
        (moved.action(), moved.header("authorization")),
        ("GET /moved", Some("Basic YWRhOnBAc3M="))
    );
    assert_eq!((last.header("range"), last.header("authorization")), (Some("bytes=1-2"), None));
}

#[test]
fn a_redirect_that_leads_nowhere_is_an_error() {
    for headers in ["Location: /again\r\n", "Location: mailto:ada\r\n", ""] {
        let mock = Mock::answering(302, headers, "");
        assert_fails(mock.host().read("latest", None, &call()), InvalidData, "redirects");
    }
}

#[test]
fn a_wrong_password_is_not_shown() {
    let mock = Mock::answering(401, "", "");
    let host =
        StaticHost::new(&format!("http://ada:made-up@{}", mock.address), &isolated()).unwrap();
    assert_fails(host.read("latest", None, &call()), PermissionDenied, "check the user");
    assert!(!format!("{host:?}").contains("made-up"));
}
