"""The change feed: each key that has changed since a cursor."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING

from .. import _core
from .._arguments import Span
from .._typed.documents import Document, decoded
from .._waiting import wait

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class Change:
    """The latest record of a key that has changed."""

    tree: bytes
    key: bytes
    version: int
    """The record's version, which may be much older than the change."""
    value: bytes | None
    """None if the key is deleted."""
    is_document: bool
    """Whether the tree holds documents, so that `value` is JSON."""

    @cached_property
    def document(self) -> Document | None:
        """`value` as a dict. It is None for a delete, and in a tree that holds no documents."""
        return decoded(self.key, self.value, self.is_document)


class Changes(Iterator[Change]):
    """The changes up to one commit, by tree and key, from `Store.changes`. Iterate it once.

    It holds a snapshot until it is used up, closed or dropped.
    """

    def __init__(self, native: _core.Changes) -> None:
        self._native, self._batch = native, deque(native.take())

    @property
    def cursor(self) -> str:
        """Where the changes after all of these start. Keep it only once these are dealt with."""
        return self._native.cursor

    def __next__(self) -> Change:
        if not self._batch:
            self._batch.extend(self._native.take())
        try:
            return Change(*self._batch.popleft())
        except IndexError:
            raise StopIteration from None

    def close(self) -> None:
        """Lets go of the snapshot, and of the changes that were not read."""
        self._native.close()
        self._batch.clear()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def list_changes(
    file: _core.File, since: str | None, trees: list[bytes] | None, span: Span, timeout: timedelta
) -> Changes:
    """Waits in short steps, each from the cursor of the one before."""
    latest: Changes | None = None

    def step(part: timedelta) -> bool | None:
        nonlocal latest
        cursor = since if latest is None else latest.cursor
        latest = Changes(_core.Changes(file, cursor, trees, span, part))
        return True if latest._batch else None

    wait(step, timeout)
    assert latest is not None
    return latest
