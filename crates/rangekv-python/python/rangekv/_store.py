"""Opening a store, and the calls that concern all of its trees."""

import threading
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

from . import _arguments, _core, _sync
from . import _arguments as check
from ._archive import Archive
from ._arguments import AnyPath, Data, Duration, MergeFunction, Moment
from ._clients import ClientStatus, client_status
from ._errors import InvalidError
from ._live import Background, Follower, Server
from ._reports import (
    Damage,
    Difference,
    DiffReport,
    Progress,
    PurgeReport,
    Repairs,
    Replaced,
    Report,
    RestoreChange,
    RestoreReport,
    sync_report,
)
from ._sync import SyncOptions, library_warnings
from ._trees import Tree
from ._typed.documents import DOCUMENTS, Documents
from ._typed.tree import TypedTree, with_codecs
from ._writes.changes import Changes, list_changes
from ._writes.checks import AuditEntry, IncomingWrite, auditing, checking
from .codecs import Codec

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

B = TypeVar("B", bound=Background)
K = TypeVar("K")
V = TypeVar("V")


def open(
    path: AnyPath,
    *,
    create: bool = True,
    read_only: bool = False,
    durable: bool = True,
    cache_bytes: int | None = None,
    lock_timeout: Duration | None = None,
    max_clock_skew: Duration | None = None,
    scheme: Literal["xor", "ristretto"] | None = None,
    label_secret: Data | None = None,
    format: Literal[1, 2, 3] | None = None,
    encryption_key: Data | None = None,
    encryption_key_file: AnyPath | None = None,
    merge: Mapping[Any, tuple[str, MergeFunction]] | None = None,
) -> "Store":
    """Opens the store at `path`.

    It gives a `RuntimeWarning` if unsynced commits were dropped, or if it opens for writing on a
    file system where commits can be lost, such as NFS.

    Args:
        create: Make the store if it is missing, or if its file is empty.
        read_only: Refuse writes, and so never make a store.
        durable: If false, commits reach the disk by the next `flush` or `close`. A power cut may
            lose those since then, and never the store.
        cache_bytes: The memory for pages; 256 MiB by default.
        lock_timeout: How long a write waits for its turn; 60 seconds by default.
        max_clock_skew: How far ahead a peer's record may be dated; an hour by default.
        scheme: How a new store makes fingerprints. An existing one must match, if this is given.
        label_secret: Keys the scheme with a secret.
        format: The file format of a new store; 3 by default. Release 0.1 opens only format 1, and
            release 0.2 also format 2. An existing store keeps its own until `upgrade`.
        encryption_key: The key of an encrypted store: 32 random bytes, or what a key file holds.
            A new store is encrypted with it, and a plain one is refused.
        encryption_key_file: A file with that key, such as `keygen` writes.
        merge: For each tree that is to combine a key's values, a name and `function(key, one,
            other)`. The function must be commutative, associative and idempotent for any bytes. It
            may run on any thread, and cannot use a store. The store remembers the name, which can
            be set only while the tree is empty.
    """
    if check.optional(check.number, format, "format") not in (None, 1, 2, 3):
        raise InvalidError(f"format must be 1, 2 or 3, not {format}")
    options = {
        "read_only": check.flag(read_only, "read_only"),
        "durable": check.flag(durable, "durable"),
        "cache_bytes": check.optional(check.number, cache_bytes, "cache_bytes"),
        "lock_timeout": check.optional(check.duration, lock_timeout, "lock_timeout"),
        "max_clock_skew": check.optional(check.duration, max_clock_skew, "max_clock_skew"),
        "key": _key(encryption_key, encryption_key_file),
        "merges": check.optional(check.merges, merge, "merge") or [],
    }
    file = _core.File(check.path(path, "path"), options)
    with library_warnings(file):
        file.open(
            check.flag(create, "create"),
            None if scheme is None else check.choice(scheme, "scheme", "xor", "ristretto"),
            check.optional(_core.to_bytes, label_secret, "label_secret"),
            format,
        )
    return Store(_core.Source(file, (b"", False)))


def keygen(path: AnyPath) -> None:
    """Writes a random secret, for a server or as a store's key, to a new file only you can read."""
    _core.keygen(check.path(path, "path"))


class Store(Tree):
    """One file of trees, from `rangekv.open`. As a mapping, it is its default tree.

    So `len`, `clear`, `fingerprint` and `purge` cover that tree alone. Any number of threads and
    processes may use a store. In a child process, or once unpickled, it opens anew by its path.
    """

    def __new__(cls, source: _core.Source) -> "Self":
        if not isinstance(source, _core.Source):
            raise TypeError("a Store comes from rangekv.open(path)")
        return super().__new__(cls, source)

    def __init__(self, source: _core.Source) -> None:
        self._file = source.file
        self._background: set[Background] = set()

    @property
    def path(self) -> Path:
        """The absolute path of the store's file."""
        return self._file.path

    @property
    def read_only(self) -> bool:
        """Whether it refuses writes, by choice or because the file cannot be written."""
        return self._file.is_read_only()

    @property
    def format(self) -> int:
        """The format of the store's file: 1, 2 or 3."""
        return self._file.format()

    @property
    def encrypted(self) -> bool:
        """Whether the store was made with an encryption key."""
        return self._file.is_encrypted()

    def rekey(
        self, *, encryption_key: Data | None = None, encryption_key_file: AnyPath | None = None
    ) -> bool:
        """Makes this the only key that opens the encrypted store. Says whether it is a new one.

        It rewrites no records. Keep both keys until it has returned. Whoever has the old key and an
        earlier copy or backup can still read this store; `copy_with` shuts them out too.
        """
        key = _key(encryption_key, encryption_key_file)
        if key is None:
            raise InvalidError("give the new key as encryption_key or encryption_key_file")
        return self._file.rekey(key)

    def copy_with(
        self,
        dest: AnyPath,
        *,
        encryption_key: Data | None = None,
        encryption_key_file: AnyPath | None = None,
    ) -> None:
        """Copies the store to `dest`, which must not exist, under this key and a new data key.

        Without a key the copy is plain, even if this store is encrypted.
        """
        self._file.copy_with(check.path(dest, "dest"), _key(encryption_key, encryption_key_file))

    def upgrade(self) -> bool:
        """Makes the store format 3, which releases before 0.3 cannot open. Says whether it changed.

        It is refused while an older release may be using the file.
        """
        return self._file.upgrade()

    def close(self) -> None:
        """Lets go of the file, and of every snapshot, scan, watcher, server and follower of it.

        An open transaction rolls back, syncs are cancelled, and deferred commits are flushed.
        """
        self._file.close()

    def __enter__(self) -> "Self":
        self._source.check()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @overload
    def open_tree(self, name: Data, *, keys: None = None, values: None = None) -> Tree: ...
    @overload
    def open_tree(
        self, name: Data, *, keys: Codec[K], values: None = None
    ) -> TypedTree[K, bytes]: ...
    @overload
    def open_tree(
        self, name: Data, *, keys: None = None, values: Codec[V]
    ) -> TypedTree[bytes, V]: ...
    @overload
    def open_tree(self, name: Data, *, keys: Codec[K], values: Codec[V]) -> TypedTree[K, V]: ...
    def open_tree(
        self, name: Data, *, keys: Codec[Any] | None = None, values: Codec[Any] | None = None
    ) -> Tree | TypedTree[Any, Any]:
        """The tree of this name. It exists from its first write.

        With a codec for `keys` or `values`, it is a `TypedTree`. The store does not remember them.
        """
        return with_codecs(Tree(self._source.open_tree(check.tree_name(name, False))), keys, values)

    @overload
    def open_local_tree(self, name: Data, *, keys: None = None, values: None = None) -> Tree: ...
    @overload
    def open_local_tree(
        self, name: Data, *, keys: Codec[K], values: None = None
    ) -> TypedTree[K, bytes]: ...
    @overload
    def open_local_tree(
        self, name: Data, *, keys: None = None, values: Codec[V]
    ) -> TypedTree[bytes, V]: ...
    @overload
    def open_local_tree(
        self, name: Data, *, keys: Codec[K], values: Codec[V]
    ) -> TypedTree[K, V]: ...
    def open_local_tree(
        self, name: Data, *, keys: Codec[Any] | None = None, values: Codec[Any] | None = None
    ) -> Tree | TypedTree[Any, Any]:
        """The local tree of this name, which no sync sees. Local trees have names of their own."""
        return with_codecs(Tree(self._source.open_tree(check.tree_name(name, True))), keys, values)

    def open_documents(self, name: Data) -> Documents:
        """The tree of this name, as dicts that merge by field. It needs format 3.

        It becomes a tree of documents if it has no records, and so does the same tree of each peer.
        """
        return Documents(Tree(self._source.open_documents(_core.to_bytes(name, "name"))), DOCUMENTS)

    def changes(
        self,
        since: str | None = None,
        *,
        trees: Iterable[Data] | None = None,
        prefix: Data | None = None,
        start: Data | None = None,
        stop: Data | None = None,
        wait: Duration = 0,
    ) -> Changes:
        """Each key that has changed here since a cursor, deletes included. It needs format 3.

        It covers every tree but local ones. If the changes cannot be told exactly, it raises
        `StaleCursorError`.

        Args:
            since: The `cursor` of an earlier call, for the same trees and range or for the whole
                store. Without one, it gives every record.
            wait: If nothing has changed, how long to wait for a change by any thread or process.
        """
        cursor, span = check.optional(check.text, since, "since"), check.span(prefix, start, stop)
        names, timeout = check.tree_names(trees), check.duration(wait, "wait")
        return list_changes(self._file, cursor, names, span, timeout)

    def tree_names(self) -> list[bytes]:
        """The names of the trees in order, starting with the default tree's empty one."""
        return self._source.tree_names(False)

    def local_tree_names(self) -> list[bytes]:
        """The names of the local trees in order."""
        return self._source.tree_names(True)

    def drop_tree(self, name: Data) -> bool:
        """Forgets a tree, and says whether it existed. Peers keep it, and a sync brings it back."""
        with self.write() as txn:
            return txn.drop_tree(name)

    def drop_local_tree(self, name: Data) -> bool:
        """Removes a local tree, and says whether it existed."""
        with self.write() as txn:
            return txn.drop_local_tree(name)

    def fingerprint_all_trees(
        self, *, prefix: Data | None = None, start: Data | None = None, stop: Data | None = None
    ) -> bytes:
        """One fingerprint of a range in all trees. It is a peer's too, if a diff finds nothing."""
        return self._source.summary_all_trees(check.span(prefix, start, stop))[2]

    def purge_all_trees(self, before: datetime | timedelta) -> PurgeReport:
        """`purge_and_report` for every tree."""
        with library_warnings(self._file):
            return PurgeReport(*self._file.purge_all_trees(check.version(before, "before")))

    def clients(self) -> list[ClientStatus]:
        """The clients of this store's access file by name, with those that have never come.

        A server that is not read-only keeps the list in the store, a few seconds behind. Any
        process can read it. It needs format 2 or later.
        """
        return [client_status(fields) for fields in self._file.clients()]

    def forget_client(self, name: str) -> bool:
        """Takes a client off the list, and says whether it was there.

        It is for a copy of a hub, which no server updates. One that is still let in comes back.
        """
        return self._file.forget_client(check.text(name, "name"))

    def flush(self) -> None:
        """Puts every deferred commit on disk."""
        self._file.flush()

    def backup(self, dest: AnyPath) -> None:
        """Copies the latest commit to a new store, while writes go on. `dest` must not exist."""
        self._file.backup(check.path(dest, "dest"))

    def verify(self) -> list[Damage]:
        """Checks the whole file, and returns the damaged ranges: none if the store is sound."""
        with library_warnings(self._file):
            return [Damage(*row) for row in self._file.verify()]

    def repair(
        self,
        peer: "Store | Archive | AnyPath",
        *more_peers: "Store | Archive | AnyPath",
        cancel: threading.Event | None = None,
        **options: "Unpack[SyncOptions]",
    ) -> Repairs:
        """Checks the whole file, fetches what is damaged from the peers, and puts it in place.

        Check the report's `lost`. Of the options it uses the scope, which should be that of this
        store's usual syncs, and those of the link. If it fails, the store is as it was.
        An `Archive` among several peers keeps its own secret, whatever the others are given.
        """
        peers = [_plain(it) for it in (peer, *more_peers)]
        common = {name: it for name, it in options.items() if name not in _sync.CREDENTIALS}
        first, *others = (
            _sync.settings(it, common if more_peers and isinstance(it, Archive) else options)
            for it in peers
        )
        with library_warnings(self._file):
            fields = _sync.run(self._file, first, others, cancel)
        for name in ("repaired", "lost"):
            fields[name] = [Damage(*row) for row in fields[name]]
        return Repairs(**fields)

    def restore(
        self,
        backup: "Store | Archive | AnyPath",
        *,
        at: Moment | None = None,
        secret: Data | None = None,
        secret_file: AnyPath | None = None,
        ca_file: AnyPath | None = None,
        trees: Iterable[Data] | None = None,
        prefix: Data | None = None,
        start: Data | None = None,
        stop: Data | None = None,
        missing_only: bool = False,
        rewrite: bool = False,
        assume_whole: bool = False,
        dry_run: bool = False,
        max_delete: int | None = None,
        max_delete_total: int | None = None,
        on_change: Callable[[RestoreChange], object] | None = None,
        cancel: threading.Event | None = None,
    ) -> RestoreReport:
        """Makes this store read as `backup` does, by new writes that reach every replica.

        It covers every tree, and can be interrupted and repeated. A key that the backup lacks is
        deleted only if the backup could have had it, and is otherwise counted as `kept`.

        From an archive it first pulls the latest state, so that the result outlasts the next sync.
        A store that has no records is filled, and `on_change` is not told of what is pulled.

        Args:
            backup: An open store or its path, or an `Archive` or its address.
            at: Take the archive's state as of this datetime, age or `ArchiveState.time`, and not
                its latest.
            secret: With `secret_file` and `ca_file`, as for an `Archive`, if its address is given.
            missing_only: Only bring back the keys that have no value here.
            rewrite: Also write the values that are equal, to beat a delete that is on its way.
            assume_whole: Delete every key that the backup lacks, even if it seems to be partial.
            dry_run: Report what would change, and write nothing.
            max_delete: The most keys to delete from each tree. The default is a mirror's.
            max_delete_total: The same for all trees together.
            on_change: Called on this thread for each key that the report counts.
        """
        source = _plain(backup)
        credentials = {"secret": secret, "secret_file": secret_file, "ca_file": ca_file}
        is_address = isinstance(source, str) and _core.is_archive(source)
        if not is_address and not isinstance(source, Archive):
            source = source if isinstance(source, _core.File) else check.path(source, "backup")
            for name in (name for name, it in {"at": at, **credentials}.items() if it is not None):
                raise InvalidError(f"{name} is for an archive, such as dir://PATH, not for a store")
        scope = {"trees": trees, "prefix": prefix, "start": start, "stop": stop}
        limits = {"max_delete": max_delete, "max_delete_total": max_delete_total}
        flags = {
            "missing_only": check.flag(missing_only, "missing_only"),
            "rewrite": check.flag(rewrite, "rewrite"),
            "assume_whole": check.flag(assume_whole, "assume_whole"),
            "dry_run": check.flag(dry_run, "dry_run"),
            "at": check.optional(check.moment, at, "at"),
        }
        checked = _sync.settings(source, {**scope, **limits, **credentials})
        with library_warnings(self._file):
            fields = _sync.run(self._file, checked, flags, cancel, on_change=on_change)
        return RestoreReport(**fields)

    def compact(self) -> None:
        """Gives free space back to the file system. Snapshots and scans must be closed."""
        self._file.compact()

    def reconcile(
        self,
        peer: "Store | Archive | AnyPath",
        *,
        on_progress: Callable[[Progress], object] | None = None,
        on_replace: Callable[[list[Replaced]], object] | None = None,
        cancel: threading.Event | None = None,
        **options: "Unpack[SyncOptions]",
    ) -> Report:
        """Syncs with a peer. When it returns, each side has on disk what it took from the other.

        Check the report's `held_back`. Callbacks run on this thread, and an exception from one
        stops the sync.

        Args:
            peer: An open store, the path of an existing one, an `Archive`, or a str as the command
                takes it: `tcp://HOST:PORT`, `ws://HOST:PORT/PATH`, `wss://HOST/PATH`,
                `ssh://HOST/PATH`, an archive's address, or `exec:COMMAND`, which runs a shell.
            on_progress: Called from time to time.
            on_replace: Gets this store's live records before the sync overwrites or deletes them.
                It must not write to the store.
            cancel: Setting it stops the sync with a `SyncError`.
            options: See `SyncOptions`.
        """
        checked = _sync.settings(_plain(peer), options)
        with library_warnings(self._file):
            fields = _sync.run(
                self._file, checked, False, cancel, on_progress=on_progress, on_replace=on_replace
            )
        return sync_report(fields)

    def diff(
        self,
        peer: "Store | Archive | AnyPath",
        *,
        on_progress: Callable[[Progress], object] | None = None,
        on_difference: Callable[[Difference], object] | None = None,
        cancel: threading.Event | None = None,
        **options: "Unpack[SyncOptions]",
    ) -> DiffReport:
        """Finds the keys in which this store and a peer differ, and writes to neither.

        The arguments are those of `reconcile`. `on_difference` is called for each such key.
        """
        checked = _sync.settings(_plain(peer), options)
        with library_warnings(self._file):
            fields = _sync.run(
                self._file,
                checked,
                True,
                cancel,
                on_progress=on_progress,
                on_difference=on_difference,
            )
        fields["differences"] = [Difference(*row) for row in fields["differences"]]
        return DiffReport(**fields)

    def follow(
        self, peer: "Store | Archive | AnyPath", **options: "Unpack[SyncOptions]"
    ) -> Follower:
        """Syncs with a peer, and then passes each side's commits on as they happen.

        It returns at once, and goes on until the follower or the store is closed.
        """
        checked = _sync.settings(_plain(peer), options)
        warning = _sync.TreeWarning(self._file, checked)
        with library_warnings(self._file):
            follower = Follower(_core.Follower(self._file, checked), warning)
        return self._keep(follower)

    def serve(
        self,
        address: str,
        *,
        secret: Data | None = None,
        secret_file: AnyPath | None = None,
        access_file: AnyPath | None = None,
        read_only: bool = False,
        timeout: Duration | None = None,
        max_clients: int | None = None,
        max_queued: int | None = None,
        check: Callable[[IncomingWrite], str | None] | None = None,
        audit: Callable[[list[AuditEntry]], object] | None = None,
        metrics_listen: str | None = None,
        proxy_protocol: bool = False,
    ) -> Server:
        """Answers syncs at HOST:PORT, in the background, until the server or the store is closed.

        The port takes tcp:// and ws:// clients, and answers `GET /healthz`.

        Clients need the one secret, or else their own from an access file. `check` and `audit` run
        on the server's threads while other writers wait. They may read stores, but not write. Their
        exceptions go to the logger "rangekv", and never to a client.

        Args:
            check: Sees each incoming write, and returns None to accept it or a message to refuse
                it. After any other result or an exception, the write stays out and comes again.
            audit: Gets each batch of accepted and refused writes before its commit. If it raises,
                the batch is not committed and the sync fails.
            metrics_listen: A HOST:PORT that answers `GET /metrics`, for anyone who can reach it.
            proxy_protocol: Take each client's address from a header of the PROXY protocol, and
                refuse a link without one. Anyone can write one, so let only the proxy connect.
        """
        if access_file is not None and (secret, secret_file) != (None, None):
            raise InvalidError("give a secret or access_file, not both")
        # The argument `check` hides the module's usual name.
        optional = _arguments.optional
        settings = {
            "secret": _arguments.secret(secret, secret_file),
            "access_file": optional(_arguments.path, access_file, "access_file"),
            "read_only": _arguments.flag(read_only, "read_only"),
            "timeout": optional(_arguments.link_timeout, timeout, "timeout"),
            "max_clients": optional(_arguments.number, max_clients, "max_clients"),
            "max_queued": optional(_arguments.number, max_queued, "max_queued"),
            "check": optional(checking, check, "check"),
            "audit": optional(auditing, audit, "audit"),
            "metrics_listen": optional(_arguments.text, metrics_listen, "metrics_listen"),
            "proxy_protocol": _arguments.flag(proxy_protocol, "proxy_protocol"),
        }
        native = _core.Server(self._file, _arguments.text(address, "address"), settings)
        return self._keep(Server(native))

    def _keep(self, started: B) -> B:
        """Keeps it running even if the caller drops it."""
        self._background -= {it for it in list(self._background) if it._closed_by_caller}
        self._background.add(started)
        return started


def _plain(peer: "Store | Archive | AnyPath") -> _core.File | Archive | AnyPath:
    return peer._file if isinstance(peer, Store) else peer


def _key(content: Data | None, file: AnyPath | None) -> _core.Key | None:
    given = check.secret(content, file, "encryption_key")
    return None if given == (None, None) else _core.Key(*given)
