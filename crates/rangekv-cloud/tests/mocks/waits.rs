//! A time-out is for silence only, and a cancel ends every wait.

use std::io::ErrorKind::TimedOut;
use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use rangekv::{ArchiveFiles, Cancel, FileCall};
use rangekv_cloud::S3;

use crate::mock::{Mock, sleep_ms, within_ms};
use crate::support::{assert_fails, call, s3_settings};

const LARGEST: usize = FileCall::MAX_FILE_BYTES as usize;

/// A host that takes connections, and then reads nothing.
fn deaf_bucket() -> (TcpListener, S3) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    (listener, S3::new("s3://bucket", &s3_settings(&endpoint)).unwrap())
}

#[test]
fn a_silent_host_times_out() {
    for start in ["", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n0123"] {
        let mock = Mock::new(move |_, line| _ = line.send(start));
        for files in mock.both() {
            assert_fails(files.read("latest", None, &within_ms(200)), TimedOut, "silent for 200ms");
        }
    }
    let (_listener, bucket) = deaf_bucket();
    assert_fails(bucket.write("packs/a", &vec![0; LARGEST], &within_ms(200)), TimedOut, "silent");
}

#[test]
fn a_slow_download_goes_on() {
    let mock = Mock::new(|_, line| {
        line.send("HTTP/1.1 200 OK\r\nContent-Length: 30\r\n\r\n");
        for _ in 0..30 {
            sleep_ms(50);
            line.send("x");
        }
    });
    assert_eq!(mock.host().read("latest", None, &within_ms(700)).unwrap().1.len(), 30);
}

#[test]
fn a_slow_upload_goes_on() {
    let mock = Mock::new(|_, line| {
        while line.unread_bytes > 0 {
            sleep_ms(30);
            line.take_body(256 << 10);
        }
        line.answer(200, "", "");
    });
    mock.s3().write("packs/a", &vec![0; LARGEST], &within_ms(700)).unwrap();
}

/// Cancels `work` once it has had the time to start waiting.
#[track_caller]
fn assert_is_cancelled<T>(work: impl FnOnce(&FileCall) -> std::io::Result<T>) {
    let call = FileCall::new(Duration::MAX, Cancel::new());
    let cancel = call.cancel.clone();
    let canceller = thread::spawn(move || {
        sleep_ms(200);
        cancel.cancel();
        Instant::now()
    });
    assert!(work(&call).is_err_and(|error| error.to_string().contains("cancelled")));
    // It takes 25 ms at most. The rest is for a loaded machine.
    assert!(canceller.join().unwrap().elapsed() < Duration::from_secs(1));
}

#[test]
fn a_cancel_ends_a_wait_a_transfer_and_a_pause() {
    let (_listener, bucket) = deaf_bucket();
    assert_is_cancelled(|call| bucket.list("packs", "", call));
    assert_is_cancelled(|call| bucket.write("packs/a", &vec![0; LARGEST], call));
    let trickle = Mock::new(|_, line| {
        line.send("HTTP/1.0 200 OK\r\n\r\n");
        while line.send("x") {
            sleep_ms(5);
        }
    });
    assert_is_cancelled(|call| trickle.host().read("latest", None, call));
    let busy = Mock::answering(503, "Retry-After: 20\r\n", "");
    assert_is_cancelled(|call| busy.host().read("latest", None, call));
}

#[test]
fn a_kept_connection_has_the_limits_of_the_call_that_uses_it() {
    let mock = Mock::answering(200, "", "");
    let (host, first) = (mock.host(), call());
    host.read("latest", None, &first).unwrap();
    first.cancel.cancel();
    host.read("latest", None, &first).unwrap_err();
    host.read("latest", None, &call()).unwrap();
    assert_eq!(Vec::from_iter(mock.requests().iter().map(|it| it.connection)), [0, 0]);
}
