"""Trees whose values are JSON. Values come from peers, so nothing here can run code from one."""

import json
from collections.abc import ItemsView, Iterator, Mapping, MutableMapping, ValuesView
from itertools import starmap
from typing import TYPE_CHECKING, Any, TypedDict

from . import _arguments as check
from . import _core
from ._arguments import Data
from ._errors import InvalidError
from ._scans import Items, Keys, Members, is_pair

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._views import View, Writer

_ABSENT: Any = object()


class Where(TypedDict, total=False):
    """The arguments of a scan."""

    prefix: Data | None
    start: Data | None
    stop: Data | None
    reverse: bool


def _encode(value: object) -> bytes:
    try:
        text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        return text.encode()
    except (TypeError, ValueError, RecursionError) as error:
        kind = TypeError if isinstance(error, TypeError) else InvalidError
        raise kind(f"value cannot be written as JSON: {error}") from None


def _decode(key: Data, value: bytes) -> Any:
    try:
        return json.loads(value.decode())
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"the value of key {key!r} is not JSON: {error}") from None


class _Decoded:
    def __init__(self, items: Items) -> None:
        self._items = items

    def _yielded(self, key: bytes, value: bytes) -> Any:
        return key, _decode(key, value)

    def __iter__(self) -> Iterator[Any]:
        return starmap(self._yielded, self._items)

    def __reversed__(self) -> Iterator[Any]:
        return starmap(self._yielded, reversed(self._items))

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, wanted: object) -> bool:
        return wanted in iter(self)

    def __repr__(self) -> str:
        return f"<JSON of {self._items!r}>"


class _Items(_Decoded, Members[tuple[bytes, Any]], ItemsView[bytes, Any]):
    def _member(self, given: Any) -> Any:
        return (_core.to_bytes(given[0], "key"), given[1]) if is_pair(given) else given

    def __contains__(self, item: Any) -> bool:
        if not is_pair(item) or not self._items._covers(item[0]):
            return False
        stored = self._items._view.get(item[0])
        return stored is not None and bool(_decode(item[0], stored) == item[1])


class _Values(_Decoded, ValuesView[Any]):
    def _yielded(self, key: bytes, value: bytes) -> Any:
        return _decode(key, value)


class JsonView(Mapping[bytes, Any]):
    """A tree whose values are read as JSON. One that is no JSON raises `InvalidError`."""

    def __init__(self, view: "View") -> None:
        self._view = view

    def __getitem__(self, key: Data) -> Any:
        return _decode(key, self._view[key])

    def __contains__(self, key: object) -> bool:
        return key in self._view

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._view)

    def __reversed__(self) -> Iterator[bytes]:
        return reversed(self._view)

    def __len__(self) -> int:
        return len(self._view)

    def get(self, key: Data, default: Any = None) -> Any:
        """The value of a key, or `default` if it is absent."""
        value = self._view.get(key)
        return default if value is None else _decode(key, value)

    def keys(self, **where: "Unpack[Where]") -> Keys:
        """The keys of a range, as in `View.keys`."""
        return self._view.keys(**where)

    def values(self, **where: "Unpack[Where]") -> _Values:
        """The values of a range, as in `View.values`."""
        return _Values(self._view.items(**where))

    def items(self, **where: "Unpack[Where]") -> _Items:
        """The keys and values of a range, as in `View.items`."""
        return _Items(self._view.items(**where))

    def __repr__(self) -> str:
        return f"<JSON of {self._view!r}>"


class JsonWriter(JsonView, MutableMapping[bytes, Any]):
    """A tree whose values are read and written as JSON. A value that was read is a copy."""

    _view: "Writer"

    def __setitem__(self, key: Data, value: Any) -> None:
        self._view[key] = _encode(value)

    def __delitem__(self, key: Data) -> None:
        del self._view[key]

    def update(self, items: Any = (), /, **named: Any) -> None:
        """Sets the keys of a mapping or an iterable of pairs, atomically."""
        self._view.update((key, _encode(value)) for key, value in check.pairs(items, named))

    def clear(self) -> None:
        """Deletes all keys of this tree, here and on peers."""
        self._view.clear()

    def pop(self, key: Data, /, default: Any = _ABSENT) -> Any:
        """Deletes a key and returns its value, or `default` if one is given and it is absent."""
        with self._view._atomically() as writer:
            if key not in writer and default is not _ABSENT:
                return default
            value = _decode(key, writer[key])
            del writer[key]
            return value

    def popitem(self, last: bool = True) -> tuple[bytes, Any]:
        """Deletes the highest key, or else the lowest, and returns it with its value."""
        with self._view._atomically() as writer:
            for key in writer.keys(reverse=check.flag(last, "last")):
                return key, writer.json().pop(key)
        raise KeyError("the tree is empty")

    def setdefault(self, key: Data, default: Any = None, /) -> Any:
        """The value of a key, which is set to `default` if it is absent."""
        return _decode(key, self._view.setdefault(key, _encode(default)))
