//! The server shares itself among clients, outlives bad ones, and stops cleanly.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, Once, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rangekv::{
    Direction, Error, Options, Remote, Report, Server, ServerOptions, Side, SyncError, SyncOptions,
};

use crate::support::{
    assert_link_error, contents, empty, listen_once, model, secret, serve, store_of,
};

/// A client that stops in the middle of its sync, holding a slot, while `meanwhile` runs.
pub fn stalled_during(remote: &Remote, meanwhile: impl FnOnce()) -> rangekv::Result<Report> {
    let (stalled, when_stalled) = mpsc::channel();
    let (resume, when_resumed) = mpsc::channel::<()>();
    let when_resumed = Mutex::new(when_resumed);
    let options = SyncOptions::new().on_progress(move |progress| {
        if progress.round_trips > 0 {
            let _ = stalled.send(());
            let _ = when_resumed.lock().unwrap().recv();
        }
    });
    thread::scope(|scope| {
        let client =
            scope.spawn(|| store_of(&model(100..110, 10)).reconcile_with(remote, &options));
        when_stalled.recv().unwrap();
        meanwhile();
        drop(resume);
        client.join().unwrap()
    })
}

pub fn connect_and_send(address: SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(bytes).unwrap();
    socket
}

#[test]
fn many_clients_sync_at_once() {
    let there = empty();
    let (_server, remote) = serve(&there, &ServerOptions::new());
    let stalled = stalled_during(&remote, || {
        thread::scope(|scope| {
            for first in (0..100).step_by(10) {
                let remote = &remote;
                scope.spawn(move || {
                    store_of(&model(first..first + 10, 10)).reconcile(remote).unwrap()
                });
            }
        });
    });
    stalled.unwrap();
    assert_eq!(contents(&there), model(0..110, 10));
}

#[test]
fn two_hundred_clients_at_once_all_finish_on_a_default_server() {
    let there = empty();
    let (_server, remote) = serve(&there, &ServerOptions::new());
    let (start, queued) = (Barrier::new(200), Arc::new(AtomicU64::new(0)));
    // No sync can end, and so free its slot, until all the others have been told to wait.
    let import = there.write().unwrap();
    thread::scope(|scope| {
        for number in 0..200 {
            let (remote, start, queued, told) = (&remote, &start, Arc::clone(&queued), Once::new());
            let options = SyncOptions::new().direction(Direction::Push).on_progress(move |now| {
                if now.place_in_queue.is_some() {
                    told.call_once(|| _ = queued.fetch_add(1, Relaxed));
                }
            });
            scope.spawn(move || {
                let here = store_of(&model(number..number + 1, 10));
                start.wait();
                assert_eq!(here.reconcile_with(remote, &options).unwrap().sent, 1);
            });
        }
        let started = Instant::now();
        while queued.load(Relaxed) < 200 - 16 && started.elapsed() < Duration::from_secs(40) {
            thread::sleep(Duration::from_millis(20));
        }
        drop(import);
    });
    assert_eq!(queued.load(Relaxed), 200 - 16);
    assert_eq!(contents(&there), model(0..200, 10));
}

#[test]
fn queued_clients_are_told_their_places_and_served_in_order() {
    let there = empty();
    let (_server, remote) = serve(&there, &ServerOptions::new().max_clients(1));
    thread::scope(|scope| {
        let stalled = stalled_during(&remote, || {
            for place in 1..=4 {
                let (tell, told) = mpsc::channel();
                let options = SyncOptions::new().on_progress(move |progress| {
                    progress.place_in_queue.inspect(|&place| _ = tell.send(place));
                });
                let remote = &remote;
                scope.spawn(move || {
                    let here = store_of(&model(place..place + 1, 10));
                    let report = here.reconcile_with(remote, &options).unwrap();
                    assert_eq!(report.received, 10 + u64::from(place) - 1);
                });
                assert_eq!(told.recv().unwrap(), u64::from(place));
            }
        });
        stalled.unwrap();
    });
}

#[test]
fn a_client_that_cannot_wait_is_told_that_the_server_is_busy() {
    let (_server, remote) = serve(&empty(), &ServerOptions::new().max_clients(1).max_queued(0));
    stalled_during(&remote, || assert_link_error!(empty().reconcile(&remote), Busy)).unwrap();
    assert_eq!(empty().reconcile(&remote).unwrap().received, 10);

    let (_server, remote) = serve(&empty(), &ServerOptions::new().max_clients(1));
    let here = Options::new().lock_timeout(Duration::ZERO).temporary().unwrap();
    let options = SyncOptions::new().timeout(Duration::from_secs(2));
    stalled_during(&remote, || assert_link_error!(here.reconcile_with(&remote, &options), Busy))
        .unwrap();
}

#[test]
fn a_client_of_protocol_1_waits_untold_and_then_hears_that_the_server_is_busy() {
    let (there, old) = (empty(), SyncOptions::new().offer_protocol_2(false));
    let options = ServerOptions::new().max_clients(1).timeout(Duration::from_secs(2));
    let (_server, remote) = serve(&there, &options);
    let (has_slot, when_it_has) = mpsc::channel();
    let first = SyncOptions::new()
        .on_progress(move |progress| _ = (progress.round_trips > 0).then(|| has_slot.send(())));
    let import = there.write().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| store_of(&model(0..1, 1)).reconcile_with(&remote, &first).unwrap());
        when_it_has.recv().unwrap();
        let untold = old.clone().on_progress(|progress| assert_eq!(progress.place_in_queue, None));
        assert_link_error!(empty().reconcile_with(&remote, &untold), Busy);
        let second = scope.spawn(|| empty().reconcile_with(&remote, &old.retries(3)).unwrap());
        drop(import);
        assert_eq!(second.join().unwrap().received, 1);
    });
}

#[test]
fn a_stalled_client_loses_its_slot() {
    let options = ServerOptions::new().max_clients(1).timeout(Duration::from_millis(500));
    let (_server, remote) = serve(&empty(), &options);
    let error = stalled_during(&remote, || drop(empty().reconcile(&remote).unwrap())).unwrap_err();
    assert!(error.to_string().contains("the peer failed: it timed out after waiting"), "{error}");
}

#[test]
fn idle_and_replayed_connections_hold_no_slot() {
    let (address, overheard) = listen_once(|mut socket| {
        let mut hello = [0; 52];
        socket.read_exact(&mut hello).map(|()| hello)
    });
    empty().reconcile(&Remote::tcp(address, &secret())).unwrap_err();
    let hello = overheard.join().unwrap().unwrap();

    let (server, remote) =
        serve(&store_of(&model(0..10, 10)), &ServerOptions::new().max_clients(1).max_guests(256));
    let mut strangers = Vec::new();
    for _ in 0..100 {
        strangers.push(connect_and_send(server.local_addr(), &[]));
        strangers.push(connect_and_send(server.local_addr(), &hello[..20]));
        let mut replay = connect_and_send(server.local_addr(), &hello);
        replay.read_exact(&mut [0; 53]).unwrap();
        strangers.push(replay);
    }
    // Well before the strangers' ten seconds are up.
    let options = SyncOptions::new().timeout(Duration::from_secs(5));
    assert_eq!(empty().reconcile_with(&remote, &options).unwrap().received, 10);
    strangers[0].set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    assert_eq!(strangers[0].read(&mut [0]).unwrap(), 0, "the oldest made room");
}

#[test]
fn strangers_are_sent_away_and_the_server_carries_on() {
    let options = ServerOptions::new().timeout(Duration::from_millis(500));
    let (server, remote) = serve(&empty(), &options);
    let refusal = b"RKV\x01\x01".as_slice();
    for (sent, expected) in
        [(b"SSH-2.0-OpenSSH_9.2\r\n".as_slice(), refusal), (b"RKV\x02", refusal), (b"", b"")]
    {
        let mut reply = Vec::new();
        connect_and_send(server.local_addr(), sent).read_to_end(&mut reply).unwrap();
        assert_eq!(reply, expected);
    }
    empty().reconcile(&remote).unwrap();
}

#[test]
fn a_read_only_server_answers_only_pulls_and_diffs() {
    let there = store_of(&model(0..10, 10));
    let (_server, remote) = serve(&there, &ServerOptions::new().read_only(true));
    let here = store_of(&model(5..20, 10));
    let refused = here.reconcile(&remote);
    assert!(matches!(refused, Err(Error::Sync(SyncError::ReadOnly { side: Side::There, .. }))));
    assert_eq!(here.diff(&remote).unwrap().total(), 15);
    here.reconcile_with(&remote, &SyncOptions::new().direction(Direction::Pull)).unwrap();
    assert_eq!((contents(&here), contents(&there)), (model(0..20, 10), model(0..10, 10)));
}

#[test]
fn shutting_down_ends_the_syncs_and_frees_the_port() {
    let (server, remote) = serve(&empty(), &ServerOptions::new().timeout(Duration::MAX));
    let address = server.local_addr();
    assert_link_error!(Server::start(&empty(), address, &secret()), Listen { .. });
    let error = stalled_during(&remote, || server.shutdown()).unwrap_err();
    assert!(error.to_string().contains("cancelled"), "{error}");
    TcpListener::bind(address).unwrap();
}
