"""The options of a sync, and running one with its callbacks on the caller's thread."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict

from . import _arguments as check
from . import _core
from ._arguments import AnyPath, Data, Duration
from ._errors import SyncError
from ._reports import Difference, Progress, Replaced, RestoreChange, sync_report


class SyncOptions(TypedDict, total=False):
    """The keyword arguments that `reconcile`, `diff` and `follow` have in common."""

    direction: Literal["both", "pull", "push", "mirror"]
    """Which way records move. A mirror makes this store equal to the peer."""
    trees: Iterable[Data] | None
    """Only these trees. The default tree's name is empty."""
    prefix: Data | None
    start: Data | None
    stop: Data | None
    secret: Data | None
    """The secret of a tcp:// peer."""
    secret_file: AnyPath | None
    late: Literal["hold", "keep", "drop"]
    """What becomes of records that are older than the receiver's purge."""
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
    metered: bool
    """Read more on both sides in order to send fewer bytes."""
    timeout: Duration | None
    """How long to wait for a peer that is silent or makes no progress; 60 seconds by default."""
    retries: int
    bandwidth_limit: int
    """In bytes a second; 0 is no limit."""


def settings(peer: _core.File | AnyPath, options: Mapping[str, Any]) -> dict[str, Any]:
    """The checked arguments, for the native module."""
    for name in options.keys() - SyncOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    if not isinstance(peer, _core.File | str | bytes | os.PathLike):
        raise check.wrong_type(peer, "peer", "a Store, a path or a str")
    get = options.get
    trees = check.optional(check.each, get("trees"), "trees")
    directions = "both", "pull", "push", "mirror"
    return {
        "peer_file": peer if isinstance(peer, _core.File) else None,
        "peer": "" if isinstance(peer, _core.File) else os.fsdecode(peer),
        "is_path": not isinstance(peer, str),
        "secret": check.secret(get("secret"), get("secret_file")),
        "direction": check.choice(get("direction", "both"), "direction", *directions),
        "late": check.choice(get("late", "hold"), "late", "hold", "keep", "drop"),
        "span": check.span(get("prefix"), get("start"), get("stop")),
        "trees": None if trees is None else [_core.to_bytes(it, "each of trees") for it in trees],
        "metered": check.flag(get("metered", False), "metered"),
        "evict": check.flag(get("evict", False), "evict"),
        "max_delete": check.optional(check.number, get("max_delete"), "max_delete"),
        "max_delete_total": check.optional(
            check.number, get("max_delete_total"), "max_delete_total"
        ),
        "values_only": check.flag(get("values_only", False), "values_only"),
        "timeout": check.optional(check.link_timeout, get("timeout"), "timeout"),
        "retries": check.number(get("retries", 0), "retries", 2**32),
        "bandwidth_limit": check.number(get("bandwidth_limit", 0), "bandwidth_limit"),
    }


def unknown_trees(file: _core.File, checked: Mapping[str, Any]) -> set[bytes]:
    """The named trees that the store lacks. A misspelt one would cover nothing, with success."""
    named = set(checked["trees"] or ()) - {b""}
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
        """For a public method of the follower to call."""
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
    unseen = unknown_trees(file, checked) if keys else set()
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
