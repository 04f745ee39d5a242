"""Merge functions in writes, syncs, servers and followers."""

import pickle
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import rangekv
from rangekv import Store
from support import HOUR, SECRET


def union(key: bytes, one: bytes, other: bytes) -> bytes:
    if b"!" in one + other:
        raise ZeroDivisionError("no way")
    return bytes(sorted({*one, *other}))


def merging(path: Path) -> Store:
    return rangekv.open(path, merge={"": ("union", union)}, lock_timeout=HOUR)


@pytest.fixture
def here(tmp_path: Path) -> Iterator[Store]:
    with merging(tmp_path / "here.rkv") as store:
        yield store


@pytest.fixture
def there(tmp_path: Path) -> Iterator[Store]:
    with merging(tmp_path / "there.rkv") as store:
        yield store


def test_writes_and_syncs_merge(here: Store, there: Store) -> None:
    here["k"] = "b"
    with pickle.loads(pickle.dumps(here)) as copy:
        copy["k"] = "a"
    there["k"] = "c"
    here.reconcile(there.path)
    assert here["k"] == there["k"] == b"abc"
    there["k"] = "d"
    with there.serve("127.0.0.1:0", secret=SECRET) as server:
        follower = here.follow(f"tcp://{server.address}", secret=SECRET)
        follower.wait_first_sync(60)
        here["k"] = "e"
        follower.wait_synced(60)
    assert here["k"] == there["k"] == b"abcde"


def test_a_failed_write_raises_and_changes_nothing(here: Store) -> None:
    here["k"] = "a"
    with pytest.raises(ZeroDivisionError) as caught:
        here.update([("other", "x"), ("k", "!")])
    assert caught.value.__notes__ == ["Merge function 'union' failed for key b'k'."]
    with here.write() as txn:
        with pytest.raises(ZeroDivisionError):
            txn["k"] = "!"
        txn["k"] = "b"
    assert dict(here) == {b"k": b"ab"} and here.verify() == []


def test_a_wrong_result_or_a_use_of_the_store_is_refused(tmp_path: Path) -> None:
    merge = {"none": ("f", lambda *_: None), "uses": ("f", lambda *_: store.pop("k"))}
    with rangekv.open(tmp_path / "a.rkv", merge=merge, lock_timeout=HOUR) as store:
        for name, kind in ("none", TypeError), ("uses", rangekv.BusyError):
            tree = store.open_tree(name)
            tree["k"] = "a"
            with pytest.raises(kind):
                tree["k"] = "b"
            assert tree["k"] == b"a"
    with pytest.raises(TypeError, match="^merge "):
        rangekv.open(tmp_path / "a.rkv", merge={"t": union})


def test_in_a_shared_commit_each_thread_gets_its_own_outcome(here: Store) -> None:
    here["k"] = "a"
    values = list("b!c!d!e!" * 20)
    with ThreadPoolExecutor(8) as pool:
        writes = [pool.submit(here.__setitem__, "k", value) for value in values]
    assert [type(it.exception()) is ZeroDivisionError for it in writes] == [
        value == "!" for value in values
    ]
    assert here["k"] == b"abcde"


@pytest.mark.parametrize("direction", ["pull", "push", "both"])
def test_a_failed_sync_raises(here: Store, there: Store, direction: str) -> None:
    here["k"], there["k"] = "a", "!"
    with pytest.raises(ZeroDivisionError):
        here.reconcile(there, direction=direction)
    assert (here["k"], there["k"]) == (b"a", b"!")


def test_a_server_reports_a_failure_and_goes_on(here: Store, there: Store) -> None:
    here["k"], there["k"] = "!", "a"
    server = there.serve("127.0.0.1:0", secret=SECRET)
    peer = f"tcp://{server.address}"
    with pytest.raises(rangekv.SyncError) as caught:
        here.reconcile(peer, secret=SECRET, direction="push")
    assert "no way" not in str(caught.value) and "too large" not in str(caught.value)
    assert "ZeroDivisionError: no way" in server.next_sync(60).error
    with pytest.raises(ZeroDivisionError):
        here.reconcile(peer, secret=SECRET, direction="pull")
    assert (here["k"], there["k"]) == (b"!", b"a")
    del here["k"]
    assert here.reconcile(peer, secret=SECRET).sent == 1


def test_a_follower_reports_a_failure_and_tries_again(here: Store, there: Store) -> None:
    here["k"], there["k"] = "a", "!"
    follower = here.follow(there, direction="pull")
    while (error := follower.status().last_error) is None:
        time.sleep(0.01)
    assert "ZeroDivisionError: no way" in error and here["k"] == b"a"
    del there["k"]
    follower.retry_now()
    follower.wait_first_sync(60)
    assert "k" not in here
