//! Writers get the turn in the order in which they asked for it.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use rangekv::Store;
use rangekv_tree::{Disk, DiskFile, OsDisk};

use crate::support::{PATIENCE, deferred, key, place};
use crate::tapped_disk::{Call, TappedDisk};

#[test]
fn a_writer_that_has_just_committed_goes_behind_all_handles_that_wait() {
    let (_directory, path) = place();
    let busy = deferred().open(&path).unwrap();
    let disks = [(); 3].map(|()| TappedDisk::default());
    let others = disks.each_ref().map(|disk| disk.under(deferred()).open(&path).unwrap());
    for round in 0..5 {
        let mut txn = busy.write().unwrap();
        txn.insert("order", [round]).unwrap();
        thread::scope(|scope| {
            for ((store, disk), number) in others.iter().zip(&disks).zip(0..) {
                disk.take_calls();
                scope.spawn(move || {
                    let mut txn = store.write().unwrap();
                    let order = txn.get("order").unwrap().unwrap();
                    txn.insert("order", [&order[..], &[number]].concat()).unwrap();
                    txn.commit().unwrap();
                });
                // By then it is polling.
                let (start, mut locks) = (Instant::now(), 0);
                while locks < 10 {
                    assert!(start.elapsed() < PATIENCE);
                    thread::sleep(Duration::from_millis(1));
                    locks += disk.take_calls().iter().filter(|call| **call == Call::Lock).count();
                }
            }
            txn.commit().unwrap();
            assert_eq!(busy.write().unwrap().get("order").unwrap().unwrap(), [round, 0, 1, 2]);
        });
    }
}

#[test]
fn a_writer_that_has_just_committed_goes_behind_the_inserts_of_its_own_handle() {
    let store = Store::temporary().unwrap();
    // Nothing shows that a thread waits, so on a busy machine one may not have asked in time.
    let behind = |round: &u32| {
        let mut txn = store.write().unwrap();
        txn.insert("busy", "").unwrap();
        thread::scope(|scope| {
            let (store, keys) = (&store, [0, 1, 2].map(|thread| key(3 * round + thread)));
            let _threads = keys.map(|key| scope.spawn(move || store.insert(key, "").unwrap()));
            thread::sleep(Duration::from_millis(30));
            txn.commit().unwrap();
            let mut txn = store.write().unwrap();
            keys.iter().all(|key| txn.contains_key(key).unwrap())
        })
    };
    assert!((0..20).filter(behind).count() >= 15);
}

#[test]
#[cfg_attr(windows, ignore = "under Wine, one transaction can outlast a whole run")]
fn threads_with_short_transactions_take_turns_by_the_run() {
    let (store, order) = (Store::temporary().unwrap(), Mutex::new(Vec::new()));
    let first = store.write().unwrap();
    thread::scope(|scope| {
        for _ in 0..4 {
            // Each goes on until the turn has changed hands often, so starving the others fails.
            scope.spawn(|| {
                let (me, start) = (thread::current().id(), Instant::now());
                loop {
                    let _txn = store.write().unwrap();
                    let order = &mut *order.lock().unwrap();
                    if order.len() >= 40 {
                        break;
                    }
                    match order.last_mut() {
                        Some((thread, turns)) if *thread == me => *turns += 1,
                        _ => order.push((me, 1)),
                    }
                    assert!(start.elapsed() < PATIENCE);
                }
            });
        }
        thread::sleep(Duration::from_millis(20));
        drop(first);
    });
    let order = order.into_inner().unwrap();
    assert!(order.iter().map(|(_, turns)| turns).sum::<u32>() > 60, "{order:?}");
}

/// The locks of writers that were suspended in the queue: their places, and the first one's claim
/// to be next. With no places, that is a writer of release 0.1.
fn suspended_writers(path: &Path, places: u64) -> Box<dyn DiskFile> {
    let file = OsDisk.open(path, true).unwrap();
    (0..places).for_each(|place| assert!(file.try_lock((1 << 61) + 2 * place, false).unwrap()));
    assert!(file.try_lock((1 << 62) + 2, true).unwrap());
    file
}

#[test]
fn writes_and_syncs_pass_writers_that_are_suspended_in_the_queue() {
    for places in [0, 1, 5] {
        let (_directory, path) = place();
        let open = |timeout| deferred().lock_timeout(timeout).open(&path).unwrap();
        let (patient, impatient, syncing) =
            (open(Duration::MAX), open(Duration::ZERO), open(PATIENCE));
        let _suspended = suspended_writers(&path, places);
        impatient.insert("impatient", "").unwrap();
        // A handle that waited anew for each of these would take a quarter of an hour.
        (0..4000).for_each(|number| patient.insert(key(number), "").unwrap());
        let peer = Store::temporary().unwrap();
        peer.insert("synced", "").unwrap();
        assert_eq!(syncing.reconcile(&peer).unwrap().received, 1);
        assert_eq!(patient.len().unwrap(), 4002);
    }
}

#[test]
fn a_busy_writer_that_passes_a_suspended_one_starves_no_other() {
    let (_directory, path) = place();
    let [busy, other] = [(); 2].map(|()| deferred().lock_timeout(PATIENCE).open(&path).unwrap());
    let (_suspended, done) = (suspended_writers(&path, 1), AtomicBool::new(false));
    busy.insert("busy", "").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let _txn = busy.write().unwrap();
                thread::sleep(Duration::from_millis(20));
            }
        });
        let written = (0..20).try_for_each(|number| other.insert(key(number), ""));
        done.store(true, Relaxed);
        written.unwrap();
    });
    assert_eq!(busy.len().unwrap(), 21);
}
