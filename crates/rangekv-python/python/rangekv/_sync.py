"""The options of a sync, and running one with its callbacks on the caller's thread."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypedDict

from . import _arguments as check
from . import _core
from ._archive import Archive
from ._arguments import AnyPath, Data, Duration
from ._errors import InvalidError, SyncError
from ._reports import Difference, Progress, Replaced, RestoreChange, sync_report

_DIRECTIONS = "both", "pull", "push", "mirror"
CREDENTIALS = "secret", "secret_file", "ca_file"


@dataclass(frozen=True)
class SyncRange:
    """One of a sync's `ranges`. It has the sync's trees and direction, unless it has its own."""

    prefix: Data | None = None
    _: KW_ONLY
    start: Data | None = None
    stop: Data | None = None
    trees: Iterable[Data] | None = None
    direction: Literal["both", "pull", "push", "mirror"] | None = None


class SyncOptions(TypedDict, total=False):
    """The keyword arguments that `reconcile`, `diff` and `follow` have in common."""

    direction: Literal["both", "pull", "push", "mirror"]
    """Which way records move. A mirror makes this store equal to the peer."""
    trees: Iterable[Data] | None
    """Only these trees. The default tree's name is empty."""
    prefix: Data | None
    start: Data | None
    stop: Data | None
    ranges: Iterable[Data | SyncRange] | None
    """Several prefixes or ranges, in place of `prefix`, `start` and `stop`."""
    granted: bool
    """Cover just what the peer lets this client read and write, as far as the other options do."""
    secret: Data | None
    """The secret of a tcp://, ws:// or wss:// peer, or of an archive's address if it has one."""
    secret_file: AnyPath | None
    ca_file: AnyPath | None
    """A PEM file of certificates to trust for wss:// or an archive, in place of the system's."""
    late: Literal["hold", "keep", "drop"]
    """What becomes of records that are older than the receiver's purge."""
    rejected: Literal["hold", "retry", "revert"]
    """What becomes of this store's records that the peer's check refuses.

    They stay and are not sent again, or are sent again, or give way to the peer's records.
    """
    atomic: bool
    """Each side commits all that it receives, in all trees, at once or not at all."""
    max_delete: int | None
    """The most live keys to remove from each tree of this store. Past it, none is removed.

    A follower counts over the last hour. Only a mirror has a limit by default.
    """
    max_delete_total: int | None
    """The same for all trees together."""
    values_only: bool
    """In a diff, find only the keys whose live values differ, whatever their versions."""
    evict: bool
    """With a push, forget each record that the peer confirms."""
    heal: bool
    """First check all of an archive, and mend it if this store has the damaged records.

    It also accepts an archive that has gone back to an older state. Other peers ignore it.
    """
    metered: bool
    """Read more on both sides in order to send fewer bytes."""
    compress: bool
    """Compress what travels, as by default, if the peer is in another process and can."""
    timeout: Duration | None
    """How long to wait for a peer that is silent or makes no progress; 60 seconds by default."""
    retries: int
    bandwidth_limit: int
    """In bytes a second; 0 is no limit."""


def settings(peer: _core.File | Archive | AnyPath, options: Mapping[str, Any]) -> dict[str, Any]:
    """The checked arguments, for the native module."""
    for name in options.keys() - SyncOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    if not isinstance(peer, _core.File | Archive | str | bytes | os.PathLike):
        raise check.wrong_type(peer, "peer", "a Store, an Archive, a path or a str")
    get = options.get
    credentials = {name: get(name) for name in CREDENTIALS}
    if isinstance(peer, str) and _core.is_archive(peer):
        peer = Archive(peer, **credentials)
    elif isinstance(peer, Archive):
        for name in (name for name, value in credentials.items() if value is not None):
            raise InvalidError(f"give {name} to the Archive itself, or pass its address as a str")
    is_archive = isinstance(peer, Archive)
    if isinstance(peer, Archive):
        secret, ca_file, peer = peer._secret, peer._ca_file, peer._address
    else:
        secret = check.secret(get("secret"), get("secret_file"))
        ca_file = check.optional(check.path, get("ca_file"), "ca_file")
    keys = get("prefix"), get("start"), get("stop")
    ranges = check.optional(check.each, get("ranges"), "ranges")
    if ranges is not None and keys != (None, None, None):
        raise InvalidError("give ranges, or prefix, start and stop, not both")
    return {
        "peer_file": peer if isinstance(peer, _core.File) else None,
        "peer": "" if isinstance(peer, _core.File) else os.fsdecode(peer),
        "is_archive": is_archive,
        "is_path": not isinstance(peer, str),
        "secret": secret,
        "ca_file": ca_file,
        "direction": check.choice(get("direction", "both"), "direction", *_DIRECTIONS),
        "late": check.choice(get("late", "hold"), "late", "hold", "keep", "drop"),
        "rejected": check.choice(get("rejected", "hold"), "rejected", "hold", "retry", "revert"),
        "atomic": check.flag(get("atomic", False), "atomic"),
        "span": check.span(*keys),
        "ranges": None if ranges is None else [_range(it) for it in ranges],
        "granted": check.flag(get("granted", False), "granted"),
        "trees": check.tree_names(get("trees")),
        "metered": check.flag(get("metered", False), "metered"),
        "compress": check.flag(get("compress", True), "compress"),
        "evict": check.flag(get("evict", False), "evict"),
        "heal": check.flag(get("heal", False), "heal"),
        "max_delete": check.optional(check.number, get("max_delete"), "max_delete"),
        "max_delete_total": check.optional(
            check.number, get("max_delete_total"), "max_delete_total"
        ),
        "values_only": check.flag(get("values_only", False), "values_only"),
        "timeout": check.optional(check.link_timeout, get("timeout"), "timeout"),
        "retries": check.number(get("retries", 0), "retries", 2**32),
        "bandwidth_limit": check.number(get("bandwidth_limit", 0), "bandwidth_limit"),
    }


def _range(given: Data | SyncRange) -> tuple[check.Span, list[bytes] | None, str | None]:
    if not isinstance(given, SyncRange):
        given = SyncRange(_core.to_bytes(given, "each of ranges"))
    way = given.direction
    return (
        check.span(given.prefix, given.start, given.stop),
        check.tree_names(given.trees),
        None if way is None else check.choice(way, "direction", *_DIRECTIONS),
    )


@contextmanager
def library_warnings(file: _core.File) -> Iterator[None]:
    """Passes on what the library has warned of, at the line that called the package."""
    try:
        yield
    finally:
        for message in _core.take_warnings() + file.take_warnings():
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def unknown_trees(file: _core.File, checked: Mapping[str, Any]) -> set[bytes]:
    """The named trees that the store lacks. A misspelt one would cover nothing, with success."""
    lists = [checked["trees"], *(trees for _, trees, _ in checked["ranges"] or ())]
    named = {name for names in lists for name in names or ()} - {b""}
    if named:
        named -= set(_core.Source(file, (b"", False)).tree_names(False))
    return named


def warn_of_trees(names: Iterable[bytes], remark: str, stacklevel: int) -> None:
    """`stacklevel` counts from the caller."""
    for name in sorted(names):
        warnings.warn(f"the store has no tree {name!r}{remark}", stacklevel=stacklevel + 1)


class TreeWarning:
    """Warns once of the named trees that the store lacks after a follower's first sync."""

    def __init__(self, file: _core.File, checked: Mapping[str, Any]) -> None:
        self._file, self._checked = file, checked
        self._is_due = bool(unknown_trees(file, checked))

    def give(self, follower: _core.Follower) -> None:
        """For a public method of the follower to call. It passes on the library's warnings too."""
        for message in self._file.take_warnings():
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if self._is_due and follower.status()["first_sync_done"]:
            self._is_due = False
            warn_of_trees(unknown_trees(self._file, self._checked), " so far", 3)


def run(
    file: _core.File,
    checked: dict[str, Any],
    task: dict[str, Any] | list[dict[str, Any]] | bool,
    cancel: threading.Event | None,
    **given: Callable[[Any], object] | None,
) -> dict[str, Any]:
    """Runs a `_core.Job` to its end, and returns the fields of its report."""
    if cancel is not None and not hasattr(cancel, "is_set"):
        raise check.wrong_type(cancel, "cancel", "a threading.Event")
    callbacks = {name: check.function(it, name) for name, it in given.items() if it is not None}
    # A diff or a restore need not make a tree, so its keys tell whether the other store has it.
    keys = "on_change" if isinstance(task, dict) else "on_difference" if task is True else None
    # A restore from an archive refuses such a name by itself.
    is_refused = keys == "on_change" and checked["is_archive"]
    unseen = unknown_trees(file, checked) if keys and not is_refused else set()
    wanted = [*callbacks, keys] if keys and unseen else list(callbacks)
    job, partial = _core.Job(file, checked, task, wanted), None
    try:
        while True:
            if cancel is not None and cancel.is_set():
                job.cancel()
            match job.wait():
                case ("done", fields):
                    warn_of_trees(unseen, ", and the other store showed no record of it", 3)
                    if task is False:
                        warn_of_trees(unknown_trees(file, checked), ", even after the sync", 3)
                    return dict(fields)
                case ("partial", fields):
                    partial = sync_report(fields)
                case ("on_progress", row):
                    callbacks["on_progress"](Progress(*row))
                case ("on_difference" | "on_change" as name, row):
                    unseen.discard(row[0])
                    if name in callbacks:
                        kind = RestoreChange if name == "on_change" else Difference
                        callbacks[name](kind(*row))
                case ("on_replace", rows):
                    callbacks["on_replace"]([Replaced(*row) for row in rows])
                    job.resume()
    except SyncError as error:
        error.report = error.report or partial
        raise
    finally:
        job.close()
