//! What a child of `fork` inherits fails when it is used, and does nothing when it is dropped.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rangekv::{Options, Remote, Store, SyncOptions};
use rangekv_tree::{Disk, OsDisk};

use crate::child::{die, fork};
use crate::support::{assert_fails, deferred, key, load, place};

const ANEW: &str = "open the store anew";

/// Whether any opening of the file holds a lock on it.
fn is_locked(path: &Path) -> bool {
    let file = OsDisk.open(path, false).unwrap();
    file.locked_by_others(0..i64::MAX as u64).unwrap().is_some()
}

#[test]
fn a_child_must_open_anew_and_then_neither_loses_a_commit() {
    let (_directory, path) = place();
    let store = deferred().open(&path).unwrap();
    let child = fork(|_| {
        assert_fails(store.insert("child", ""), ANEW);
        let store = deferred().open(&path).unwrap();
        (300..600).for_each(|number| store.insert(key(number), "child").unwrap());
    });
    (0..300).for_each(|number| store.insert(key(number), "parent").unwrap());
    child.finish();
    assert_eq!(store.len().unwrap(), 600);
    assert!(store.verify().unwrap().is_empty());
}

#[test]
fn all_that_is_inherited_fails_though_its_pages_are_cached_and_values_stay_readable() {
    let (directory, path) = place();
    let store = Store::open(&path).unwrap();
    load(&store, 1000, 100);
    let (snapshot, value) = (store.snapshot().unwrap(), store.get(key(7)).unwrap().unwrap());
    let (mut forwards, mut backwards) = (store.iter(), store.iter().rev());
    assert!(forwards.next().is_some() && backwards.next().is_some());
    fork(|_| {
        assert_fails(store.get(key(1)), ANEW);
        assert_fails(store.snapshot(), ANEW);
        assert_fails(store.write(), ANEW);
        assert_fails(store.flush(), ANEW);
        assert_fails(store.compact(), ANEW);
        assert_fails(store.verify(), ANEW);
        assert_fails(store.backup(directory.path().join("backup")), ANEW);
        assert_fails(store.watch_prefix(""), ANEW);
        assert_fails(snapshot.get(key(1)), ANEW);
        assert_fails(snapshot.contains_key(key(1)), ANEW);
        assert_fails(snapshot.fingerprint(key(1)..key(900)), ANEW);
        assert_fails(snapshot.rank(key(500)), ANEW);
        assert_fails(snapshot.first(), ANEW);
        assert_fails(snapshot.iter().next().unwrap(), ANEW);
        assert_fails(forwards.next().unwrap(), ANEW);
        assert_fails(backwards.next().unwrap(), ANEW);
        assert_eq!(value, [7; 100]);
    })
    .finish();
    assert_eq!(forwards.map(Result::unwrap).count(), 999);
}

#[test]
fn a_snapshot_that_a_child_drops_stays_pinned() {
    let (_directory, path) = place();
    let store = Options::new().cache_bytes(0).open(&path).unwrap();
    load(&store, 1000, 100);
    let mut snapshot = Some(store.snapshot().unwrap());
    fork(|_| drop(snapshot.take())).finish();
    let other = Store::open(&path).unwrap();
    (0..4).for_each(|round| load(&other, 1000, 90 + round));
    assert!(snapshot.unwrap().iter().all(|entry| entry.unwrap().1.len() == 100));
}

#[test]
fn a_transaction_stays_the_parents_whether_a_child_commits_or_drops_it() {
    for commits in [false, true] {
        let (_directory, path) = place();
        let store = Options::new().cache_bytes(0).open(&path).unwrap();
        let mut txn = store.write().unwrap();
        // So large that it has lengthened the file, which a rollback would undo.
        (0..2000).for_each(|number| txn.insert(key(number), [1; 1000]).unwrap());
        let (mut txn, before) = (Some(txn), std::fs::read(&path).unwrap());
        fork(|_| match txn.take() {
            Some(mut txn) if commits => {
                assert_fails(txn.insert(key(1), "child"), ANEW);
                assert_fails(txn.insert(key(2), vec![2; 1 << 20]), ANEW);
                assert_fails(txn.get(key(1999)), ANEW);
                assert_fails(txn.iter().next().unwrap(), ANEW);
                assert_fails(txn.view(), ANEW);
                assert_fails(txn.commit(), ANEW);
            }
            txn => drop(txn),
        })
        .finish();
        assert!(std::fs::read(&path).unwrap() == before);
        let other = Options::new().lock_timeout(Duration::ZERO).open(&path).unwrap();
        assert_fails(other.write(), "busy");
        txn.unwrap().commit().unwrap();
        assert_eq!((other.len().unwrap(), other.verify().unwrap().len()), (2000, 0));
    }
}

#[test]
fn a_deferred_handle_that_a_child_drops_flushes_nothing() {
    let (_directory, path) = place();
    let mut store = Some(deferred().open(&path).unwrap());
    store.iter().for_each(|store| store.insert("key", "value").unwrap());
    let before = std::fs::read(&path).unwrap();
    fork(|_| {
        // It may get the number of the inherited descriptor, which the drop must then leave alone.
        let anew = Store::open(&path).unwrap();
        drop(store.take());
        assert!(anew.contains_key("key").unwrap());
    })
    .finish();
    assert!(std::fs::read(&path).unwrap() == before);
}

#[test]
fn an_idle_child_keeps_no_lock_of_a_parent_that_closes_or_dies() {
    for dies in [false, true] {
        let (_directory, path) = place();
        let mut parent = fork(|test| {
            let store = Store::open(&path).unwrap();
            // So many reads that the handle does all that it does for a busy reader.
            (0..5000).for_each(|_| drop(store.snapshot().unwrap()));
            let held = (store.snapshot().unwrap(), store.write().unwrap());
            let mut idle = fork(|parent| {
                parent.signal();
                test.wait();
            });
            idle.line.wait();
            if !dies {
                drop((held, store));
            }
            die();
        });
        parent.wait();
        assert!(!is_locked(&path));
        parent.line.signal();
    }
}

#[test]
fn a_child_waits_for_no_mutex_that_a_thread_held_at_the_fork() {
    let (_directory, path) = place();
    let store = deferred().cache_bytes(0).open(&path).unwrap();
    load(&store, 2000, 100);
    let stop = AtomicBool::new(false);
    let going = || (0..2000).cycle().take_while(|_| !stop.load(Relaxed)).map(key);
    thread::scope(|scope| {
        scope.spawn(|| going().for_each(|key| drop(store.range(key..).next())));
        scope.spawn(|| going().for_each(|key| store.insert(key, [0; 100]).unwrap()));
        let forks = scope.spawn(|| {
            for _ in 0..40 {
                let mut held = Some((store.snapshot().unwrap(), store.get(key(1)).unwrap()));
                let child = fork(|_| {
                    assert_fails(store.get(key(1)), ANEW);
                    assert_fails(store.insert(key(1), ""), ANEW);
                    drop(held.take());
                    assert_eq!(Store::open(&path).unwrap().len().unwrap(), 2000);
                });
                child.finish();
            }
        });
        let forked = forks.join();
        stop.store(true, Relaxed);
        forked.unwrap();
    });
}

#[test]
#[allow(unsafe_code)]
fn a_daemon_without_standard_streams_does_not_print_into_its_store() {
    let (_directory, path) = place();
    fork(|_| {
        let noise = [b'!'; 20_000];
        // SAFETY: nothing in this child owns the standard streams.
        (0..3).for_each(|stream| _ = unsafe { libc::close(stream) });
        let store = Store::open(&path).unwrap();
        store.insert("key", "value").unwrap();
        // SAFETY: `noise` is valid for its length.
        (0..3).for_each(|to| _ = unsafe { libc::write(to, noise.as_ptr().cast(), noise.len()) });
    })
    .finish();
    assert_eq!(Store::open(&path).unwrap().get("key").unwrap().unwrap(), "value");
}

/// No test can make a fork hit a lock that is held for a few instructions, so this reads the source.
#[test]
fn no_lock_is_global_but_those_that_a_fork_waits_for() {
    let crates = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut paths = ["rangekv", "rangekv-tree", "rangekv-reconcile"]
        .map(|name| crates.join(name).join("src"))
        .to_vec();
    let mut found = Vec::new();
    while let Some(path) = paths.pop() {
        if let Ok(entries) = path.read_dir() {
            paths.extend(entries.map(|entry| entry.unwrap().path()));
            continue;
        }
        for line in std::fs::read_to_string(path).unwrap().lines() {
            let mut words = line.split_whitespace().skip_while(|word| *word != "static");
            if ["Mutex", "Lock", "Once", "Condvar"].iter().any(|lock| line.contains(lock)) {
                found.extend(words.nth(1).map(str::to_owned));
            }
        }
    }
    found.sort();
    assert_eq!(found, ["DESCRIPTORS:", "PREVIOUS:"]);
}

#[test]
#[allow(unsafe_code)]
fn a_child_does_not_hang_on_a_command_that_a_thread_was_starting_at_the_fork() {
    let (mut ours, theirs) = crate::platform::socket_pair();
    let mut command = crate::platform::shell("exit 3");
    let stall = move || (&theirs).write_all(&[0]).and_then(|()| (&theirs).read_exact(&mut [0]));
    // SAFETY: it only writes to and reads from a socket.
    unsafe { command.pre_exec(stall) };
    let remote = Remote::command(command);
    let status = thread::scope(|scope| {
        scope.spawn(|| Store::temporary().unwrap().reconcile(&remote).unwrap_err());
        ours.read_exact(&mut [0]).unwrap();
        let child = fork(|_| {
            let options = SyncOptions::new().timeout(Duration::from_millis(200));
            assert_fails(Store::temporary().unwrap().reconcile_with(&remote, &options), "fork");
            assert!(format!("{remote:?}").contains("Command"));
        });
        let status = child.status();
        ours.write_all(&[0]).unwrap();
        status
    });
    assert_eq!(status, 0);
}
