"""Mappings, transactions, JSON, errors and the care of a store."""

import errno
import pickle
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest

import rangekv
from rangekv import Store


def test_stores_and_trees_are_mappings(store: Store) -> None:
    assert isinstance(store, MutableMapping)
    assert isinstance(store.open_tree("x"), MutableMapping)
    assert isinstance(store.snapshot(), Mapping)
    assert not isinstance(store.snapshot(), MutableMapping)
    store.update({"é": bytearray(b"1"), memoryview(b"b"): "2"}, c="3")
    assert dict(store) == {"é".encode(): b"1", b"b": b"2", b"c": b"3"}
    assert list(reversed(store)) == ["é".encode(), b"c", b"b"]
    assert store.keys() & {b"b", b"z"} == {b"b"}
    assert ("b", "2") in store.items() and ("b", "2") not in store.items(start="c")
    assert "3" in store.values()
    assert repr(store.open_local_tree("x")) == f"<rangekv.Tree '{store.path}', local tree b'x'>"
    store.clear()
    with pytest.raises(KeyError):
        store.popitem()


def test_a_long_scan_sees_one_commit(store: Store) -> None:
    items = [(b"%06d" % n, bytes(300_000 if n % 1000 == 0 else 9)) for n in range(5000)]
    store.update(items)
    seen = []
    for item in store.items():
        if not seen:
            store.clear()
        seen.append(item)
    assert seen == items


def test_a_block_commits_or_rolls_back(store: Store) -> None:
    with store.write() as txn:
        txn["a"] = txn.open_tree("x")["b"] = "1"
        assert "a" not in store
    with pytest.raises(ZeroDivisionError), store.write() as txn:
        txn["a"] = "2"
        raise ZeroDivisionError
    with store.write() as txn:
        txn["a"] = "3"
        txn.rollback()
    store.write()["a"] = "dropped"
    store["c"] = ""
    assert (store["a"], store.open_tree("x")["b"]) == (b"1", b"1")


def test_an_update_is_all_or_nothing(store: Store) -> None:
    def rows() -> Iterator[tuple[str, str]]:
        yield "a", "1"
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        store.update(rows())
    with pytest.raises(rangekv.InvalidError, match="1025 bytes"):
        store.update([("a", "1"), ("k" * 1025, "2")])
    assert not store


def test_trees_are_listed_and_dropped(store: Store) -> None:
    store.open_tree("x")["a"] = store.open_local_tree("y")["a"] = "1"
    assert (store.tree_names(), store.local_tree_names()) == ([b"", b"x"], [b"y"])
    assert store.snapshot().summary_all_trees().records == 1
    assert (store.drop_tree("x"), store.drop_tree("x")) == (True, False)
    assert store.drop_local_tree("y")
    assert (store.tree_names(), store.local_tree_names()) == ([b""], [])


def test_json_values(store: Store) -> None:
    notes = store.json()
    notes["a"] = {"text": "é", "tags": [1, None]}
    notes.update({"b": None}, c=3)
    assert store["a"] == '{"text":"é","tags":[1,null]}'.encode()
    assert list(notes.items(start="b", reverse=True)) == [(b"c", 3), (b"b", None)]
    assert (notes.get("b", 7), notes.get("z", 7), notes.setdefault("c", 4)) == (None, 7, 3)
    assert list(store.snapshot().json().values(prefix="c")) == [3]
    assert (notes.popitem(), notes.pop("b"), notes.pop("b", 7)) == ((b"c", 3), None, 7)
    with pytest.raises(rangekv.InvalidError, match="value"):
        notes["a"] = float("nan")
    for data in pickle.dumps([1]), b"[" * 200_000, b"":
        store["bad"] = data
        with pytest.raises(rangekv.InvalidError, match="key 'bad'"):
            notes.pop("bad")
        assert store["bad"] == data


def test_purge_takes_a_time_or_an_age(store: Store) -> None:
    store.remove_many(["a", "b"])
    store.open_tree("x").remove_many(["c"])
    assert store.purge(timedelta(days=1)) == store.purge(datetime(1960, 1, 2)) == 0
    with pytest.raises(rangekv.InvalidError, match="future"):
        store.purge(datetime.now(timezone(timedelta(hours=-9))) + timedelta(hours=1))
    assert store.purge(datetime.now()) == 2
    assert store.purge_all_trees(timedelta()) == rangekv.PurgeReport(1, [])


def test_backup_compact_and_verify(store: Store, tmp_path: Path) -> None:
    store.update((b"%05d" % n, b"needle%05d" % n * 90) for n in range(3000))
    store.backup(tmp_path / "copy.rkv")
    with pytest.raises(rangekv.FileError, match="exists"):
        store.backup(tmp_path / "copy.rkv")
    with rangekv.open(tmp_path / "copy.rkv") as copy:
        assert copy.fingerprint_all_trees() == store.fingerprint_all_trees()
    full_bytes = store.path.stat().st_size
    store.evict(start="00010")
    store.compact()
    assert store.path.stat().st_size < full_bytes / 2
    assert store.verify() == []

    copy.path.write_bytes(copy.path.read_bytes().replace(b"needle01500", b"NEEDLE01500"))
    with rangekv.open(copy.path) as damaged:
        [damage] = damaged.verify()
        assert damage.tree == b"" and damage.start <= b"01500" < damage.stop
        with pytest.raises(rangekv.CorruptError):
            list(damaged.values())


def test_an_empty_file_counts_as_missing(tmp_path: Path) -> None:
    path = tmp_path / "empty"
    path.touch()
    with pytest.raises(rangekv.FileError, match="an empty file"):
        rangekv.open(path, create=False)
    with rangekv.open(path) as store:
        store["a"] = "1"
        assert len(store) == 1


def test_each_failure_has_its_class(store: Store, tmp_path: Path) -> None:
    with pytest.raises(FileNotFoundError, match="no store"):
        rangekv.open(tmp_path / "missing.rkv", create=False)
    (tmp_path / "text").write_text("hello")
    with pytest.raises(rangekv.FileError, match="not a rangekv store"):
        rangekv.open(tmp_path / "text")
    with pytest.raises(rangekv.FileError) as raised:
        rangekv.open(tmp_path / "text" / "a.rkv")
    assert raised.value.errno == errno.ENOTDIR
    with pytest.raises(rangekv.InvalidError, match="scheme"):
        rangekv.open(store.path, scheme="ristretto")
    with rangekv.open(store.path, read_only=True) as reader, pytest.raises(rangekv.ReadOnlyError):
        reader["a"] = "1"
    with store.write(), rangekv.open(store.path, lock_timeout=timedelta()) as second:
        for call in store.write, second.clear, lambda: store.reconcile(second):
            with pytest.raises(rangekv.BusyError):
                call()
    assert issubclass(rangekv.MissingError, rangekv.Error)


WRONG_TYPES: list[tuple[str, Callable[[Store], object]]] = [
    ("key", lambda store: store[1]),
    ("key", lambda store: store.get(None)),
    ("key", lambda store: 1 in store),
    ("key", lambda store: store.pop(1)),
    ("value", lambda store: store.__setitem__("a", 1)),
    ("value", lambda store: store.update([("a", [1])])),
    ("value", lambda store: store.json().__setitem__("a", {1})),
    ("items", lambda store: store.update(1)),
    ("items", lambda store: store.update(["ab"])),
    ("items", lambda store: store.update({"ab"})),
    ("keys", lambda store: store.get_many("ab")),
    ("keys", lambda store: store.remove_many([1])),
    ("default", lambda store: store.setdefault("a", None)),
    ("old", lambda store: store.compare_and_swap("a", 1, None)),
    ("prefix", lambda store: store.items(prefix=1)),
    ("prefix", lambda store: store.watch(1)),
    ("start", lambda store: store.fingerprint(start=1)),
    ("stop", lambda store: store.evict(stop=1)),
    ("reverse", lambda store: store.keys(reverse="no")),
    ("name", lambda store: store.open_tree(1)),
    ("before", lambda store: store.purge(30)),
    ("dest", lambda store: store.backup(1)),
    ("path", lambda store: rangekv.open(1)),
    ("cache_bytes", lambda store: rangekv.open(store.path, cache_bytes="1G")),
    ("lock_timeout", lambda store: rangekv.open(store.path, lock_timeout="1")),
    ("peer", lambda store: store.reconcile(store.open_tree("x"))),
    ("trees", lambda store: store.reconcile(store, trees="users")),
    ("direction", lambda store: store.follow(store, direction=1)),
    ("retries", lambda store: store.diff(store, retries=1.5)),
    ("on_progress", lambda store: store.reconcile(store, on_progress=1)),
    ("cancel", lambda store: store.reconcile(store, cancel=True)),
    ("address", lambda store: store.serve(7400, secret="x" * 16)),
    ("timeout", lambda store: store.watch().next_event("1")),
]


@pytest.mark.parametrize(("name", "call"), WRONG_TYPES)
def test_a_wrong_type_names_its_argument(
    store: Store, name: str, call: Callable[[Store], object]
) -> None:
    with pytest.raises(TypeError, match=f"^(each of )?{name} "):
        call(store)
    assert not store


def test_set_operations_take_str_as_utf8(store: Store) -> None:
    store.json().update({"a": 1, "b": 2})
    cases = [
        (store.keys(), {"b", "c"}, [b"a", b"b", b"c"]),
        (store.items(), {("b", "2"), ("c", "3")}, [(b"a", b"1"), (b"b", b"2"), (b"c", b"3")]),
        (store.json().items(), {("b", 2), ("c", 3)}, [(b"a", 1), (b"b", 2), (b"c", 3)]),
    ]
    for view, given, (a, b, c) in cases:
        assert (view - given, given - view) == ({a}, {c})
        assert view & given == given & view == {b}
        assert view | given == given | view == {a, b, c}
        assert view ^ given == given ^ view == {a, c}
        assert [member in view for member in sorted(given)] == [True, False]
        assert view < given | {a} and not view <= given and not view >= given
    assert store.keys() == {"a", "b"} and store.keys() > {"a"} and store.keys() != {"a", "c"}
