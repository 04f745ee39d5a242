"""The reads and the writes of a tree with codecs, in a store, a snapshot or a transaction."""

from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, overload

from .. import _arguments as check
from .._scans import Items, Keys
from .coding import Coding, span
from .scans import TypedItems, TypedKeys, TypedValues

if TYPE_CHECKING:
    from _typeshed import SupportsKeysAndGetItem
    from typing_extensions import Unpack

    from .._views import View, Writer

K = TypeVar("K")
V = TypeVar("V")
T = TypeVar("T")

ABSENT: Any = object()


class Where(TypedDict, total=False):
    """The arguments of a scan. Each bound is a key, or the first part of one."""

    prefix: Any
    start: Any
    stop: Any
    reverse: bool


class TypedView(Mapping[K, V]):
    """One tree as a mapping through codecs, in the order of its keys' bytes.

    A record that does not decode raises `InvalidError` with its key.
    """

    def __init__(self, view: "View", coding: Coding[K, V]) -> None:
        self._view, self._coding = view, coding

    @property
    def untyped(self) -> "View":
        """The tree as bytes: for fingerprints, watchers, or a record that does not decode."""
        return self._view

    def __getitem__(self, key: K) -> V:
        value = self._view.get(self._coding.encode_key(key))
        if value is None:
            raise KeyError(key)
        return self._coding.decode_value(key, value)

    def __contains__(self, key: Any) -> bool:
        return self._coding.encode_key(key) in self._view

    def __iter__(self) -> Iterator[K]:
        return iter(self.keys())

    def __reversed__(self) -> Iterator[K]:
        return iter(self.keys(reverse=True))

    def __len__(self) -> int:
        return len(self._view)

    @overload
    def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    def get(self, key: K, default: V | T) -> V | T: ...
    def get(self, key: K, default: object = None) -> object:
        """The value of a key, or `default` if it is absent."""
        value = self._view.get(self._coding.encode_key(key))
        return default if value is None else self._coding.decode_value(key, value)

    def get_many(self, keys: Iterable[K]) -> list[V | None]:
        """The value of each key, or None, all as of one commit."""
        wanted = list(check.each(keys, "keys"))
        values = self._view.get_many(map(self._coding.encode_key, wanted))
        return [
            None if value is None else self._coding.decode_value(key, value)
            for key, value in zip(wanted, values, strict=True)
        ]

    def _range(
        self, *, prefix: Any = None, start: Any = None, stop: Any = None, reverse: bool = False
    ) -> tuple["View", check.Span, bool]:
        keys = span(self._coding.keys, prefix, start, stop)
        return self._view, keys, check.flag(reverse, "reverse")

    def keys(self, **where: "Unpack[Where]") -> TypedKeys[K]:
        """The keys of a range, as in `View.keys`."""
        return TypedKeys(Keys(*self._range(**where)), self._coding)

    def values(self, **where: "Unpack[Where]") -> TypedValues[V]:
        """The values of a range, as in `View.values`."""
        return TypedValues(Items(*self._range(**where)), self._coding)

    def items(self, **where: "Unpack[Where]") -> TypedItems[K, V]:
        """The keys and values of a range, as in `View.items`."""
        return TypedItems(Items(*self._range(**where)), self._coding)

    def first(self) -> tuple[K, V] | None:
        """The lowest key and its value, if there is one."""
        return next(iter(self.items()), None)

    def last(self) -> tuple[K, V] | None:
        """The highest key and its value, if there is one."""
        return next(reversed(self.items()), None)

    def __repr__(self) -> str:
        return f"<rangekv.{type(self).__name__} of {self._view!r}>"


class TypedWriter(TypedView[K, V], MutableMapping[K, V]):
    """One tree as a mutable mapping through codecs. A value that was read is a copy."""

    _view: "Writer"

    @property
    def untyped(self) -> "Writer":
        """The tree as bytes: for fingerprints, watchers, or a record that does not decode."""
        return self._view

    def __setitem__(self, key: K, value: V) -> None:
        self._view[self._coding.encode_key(key)] = self._coding.encode_value(value)

    def __delitem__(self, key: K) -> None:
        encoded = self._coding.encode_key(key)
        try:
            del self._view[encoded]
        except KeyError:
            raise KeyError(key) from None

    def update(
        self, items: "SupportsKeysAndGetItem[K, V] | Iterable[tuple[K, V]]" = (), /, **named: V
    ) -> None:
        """Sets the keys of a mapping or an iterable of pairs, atomically."""
        coding, given = self._coding, check.pairs(items, named)
        self._view.update((coding.encode_key(key), coding.encode_value(it)) for key, it in given)

    def remove_many(self, keys: Iterable[K]) -> None:
        """Deletes keys. Each leaves a tombstone even if it is absent, as a peer may have it."""
        self._view.remove_many(map(self._coding.encode_key, check.each(keys, "keys")))

    def remove_range(self, *, prefix: Any = None, start: Any = None, stop: Any = None) -> int:
        """Deletes the keys of a range, here and on peers, and returns how many there were."""
        return self._view._source.remove_range(span(self._coding.keys, prefix, start, stop))

    def clear(self) -> None:
        """Deletes all keys of this tree, here and on peers."""
        self._view.clear()

    @overload
    def pop(self, key: K, /) -> V: ...
    @overload
    def pop(self, key: K, /, default: V | T) -> V | T: ...
    def pop(self, key: K, /, default: object = ABSENT) -> object:
        """Deletes a key and returns its value, or `default` if one is given and it is absent."""
        encoded = self._coding.encode_key(key)
        with self._view._atomically() as writer:
            if (stored := writer.get(encoded)) is not None:
                value = self._coding.decode_value(key, stored)
                del writer[encoded]
                return value
        if default is ABSENT:
            raise KeyError(key)
        return default

    def popitem(self, last: bool = True) -> tuple[K, V]:
        """Deletes the highest key, or else the lowest, and returns it with its value."""
        with self._view._atomically() as writer:
            for stored in writer.items(reverse=check.flag(last, "last")):
                item = self._coding.decode_item(stored)
                del writer[stored[0]]
                return item
        raise KeyError("the tree is empty")

    def setdefault(self, key: K, default: Any = None, /) -> V:
        """The value of a key, which is set to `default` if it is absent."""
        encoded = self._coding.encode_key(key), self._coding.encode_value(default)
        return self._coding.decode_value(key, self._view.setdefault(*encoded))
