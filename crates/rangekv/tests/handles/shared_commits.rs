//! Single writes of many threads share commits, and each caller gets what it would have got alone.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rangekv::{Options, Store, Version};
use rangekv_tree::give_up_when;
use rangekv_tree::{Disk, OsDisk};

use crate::support::{PATIENCE, assert_fails, deferred, key, load, place};
use crate::tapped_disk::{Call, TappedDisk};

/// Makes the calls on threads of their own while the turn is taken, so that they wait together.
fn together<T: Send>(
    store: &Store,
    threads: usize,
    call: impl Fn(u32) -> T + Sync,
) -> Vec<thread::Result<T>> {
    let (turn, started, call) = (store.write().unwrap(), &AtomicUsize::new(0), &call);
    thread::scope(|scope| {
        let run = |number| move || (started.fetch_add(1, SeqCst), call(number)).1;
        let all: Vec<_> = (0..threads as u32).map(|number| scope.spawn(run(number))).collect();
        while started.load(SeqCst) < threads {
            thread::sleep(Duration::from_millis(1));
        }
        thread::sleep(Duration::from_millis(20));
        drop(turn);
        all.into_iter().map(|thread| thread.join()).collect()
    })
}

fn syncs(disk: &TappedDisk) -> usize {
    disk.take_calls().iter().filter(|call| **call == Call::Sync).count()
}

#[test]
fn thirty_two_threads_share_their_syncs_across_trees() {
    let ((_directory, path), disk) = (place(), TappedDisk::default());
    let store = disk.under(Options::new()).open(&path).unwrap();
    let trees = [store.open_tree("t").unwrap(), store.open_local_tree("t").unwrap()];
    let inserts = together(&store, 32, |thread| {
        for number in (20 * thread..).take(20) {
            let tree = &trees[thread as usize % 2];
            tree.insert(key(number), key(number)).unwrap();
            assert_eq!(tree.get(key(number)).unwrap().unwrap(), key(number));
        }
    });
    assert!(inserts.iter().all(Result::is_ok));
    assert_eq!(trees.map(|tree| tree.len().unwrap()), [320, 320]);
    let syncs = syncs(&disk);
    assert!(syncs < 640 / 3, "{syncs} syncs");
}

#[test]
fn an_error_or_a_panic_is_its_callers_alone_and_the_others_still_share() {
    let ((_directory, path), disk) = (place(), TappedDisk::default());
    let merge = |_: &[u8], a: &[u8], b: &[u8]| {
        assert!(a != b"bad" && b != b"bad", "a bad value");
        a.max(b).to_vec()
    };
    let store = disk.under(Options::new().merge("max", "max", merge)).open(&path).unwrap();
    let max = store.open_tree("max").unwrap();
    max.insert("key", "0").unwrap();
    syncs(&disk);
    for round in 0..4 {
        let results = together(&store, 16, |thread| match (thread + round) % 16 {
            0 => max.insert("key", "bad"),
            1 => store.insert([0; 2000], ""),
            2 => max.insert("key", format!("{round}")),
            _ => store.insert(key(16 * round + thread), ""),
        });
        for (result, thread) in results.into_iter().zip(0..) {
            match (thread + round) % 16 {
                0 => assert_eq!(result.unwrap_err().downcast_ref(), Some(&"a bad value")),
                1 => assert_fails(result.unwrap(), "the key has 2000 bytes"),
                _ => result.unwrap().unwrap(),
            }
        }
    }
    assert_eq!((store.len().unwrap(), &*max.get("key").unwrap().unwrap()), (4 * 13, &b"3"[..]));
    assert!(syncs(&disk) < 4 * 13 / 2);
}

#[test]
fn a_damaged_leaf_fails_only_the_write_to_it() {
    let (_directory, path) = place();
    let store = Options::new().cache_bytes(0).open(&path).unwrap();
    load(&store, 200, 1000);
    let at = std::fs::read(&path).unwrap().windows(1000).position(|w| w == [100; 1000]).unwrap();
    OsDisk.open(&path, true).unwrap().write_at(b"X", at as u64).unwrap();
    let results = together(&store, 8, |thread| store.insert(key(25 * thread), [0; 1000]));
    for (result, thread) in results.into_iter().map(Result::unwrap).zip(0..) {
        match thread {
            4 => assert_fails(result, "fails its checksum"),
            _ => assert_eq!(result.and(store.get(key(25 * thread))).unwrap().unwrap(), [0; 1000]),
        }
    }
}

#[test]
fn each_step_of_a_counter_is_swapped_in_by_exactly_one_caller() {
    let (_directory, path) = place();
    let stores = [(); 2].map(|()| deferred().open(&path).unwrap());
    stores[0].insert("count", key(0)).unwrap();
    let won = together(&stores[0], 8, |thread| {
        let (mut won, mut seen) = (Vec::new(), 0);
        while won.len() < 40 {
            let store = &stores[usize::from(thread < 2)];
            match store.compare_and_swap("count", Some(key(seen)), Some(key(seen + 1))).unwrap() {
                Ok(()) => (won.push(seen), seen += 1).0,
                Err(refused) => {
                    let found =
                        u32::from_be_bytes(refused.current.unwrap()[..].try_into().unwrap());
                    assert!(std::mem::replace(&mut seen, found) < found);
                }
            }
            assert!(*store.get("count").unwrap().unwrap() >= key(seen)[..]);
        }
        won
    });
    let won: BTreeSet<_> = won.into_iter().flat_map(Result::unwrap).collect();
    assert!(won.into_iter().eq(0..320));
}

#[test]
fn writes_with_versions_win_as_they_would_one_after_another() {
    let (store, far) = (Store::temporary().unwrap(), 1 << 60);
    for round in 0..6 {
        let results = together(&store, 8, |thread| {
            let version = Version::from_micros(far + u64::from(100 * ((thread + round) % 8)));
            match (thread + round) % 8 {
                0 => store.insert(key(round), "plain").unwrap(),
                7 => assert!(store.insert_at(key(round), "highest", version).unwrap()),
                _ => drop(store.remove_at(key(round), version).unwrap()),
            }
        });
        assert!(results.iter().all(Result::is_ok));
        let record = store.get_record(key(round)).unwrap().unwrap();
        let found = (record.version.as_micros() - far, &*record.value.unwrap());
        assert!(matches!(found, (700, b"highest") | (701, b"plain")), "{found:?}");
    }
}

#[test]
fn callers_that_time_out_write_nothing_and_the_turns_holder_does_not_wait_for_them() {
    let store = Options::new().lock_timeout(Duration::from_millis(200)).temporary().unwrap();
    let (store, txn) = (&store, store.write().unwrap());
    thread::scope(|scope| {
        let all = [0, 1, 2].map(|number| scope.spawn(move || store.insert(key(number), "")));
        thread::sleep(Duration::from_millis(20));
        assert_fails(store.insert("own", ""), "this thread already has a transaction open");
        for thread in all {
            assert_fails(thread.join().unwrap(), "has not finished within 200ms");
        }
    });
    drop(txn);
    store.insert("after", "").unwrap();
    assert_eq!(store.len().unwrap(), 1);
}

#[cfg(unix)] // Windows has no `fork`.
#[test]
fn beside_busy_threads_another_process_gets_its_turns_and_an_inherited_handle_its_error() {
    let (_directory, path) = place();
    let (store, stop) =
        (deferred().open(&path).unwrap(), std::sync::atomic::AtomicBool::new(false));
    let status = thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !stop.load(SeqCst) {
                    store.insert("busy", "").unwrap();
                }
            });
        }
        thread::sleep(Duration::from_millis(20));
        let child = crate::child::fork(|_| {
            assert_fails(store.insert("inherited", ""), "open the store anew");
            let store = deferred().open(&path).unwrap();
            (0..20).for_each(|number| store.insert(key(number), "").unwrap());
        });
        (child.status(), stop.store(true, SeqCst)).0
    });
    assert_eq!((status, store.len().unwrap()), (0, 21));
}

#[test]
fn a_caller_gives_up_its_wait_whether_it_leads_or_not() {
    let store = Options::new().lock_timeout(Duration::MAX).temporary().unwrap();
    let (store, (send, ended)) = (&store, mpsc::channel());
    thread::scope(|scope| {
        let txn = store.write().unwrap();
        scope.spawn(|| store.insert("patient", "").unwrap());
        thread::sleep(Duration::from_millis(50));
        scope
            .spawn(move || send.send(give_up_when(|| true, || store.insert("hasty", "")).is_err()));
        assert_eq!(ended.recv_timeout(PATIENCE), Ok(true));
        drop(txn);
    });
    assert_eq!(store.len().unwrap(), 1);
}
