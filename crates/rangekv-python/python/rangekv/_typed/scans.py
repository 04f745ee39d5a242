"""Views of a range of a tree with codecs. A scan can go on after a record that does not decode."""

from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from typing import Any, Generic, TypeVar

from .._scans import Items, Keys, Members, is_pair
from .coding import Coding

K = TypeVar("K")
V = TypeVar("V")
T = TypeVar("T")


class _Decoded(Generic[T]):
    def __init__(self, raw: Keys | Items, coding: Coding[Any, Any]) -> None:
        self._raw, self._coding = raw, coding

    def _decode(self, found: Any) -> T:
        raise NotImplementedError

    def _as_read(self, key: object) -> Any:
        return self._coding.decode_key(self._coding.encode_key(key))

    def __iter__(self) -> Iterator[T]:
        return map(self._decode, self._raw)

    def __reversed__(self) -> Iterator[T]:
        return map(self._decode, self._raw.__reversed__())

    def __len__(self) -> int:
        return len(self._raw)

    def __repr__(self) -> str:
        return f"<decoded {self._raw!r}>"


class TypedKeys(_Decoded[K], Members[K], KeysView[K]):
    """The keys of a range. Iterating reads no values, and `len` needs no scan."""

    def _decode(self, found: bytes) -> Any:
        return self._coding.decode_key(found)

    def _member(self, given: Any) -> Any:
        return self._as_read(given)

    def __contains__(self, key: object) -> bool:
        return self._coding.encode_key(key) in self._raw


class TypedValues(_Decoded[V], ValuesView[V]):
    """The values of a range, in the order of their keys."""

    def _decode(self, found: tuple[bytes, bytes]) -> Any:
        return self._coding.decode_item(found)[1]

    def __contains__(self, value: Any) -> bool:
        return value in iter(self)


class TypedItems(_Decoded[tuple[K, V]], Members[tuple[K, V]], ItemsView[K, V]):
    """The keys and values of a range."""

    def _decode(self, found: tuple[bytes, bytes]) -> Any:
        return self._coding.decode_item(found)

    def _member(self, given: Any) -> Any:
        return (self._as_read(given[0]), given[1]) if is_pair(given) else given

    def __contains__(self, item: Any) -> bool:
        if not is_pair(item) or not self._raw._covers(key := self._coding.encode_key(item[0])):
            return False
        stored = self._raw._view.get(key)
        return stored is not None and bool(self._coding.decode_value(item[0], stored) == item[1])
