"""Documents in stores, transactions and snapshots, and their indexes."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest

import rangekv
from rangekv import InvalidError, Store
from support import SECRET


def test_it_is_a_mapping_of_dicts(store: Store) -> None:
    orders = store.open_documents("orders")
    first = {"n": 2**70, "x": 0.1, "none": None, "list": [1, {"é": True}], "to": {"a": 1, "b": 2}}
    orders.update({"o1": first, "o2": {}})
    assert dict(orders) == {b"o1": first, b"o2": {}}
    orders.patch("o1", {"to": {"a": None, "c": 3}, "list": None})
    assert orders["o1"] == {"n": 2**70, "x": 0.1, "none": None, "to": {"b": 2, "c": 3}}
    orders.patch("o3", {"new": True})
    assert orders.untyped["o3"] == b'{"new":true}'
    assert orders.pop("o3") == {"new": True} and orders.setdefault("o3", {"a": 1}) == {"a": 1}
    del orders["o1"]
    assert list(orders) == [b"o2", b"o3"] and orders.get("o1") is None


def test_edits_to_different_fields_survive_a_plain_hub(store: Store, other: Store) -> None:
    ours = store.open_documents("orders")
    ours["o1"] = {"status": "open", "note": ""}
    peer = f"tcp://{other.serve('127.0.0.1:0', secret=SECRET).address}"
    store.reconcile(peer, secret=SECRET)
    theirs = other.open_documents("orders")
    theirs.patch("o1", {"note": "fragile"})
    ours["o1"] = {"status": "done", "note": ""}
    store.reconcile(peer, secret=SECRET)
    assert ours["o1"] == theirs["o1"] == {"status": "done", "note": "fragile"}


def test_transactions_and_snapshots(store: Store) -> None:
    with store.snapshot() as before, store.write() as txn:
        orders = txn.open_documents("orders")
        orders.update(a={"n": 1}, b={"n": 1})
        scan = iter(orders.values())
        next(scan)
        orders.patch("b", {"n": 2})
        txn["plain"] = "text"
        assert next(scan) == {"n": 2} and not before.open_documents("orders")
    with store.snapshot() as snapshot:
        with pytest.raises(ZeroDivisionError), store.write() as txn:
            txn.open_documents("orders").patch("a", {"n": 7})
            raise ZeroDivisionError
        store.open_documents("orders").patch("b", {"n": 3})
        assert dict(snapshot.open_documents("orders")) == {b"a": {"n": 1}, b"b": {"n": 2}}
    assert store.open_documents("orders")["a"] == {"n": 1} and dict(store) == {b"plain": b"text"}


def nested(depth: int) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for _ in range(depth):
        document = {"a": document}
    return document


@pytest.mark.parametrize(
    ("document", "kind", "text"),
    [
        ([1], TypeError, "must be a dict, not list"),
        (None, TypeError, "must be a dict, not NoneType"),
        ({"price": math.nan}, InvalidError, "'price' has nan"),
        ({"a": [{"price": [-math.inf]}]}, InvalidError, "'price' has -inf"),
        ({1: "a", "1": "b"}, TypeError, "name 1 must be a str"),
        ({"a": [{None: 1}]}, TypeError, "name None must be a str"),
        ({"raw": b""}, TypeError, "'raw' has a bytes"),
        ({"a": "\ud800"}, InvalidError, "surrogate"),
        (nested(70), InvalidError, "64"),
        (nested(2000), InvalidError, "nested too deeply"),
        ({"a": "x" * 2**22}, InvalidError, "cannot write the document"),
    ],
)
def test_what_is_no_document_is_refused(
    store: Store, document: Any, kind: type[Exception], text: str
) -> None:
    orders = store.open_documents("orders")
    for write in orders.__setitem__, orders.patch:
        with pytest.raises(kind, match=text):
            write("o1", document)
    assert not orders


def test_a_tree_of_other_records_is_refused(store: Store, other: Store, tmp_path: Path) -> None:
    store.open_tree("orders")["o1"] = "{}"
    with store.snapshot() as snapshot, store.write() as txn:
        for opener in store, snapshot, txn:
            with pytest.raises(InvalidError, match="cannot hold documents"):
                opener.open_documents("orders")
    other.open_documents("orders")["o2"] = {}
    with pytest.raises(rangekv.SyncError, match="documents"):
        store.reconcile(other)
    with rangekv.open(tmp_path / "old.rkv", format=2) as old:
        with pytest.raises(rangekv.Error, match="format 3"):
            old.open_documents("orders")
        assert old.format == 2


def test_a_dropped_tree_comes_back_as_documents(store: Store) -> None:
    orders = store.open_documents("orders")
    copy = pickle.loads(pickle.dumps(orders))
    with ThreadPoolExecutor(1) as pool:
        for write in (
            lambda: orders.update(o1={}),
            lambda: copy.__setitem__("o1", {}),
            lambda: pool.submit(orders.__setitem__, "o1", {}).result(),
        ):
            store.drop_tree("orders")
            write()
            assert [it.document for it in store.changes()] == [{}]


def test_threads_lose_no_patch(store: Store) -> None:
    orders = store.open_documents("orders")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: orders.patch("o1", {str(n): n}), range(40)))
    assert orders["o1"] == {str(n): n for n in range(40)}


def test_an_index_takes_plain_scalars(store: Store) -> None:
    orders = store.open_documents("orders")
    values = {"a": "acme", "b": 1, "c": True, "d": None, "e": ["ace", 2.5], "f": {}, "g": 1.0}
    orders.update({key: {"by": it, "to": {"city": key}} for key, it in values.items()})
    index = orders.open_index("by")
    found = [b"".join(index.get(it).keys()) for it in ("acme", 1, True, None, 2.5, "none")]
    assert found == [b"a", b"bg", b"c", b"d", b"e", b""]
    assert list(index.range(prefix="ac", reverse=True).keys()) == [b"a", b"e"]
    assert list(index.range(start=2, stop=3).keys()) == [b"e"]
    assert list(orders.open_index("/to/city").get("f")) == [(b"f", orders["f"])]
    with store.snapshot() as snapshot:
        del orders["a"]
        assert list(index.at(snapshot).get("acme").keys()) == [b"a"]
    assert not list(index.get("acme"))
    for wrong, kind in ([1], TypeError), (b"acme", TypeError), (math.nan, InvalidError):
        with pytest.raises(kind, match="^index_key "):
            index.get(wrong)
    store.close()
    with pytest.raises(rangekv.ClosedError):
        list(index.get(1))
