"""Restoring from a backup, and repairing from peers."""

from pathlib import Path

import pytest

import rangekv
from rangekv import RestoreChange, RestoreReport, Store


def test_a_restore_undoes_mistakes_on_every_replica(
    store: Store, other: Store, tmp_path: Path
) -> None:
    store.update({"changed": "good", "deleted": "good"})
    backup = tmp_path / "monday.rkv"
    store.backup(backup)
    store.update({"changed": "bad", "new": "bad"})
    del store["deleted"]
    store.reconcile(other)

    changes = []
    report = store.restore(str(backup), dry_run=True, start="d", on_change=changes.append)
    assert changes == [RestoreChange(b"", b"deleted", "add"), RestoreChange(b"", b"new", "delete")]
    assert report == RestoreReport(written=1, deleted=1, kept=0, overtaken=0, postdated=0)
    with pytest.raises(rangekv.SyncError, match="limit is 0"):
        store.restore(backup, max_delete_total=0)
    with pytest.warns(UserWarning, match="no tree"):
        store.restore(backup, trees=["misspelt"])
    assert store.restore(backup, missing_only=True).written == 1
    assert store["changed"] == b"bad"

    with rangekv.open(backup) as opened:
        assert store.restore(opened, rewrite=True).written == 2
    other.reconcile(store)
    assert dict(other) == {b"changed": b"good", b"deleted": b"good"}


@pytest.mark.parametrize("has_whole_peer", [True, False])
def test_a_repair_asks_each_peer(
    store: Store, other: Store, tmp_path: Path, has_whole_peer: bool
) -> None:
    store.update({f"{number:04}": f"value {number:04}" * 9 for number in range(1000)})
    other.reconcile(store, stop="0500")
    path = tmp_path / "damaged.rkv"
    store.backup(path)
    file = bytearray(path.read_bytes())
    page = file.index(b"value 0700") // 4096 * 4096
    file[page : page + 4096] = bytes(4096)
    path.write_bytes(file)

    with rangekv.open(path) as damaged:
        found = damaged.verify()
        repairs = damaged.repair(other, store.path if has_whole_peer else other)
        assert len(found) == 1
        assert (repairs.repaired, repairs.lost) == ((found, []) if has_whole_peer else ([], found))
        assert damaged.verify() == []
        assert ("0700" in damaged) == has_whole_peer
