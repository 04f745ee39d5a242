"""The reads and the writes of one tree, which stores, snapshots and transactions have in common."""

from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar, overload

from . import _arguments as check
from . import _core
from ._arguments import Data
from ._errors import ClosedError
from ._json import JsonView, JsonWriter
from ._reports import Summary
from ._scans import Items, Keys, Values

if TYPE_CHECKING:
    from _typeshed import SupportsKeysAndGetItem

T = TypeVar("T")

_ABSENT: Any = object()


class View(_core.View, Mapping[bytes, bytes]):
    """One tree as a mapping from bytes to bytes, in the order of its keys.

    A str is taken as UTF-8. A range is the keys that start with `prefix`, and lie from `start` up
    to but not including `stop`. Each of the three may be left out.
    """

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.keys())

    def __reversed__(self) -> Iterator[bytes]:
        return reversed(self.keys())

    def keys(
        self,
        *,
        prefix: Data | None = None,
        start: Data | None = None,
        stop: Data | None = None,
        reverse: bool = False,
    ) -> Keys:
        """The keys of a range."""
        return Keys(self, check.span(prefix, start, stop), check.flag(reverse, "reverse"))

    def values(
        self,
        *,
        prefix: Data | None = None,
        start: Data | None = None,
        stop: Data | None = None,
        reverse: bool = False,
    ) -> Values:
        """The values of a range."""
        return Values(self, check.span(prefix, start, stop), check.flag(reverse, "reverse"))

    def items(
        self,
        *,
        prefix: Data | None = None,
        start: Data | None = None,
        stop: Data | None = None,
        reverse: bool = False,
    ) -> Items:
        """The keys and values of a range."""
        return Items(self, check.span(prefix, start, stop), check.flag(reverse, "reverse"))

    def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        """The value of each key, or None, all as of one commit."""
        return self._get_many(list(check.each(keys, "keys")))

    def first(self) -> tuple[bytes, bytes] | None:
        """The lowest key and its value, if there is one."""
        return next(iter(self.items()), None)

    def last(self) -> tuple[bytes, bytes] | None:
        """The highest key and its value, if there is one."""
        return next(reversed(self.items()), None)

    def summary(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> Summary:
        """The counts and the fingerprint of a range of this tree. It needs no scan."""
        return Summary(*self._source.summary(check.span(prefix, start, stop)))

    def fingerprint(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> bytes:
        """A hash of the records in a range of this tree, with their versions and tombstones."""
        return self.summary(prefix=prefix, start=start, stop=stop).fingerprint

    def json(self) -> JsonView:
        """This tree with its values read as JSON."""
        return JsonView(self)

    @property
    def closed(self) -> bool:
        """Whether it can no longer be used."""
        try:
            self._source.check()
        except ClosedError:
            return True
        return False

    def __repr__(self) -> str:
        name, local = self._source.name
        tree = f", {'local ' * local}tree {name!r}" if name or local else ""
        path = str(self._source.file.path)
        return f"<rangekv.{type(self).__name__} {path!r}{tree}{', closed' * self.closed}>"


class Writer(_core.Writer, View, MutableMapping[bytes, bytes]):
    """One tree as a mutable mapping. Outside a transaction, each call is one atomic commit."""

    def _atomically(self) -> AbstractContextManager["Writer"]:
        return nullcontext(self)

    def update(
        self,
        items: "SupportsKeysAndGetItem[Any, Data] | Iterable[tuple[Data, Data]]" = (),
        /,
        **named: Data,
    ) -> None:
        """Sets the keys of a mapping or an iterable of pairs, which may be larger than memory."""
        if isinstance(items, list) and not named:
            return self._insert_many(items)
        given = check.pairs(items, named)
        with self._atomically() as writer:
            # One at a time, since a generator may read the transaction or reuse its buffer.
            for key, value in given:
                writer[key] = value

    def remove_many(self, keys: Iterable[Data]) -> None:
        """Deletes keys. Each leaves a tombstone even if it is absent, as a peer may have it."""
        self._remove_many(list(check.each(keys, "keys")))

    def remove_range(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> int:
        """Deletes the keys of a range, here and on peers, and returns how many there were."""
        return self._source.remove_range(check.span(prefix, start, stop))

    def clear(self) -> None:
        """Deletes all keys of this tree, here and on peers."""
        self.remove_range()

    def evict(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> int:
        """Forgets a range without deleting it, so peers keep it. Returns how many keys went."""
        return self._source.evict(check.span(prefix, start, stop))

    @overload
    def pop(self, key: Data, /) -> bytes: ...
    @overload
    def pop(self, key: Data, /, default: T) -> bytes | T: ...
    def pop(self, key: Data, /, default: object = _ABSENT) -> object:
        """Deletes a key and returns its value, or `default` if one is given and it is absent."""
        with self._atomically() as writer:
            value = writer.get(key)
            if value is not None:
                del writer[key]
                return value
        if default is _ABSENT:
            raise KeyError(key)
        return default

    def popitem(self, last: bool = True) -> tuple[bytes, bytes]:
        """Deletes the highest key, or else the lowest, and returns it with its value."""
        check.flag(last, "last")
        with self._atomically() as writer:
            item = writer.last() if last else writer.first()
            if item is None:
                raise KeyError("the tree is empty")
            del writer[item[0]]
            return item

    def setdefault(self, key: Data, default: Data = b"", /) -> bytes:
        """The value of a key, which is set to `default` if it is absent."""
        value = _core.to_bytes(default, "default")
        with self._atomically() as writer:
            if key not in writer:
                writer[key] = value
            return writer[key]

    def compare_and_swap(self, key: Data, old: Data | None, new: Data | None) -> bool:
        """Sets a key to `new` if its value is `old`, and says whether it did. None is no value.

        It is atomic among the threads and processes of this store, but not among replicas.
        """
        expected = check.optional(_core.to_bytes, old, "old")
        value = check.optional(_core.to_bytes, new, "new")
        with self._atomically() as writer:
            if writer.get(key) != expected:
                return False
            if value is None:
                writer.pop(key, None)
            else:
                writer[key] = value
            return True

    def json(self) -> JsonWriter:
        """This tree with its values read and written as JSON."""
        return JsonWriter(self)
