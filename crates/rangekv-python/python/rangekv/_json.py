"""Trees whose values are JSON. Values come from peers, so nothing here can run code from one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ._scans import Keys
from ._typed.coding import Coding
from ._typed.views import TypedView, TypedWriter, Where
from .codecs import BYTES, JSON

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._views import View


class JsonView(TypedView[Any, Any]):
    """A tree whose values are read as JSON. One that is no JSON raises `InvalidError`.

    Its keys are bytes, and a str is taken as UTF-8.
    """

    def __init__(self, view: "View") -> None:
        super().__init__(view, Coding(BYTES, JSON))

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._view)

    def keys(self, **where: "Unpack[Where]") -> Keys:  # type: ignore[override]
        """The keys of a range, as in `View.keys`."""
        return self._view.keys(**where)


class JsonWriter(JsonView, TypedWriter[Any, Any]):
    """A tree whose values are read and written as JSON. A value that was read is a copy."""
