//! A sync lasts through deep buffers and busy stores, however short the time-outs, and still gives
//! up on a peer that only says that it is busy.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use rangekv::{
    AnswerOptions, Direction, Error, Options, Remote, Report, ServerOptions, Store, SyncError,
    SyncOptions,
};

use crate::support::{contents, empty, listen_once, model, recorder, secret, serve, store_of};

const TIMEOUT: Duration = Duration::from_secs(3);
/// Well over the time-out.
const LONG: Duration = Duration::from_secs(5);

type Transport = fn(&Store, &Store, &SyncOptions, Option<u32>) -> rangekv::Result<Report>;

/// Each with the time-out on both sides, and through a slow relay if there is a rate.
const TRANSPORTS: [Transport; 2] = [
    |here, there, options, rate| {
        let (log, logged) = mpsc::channel();
        let logging = ServerOptions::new().on_sync(move |_, outcome| _ = log.send(outcome.is_ok()));
        let (server, _) = serve(there, &logging.timeout(TIMEOUT));
        let remote = Remote::tcp(buffering_relay(server.local_addr(), rate), &secret());
        let outcome = here.reconcile_with(&remote, &options.clone().timeout(TIMEOUT));
        outcome.inspect(|_| assert!(logged.recv().unwrap(), "the server failed"))
    },
    |here, there, options, rate| {
        let limited = |socket: TcpStream| {
            socket.set_read_timeout(Some(TIMEOUT)).unwrap();
            socket.set_write_timeout(Some(TIMEOUT)).unwrap();
            socket
        };
        let (there, answer) = (there.clone(), AnswerOptions::new().timeout(TIMEOUT));
        let (address, answered) =
            listen_once(move |socket| there.answer_with(limited(socket), &answer));
        let socket = TcpStream::connect(buffering_relay(address, rate)).unwrap();
        let outcome = here.reconcile_with(limited(socket), &options.clone().timeout(TIMEOUT));
        outcome.inspect(|_| drop(answered.join().unwrap().unwrap()))
    },
];

/// Runs `test` on all transports at once, as each mostly sleeps.
fn on_each_transport(test: impl Fn(Transport) + Sync) {
    thread::scope(|scope| {
        for transport in TRANSPORTS {
            let test = &test;
            scope.spawn(move || test(transport));
        }
    });
}

/// Takes all that it is given at once, and passes on `bytes_per_second` in each direction.
fn buffering_relay(target: SocketAddr, bytes_per_second: Option<u32>) -> SocketAddr {
    let Some(rate) = bytes_per_second else { return target };
    let pump = move |mut from: TcpStream, mut to: TcpStream| {
        let (buffer, buffered) = mpsc::channel();
        thread::spawn(move || {
            let mut piece = [0; 2048];
            while let Ok(bytes @ 1..) = from.read(&mut piece) {
                let _ = buffer.send(piece[..bytes].to_vec());
            }
        });
        for piece in buffered {
            thread::sleep(Duration::from_secs(piece.len() as u64) / rate);
            let _ = to.write_all(&piece);
        }
        let _ = to.shutdown(Shutdown::Write);
    };
    let relay = move |client: TcpStream| {
        let server = TcpStream::connect(target).unwrap();
        let (from, to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
        thread::spawn(move || pump(from, to));
        pump(server, client);
    };
    listen_once(relay).0
}

fn through_deep_buffers(direction: Direction) {
    on_each_transport(|sync| {
        let (all, none) = (model(0..4000, 60), empty());
        let mut sides = [&store_of(&all), &none];
        sides.rotate_left(usize::from(direction == Direction::Pull));
        let options = SyncOptions::new().direction(direction);
        let report = sync(sides[0], sides[1], &options, Some(48_000)).unwrap();
        assert!(report.elapsed > LONG && contents(&none) == all, "{report:?}");
    });
}

#[test]
fn a_push_lasts_through_a_relay_that_buffers_it_all() {
    through_deep_buffers(Direction::Push);
}

#[test]
fn a_pull_lasts_through_a_relay_that_buffers_it_all() {
    through_deep_buffers(Direction::Pull);
}

#[test]
fn a_client_with_a_bandwidth_limit_that_stops_is_dropped_long_before_the_buffers_fill() {
    let (log, logged) = mpsc::channel();
    let logging = ServerOptions::new().timeout(TIMEOUT).on_sync(move |_, outcome| {
        _ = log.send(outcome.as_ref().map(drop).map_err(Error::to_string));
    });
    let (_server, remote) = serve(&store_of(&model(0..3000, 1000)), &logging);
    let (resume, resumed) = mpsc::channel::<()>();
    let resumed = std::sync::Mutex::new(resumed);
    let options = SyncOptions::new().bandwidth_limit(10_000).on_progress(move |progress| {
        if progress.bytes_received > 10_000 {
            _ = resumed.lock().unwrap().recv();
        }
    });
    let client = thread::spawn(move || empty().reconcile_with(&remote, &options));
    // Sending it all, or filling the buffers, would take minutes.
    let error = logged.recv_timeout(Duration::from_secs(60)).unwrap().unwrap_err();
    assert!(error.contains("silent"), "{error}");
    drop(resume);
    client.join().unwrap().unwrap_err();
}

#[test]
fn the_lowest_bandwidth_limit_is_not_taken_for_silence() {
    thread::scope(|scope| {
        for direction in [Direction::Pull, Direction::Push] {
            scope.spawn(move || {
                on_each_transport(|sync| {
                    let (all, none) = (model(0..10, 1000), empty());
                    let mut sides = [&store_of(&all), &none];
                    sides.rotate_left(usize::from(direction == Direction::Pull));
                    let options = SyncOptions::new().direction(direction).bandwidth_limit(1024);
                    sync(sides[0], sides[1], &options, None).unwrap();
                    assert!(contents(&none) == all);
                });
            });
        }
    });
}

#[test]
fn a_long_welcome_under_a_bandwidth_limit_is_not_taken_for_silence() {
    let there = empty();
    let mut txn = there.write().unwrap();
    for number in 0..400 {
        let name = format!("{number:03}").repeat(80);
        txn.open_tree(name).unwrap().insert("key", "value").unwrap();
    }
    txn.commit().unwrap();
    there.purge_all_trees(rangekv::Version::from_micros(1)).unwrap();
    let options = SyncOptions::new().direction(Direction::Pull).bandwidth_limit(20_000);
    assert_eq!(TRANSPORTS[0](&empty(), &there, &options, None).unwrap().received, 400);
}

#[test]
fn a_long_last_turn_arrives_whole_though_its_receiver_acknowledges() {
    let there = store_of(&model(0..20_000, 1));
    let (server, _) = serve(&there, &ServerOptions::new());
    let remote = Remote::tcp(buffering_relay(server.local_addr(), Some(48_000)), &secret());
    assert_eq!(empty().diff(&remote).unwrap().only_there, 20_000);
}

/// The records are more than a batch and all buffers, so the wait begins in the middle of a turn.
fn behind_a_writer(direction: Direction, records: u32) {
    on_each_transport(|sync| {
        let (all, held) = (model(0..records, 10_000), empty());
        let mut sides = [&store_of(&all), &held];
        sides.rotate_left(usize::from(direction == Direction::Pull));
        let import = held.write().unwrap();
        thread::scope(|scope| {
            let options = SyncOptions::new().direction(direction);
            let synced = scope.spawn(move || sync(sides[0], sides[1], &options, None));
            thread::sleep(LONG);
            drop(import);
            synced.join().unwrap().unwrap();
        });
        assert!(contents(&held) == all);
    });
}

#[test]
fn a_sync_waits_for_the_writer_on_either_side() {
    thread::scope(|scope| {
        for direction in [Direction::Both, Direction::Pull] {
            for records in [1, 1500] {
                scope.spawn(move || behind_a_writer(direction, records));
            }
        }
    });
}

#[test]
fn after_its_lock_time_out_the_server_names_its_busy_writer() {
    on_each_transport(|sync| {
        let there = Options::new().lock_timeout(LONG).temporary().unwrap();
        let _import = there.write().unwrap();
        let error =
            sync(&store_of(&model(0..1, 1)), &there, &SyncOptions::new(), None).unwrap_err();
        assert!(matches!(error, Error::Sync(SyncError::Peer { busy: true, .. })), "{error}");
        assert!(error.to_string().contains("another writer has not finished within 5s"), "{error}");
    });
}

#[test]
fn a_peer_that_stays_busy_is_given_up_and_named() {
    let (here, there) = (Options::new().lock_timeout(Duration::ZERO).temporary().unwrap(), empty());
    here.insert("key", "value").unwrap();
    let _import = there.write().unwrap();
    let error = TRANSPORTS[0](&here, &there, &SyncOptions::new(), None).unwrap_err();
    assert!(error.to_string().contains("the peer's store has been busy"), "{error}");
}

#[test]
fn a_sync_inside_the_callers_own_transaction_is_refused_at_once() {
    let here = empty();
    let _open = here.write().unwrap();
    let error = TRANSPORTS[0](&here, &store_of(&model(0..1, 1)), &SyncOptions::new(), None);
    assert!(error.unwrap_err().to_string().contains("this thread already has a transaction"));
}

#[test]
fn a_peer_of_protocol_1_is_sent_nothing_but_frames() {
    let there = empty();
    let import = there.write().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (front, recording) = recorder(address, None);
    let recorded = thread::scope(|scope| {
        scope.spawn(|| there.answer(listener.accept().unwrap().0).unwrap());
        scope.spawn(|| {
            let old = SyncOptions::new().offer_protocol_2(false).timeout(2 * LONG);
            let socket = TcpStream::connect(front).unwrap();
            store_of(&model(0..500, 1000)).reconcile_with(socket, &old).unwrap();
        });
        thread::sleep(Duration::from_secs(1));
        drop(import);
        recording.join().unwrap()
    });
    for mut bytes in recorded.iter().map(Vec::as_slice) {
        while let Some((header, rest)) = bytes.split_first_chunk() {
            assert_eq!(header[0], 0);
            bytes = &rest[u32::from_be_bytes(*header) as usize..];
        }
    }
}

/// A stream on which a write lasts until the other end has read all of it.
struct Unbuffered(SyncSender<u8>, Receiver<u8>);

impl Read for Unbuffered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        buffer[0] = self.1.recv_timeout(4 * LONG).map_err(io::Error::other)?;
        Ok(1)
    }
}

impl Write for Unbuffered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes[0]).map(|()| 1).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn keep_alives_cannot_deadlock_a_stream_without_a_buffer() {
    let ((up, from_below), (down, from_above)) = (mpsc::sync_channel(0), mpsc::sync_channel(0));
    let (all, there) = (model(0..30, 200), empty());
    let import = there.write().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| there.answer(Unbuffered(down, from_below)).unwrap());
        scope.spawn(|| store_of(&all).reconcile(Unbuffered(up, from_above)).unwrap());
        thread::sleep(Duration::from_secs(2));
        drop(import);
    });
    assert!(contents(&there) == all);
}
