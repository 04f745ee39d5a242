//! A read gives the right bytes at the right offset, in bounded memory, or fails.

use std::io::ErrorKind::{ConnectionReset, InvalidData, NotFound, PermissionDenied};

use rangekv::FileCall;

use crate::mock::Mock;
use crate::support::{assert_fails, call};

#[test]
fn a_range_is_given_at_the_offset_that_the_host_has_sent() {
    for (status, headers, body, offset) in [
        (206, "Content-Range: bytes 2-5/10\r\n", "2345", 2),
        (206, "Content-Range: bytes 0-7/*\r\n", "01234567", 0),
        (200, "Content-Range: bytes 2-5/10\r\n", "2345", 2),
        // The range is ignored.
        (200, "", "0123456789", 0),
        // The file is cut.
        (206, "Content-Range: bytes 2-3/4\r\n", "23", 2),
        (416, "Content-Range: bytes */1\r\n", "", 2),
    ] {
        let mock = Mock::answering(status, headers, body);
        for files in mock.both() {
            assert_eq!(files.read("packs/a", Some(2..6), &call()).unwrap(), (offset, body.into()));
        }
        let requests = mock.requests();
        assert_eq!(
            Vec::from_iter(requests.iter().map(|it| it.header("range"))),
            [Some("bytes=2-5"); 2]
        );
    }
}

#[test]
fn another_part_than_was_asked_for_is_an_error() {
    for headers in [
        "",
        "Content-Range: bytes 3-6/10\r\n",
        "Content-Range: bytes 0-3/10\r\n",
        "Content-Range: bytes 2-3/4\r\n",
        "Content-Range: bytes 9-2/10\r\n",
        "Content-Range: bytes 0-18446744073709551615/1\r\n",
    ] {
        let mock = Mock::answering(206, headers, "2345");
        for files in mock.both() {
            assert_fails(files.read("packs/a", Some(2..6), &call()), InvalidData, "another part");
        }
    }
}

#[test]
fn a_cut_answer_is_never_taken_for_a_cut_file() {
    for answer in [
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n0123",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\n0123\r\n",
        "HTTP/1.0 206 X\r\nContent-Range: bytes 0-8/9\r\n\r\n0123",
        "HTTP/1.1 200 OK\r\nContent-Le",
        "",
    ] {
        let mock = Mock::new(move |_, line| {
            line.send(answer);
            line.close();
        });
        for files in mock.both() {
            assert_fails(files.read("packs/a", Some(0..9), &call()), ConnectionReset, "");
        }
        assert_eq!(mock.requests().len(), 6);
    }
}

#[test]
fn an_endless_answer_is_given_up() {
    for (head, kind, words) in [
        ("HTTP/1.0 200 OK\r\n\r\n", InvalidData, "more than 16 MiB"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 99999999999999\r\n\r\n", InvalidData, "16 MiB"),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nfffffff\r\n", InvalidData, "16 MiB"),
        ("HTTP/1.1 200 OK\r\nServer: ", InvalidData, "header is too big"),
        ("HTTP/1.0 403 No\r\n\r\n", PermissionDenied, "403 Forbidden"),
        ("SSH-2.0\r\n", InvalidData, "does not answer in HTTP"),
    ] {
        let mock = Mock::new(move |_, line| {
            line.send(head);
            while line.send([b'x'; 1 << 16]) {}
        });
        for files in mock.both() {
            assert_fails(files.read("latest", None, &call()).map(drop), kind, words);
        }
    }
}

#[test]
fn the_largest_file_is_read() {
    let bytes = FileCall::MAX_FILE_BYTES as usize;
    let mock = Mock::new(move |_, line| line.answer(200, "", &"x".repeat(bytes)));
    for files in mock.both() {
        assert_eq!(files.read("packs/a", None, &call()).unwrap().1.len(), bytes);
    }
}

#[test]
fn an_encoded_file_is_neither_asked_for_nor_taken() {
    let mock = Mock::answering(200, "Content-Encoding: gzip\r\n", "x");
    for files in mock.both() {
        assert_fails(files.read("latest", None, &call()), InvalidData, "encoded as gzip");
    }
    assert!(mock.requests().iter().all(|it| it.header("accept-encoding") == Some("identity")));
}

#[test]
fn a_missing_or_forbidden_file_is_asked_for_once() {
    for (status, code, kind) in
        [(404, "NoSuchKey", NotFound), (403, "AccessDenied", PermissionDenied)]
    {
        let mock = Mock::new(move |_, line| line.refuse(status, code));
        for files in mock.both() {
            assert_fails(files.read("latest", None, &call()), kind, "");
        }
        assert_eq!(mock.requests().len(), 2);
    }
}
