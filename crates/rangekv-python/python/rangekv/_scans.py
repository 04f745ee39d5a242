"""What `keys()`, `values()` and `items()` return: views of a range, like those of a dict."""

from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from typing import Any, ClassVar, Generic, TypeVar, cast

from . import _core
from ._arguments import Data, Span

T = TypeVar("T")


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


class Keys(_Range[bytes], KeysView[bytes]):
    """The keys of a range. Iterating reads no values, and `len` needs no scan."""

    _has_values = False

    def __contains__(self, key: object) -> bool:
        return self._covers(key) and key in self._view


class Values(_Range[bytes], ValuesView[bytes]):
    """The values of a range, in the order of their keys."""

    _has_keys = False

    def __contains__(self, value: object) -> bool:
        return _core.to_bytes(cast(Data, value), "value") in iter(self)


class Items(_Range[tuple[bytes, bytes]], ItemsView[bytes, bytes]):
    """The keys and values of a range."""

    def __contains__(self, item: object) -> bool:
        if not isinstance(item, tuple) or len(item) != 2:
            return False
        key, value = item
        return self._covers(key) and self._view.get(key) == _core.to_bytes(value, "value")
