//! What may pass is tried again, for a bounded time.

use std::io::ErrorKind::{Other, ResourceBusy};
use std::time::{Duration, Instant};

use rangekv::ArchiveFiles;

use crate::mock::{Mock, within_ms};
use crate::support::{assert_fails, call};

#[test]
fn throttling_and_faults_of_the_host_pass() {
    for (status, code) in
        [(503, "SlowDown"), (429, ""), (500, ""), (400, "RequestTimeout"), (200, "InternalError")]
    {
        let mock = Mock::new(move |request, line| match request.number {
            0 | 1 => line.refuse(status, code),
            _ => line.answer(200, "", ""),
        });
        mock.s3().write("latest", b"bytes", &call()).unwrap();
        assert_eq!(mock.requests().len(), 3);
    }
}

#[test]
fn a_host_that_stays_busy_is_given_up_at_the_timeout() {
    let mock = Mock::new(|_, line| line.refuse(503, "SlowDown"));
    for files in mock.both() {
        let started = Instant::now();
        assert_fails(files.read("latest", None, &within_ms(500)), ResourceBusy, "503");
        assert!((500..3000).contains(&started.elapsed().as_millis()));
    }
    assert!((4..=10).contains(&mock.requests().len()));
}

#[test]
fn the_pause_that_a_host_asks_for_is_kept_if_there_is_time() {
    let mock = Mock::new(|request, line| match request.number {
        0 => line.answer(429, "Retry-After: 18446744073709551615\r\n", ""),
        1 => line.answer(429, "Retry-After: 1\r\n", ""),
        _ => line.answer(200, "", ""),
    });
    assert_fails(mock.host().read("latest", None, &call()), ResourceBusy, "429");
    let started = Instant::now();
    mock.host().read("latest", None, &call()).unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[test]
fn what_the_host_cannot_do_is_asked_once() {
    let mock = Mock::new(|_, line| line.refuse(501, "NotImplemented"));
    assert_fails(mock.s3().remove("latest", &call()), Other, "NotImplemented");
    assert_eq!(mock.requests().len(), 1);
}

#[test]
fn a_connection_is_kept_and_is_replaced_when_the_host_drops_it() {
    let mock = Mock::new(|request, line| match request.number {
        2 => line.close(),
        _ => line.answer(200, "", "bytes"),
    });
    let bucket = mock.s3();
    (0..3).for_each(|_| assert_eq!(bucket.read("latest", None, &call()).unwrap().1, b"bytes"));
    assert_eq!(Vec::from_iter(mock.requests().iter().map(|it| it.connection)), [0, 0, 0, 1]);
}
