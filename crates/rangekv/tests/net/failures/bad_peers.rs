//! A peer that is silent, speaks something else, or gets nowhere earns a named error.

use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

use rangekv::{AnswerOptions, Error, Options, Remote, Report, Session, SyncError};

use crate::platform::{Socket, socket_pair};
use crate::support::{assert_link_error, empty, impatient, listen_once, model, secret, store_of};

/// Where the protocol's version is in its first frame: after the kind and `rkv`.
const VERSION_AT: usize = 4;
/// The first byte of the frame that ends a turn.
const END: u8 = 7;

/// Syncs with a peer that follows `script`, until the script's stream fails.
fn sync_with(script: impl FnOnce(&mut Socket) -> io::Result<()> + Send) -> rangekv::Result<Report> {
    let (near, mut far) = socket_pair();
    thread::scope(|scope| {
        scope.spawn(move || script(&mut far).and_then(|()| io::copy(&mut far, &mut io::sink())));
        store_of(&model(0..500, 10)).reconcile_with(near, &impatient())
    })
}

fn send(stream: &mut Socket, frame: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat())
}

fn receive_turn(stream: &mut Socket) -> io::Result<Vec<Vec<u8>>> {
    let mut frames: Vec<Vec<u8>> = Vec::new();
    while frames.last().is_none_or(|frame| frame[0] != END) {
        let mut header = [0; 4];
        stream.read_exact(&mut header)?;
        let mut frame = vec![0; u32::from_be_bytes(header) as usize];
        stream.read_exact(&mut frame)?;
        frames.push(frame);
    }
    Ok(frames)
}

/// What a sound peer would reply to the first turn on `stream`.
fn sound_reply(stream: &mut Socket) -> io::Result<Vec<Vec<u8>>> {
    let mut session = Session::answer(&store_of(&model(1..501, 10)), &AnswerOptions::new());
    receive_turn(stream)?.iter().for_each(|frame| session.handle_frame(frame).unwrap());
    Ok(std::iter::from_fn(|| session.poll_frame().unwrap()).collect())
}

#[test]
fn a_silent_server_times_out() {
    let (address, _) = listen_once(|mut socket| io::copy(&mut socket, &mut io::sink()));
    let outcome = empty().reconcile_with(&Remote::tcp(address, &secret()), &impatient());
    assert_link_error!(outcome, Silent { .. });
}

#[test]
fn a_callers_stream_times_out_by_its_own_setting() {
    let (near, _far) = socket_pair();
    near.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    assert_link_error!(empty().reconcile(near), Silent { .. });
}

#[test]
fn a_peer_that_takes_turns_without_progress_times_out() {
    let outcome = sync_with(|stream| {
        let reply = sound_reply(stream)?;
        send(stream, &reply[0])?;
        loop {
            send(stream, &reply[reply.len() - 1])?;
            receive_turn(stream)?;
            thread::sleep(Duration::from_millis(20));
        }
    });
    assert_link_error!(outcome, NoProgress { .. });
}

#[test]
fn a_peer_that_trickles_a_frame_times_out() {
    let outcome = sync_with(|stream| {
        stream.write_all(&500_u32.to_be_bytes())?;
        loop {
            stream.write_all(&[0])?;
            thread::sleep(Duration::from_millis(10));
        }
    });
    assert_link_error!(outcome, NoProgress { .. });
}

#[test]
fn another_protocol_version_is_named() {
    let outcome = sync_with(|stream| {
        let mut reply = sound_reply(stream)?;
        reply[0][VERSION_AT] = 9;
        send(stream, &reply[0])
    });
    assert!(matches!(outcome, Err(Error::Sync(SyncError::Version { ours: 3, theirs: 9, .. }))));
}

#[test]
fn another_handshake_version_is_named() {
    let (address, _) = listen_once(|mut socket| {
        socket.write_all(b"RKV\x09\x01").and_then(|()| io::copy(&mut socket, &mut io::sink()))
    });
    assert_link_error!(
        empty().reconcile(&Remote::tcp(address, &secret())),
        Version { theirs: 9, .. }
    );
}

#[test]
fn an_oversized_frame_is_refused_by_its_header() {
    let outcome = sync_with(|stream| stream.write_all(&[0, 0xff, 0xff, 0xff]));
    assert_link_error!(outcome, Oversized { bytes: 0xff_ffff, .. });
}

#[test]
fn a_banner_is_quoted_as_text() {
    let error = sync_with(|stream| stream.write_all(b"\x1b[2JWelcome")).unwrap_err();
    assert!(error.to_string().contains(r#"it sent "\x1b[2J""#), "{error}");
}

#[test]
fn the_packets_before_the_first_frame_cannot_go_on_for_ever() {
    let (mut near, far) = socket_pair();
    let pace = [1, 0, 0, 8, 0, 0, 0, 0, 0, 1, 0, 0];
    near.write_all(&[pace, pace].concat()).unwrap();
    near.shutdown(std::net::Shutdown::Write).unwrap();
    assert_link_error!(empty().answer(far), NotAPeer { .. });
}

#[test]
fn no_run_of_status_packets_keeps_a_sync_alive() {
    let here = Options::new().lock_timeout(Duration::from_millis(300)).temporary().unwrap();
    for (status, expected) in [
        (&[1][..], "the peer's store has been busy"),
        (&[2, 0, 7], "the server is busy"),
        (&[0, 0, 0, 0, 0, 0, 0, 0, 1], "a status where none belongs"),
        (&[0, 0, 0, 0, 1, 0, 0, 0, 0], "a status where none belongs"),
        (&[3], "a status where none belongs"),
        (&[4], "a status where none belongs"),
        (&[5], "a status where none belongs"),
        (&[1, 1], "a malformed status"),
    ] {
        let (near, mut far) = socket_pair();
        let packet = [&[4, 0, 0, status.len() as u8], status].concat();
        thread::spawn(move || while far.write_all(&packet).is_ok() {});
        let error = here.reconcile_with(near, &impatient()).unwrap_err();
        assert!(error.to_string().contains(expected), "{status:?}: {error}");
    }
}
