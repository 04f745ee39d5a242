"""The options of a sync, and running one with its callbacks on the caller's thread."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict

from . import _arguments as check
from . import _core
from ._arguments import AnyPath, Data, Duration
from ._errors import SyncError
from ._reports import Difference, Progress, Replaced, sync_report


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
    """The most live keys that a mirror may remove from each tree."""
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
        "timeout": check.optional(check.link_timeout, get("timeout"), "timeout"),
        "retries": check.number(get("retries", 0), "retries", 2**32),
        "bandwidth_limit": check.number(get("bandwidth_limit", 0), "bandwidth_limit"),
    }


def run(
    file: _core.File,
    checked: dict[str, Any],
    is_diff: bool,
    cancel: threading.Event | None,
    **given: Callable[[Any], object] | None,
) -> dict[str, Any]:
    """Runs a sync or a diff to its end, and returns the fields of its report."""
    if cancel is not None and not hasattr(cancel, "is_set"):
        raise check.wrong_type(cancel, "cancel", "a threading.Event")
    callbacks = {name: check.function(it, name) for name, it in given.items() if it is not None}
    job, partial = _core.Job(file, checked, is_diff, list(callbacks)), None
    try:
        while True:
            if cancel is not None and cancel.is_set():
                job.cancel()
            match job.wait():
                case ("done", fields):
                    return dict(fields)
                case ("partial", fields):
                    partial = sync_report(fields)
                case ("on_progress", row):
                    callbacks["on_progress"](Progress(*row))
                case ("on_difference", row):
                    callbacks["on_difference"](Difference(*row))
                case ("on_replace", rows):
                    callbacks["on_replace"]([Replaced(*row) for row in rows])
                    job.resume()
    except SyncError as error:
        error.report = error.report or partial
        raise
    finally:
        job.close()
