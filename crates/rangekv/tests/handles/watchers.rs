//! What watchers cost a store, and what becomes of them in a fork or beside damage.

use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_core::Stream;
use rangekv::{Event, Options, Store, Watcher};
use rangekv_tree::{Disk, OsDisk};

use crate::support::{PATIENCE, assert_fails, deferred, key, load, place};

#[track_caller]
fn assert_inserted(watcher: &mut Watcher, expected: &[u8]) {
    let event = watcher.next_timeout(PATIENCE).unwrap();
    assert!(matches!(&event, Some(Event::Insert { key, .. }) if key == expected), "{event:?}");
}

#[test]
fn a_compaction_costs_an_idle_watcher_no_comparison_and_tells_it_nothing() {
    let (_directory, path) = place();
    let store = Store::open(&path).unwrap();
    (0..2).for_each(|_| load(&store, 20_000, 200));
    let watching = Options::new().read_only(true).open(&path).unwrap();
    let mut watchers = [store.watch_prefix("").unwrap(), watching.watch_prefix("").unwrap()];
    let before = store.file_bytes().unwrap();
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < before * 2 / 3);
    assert_eq!(watchers[1].next_timeout(Duration::from_millis(100)).unwrap(), None);
    assert!(watching.pages_read() < 100, "{} pages", watching.pages_read());
    store.insert("after", "").unwrap();
    watchers.iter_mut().for_each(|watcher| assert_inserted(watcher, b"after"));
}

#[test]
#[cfg(unix)] // It counts threads in a child of `fork`.
fn five_hundred_watchers_share_a_thread_and_one_comparison_of_each_commit() {
    const COMMITS: u32 = 200;
    let child = crate::child::fork(|_| {
        let ((_directory, path), disk) = (place(), crate::tapped_disk::TappedDisk::default());
        let store = deferred().open(&path).unwrap();
        let watching = disk.under(Options::new().cache_bytes(0)).open(&path).unwrap();
        let mut watchers: Vec<_> =
            (0..500).map(|number| watching.watch_prefix(key(2 * number)).unwrap()).collect();
        if let Ok(threads) = std::fs::read_dir("/proc/self/task") {
            assert_eq!(threads.count(), 2);
        }
        disk.take_calls();
        for number in 0..COMMITS {
            store.insert(key(2 * number + 1), "").unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
        store.insert(key(998), "").unwrap();
        assert_inserted(&mut watchers[499], &key(998));
        let calls = disk.take_calls().len();
        assert!(calls < 20 * COMMITS as usize, "{calls} calls");
        assert!(watchers.iter_mut().all(|w| w.next_timeout(Duration::ZERO).unwrap().is_none()));
    });
    child.finish();
}

#[test]
fn a_watcher_hears_of_all_after_its_start_and_nothing_before_as_others_come_and_go() {
    let store = deferred().temporary().unwrap();
    let mut watchers = Vec::new();
    for number in 0..300 {
        watchers.push((number, store.watch_prefix("").unwrap()));
        store.insert(key(number), "").unwrap();
        watchers.retain(|(start, _)| number % 100 != 50 && (start % 3 == 0 || start + 5 > number));
    }
    for (start, mut watcher) in watchers {
        (start..300).for_each(|number| assert_inserted(&mut watcher, &key(number)));
    }
}

#[test]
fn damage_fails_only_the_watchers_that_need_the_damaged_page() {
    let (_directory, path) = place();
    let store = Store::open(&path).unwrap();
    let (mut hurt, mut spared) =
        (store.watch_prefix("a").unwrap(), store.watch_prefix("b").unwrap());
    let mut txn = store.write().unwrap();
    // Large enough to reach the file before the commit.
    txn.insert("a", b"to be hit".repeat(1 << 18)).unwrap();
    txn.insert("b", "").unwrap();
    txn.view().unwrap();
    let at = std::fs::read(&path).unwrap().windows(9).position(|w| w == b"to be hit").unwrap();
    OsDisk.open(&path, true).unwrap().write_at(b"X", at as u64).unwrap();
    txn.commit().unwrap();
    assert_fails(hurt.next_timeout(PATIENCE), "fails its checksum");
    assert_eq!(hurt.next().unwrap().unwrap(), Event::Lagged);
    assert_inserted(&mut spared, b"b");
}

#[test]
#[cfg(unix)] // Windows has no `fork`.
fn an_inherited_watcher_fails_and_the_parents_goes_on() {
    let store = Store::temporary().unwrap();
    let mut watchers = vec![store.watch_prefix("").unwrap(), store.watch_prefix("").unwrap()];
    let child = crate::child::fork(|_| {
        assert_fails(watchers[0].next().unwrap(), "open the store anew");
        assert!(watchers[0].next().is_none());
        assert_fails(watchers[0].next_timeout(PATIENCE), "open the store anew");
        watchers.clear();
    });
    child.finish();
    store.insert("key", "").unwrap();
    assert_inserted(&mut watchers[0], b"key");
}

struct Signal(mpsc::Sender<()>);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.0.send(()).unwrap();
    }
}

#[test]
fn a_stream_wakes_its_latest_task_with_no_runtime() {
    let store = Store::temporary().unwrap();
    let mut events = store.watch_prefix("").unwrap().into_stream();
    let (send, woken) = mpsc::channel();
    let waker = Waker::from(Arc::new(Signal(send)));
    let mut poll = |waker| Pin::new(&mut events).poll_next(&mut Context::from_waker(waker));
    for number in 0..3 {
        assert!(poll(Waker::noop()).is_pending() && poll(&waker).is_pending());
        store.insert(key(number), "").unwrap();
        woken.recv_timeout(PATIENCE).unwrap();
        assert!(matches!(poll(&waker), Poll::Ready(Some(Ok(Event::Insert { .. })))));
    }
}
