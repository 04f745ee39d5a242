"""What a client does about a refusal, in plain and in atomic syncs."""

import time

import pytest

import rangekv
from rangekv import IncomingWrite, Replaced, Store
from support import SECRET


@pytest.fixture
def seen() -> list[bytes]:
    return []


@pytest.fixture
def hub(other: Store, seen: list[bytes]) -> str:
    def check(write: IncomingWrite) -> str | None:
        seen.append(write.key)
        return "it is bad" if write.value == b"bad" else None

    return f"tcp://{other.serve('127.0.0.1:0', secret=SECRET, check=check).address}"


def test_hold_retry_and_revert(store: Store, other: Store, hub: str, seen: list[bytes]) -> None:
    other["k"] = "good"
    store.update(k="bad", new="bad")
    for rejected, checks in ("hold", 1), ("hold", 1), ("retry", 2):
        report = store.reconcile(hub, secret=SECRET, rejected=rejected)
        assert (report.held_back, report.reverted, seen.count(b"k")) == (2, 0, checks)
    saved: list[Replaced] = []
    report = store.reconcile(hub, secret=SECRET, rejected="revert", on_replace=saved.extend)
    assert (report.held_back, report.reverted) == (0, 2)
    assert [(it.value, it.is_reverted, it.is_delete) for it in saved] == [(b"bad", True, False)] * 2
    reverted = sorted((it.key, it.reason, it.message) for it in report.reverted_records)
    assert reverted == [(b"k", "rejected", "it is bad"), (b"new", "rejected", "it is bad")]
    assert dict(store) == dict(other) == {b"k": b"good"}


def test_one_refusal_keeps_an_atomic_sync_out(store: Store, other: Store, hub: str) -> None:
    with store.write() as txn:
        txn["k"], txn.open_tree("t")["k"] = "bad", "good"
    report = store.reconcile(hub, secret=SECRET, atomic=True)
    assert (report.sent, report.held[0].message) == (0, "it is bad")
    assert list(other.changes()) == []
    store["k"] = "mended"
    assert store.reconcile(hub, secret=SECRET, atomic=True).sent == 2


def test_an_atomic_follower_reports_a_refusal(store: Store, other: Store, hub: str) -> None:
    with store.follow(hub, secret=SECRET, atomic=True) as follower:
        follower.wait_first_sync(60)
        store.update(a="good", b="bad")
        while not isinstance(event := follower.next_event(60), rangekv.Report):
            assert event
        assert [(it.key, it.message) for it in event.held] == [(b"b", "it is bad")]
        with pytest.raises(rangekv.SyncError, match="it is bad"):
            follower.wait_synced(60)
    assert not other


def test_a_follower_reverts(store: Store, other: Store, hub: str) -> None:
    other["k"] = "good"
    with store.follow(hub, secret=SECRET, rejected="revert") as follower:
        follower.wait_first_sync(60)
        store["k"] = "bad"
        while store["k"] == b"bad":
            time.sleep(0.01)
    assert store["k"] == other["k"] == b"good"


def test_a_follower_reports_what_it_reverts(store: Store, hub: str) -> None:
    store["k"] = "bad"
    with store.follow(hub, secret=SECRET, rejected="revert") as follower:
        follower.wait_first_sync(60)
        events = list(iter(lambda: follower.next_event(1), None))
    reports = [it for it in events if isinstance(it, rangekv.Report)]
    assert sum(it.reverted for it in reports) == 1
    assert [it.message for report in reports for it in report.reverted_records] == ["it is bad"]


def test_wrong_options(store: Store, other: Store) -> None:
    with pytest.raises(rangekv.InvalidError, match="^rejected "):
        store.reconcile(other, rejected="drop")
    with pytest.raises(TypeError, match="^atomic "):
        store.follow(other, atomic=1)
