"""Threads, the GIL and Ctrl-C."""

import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import rangekv
from rangekv import Store
from support import HOUR, SECRET, ctrl_c, is_open

CALLS: dict[str, Callable[[Store], object]] = {
    "get": lambda store: store.get("a"),
    "get_many": lambda store: store.get_many(["a"]),
    "contains": lambda store: "a" in store,
    "scan": lambda store: store.first(),
    "set": lambda store: store.__setitem__("a", "1"),
    "flush": Store.flush,
    "verify": Store.verify,
    "compact": Store.compact,
    "fingerprint": Store.fingerprint,
    "diff": lambda store: store.diff(store),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_gil_is_released(store: Store, name: str) -> None:
    """Nothing takes the GIL from this thread, so the other runs only if the call gives it up."""
    store["a"] = "1"
    go, ran, interval = threading.Event(), [], sys.getswitchinterval()
    thread = threading.Thread(target=lambda: ran.append(go.wait()))
    sys.setswitchinterval(HOUR)
    try:
        thread.start()
        go.set()
        deadline = time.monotonic() + 60
        while not ran and time.monotonic() < deadline:
            CALLS[name](store)
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_threads_lose_no_write(store: Store) -> None:
    def work(number: int) -> None:
        for round in range(20):
            store[f"{number}/{round}"] = ""
            with store.write() as txn:
                txn["count"] = str(int(txn.get("count", 0)) + 1)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert (store["count"], len(store)) == (b"160", 161)


def test_threads_may_share_a_transaction_and_a_scan(store: Store) -> None:
    keys = [b"%05d" % n for n in range(4000)]
    with ThreadPoolExecutor(4) as pool:
        txn = store.write()
        list(pool.map(txn.setdefault, keys))
        pool.submit(txn.commit).result()
        parts = pool.map(list, [iter(store)] * 4)
        assert sorted(key for part in parts for key in part) == keys
        pool.submit(store.write).result()["dropped on another thread"] = ""
    store["a"] = "1"
    assert len(store) == 4001


def test_closing_amid_any_calls(tmp_path: Path) -> None:
    def work(store: Store, call: Callable[[Store], object]) -> None:
        with pytest.raises(rangekv.ClosedError):
            while True:
                with suppress(rangekv.BusyError):
                    call(store)

    with ThreadPoolExecutor(len(CALLS)) as pool:
        for round in range(10):
            store = rangekv.open(tmp_path / "a.rkv", durable=round % 2 == 0)
            futures = [pool.submit(work, store, call) for call in CALLS.values()]
            time.sleep(round * 0.005)
            store.close()
            assert not is_open(store.path)
            for future in futures:
                future.result()


def test_ctrl_c_interrupts_a_sync_and_each_wait(store: Store, silent_peer: str) -> None:
    for wait in [
        lambda: store.reconcile(silent_peer, secret=SECRET, timeout=HOUR),
        lambda: store.diff("exec:exec sleep 3600", timeout=HOUR),
        store.watch().next_event,
        store.serve("127.0.0.1:0", secret=SECRET).serve_forever,
        store.follow(silent_peer, secret=SECRET, timeout=HOUR).wait_synced,
    ]:
        with ctrl_c():
            wait()


@pytest.mark.parametrize("rival", ["handle", "thread"])
def test_ctrl_c_interrupts_a_wait_for_the_turn(store: Store, other: Store, rival: str) -> None:
    other["b"] = "2"
    with rangekv.open(store.path) as second, ThreadPoolExecutor(1) as pool:
        with pool.submit(second.write if rival == "handle" else store.write).result():
            waits = [store.write, store.compact, lambda: store.reconcile(other)]
            for wait in [*waits, lambda: store.__setitem__("a", "1")]:
                with ctrl_c():
                    wait()
        assert "a" not in store
        store["a"] = "2"


@pytest.mark.parametrize("begin", ["write", "snapshot"])
def test_ctrl_c_in_a_tight_loop_leaves_nothing_open(tmp_path: Path, begin: str) -> None:
    # The timer that stands in for Ctrl-C runs the same handler.
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    with rangekv.open(tmp_path / "a.rkv", durable=False, lock_timeout=0) as store:
        for attempt in range(2000):
            opened = None
            try:
                signal.setitimer(signal.ITIMER_REAL, (100 + attempt % 200) / 1e6)
                while True:
                    with getattr(store, begin)() as opened:
                        opened.get("a")
            except KeyboardInterrupt:
                # The traceback, and all that its frames hold, is still alive.
                store.write().rollback()
                if opened is not None:
                    with pytest.raises(rangekv.ClosedError):
                        opened.get("a")
    signal.signal(signal.SIGALRM, before)
