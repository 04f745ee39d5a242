"""The three ways to reach a tree: as it is now, as of one commit, and within a transaction."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any, TypeVar, overload

from . import _arguments as check
from . import _core
from ._arguments import Data
from ._live import Watcher
from ._reports import PurgeReport, Summary
from ._sync import library_warnings
from ._typed.coding import PLAIN
from ._typed.documents import DOCUMENTS, Document, DocumentWriter
from ._typed.index import Index, open_index
from ._typed.views import TypedView
from ._views import View, Writer
from .codecs import Codec

X = TypeVar("X")


class Snapshot(View):
    """All trees as of one commit. As a mapping, it is the tree that it was taken from.

    Close it soon: the file cannot reuse the pages that it sees.
    """

    def open_tree(self, name: Data) -> View:
        """Another tree, as of the same commit."""
        return View(self._source.open_tree(check.tree_name(name, False)))

    def open_local_tree(self, name: Data) -> View:
        """A local tree, as of the same commit."""
        return View(self._source.open_tree(check.tree_name(name, True)))

    def open_documents(self, name: Data) -> TypedView[Any, Document]:
        """A tree of documents, as of the same commit."""
        return TypedView(View(self._source.open_documents(_core.to_bytes(name, "name"))), DOCUMENTS)

    def tree_names(self) -> list[bytes]:
        """The names of the trees in order, starting with the default tree's empty one."""
        return self._source.tree_names(False)

    def local_tree_names(self) -> list[bytes]:
        """The names of the local trees in order."""
        return self._source.tree_names(True)

    def summary_all_trees(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> Summary:
        """The counts of a range summed over all trees but local ones, and one fingerprint."""
        return Summary(*self._source.summary_all_trees(check.span(prefix, start, stop)))

    def close(self) -> None:
        """Lets go of the commit. Its trees and scans are closed too."""
        self._source.close()

    __enter__ = _core.View._enter
    __exit__ = _core.View._close_on_exit


class Transaction(Writer):
    """Writes to any trees that take effect together. As a mapping, it is the tree that it began at.

    It reads its own writes, and other writers wait until it ends. A `with` block commits it, or
    rolls it back on an exception. One that is dropped rolls back.
    """

    _ended = False

    def open_tree(self, name: Data) -> Writer:
        """Another tree, within this transaction."""
        return Writer(self._source.open_tree(check.tree_name(name, False)))

    def open_local_tree(self, name: Data) -> Writer:
        """A local tree, within this transaction."""
        return Writer(self._source.open_tree(check.tree_name(name, True)))

    def open_documents(self, name: Data) -> DocumentWriter:
        """A tree of documents, within this transaction."""
        source = self._source.open_documents(_core.to_bytes(name, "name"))
        return DocumentWriter(Writer(source), DOCUMENTS)

    def drop_tree(self, name: Data) -> bool:
        """`Store.drop_tree`, within this transaction."""
        return self._source.drop_tree(check.tree_name(name, False))

    def drop_local_tree(self, name: Data) -> bool:
        """`Store.drop_local_tree`, within this transaction."""
        return self._source.drop_tree(check.tree_name(name, True))

    def commit(self) -> None:
        """Makes the writes visible, and durable unless the store defers that."""
        self._ended = True
        self._source.commit()

    def rollback(self) -> None:
        """Discards the writes. After a commit it raises, since it cannot undo that."""
        self._source.check()
        self._ended = True
        self._source.close()

    # Native, so that Ctrl-C cannot come between the block and its end.
    __enter__ = _core.View._enter
    __exit__ = _core.Writer._commit_on_exit


class Tree(Writer):
    """A tree of a store. Each call sees the latest commit of any process, and each scan one commit.

    Many reads are faster through one `snapshot`, and many writes through one `write`.
    """

    @property
    def name(self) -> bytes:
        """The tree's name, which is empty for the default tree."""
        return self._source.name[0]

    def snapshot(self) -> Snapshot:
        """The store as of its latest commit, opened at this tree."""
        return Snapshot(self._source.snapshot())

    def write(self) -> Transaction:
        """Begins a transaction at this tree, once it is this thread's turn to write."""
        return Transaction(self._source.begin())

    def _atomically(self) -> Transaction:
        return self.write()

    def watch(self, prefix: Data = b"") -> Watcher:
        """Watches the keys that start with `prefix`, for commits by any thread, process or sync."""
        return Watcher(self._source.watch(_core.to_bytes(prefix, "prefix")))

    @overload
    def open_index(
        self,
        name: Data,
        function_name: str,
        function: Callable[[bytes, bytes], Iterable[Data]],
        *,
        index_keys: None = None,
    ) -> Index[Data, bytes, bytes]: ...
    @overload
    def open_index(
        self,
        name: Data,
        function_name: str,
        function: Callable[[bytes, bytes], Iterable[X]],
        *,
        index_keys: Codec[X],
    ) -> Index[X, bytes, bytes]: ...
    def open_index(
        self,
        name: Data,
        function_name: str,
        function: Callable[[bytes, bytes], Iterable[Any]],
        *,
        index_keys: Codec[Any] | None = None,
    ) -> Index[Any, bytes, bytes]:
        """Opens an index, and builds it if it is new. Commits update it for as long as you keep it.

        Args:
            function_name: The store remembers it. Change it whenever the function or a codec
                changes, and the index is built anew.
            function: Gives the index keys of a key and its value: none, one or many. It must
                depend on nothing else, may run on any thread, and cannot use a store.
            index_keys: The codec of the index keys, which are otherwise bytes.
        """
        return open_index(self._source, PLAIN, name, function_name, function, index_keys)

    def drop_index(self, name: Data) -> bool:
        """Removes an index, and says whether there was one. A scan of it builds it again."""
        return self._source.drop_index(_core.to_bytes(name, "name"))

    def index_names(self) -> list[bytes]:
        """The names of this tree's indexes in order."""
        return self._source.index_names()

    def purge(self, before: datetime | timedelta) -> int:
        """Drops this tree's tombstones from before a time or an age, and returns how many.

        Choose a time by which every replica had synced. A naive datetime is in local time. If one
        of the store's `clients` has not synced since then, a `RuntimeWarning` names it.
        """
        with library_warnings(self._source.file):
            return self._source.purge(check.version(before, "before"))[0]

    def purge_and_report(self, before: datetime | timedelta) -> PurgeReport:
        """`purge`, with counts of what it could not claim and of what it had to keep."""
        with library_warnings(self._source.file):
            return PurgeReport(*self._source.purge(check.version(before, "before")))

    def assume_whole(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> None:
        """Declares that this tree has every record of a range that any replica has.

        The next purge then sets a horizon there, though this store's syncs leave the range out. If
        the claim is wrong, `late="drop"` removes the records that this tree has missed from peers.
        """
        self._source.assume_whole(check.span(prefix, start, stop))

    def __reduce__(self) -> tuple[Any, ...]:
        self._source.check()
        file, name, documents = self._source.file, self._source.name, self._source.documents
        return _reopen, (type(self), file.path, file.given_options, name, documents)


def _reopen(
    kind: type[Tree],
    path: Any,
    options: dict[str, Any],
    name: tuple[bytes, bool],
    documents: bool = False,
) -> Tree:
    # The file opens at the first use. An error in unpickling would hang a multiprocessing pool.
    return kind(_core.Source(_core.File(path, options), name, documents))
