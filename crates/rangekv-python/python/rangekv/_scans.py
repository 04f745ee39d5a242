"""What `keys()`, `values()` and `items()` return: views of a range, like those of a dict."""

from collections.abc import ItemsView, Iterable, Iterator, KeysView, Set, ValuesView
from typing import Any, ClassVar, Generic, TypeVar, cast

from . import _core
from ._arguments import Data, Span

T = TypeVar("T")


def is_pair(given: object) -> bool:
    """Whether this has the shape of an item."""
    return isinstance(given, tuple) and len(given) == 2


class _Range(Generic[T]):
    _has_keys: ClassVar[bool] = True
    _has_values: ClassVar[bool] = True

    def __init__(self, view: _core.View, span: Span, reverse: bool) -> None:
        view._source.check()
        self._view, self._span, self._reverse = view, span, reverse

    def _scan(self, reverse: bool) -> Iterator[Any]:
        return self._view._source.scan(self._span, self._has_keys, self._has_values, reverse)

    def _covers(self, key: object) -> bool:
        raw, (start, stop) = _core.to_bytes(cast(Data, key), "key"), self._span
        return start <= raw and (stop is None or raw < stop)

    def __iter__(self) -> Iterator[T]:
        return self._scan(self._reverse)

    def __reversed__(self) -> Iterator[T]:
        return self._scan(not self._reverse)

    def __len__(self) -> int:
        return self._view._source.count(self._span)

    def __repr__(self) -> str:
        start, stop = self._span
        return f"<{type(self).__name__} of {self._view!r} from {start!r} to {stop!r}>"


class Members(Set[T]):
    """Set operations that take the other side's `str` as UTF-8, as `in` does."""

    def _member(self, given: Any) -> Any:
        raise NotImplementedError

    def _members(self, other: Iterable[Any]) -> set[Any]:
        return set(map(self._member, other))

    def __and__(self, other: Iterable[Any]) -> set[Any]:
        return {member for member in self._members(other) if member in self}

    def __or__(self, other: Iterable[Any]) -> set[Any]:
        return self._members(other).union(self)

    def __sub__(self, other: Iterable[Any]) -> set[T]:
        return set(self) - self._members(other)

    def __rsub__(self, other: Iterable[Any]) -> set[Any]:
        return {member for member in self._members(other) if member not in self}

    def __xor__(self, other: Iterable[Any]) -> set[Any]:
        return self._members(other).symmetric_difference(self)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__

    # The other comparisons are made of these two.
    def __le__(self, other: Set[Any]) -> bool:
        return self._members(other).issuperset(self) if isinstance(other, Set) else NotImplemented

    def __ge__(self, other: Set[Any]) -> bool:
        return all(map(self.__contains__, other)) if isinstance(other, Set) else NotImplemented


class Keys(_Range[bytes], Members[bytes], KeysView[bytes]):
    """The keys of a range. Iterating reads no values, and `len` needs no scan."""

    _has_values = False

    def _member(self, given: Any) -> bytes:
        return _core.to_bytes(given, "key")

    def __contains__(self, key: object) -> bool:
        return self._covers(key) and key in self._view


class Values(_Range[bytes], ValuesView[bytes]):
    """The values of a range, in the order of their keys."""

    _has_keys = False

    def __contains__(self, value: object) -> bool:
        return _core.to_bytes(cast(Data, value), "value") in iter(self)


class Items(_Range[tuple[bytes, bytes]], Members[tuple[bytes, bytes]], ItemsView[bytes, bytes]):
    """The keys and values of a range."""

    def _member(self, given: Any) -> Any:
        if not is_pair(given):
            return given
        return _core.to_bytes(given[0], "key"), _core.to_bytes(given[1], "value")

    def __contains__(self, item: Any) -> bool:
        if not is_pair(item):
            return False
        key, value = item
        return self._covers(key) and self._view.get(key) == _core.to_bytes(value, "value")
