"""Trees of JSON documents, which merge by field."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

from .. import _arguments as check
from .. import _core
from .._arguments import Data
from ..codecs import BYTES, JSON
from .coding import Coding, encode
from .index import Index
from .views import TypedWriter

if TYPE_CHECKING:
    from .._trees import Tree

Document: TypeAlias = dict[str, Any]
Scalar: TypeAlias = str | int | float | bool | None


def _check_json(item: object, member: str) -> None:
    """Refuses what `json` would change in silence, or refuse without saying where it is."""
    if isinstance(item, dict):
        for name, value in item.items():
            if not isinstance(name, str):
                raise check.wrong_type(name, f"the member name {name!r}", "a str")
            _check_json(value, name)
    elif isinstance(item, list | tuple):
        for value in item:
            _check_json(value, member)
    elif not isinstance(item, Scalar):
        raise TypeError(f"member {member!r} has a {type(item).__name__}, which JSON cannot hold")
    elif isinstance(item, float) and not math.isfinite(item):
        raise ValueError(f"member {member!r} has {item}, but JSON has no NaN or infinity")


class _DocumentCodec:
    def encode(self, item: Document, /) -> bytes:
        if not isinstance(item, dict):
            raise check.wrong_type(item, "a document", "a dict")
        try:
            _check_json(item, "")
            return JSON.encode(item)
        except RecursionError:
            raise ValueError("it is nested too deeply, or contains itself") from None

    def decode(self, data: bytes, /) -> Document:
        document: Document = JSON.decode(data)
        return document


class _FieldValues:
    def encode(self, item: Scalar, /) -> bytes:
        if not isinstance(item, Scalar):
            raise check.wrong_type(item, "it", "a str, a number, a bool or None")
        return _core.FieldIndex.key_of_json(JSON.encode(item).decode())


DOCUMENTS: Coding[Any, Document] = Coding(BYTES, _DocumentCodec())


def decoded(key: bytes, value: bytes | None, is_document: bool) -> Document | None:
    """The document that a record has, if any."""
    return DOCUMENTS.decode_value(key, value) if is_document and value is not None else None


class DocumentWriter(TypedWriter[Any, Document]):
    """A tree of documents as a mutable mapping of dicts. Keys are bytes, and a str is UTF-8.

    A dict that was read is a copy. Assigning one writes only the fields that differ from this
    store's, and removes those that it lacks.
    """

    def patch(self, key: Data, patch: Document) -> None:
        """Applies a JSON merge patch: it writes the fields that `patch` names, at any depth.

        None removes a field. If the key has no document, the patch makes one.
        """
        encoded = encode(self._coding.values.encode, patch, "patch")
        self._view._source.patch(self._coding.encode_key(key), encoded)


class Documents(DocumentWriter):
    """A tree of documents, from `Store.open_documents`. Each write is one atomic commit.

    Edits to different fields both survive a sync. For one field the later edit wins, and a list is
    one value.
    """

    _view: "Tree"

    @property
    def untyped(self) -> "Tree":
        """The tree with its documents as JSON text: for watchers, purges or `drop_index`."""
        return self._view

    def open_index(self, field: str) -> Index[Scalar, bytes, Document]:
        """Opens the index of a field, or of a JSON Pointer such as "/address/city".

        A document with a list there is found by each of its items. One that lacks the field, or has
        a dict there, is not in the index. Commits update it for as long as you keep it.
        """
        source = self._view._source
        native = _core.FieldIndex(source, check.text(field, "field"))
        return Index(native, source.file, _FieldValues(), self._coding)
