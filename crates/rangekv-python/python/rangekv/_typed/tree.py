"""A store's tree with codecs, which it carries into snapshots, transactions and indexes."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, overload

from .._arguments import Data
from .._trees import Snapshot, Transaction, Tree
from .._views import View, Writer
from ..codecs import Codec
from .coding import Coding, codec_or_bytes
from .index import Index, open_index, source_of
from .views import TypedView, TypedWriter

X = TypeVar("X")
K = TypeVar("K")
V = TypeVar("V")


class TypedTree(TypedWriter[K, V]):
    """A `Tree` with codecs, from `Store.open_tree`. Each write is one atomic commit."""

    _view: Tree

    @property
    def untyped(self) -> Tree:
        """The tree as bytes: for fingerprints, watchers, or a record that does not decode."""
        return self._view

    def at(self, snapshot: Snapshot) -> TypedView[K, V]:
        """This tree with its codecs, as of a snapshot of its store."""
        own = self._view._source
        source = source_of(snapshot, "snapshot", Snapshot, own.file)
        return TypedView(View(source.open_tree(own.name)), self._coding)

    def within(self, transaction: Transaction) -> TypedWriter[K, V]:
        """This tree with its codecs, within a transaction of its store."""
        own = self._view._source
        source = source_of(transaction, "transaction", Transaction, own.file)
        return TypedWriter(Writer(source.open_tree(own.name)), self._coding)

    @overload
    def open_index(
        self,
        name: Data,
        function_name: str,
        function: Callable[[K, V], Iterable[Data]],
        *,
        index_keys: None = None,
    ) -> Index[Data, K, V]: ...
    @overload
    def open_index(
        self,
        name: Data,
        function_name: str,
        function: Callable[[K, V], Iterable[X]],
        *,
        index_keys: Codec[X],
    ) -> Index[X, K, V]: ...
    def open_index(
        self,
        name: Data,
        function_name: str,
        function: Callable[[K, V], Iterable[Any]],
        *,
        index_keys: Codec[Any] | None = None,
    ) -> Index[Any, K, V]:
        """`Tree.open_index`, with a function of the decoded key and value."""
        source = self._view._source
        return open_index(source, self._coding, name, function_name, function, index_keys)

    def drop_index(self, name: Data) -> bool:
        """Removes an index, and says whether there was one."""
        return self._view.drop_index(name)

    def index_names(self) -> list[bytes]:
        """The names of this tree's indexes in order."""
        return self._view.index_names()


def with_codecs(tree: Tree, keys: object, values: object) -> Tree | TypedTree[Any, Any]:
    """The tree itself, if neither codec is given."""
    if keys is None and values is None:
        return tree
    return TypedTree(tree, Coding(codec_or_bytes(keys, "keys"), codec_or_bytes(values, "values")))
