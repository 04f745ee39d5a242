"""Syncs and diffs with each kind of peer and in each mode, servers and followers."""

import asyncio
import os
import shlex
import threading
import time
from datetime import timedelta
from pathlib import Path

import pytest

import rangekv
from rangekv import Store
from support import COMMAND, HOUR, SECRET


@pytest.fixture(autouse=True)
def drift(store: Store, other: Store) -> None:
    store.update({"here": "1", "both": "old"})
    other.update({"there": "2", "both": "new"})


@pytest.mark.parametrize("kind", ["store", "path", "str", "tcp", "ws", "exec", "ssh"])
def test_each_kind_of_peer(
    store: Store, other: Store, kind: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    # This ssh runs the remote command, its last argument, right here.
    (tmp_path / "ssh").write_text('#!/bin/sh\nfor last; do :; done\nexec sh -c "$last"\n')
    (tmp_path / "ssh").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{Path(COMMAND).parent}", prepend=os.pathsep)
    rangekv.keygen(key := tmp_path / "sync.key")
    peer = {
        "store": other,
        "path": other.path,
        "str": str(other.path),
        "tcp": "tcp://" + other.serve("127.0.0.1:0", secret_file=key).address,
        "ws": "ws://" + other.serve("127.0.0.1:0", secret_file=key).address,
        "exec": "exec:" + shlex.join([COMMAND, "serve", str(other.path), "--stdio"]),
        "ssh": f"ssh://localhost{other.path}",
    }[kind]
    assert store.diff(peer, secret_file=key).total == 3
    report = store.reconcile(peer, secret=key.read_bytes())
    assert repr(report).startswith("Report(sent=1, received=2, held_back=0, replaced=1,")
    assert isinstance(report.elapsed, timedelta)
    assert store == other == {b"here": b"1", b"there": b"2", b"both": b"new"}
    assert store.fingerprint() == other.fingerprint()


@pytest.mark.parametrize(
    ("options", "here", "there"),
    [
        ({"direction": "pull"}, "both here there", "both there"),
        ({"direction": "push"}, "both here", "both here there"),
        ({"direction": "mirror"}, "both there", "both there"),
        ({"direction": "push", "evict": True}, "", "both here there"),
        ({"prefix": "t", "metered": True}, "both here there", "both there"),
        ({"start": "c", "stop": "i"}, "both here", "both here there"),
        ({"trees": ["x"]}, "both here", "both there"),
    ],
)
def test_each_mode(store: Store, other: Store, options: dict, here: str, there: str) -> None:
    other.open_tree("x")["key"] = "value"
    store.reconcile(other, **options)
    assert (b" ".join(store).decode(), b" ".join(other).decode()) == (here, there)


def test_bad_peers_and_options_are_named(store: Store, other: Store, tmp_path: Path) -> None:
    for peer, options, error, words in [
        ("ftp://localhost/a", {}, rangekv.InvalidError, "unknown kind of peer"),
        ("tcp://127.0.0.1:1", {}, rangekv.InvalidError, "secret_file"),
        (tmp_path / "typo.rkv", {}, rangekv.MissingError, "typo.rkv"),
        (Path("exec:true"), {}, rangekv.MissingError, "exec:true"),
        ("exec:echo oops >&2", {}, rangekv.SyncError, "oops"),
        (other, {"direction": "up"}, rangekv.InvalidError, "direction"),
        (other, {"tree": "x"}, TypeError, "'tree'"),
        (other, {"direction": "mirror", "max_delete": 0}, rangekv.SyncError, "refused to remove"),
    ]:
        with pytest.raises(error, match=words):
            store.reconcile(peer, **options)
    assert list(store) == [b"both", b"here"]


def test_a_misspelt_tree_gets_a_warning(store: Store, other: Store) -> None:
    other.open_tree("users")["ann"] = "1"
    trees = ["users", "usres", ""]

    def follow() -> None:
        with store.follow(other, trees=trees) as follower:
            follower.wait_first_sync()
            follower.wait_synced()

    for call in (
        lambda: store.diff(other, trees=trees),
        follow,
        lambda: store.reconcile(other, trees=iter(trees)),
    ):
        with pytest.warns(UserWarning, match="no tree b'usres'") as caught:
            call()
        assert [it.filename for it in caught] == [__file__]


@pytest.mark.parametrize("limit", ["max_delete", "max_delete_total"])
def test_a_limit_on_deletes(store: Store, other: Store, limit: str) -> None:
    store.reconcile(other)
    other.clear()
    for call in store.diff, store.reconcile:
        with pytest.raises(rangekv.SyncError, match="refused to remove 3 of the 3"):
            call(other, **{limit: 2})
    with store.follow(other, **{limit: 2}) as follower:
        while (status := follower.next_event()).state != "blocked":
            pass
        assert status.refused_deletes == len(store) == 3
    assert store.reconcile(other, **{limit: 3}).replaced == 3


def test_a_diff_of_values(store: Store, other: Store) -> None:
    store["both"] = "new"
    del other["there"]
    found = store.diff(other, values_only=True).differences
    assert [(it.key, it.kind) for it in found] == [(b"here", "only_here")]
    with pytest.raises(rangekv.InvalidError, match="only a diff"):
        store.reconcile(other, values_only=True)


def test_late_records_are_reported_and_settled(store: Store, other: Store) -> None:
    other["here"] = "deleted before it was synced"
    del other["here"]
    time.sleep(0.01)
    assert other.purge(timedelta()) == 1
    [held] = store.reconcile(other).held
    assert (held.tree, held.key, held.reason, held.side) == (b"", b"here", "late", "there")
    [stranded] = store.reconcile(other, direction="pull").stranded_records
    assert (stranded.key, stranded.side) == (b"here", "here")
    assert store.reconcile(other, late="keep").late_kept == 1
    assert "here" in other


def test_a_diff_lists_each_key(store: Store, other: Store) -> None:
    assert [(it.key, it.kind, it.winner) for it in store.diff(other).differences] == [
        (b"both", "different", "there"),
        (b"here", "only_here", "here"),
        (b"there", "only_there", "there"),
    ]
    other.update([(b"%05d" % n, b"") for n in range(11_000)])
    seen = []
    assert store.diff(other, on_difference=seen.append).total == len(set(seen)) == 11_003


def test_callbacks_run_on_the_callers_thread(store: Store, other: Store) -> None:
    progress, replaced = [], []
    report = store.reconcile(
        other,
        on_progress=lambda it: progress.append((threading.current_thread(), it.records)),
        on_replace=lambda records: replaced.extend((it.value, store[it.key]) for it in records),
    )
    assert {thread for thread, _ in progress} == {threading.current_thread()}
    assert progress[-1][1] >= report.received
    assert replaced == [(b"old", b"old")]


def test_a_callback_that_raises_stops_the_sync(store: Store, other: Store) -> None:
    with pytest.raises(ZeroDivisionError):
        store.reconcile(other, on_replace=lambda _: 1 / 0)
    assert store["both"] == b"old"
    other.update([(b"%05d" % n, b"") for n in range(2000)])
    with pytest.raises(ZeroDivisionError):
        store.diff(other, on_difference=lambda _: 1 / 0)


def test_an_event_cancels_and_a_time_out_ends(store: Store, silent_peer: str) -> None:
    cancel = threading.Event()
    threading.Timer(0.1, cancel.set).start()
    with pytest.raises(rangekv.SyncError, match="cancelled"):
        store.reconcile(silent_peer, secret=SECRET, timeout=HOUR, cancel=cancel)
    with pytest.raises(rangekv.SyncError, match="timed out"):
        store.reconcile(silent_peer, secret=SECRET, timeout=timedelta(milliseconds=100))


def test_a_server_with_an_access_file(store: Store, other: Store, tmp_path: Path) -> None:
    (tmp_path / "a.key").write_text(SECRET)
    access = tmp_path / "access.toml"
    access.write_text('[client.a]\nsecret-file = "a.key"\nread = [{ tree = "*" }]\n')
    with other.serve("127.0.0.1:0", access_file=access) as server:
        peer = f"tcp://{server.address}"
        store.reconcile(peer, secret=SECRET, direction="pull")
        served = server.next_sync()
        assert (served.client, served.report.sent, served.error) == ("a", 2, None)
        with pytest.raises(rangekv.SyncError):
            store.reconcile(peer, secret=SECRET)
        assert server.next_sync().error
        access.write_text(access.read_text() + 'write = [{ tree = "*" }]\n')
        server.set_access(access)
        assert store.reconcile(peer, secret=SECRET).sent == 1
    server.serve_forever()


def test_a_follower_keeps_two_stores_equal(store: Store, other: Store) -> None:
    peer = "tcp://" + other.serve("127.0.0.1:0", secret=SECRET).address
    with store.follow(peer, secret=SECRET) as follower, store.watch("back") as watcher:
        assert follower.next_event().state == "connecting"
        follower.wait_first_sync()
        assert store["there"] == b"2"
        store["new"] = "3"
        follower.wait_synced(timedelta(hours=1))
        assert other["new"] == b"3"
        store["newer"] = "4"
        asyncio.run(follower.synced())
        assert other["newer"] == b"4"
        other["back"] = "5"
        assert next(watcher).value == b"5"
        assert follower.status().first_sync_done
    with store.follow(peer, secret="wrong" * 8) as follower:
        with pytest.raises(rangekv.SyncError, match="unknown or revoked"):
            follower.wait_synced()
        while follower.next_event():
            pass
        assert follower.status().state == "stopped"


def test_a_wait_for_a_follower_times_out(store: Store, silent_peer: str) -> None:
    with pytest.raises(TimeoutError, match="connecting"):
        store.follow(silent_peer, secret=SECRET, timeout=HOUR).wait_synced(0.1)


def test_a_server_whose_syncs_are_not_read_keeps_few_of_their_records(
    store: Store, other: Store
) -> None:
    store.update({f"late/{n}": "" for n in range(6000)})
    other.purge(timedelta())
    server = other.serve("127.0.0.1:0", secret=SECRET)

    def listed(syncs: int) -> list[int]:
        for _ in range(syncs):
            store.reconcile(f"tcp://{server.address}", secret=SECRET)
        reports = [server.next_sync(HOUR).report for _ in range(syncs)]
        assert all(report.held_back >= 6000 for report in reports)
        return [len(report.held) for report in reports]

    assert 6000 <= sum(listed(8)) < 20_000
    assert listed(1)[0] >= 6000
