"""Replicas of a part of the data: several ranges, grants, purges and formats."""

import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytest

import rangekv
from rangekv import LostGrant, PurgeReport, SyncRange
from support import SECRET

NOW = timedelta(0)
OWN, TEAM = '{ prefix = "ada/" }', '{ prefix = "red/" }'


def grant(folder: Path, read: str, write: str) -> Path:
    (folder / "ada.key").write_text(SECRET)
    (folder / "ada.key").chmod(0o600)
    path = folder / "access.toml"
    path.write_text(f'[client.ada]\nsecret-file = "ada.key"\nread = [{read}]\nwrite = [{write}]\n')
    return path


def delete(tree: rangekv.Tree, *keys: str) -> None:
    tree.update(dict.fromkeys(keys, ""))
    tree.remove_many(keys)
    time.sleep(0.01)


def test_a_list_of_prefixes(store: rangekv.Store, other: rangekv.Store) -> None:
    store.update({"a/1": "", "c/1": ""})
    other.update({"b/1": "", "c/2": ""})
    assert store.diff(other, ranges=["a/", b"b/"]).total == 2
    report = store.reconcile(other, ranges=iter(["a/", "b/"]))
    assert (report.sent, report.received, report.unsent, report.lost_grants) == (1, 1, 0, [])
    assert list(store) == [b"a/1", b"b/1", b"c/1"]


def test_each_range_has_its_trees_and_direction(store: rangekv.Store, other: rangekv.Store) -> None:
    store["a/1"] = store.open_tree("settings")["mine"] = ""
    other["a/2"] = other.open_tree("settings")["theirs"] = ""
    ranges = [SyncRange("a/", trees=[""], direction="push"), SyncRange(trees=["settings"])]
    # The peer is opened for writing, though the sync's own direction would not need that.
    report = store.reconcile(other.path, ranges=ranges, direction="pull")
    assert (report.sent, report.received, report.unsent) == (1, 1, 1)
    assert list(store) == [b"a/1"]
    assert list(other.open_tree("settings")) == [b"theirs"]
    with pytest.warns(UserWarning, match="no tree b'typo'"):
        store.reconcile(other, ranges=[SyncRange(trees=["typo"])])


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"ranges": "a/"}, TypeError),
        ({"ranges": [None]}, TypeError),
        ({"ranges": [SyncRange(trees="one")]}, TypeError),
        ({"ranges": []}, rangekv.Error),
        ({"ranges": ["a/"], "prefix": "b/"}, rangekv.InvalidError),
        ({"ranges": ["a/", SyncRange("b/", direction="mirror")]}, rangekv.Error),
        ({"granted": 1}, TypeError),
    ],
)
def test_bad_ranges_move_nothing(
    store: rangekv.Store, other: rangekv.Store, options: dict[str, Any], error: type[Exception]
) -> None:
    other["a/1"] = ""
    with pytest.raises(error):
        store.reconcile(other, **options)
    assert not store


def test_a_follower_keeps_to_its_grants_as_they_change(
    store: rangekv.Store, other: rangekv.Store, tmp_path: Path
) -> None:
    other.update({"ada/1": "", "bob/1": "", "red/1": ""})
    server = other.serve("127.0.0.1:0", access_file=grant(tmp_path, OWN, OWN))
    with store.follow(f"tcp://{server.address}", secret=SECRET, granted=True) as follower:
        follower.wait_first_sync(60)
        assert list(store) == [b"ada/1"]
        with store.watch("red/") as watcher:
            server.set_access(grant(tmp_path, f"{OWN}, {TEAM}", OWN))
            assert watcher.next_event(60)
        store["red/2"] = ""
        while follower.status().unsent != 1:
            time.sleep(0.01)
        server.set_access(grant(tmp_path, OWN, OWN))
        while not getattr(event := follower.next_event(60), "lost_grants", None):
            assert event
        assert isinstance(event, rangekv.Report)
        assert event.lost_grants == [LostGrant(b"", b"red/", b"red0", read=True, write=False)]
    assert list(store) == [b"ada/1", b"red/1", b"red/2"]


def test_a_purge_reports_what_it_cannot_claim(store: rangekv.Store, other: rangekv.Store) -> None:
    other["a/1"] = ""
    store.reconcile(other, prefix="a/")
    delete(store, "a/2", "b/1", "c/1")
    store["c/2/0"] = store["c/2/2"] = ""
    store.evict(prefix="c/2")
    delete(store, "c/2/1")
    assert store.purge_and_report(NOW) == PurgeReport(3, [], dropped_weakly=2, kept=1)
    delete(store, "b/2")
    store.assume_whole(prefix="b/")
    assert store.purge_all_trees(NOW) == PurgeReport(1, [], dropped_weakly=0, kept=1)


def test_only_a_full_replicas_purge_can_drop(store: rangekv.Store, other: rangekv.Store) -> None:
    store["key"] = ""
    store.reconcile(other)
    del other["key"]
    time.sleep(0.01)
    other.purge(NOW)
    assert [(it.key, it.can_drop) for it in store.reconcile(other).held] == [(b"key", True)]


def test_an_old_format_warns_until_its_upgrade(other: rangekv.Store, tmp_path: Path) -> None:
    assert (other.format, other.upgrade()) == (3, False)
    with pytest.raises(rangekv.InvalidError):
        rangekv.open(tmp_path / "old.rkv", format=4)  # type: ignore[arg-type]
    with rangekv.open(tmp_path / "old.rkv", format=1) as old:
        other["a/1"] = ""
        delete(other, "a/2")
        old.reconcile(other, prefix="a/")
        other.purge(NOW)
        with pytest.warns(RuntimeWarning, match="upgrade") as caught:
            old.reconcile(other, prefix="a/")
        assert caught[0].filename == __file__
        with pytest.raises(rangekv.Error, match="upgrade"):
            old.assume_whole()
        assert (old.format, old.upgrade(), old.format) == (1, True, 3)
        old.reconcile(other, prefix="a/")
        assert old.diff(other, prefix="a/").total == 0
