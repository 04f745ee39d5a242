"""Secondary indexes: the records of a tree, found by keys that a function gives them."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .. import _arguments as check
from .. import _core
from .._arguments import Data
from .._errors import InvalidError, add_note
from ..codecs import Codec
from .coding import Coding, Encoder, codec_or_bytes, encode, span

if TYPE_CHECKING:
    from .._trees import Snapshot

X = TypeVar("X")
K = TypeVar("K")
V = TypeVar("V")


class Records(Generic[K, V]):
    """The keys and values that an index finds, in the order of index keys and then of keys.

    Each scan of them sees one commit.
    """

    def __init__(self, index: "Index[Any, K, V]", index_keys: check.Span, reverse: bool) -> None:
        self._native, self._coding = index._native, index._coding
        self._span, self._reverse = index_keys, check.flag(reverse, "reverse")

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return map(self._coding.decode_item, self._native.scan(self._span, True, self._reverse))

    def __reversed__(self) -> Iterator[tuple[K, V]]:
        return map(self._coding.decode_item, self._native.scan(self._span, True, not self._reverse))

    def keys(self) -> Iterator[K]:
        """Scans the records' keys alone, and so decodes no value."""
        return map(self._coding.decode_key, self._native.scan(self._span, False, self._reverse))


class Index(Generic[X, K, V]):
    """The records of a tree, found by index keys of type `X`. It comes from `open_index`.

    Each scan sees the latest commit, whoever made it. While the function fails for any record of
    the tree, each scan raises that exception.
    """

    def __init__(
        self,
        native: _core.Index | _core.FieldIndex,
        file: _core.File,
        index_keys: Encoder[X],
        coding: Coding[K, V],
    ) -> None:
        self._native, self._file, self._index_keys, self._coding = native, file, index_keys, coding

    def get(self, index_key: X, *, reverse: bool = False) -> Records[K, V]:
        """The records that have `index_key`."""
        encoded = encode(self._index_keys.encode, index_key, "index_key")
        return Records(self, (encoded, encoded + b"\0"), reverse)

    def range(
        self, *, prefix: Any = None, start: Any = None, stop: Any = None, reverse: bool = False
    ) -> Records[K, V]:
        """The records by their index keys in a range. A record comes once for each that it has."""
        return Records(self, span(self._index_keys, prefix, start, stop), reverse)

    def at(self, snapshot: "Snapshot") -> "Index[X, K, V]":
        """The index as of `snapshot`, until that is closed."""
        from .._trees import Snapshot

        native = self._native.at(source_of(snapshot, "snapshot", Snapshot, self._file))
        return Index(native, self._file, self._index_keys, self._coding)


def source_of(given: object, name: str, kind: type[_core.View], file: _core.File) -> _core.Source:
    """That of the argument called `name`, which must be a snapshot or a transaction of `file`."""
    if not isinstance(given, kind):
        raise check.wrong_type(given, name, f"a {kind.__name__}")
    if given._source.file is not file:
        raise InvalidError(f"{name} must be of the same open store")
    return given._source


def open_index(
    source: _core.Source,
    coding: Coding[K, V],
    name: Data,
    function_name: str,
    function: Callable[[K, V], Iterable[Any]],
    index_keys: Codec[Any] | None,
) -> Index[Any, K, V]:
    """Checks the arguments, and gives the native module a function from bytes to bytes."""
    check.function(function, "function")
    codec = codec_or_bytes(index_keys, "index_keys")

    def of_bytes(key: bytes, value: bytes) -> list[bytes]:
        try:
            found = function(*coding.decode_item((key, value)))
            found = check.each(found, "the result of an index function")
            return [encode(codec.encode, it, "an index key") for it in found]
        except Exception as error:
            add_note(error, f"Index {name!r} cannot be read while this fails for key {key!r}.")
            raise

    names = _core.to_bytes(name, "name"), check.text(function_name, "function_name")
    return Index(_core.Index(source, *names, of_bytes), source.file, codec, coding)
