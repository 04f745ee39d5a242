"""Secondary indexes, with functions that work and functions that fail."""

from collections.abc import Callable
from typing import Any

import pytest

import rangekv
from rangekv import Store
from rangekv.codecs import JSON, TEXT, integer, tuple_of
from support import SECRET


def words(key: bytes, value: bytes) -> list[str]:
    return value.decode().split()


def test_scans(store: Store) -> None:
    store.update({"a": "red ripe", "b": "red", "c": ""})
    index = store.open_index("words", "v1", words)
    store["d"] = "green reddish"
    assert list(index.get("red")) == [(b"a", b"red ripe"), (b"b", b"red")]
    assert list(reversed(index.get("red"))) == list(index.get("red"))[::-1]
    assert list(index.range().keys()) == [b"d", b"a", b"b", b"d", b"a"]
    assert list(index.range(prefix="red", reverse=True).keys()) == [b"d", b"b", b"a"]
    assert list(index.range(start="h", stop="reddish").keys()) == [b"a", b"b"]
    assert store.index_names() == [b"words"]
    assert [store.drop_index("words"), store.drop_index("words")] == [True, False]
    assert store.index_names() == []


def test_an_index_at_a_snapshot_ends_with_it(store: Store, other: Store) -> None:
    index = store.open_index("words", "v1", words)
    store["a"] = "old"
    with store.snapshot() as snapshot:
        store["a"] = "new"
        then = index.at(snapshot)
        assert (list(then.get("old").keys()), list(index.get("old"))) == ([b"a"], [])
    with pytest.raises(rangekv.ClosedError):
        list(then.range())
    with pytest.raises(rangekv.InvalidError, match="same open store"):
        index.at(other.snapshot())


def test_codecs_apply_to_the_function_and_the_scans(store: Store) -> None:
    users = store.open_tree("users", keys=TEXT, values=JSON)
    users.update(ada={"age": 36}, tim={"age": 9})
    codec = tuple_of(integer(), TEXT)
    index = users.open_index("age", "v1", lambda key, it: [(it["age"], key)], index_keys=codec)
    assert list(index.range(start=(10,))) == [("ada", {"age": 36})]
    assert list(index.get((9, "tim")).keys()) == ["tim"]
    users.untyped["bad"] = "{"
    with pytest.raises(rangekv.InvalidError, match="key 'bad'"):
        list(index.range())


@pytest.mark.parametrize("durable", [True, False])
def test_a_failure_spoils_reads_until_its_record_is_mended(other: Store, durable: bool) -> None:
    with rangekv.open(other.path.with_name("c.rkv"), durable=durable) as store:
        index = store.open_index("words", "v1", words)
        other.update({"good": "word", "bad": b"\xff"})
        with store.serve("127.0.0.1:0", secret=SECRET) as server:
            assert other.reconcile(f"tcp://{server.address}", secret=SECRET).sent == 2
        store["more"] = "word"
        for call in lambda: list(index.get("word")), lambda: index.at(store.snapshot()):
            with pytest.raises(UnicodeDecodeError) as caught:
                call()
            assert "b'bad'" in caught.value.__notes__[0]
        store["bad"] = "word"
        assert list(index.get("word").keys()) == [b"bad", b"good", b"more"]


@pytest.mark.parametrize("result", [None, "word", b"word", [1], 1])
def test_a_wrong_result_is_refused(store: Store, result: Any) -> None:
    store["a"] = "word"
    with pytest.raises(TypeError, match="index"):
        store.open_index("words", "v1", lambda key, value: result)
    assert list(store.open_index("words", "v1", words).get("word").keys()) == [b"a"]


def test_ctrl_c_in_the_function_ends_a_build_and_loses_nothing(store: Store) -> None:
    store.update((str(number), "word") for number in range(100))
    calls = []

    def interrupted(key: bytes, value: bytes) -> list[str]:
        calls.append(key)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store.open_index("words", "v1", interrupted)
    assert len(calls) == 1
    assert len(list(store.open_index("words", "v1", words).get("word"))) == 100


USES: list[Callable[[Store], object]] = [
    lambda store: store.get("a"),
    lambda store: store.__setitem__("b", ""),
    lambda store: store.close(),
    lambda store: store.reconcile(store.path),
    lambda store: rangekv.open(store.path),
]


@pytest.mark.parametrize("use", USES)
def test_the_function_cannot_use_a_store(store: Store, use: Callable[[Store], object]) -> None:
    index = store.open_index("uses", "v1", lambda key, value: [repr(use(store))])
    store["a"] = "1"
    with pytest.raises(rangekv.BusyError, match="cannot use a store"):
        list(index.range())
    assert dict(store) == {b"a": b"1"}
