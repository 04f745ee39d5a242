"""Trees whose values are JSON. Values come from peers, so nothing here can run code from one.

They are typed trees. A key goes in as any `Data` and comes out as `bytes`, which one type variable
cannot say, so the methods that take or give keys are declared again.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypedDict

from ._arguments import Data
from ._scans import Keys
from ._typed.coding import Coding
from ._typed.scans import TypedItems, TypedValues
from ._typed.views import ABSENT, TypedView, TypedWriter
from .codecs import BYTES, JSON

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._views import View


class Where(TypedDict, total=False):
    """The arguments of a scan."""

    prefix: Data | None
    start: Data | None
    stop: Data | None
    reverse: bool


class JsonView(TypedView[Any, Any]):
    """A tree whose values are read as JSON. One that is no JSON raises `InvalidError`.

    Its keys are bytes, and a str is taken as UTF-8.
    """

    def __init__(self, view: "View") -> None:
        super().__init__(view, Coding(BYTES, JSON))

    def __getitem__(self, key: Data) -> Any:
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._view)

    def __reversed__(self) -> Iterator[bytes]:
        return reversed(self._view)

    def get(self, key: Data, default: Any = None) -> Any:
        """The value of a key, or `default` if it is absent."""
        return super().get(key, default)

    def keys(self, **where: "Unpack[Where]") -> Keys:  # type: ignore[override]
        """The keys of a range, as in `View.keys`."""
        return self._view.keys(**where)

    def values(self, **where: "Unpack[Where]") -> TypedValues[Any]:
        """The values of a range, as in `View.values`."""
        return super().values(**where)

    def items(self, **where: "Unpack[Where]") -> TypedItems[bytes, Any]:
        """The keys and values of a range, as in `View.items`."""
        return super().items(**where)


class JsonWriter(JsonView, TypedWriter[Any, Any]):
    """A tree whose values are read and written as JSON. A value that was read is a copy."""

    def update(self, items: Any = (), /, **named: Any) -> None:
        """Sets the keys of a mapping or an iterable of pairs, atomically."""
        super().update(items, **named)

    def pop(self, key: Data, /, default: Any = ABSENT) -> Any:
        """Deletes a key and returns its value, or `default` if one is given and it is absent."""
        return super().pop(key, default)

    def popitem(self, last: bool = True) -> tuple[bytes, Any]:
        """Deletes the highest key, or else the lowest, and returns it with its value."""
        return super().popitem(last)

    def setdefault(self, key: Data, default: Any = None, /) -> Any:
        """The value of a key, which is set to `default` if it is absent."""
        return super().setdefault(key, default)
