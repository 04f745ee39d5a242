"""Trees with codecs, and the codecs that come with the package."""

import pickle
from datetime import date
from itertools import product
from typing import Any

import pytest

from rangekv import InvalidError, Store
from rangekv.codecs import BOOL, BYTES, JSON, TEXT, Codec, integer, terminated, tuple_of


class Dates:
    def encode(self, item: date) -> bytes:
        return item.isoformat().encode()

    def decode(self, data: bytes) -> date:
        return date.fromisoformat(data.decode())


@pytest.mark.parametrize(
    ("codec", "item", "in_rust"),
    [
        (integer(), -2, "7ffffffffffffffe"),
        (integer(16, signed=False), 258, "0102"),
        (terminated(TEXT), "a\0\1é", "6101000101c3a900"),
        (tuple_of(TEXT, integer(8, signed=False), BOOL), ("a", 0, True), "61000003"),
        (tuple_of(tuple_of(BYTES, BOOL), integer(8)), ((b"", False), -128), "000200"),
    ],
)
def test_keys_have_the_bytes_of_ordered_keys(codec: Codec[Any], item: Any, in_rust: str) -> None:
    data = bytes.fromhex(in_rust)
    assert (codec.encode(item), codec.decode(data)) == (data, item)
    for wrong in data[:-1], data + b"\0":
        with pytest.raises(ValueError):
            codec.decode(wrong)


def test_a_needless_escape_does_not_decode() -> None:
    with pytest.raises(ValueError, match="escape"):
        terminated(BYTES).decode(b"\x01a\x00")


def test_tuples_sort_field_by_field(store: Store) -> None:
    tree = store.open_tree("t", keys=tuple_of(TEXT, integer()), values=JSON)
    keys = sorted(product(["", "\0", "\1", "a", "a\0", "ab", "é"], [-(2**63), -1, 0, 2**63 - 1]))
    tree.update((key, None) for key in reversed(keys))
    assert list(tree) == keys == list(reversed(tree))[::-1]
    assert list(tree.keys(prefix=("a",))) == [key for key in keys if key[0] == "a"]
    wanted = [key for key in keys if ("a", 0) <= key < ("é",)]
    assert list(tree.keys(start=("a", 0), stop=("é",))) == wanted
    assert tree.remove_range(prefix=("a",)) == 4


def test_it_is_a_mutable_mapping(store: Store) -> None:
    tree = store.open_tree("t", keys=Dates(), values=integer())
    one, two, absent = (date(2020, 1, day) for day in (1, 2, 3))
    tree[two] = 2
    assert (tree.setdefault(one, 1), tree.setdefault(one, 9), tree.get(absent, 7)) == (1, 1, 7)
    assert tree == {one: 1, two: 2} == pickle.loads(pickle.dumps(tree))
    assert (tree.first(), tree.last()) == ((one, 1), (two, 2))
    assert tree.get_many([two, absent]) == [2, None]
    assert (one, 1) in tree.items() and 2 in tree.values() and one not in tree.keys(start=two)
    assert tree.keys() & {one, absent} == {one}
    for call in tree.__getitem__, tree.__delitem__, tree.pop:
        with pytest.raises(KeyError) as caught:
            call(absent)
        assert caught.value.args == (absent,)
    assert (tree.popitem(), tree.pop(one), len(tree)) == ((two, 2), 1, 0)


def test_codecs_go_into_transactions_and_snapshots(store: Store, other: Store) -> None:
    tree = store.open_local_tree("t", keys=TEXT, values=JSON)
    with store.snapshot() as before, store.write() as txn:
        tree.within(txn)["a"] = [1]
        assert tree.within(txn) == {"a": [1]} and tree == {}
        txn.commit()
        assert tree.at(before) == {} and store.open_local_tree("t")["a"] == b"[1]"
    with pytest.raises(InvalidError, match="same open store"):
        tree.at(other.snapshot())
    with pytest.raises(TypeError, match="^transaction "):
        tree.within(store)


def test_a_record_that_does_not_decode_is_named_and_kept(store: Store) -> None:
    tree = store.open_tree("t", keys=TEXT, values=JSON)
    tree.untyped.update({"a": "{", "b": "2", b"\xff": "3"})
    scan = iter(tree.items())
    for call in lambda: tree["a"], lambda: tree.pop("a"), scan.__next__:
        with pytest.raises(InvalidError, match="value of key 'a'"):
            call()
    assert next(scan) == ("b", 2)
    with pytest.raises(InvalidError, match=r"^key b'\\xff'"):
        tree.popitem()
    assert len(tree) == 3


def test_what_cannot_be_encoded_writes_nothing(store: Store) -> None:
    tree = store.open_tree("t", keys=tuple_of(integer(8), TEXT), values=TEXT)
    for key, kind in [((128, ""), InvalidError), ((1,), InvalidError), ((True, ""), TypeError)]:
        with pytest.raises(kind, match="^key "):
            tree.update([((1, "a"), "good"), (key, "bad")])
    with pytest.raises(TypeError, match="^value "):
        tree[1, "a"] = 1
    with pytest.raises(TypeError, match="^keys "):
        store.open_tree("t", keys=int)
    assert not tree
