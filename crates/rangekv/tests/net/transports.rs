//! Every kind of peer gives the same result.

use std::io::{Read, Write};
use std::thread;

use rangekv::{Error, Options, Report, Scheme, ServerOptions, Store, SyncError, Version};

use crate::platform::socket_pair;
use crate::support::{answered_by, contents, empty, model, relay, serve, store_of};

type Transport = fn(&Store, &Store) -> rangekv::Result<Report>;

const TRANSPORTS: [Transport; 3] = [
    |here, there| here.reconcile(there),
    |here, there| here.reconcile(answered_by(there).0),
    |here, there| here.reconcile(&serve(there, &ServerOptions::new()).1),
];

#[test]
fn both_sides_end_with_the_union() {
    for sync in TRANSPORTS {
        let (here, there) = (store_of(&model(0..3000, 100)), store_of(&model(1000..5000, 100)));
        let report = sync(&here, &there).unwrap();
        assert_eq!((report.sent, report.received), (1000, 2000));
        assert!(contents(&here) == model(0..5000, 100) && contents(&there) == contents(&here));

        let again = sync(&here, &there).unwrap();
        assert_eq!((again.sent, again.received, again.round_trips), (0, 0, 1));
        assert!(again.bytes_sent + again.bytes_received <= 350, "{again:?}");
    }
}

#[test]
fn two_sides_that_both_send_more_than_any_buffer_holds_do_not_deadlock() {
    for sync in TRANSPORTS {
        let (here, there) = (store_of(&model(0..2, 3 << 20)), store_of(&model(2..4, 3 << 20)));
        sync(&here, &there).unwrap();
        assert!(contents(&here) == model(0..4, 3 << 20) && contents(&there) == contents(&here));
    }
}

#[test]
fn a_refusal_is_told_from_the_callers_side() {
    for sync in TRANSPORTS {
        let there = Options::new().scheme(Scheme::ristretto()).temporary().unwrap();
        let error = sync(&empty(), &there).unwrap_err();
        assert!(
            matches!(
                error,
                Error::Sync(SyncError::Scheme { ours: "xor", theirs: "ristretto", .. })
            ),
            "{error}"
        );
    }
}

#[test]
fn a_report_counts_the_bytes_that_a_relay_sees() {
    let (server, _) = serve(&store_of(&model(0..2000, 100)), &ServerOptions::new());
    let (remote, recording) = relay(server.local_addr(), None);
    let report = store_of(&model(1500..3000, 100)).reconcile(&remote).unwrap();
    let [up, down] = recording.join().unwrap();
    assert_eq!((report.bytes_sent, report.bytes_received), (up.len() as u64, down.len() as u64));
}

#[test]
fn a_stream_can_be_used_again_after_a_sync() {
    let (mut near, mut far) = socket_pair();
    let (here, there) = (empty(), store_of(&model(0..100, 10)));
    thread::scope(|scope| {
        scope.spawn(|| {
            there.answer(&mut far).unwrap();
            there.answer(&mut far).unwrap();
            far.write_all(b"more").unwrap();
        });
        assert_eq!(here.diff(&mut near).unwrap().only_there, 100);
        assert_eq!(here.reconcile(&mut near).unwrap().received, 100);
    });
    let mut rest = [0; 4];
    near.read_exact(&mut rest).unwrap();
    assert_eq!(&rest, b"more");
}

#[test]
fn the_end_of_a_turn_may_take_several_frames() {
    for sync in TRANSPORTS {
        let ahead = empty();
        let mut txn = ahead.write().unwrap();
        for key in model(0..5000, 0).keys() {
            txn.insert_at(key, "", Version::from_micros(1 << 60)).unwrap();
        }
        txn.commit().unwrap();
        assert_eq!(sync(&empty(), &ahead).unwrap().held.len(), 5000);
        assert_eq!(sync(&ahead, &empty()).unwrap().held.len(), 5000);
    }
}
