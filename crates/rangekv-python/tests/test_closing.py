"""What is closed raises, and `close()` lets go of the file whatever is still alive."""

import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import rangekv
from rangekv import ClosedError, Store
from support import HOUR, SECRET, is_open


def test_close_lets_go_of_the_file_and_all_else_raises(store: Store, other: Store) -> None:
    store.update([(b"%05d" % n, b"value") for n in range(3000)])
    assert all(store[key] for key in store)
    tree, snapshot, watcher = store.open_tree("x"), store.snapshot(), store.watch()
    server = store.serve("127.0.0.1:0", secret=SECRET)
    followers = store.follow(other), other.follow(store)
    txn = store.write()
    txn["uncommitted"] = ""
    views = [store, tree, snapshot, snapshot.open_tree("x"), txn, txn.open_tree("x")]
    scans = [iter(view.items()) for view in (store, snapshot, txn)]
    assert all(map(next, scans)) and is_open(store.path)

    store.close()
    store.close()

    assert not is_open(store.path)
    assert all(view.closed for view in views)
    calls = [store.write, store.snapshot, store.verify, store.flush, store.__enter__, txn.commit]
    calls += [watcher.__next__, server.next_sync, lambda: pickle.dumps(store)]
    calls += [lambda: store.reconcile(other), lambda: other.diff(store), tree.clear]
    calls += [it.status for it in followers] + [scan.__next__ for scan in scans]
    calls += [call for view in views for call in (view.__len__, view.items)]
    calls += [lambda view=view: view.get("a") for view in views]
    for call in calls:
        with pytest.raises(ClosedError, match="the store is closed"):
            call()
    with rangekv.open(store.path, lock_timeout=0) as again:
        assert len(again) == 3000
        # Both need every other handle, and each of its snapshots, to be gone.
        again.evict(start="00001")
        again.compact()


def test_dropping_the_last_reference_lets_go_too(store: Store) -> None:
    store["a"] = "1"
    store.close()
    scan = iter(rangekv.open(store.path).items())
    assert is_open(store.path)
    del scan
    assert not is_open(store.path)


@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_a_finished_transaction_raises(store: Store, ending: str) -> None:
    txn = store.write()
    txn.update(a="1", b="2")
    tree, scan = txn.open_tree("x"), iter(txn)
    next(scan)
    getattr(txn, ending)()
    for call in txn.commit, txn.rollback, txn.clear, txn.__enter__, tree.first, scan.__next__:
        with pytest.raises(ClosedError, match="transaction"):
            call()


def test_a_closed_snapshot_raises_and_pins_nothing(store: Store) -> None:
    store.update([(b"%05d" % n, b"") for n in range(100)])
    with store.snapshot() as snapshot:
        tree, scan = snapshot.open_tree(""), iter(snapshot)
    for call in snapshot.first, tree.first, scan.__next__:
        with pytest.raises(ClosedError, match="snapshot"):
            call()
    store.compact()


def test_a_block_whose_store_was_closed_does_not_pass_for_committed(store: Store) -> None:
    with pytest.raises(ClosedError), store.write() as txn:
        txn["a"] = "1"
        store.close()


def test_close_ends_the_waits_of_other_threads(store: Store, silent_peer: str) -> None:
    waits = [store.write, store.compact, store.watch().next_event]
    waits += [lambda: store.__setitem__("a", "1")] * 3
    waits += [lambda: store.reconcile(silent_peer, secret=SECRET, timeout=HOUR)]
    waits += [store.follow(silent_peer, secret=SECRET, timeout=HOUR).wait_synced]
    with rangekv.open(store.path) as rival, rival.write(), ThreadPoolExecutor(len(waits)) as pool:
        futures = [pool.submit(wait) for wait in waits]
        time.sleep(0.3)
        store.close()
        for future in futures:
            assert isinstance(future.exception(), ClosedError)
    assert not is_open(store.path)


def test_a_callback_may_close_the_store(store: Store, other: Store) -> None:
    store["a"] = "old"
    other["a"] = "new"
    with pytest.raises(ClosedError):
        store.reconcile(other, on_replace=lambda _: store.close())
    assert not is_open(store.path)


def test_a_signal_handler_may_close_the_store(store: Store) -> None:
    before = signal.signal(signal.SIGALRM, lambda *_: store.close())
    with rangekv.open(store.path) as rival, rival.write(), pytest.raises(ClosedError):
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        store["a"] = "1"
    signal.signal(signal.SIGALRM, before)
    assert not is_open(store.path)
