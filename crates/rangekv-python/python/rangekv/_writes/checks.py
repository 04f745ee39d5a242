"""A server's check and audit: what they are given, and what becomes of their failures."""

import logging
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from .. import _arguments
from .._typed.documents import Document, decoded

_log = logging.getLogger("rangekv")


@dataclass(frozen=True)
class IncomingWrite:
    """A write that a client has sent, as a server's check sees it."""

    client: str | None
    """The client's name in the access file."""
    tree: bytes
    key: bytes
    version: int
    old: bytes | None
    """The value that the key has now, if any."""
    value: bytes | None
    """The value that it would have, or None for a delete."""
    is_document: bool
    """Whether the tree holds documents. Both values are then JSON, and `value` is merged."""

    @cached_property
    def document(self) -> Document | None:
        """`value` as a dict. It is None for a delete, and in a tree that holds no documents."""
        return decoded(self.key, self.value, self.is_document)

    @cached_property
    def old_document(self) -> Document | None:
        """`old` as a dict, likewise."""
        return decoded(self.key, self.old, self.is_document)


@dataclass(frozen=True)
class AuditEntry:
    """What became of a client's write."""

    client: str | None
    """The client's name in the access file."""
    tree: bytes
    key: bytes
    version: int
    is_delete: bool
    refused: Literal["late", "future", "rejected"] | None
    """None if it was accepted."""
    message: str | None
    """The whole message of a rejection, even if the client was not told it."""


def checking(given: object, name: str) -> Callable[..., str | Literal[False] | None]:
    """The check for the native module. It takes a write's fields, and gives False if it fails."""
    check = _arguments.function(given, name)

    def of_fields(*fields: Any) -> str | Literal[False] | None:
        write = IncomingWrite(*fields)
        try:
            verdict = _finished(check(write), name)
            if verdict is None or isinstance(verdict, str):
                return verdict
            raise _arguments.wrong_type(verdict, "the result of a check", "None or a str")
        except BaseException:
            message = "The check failed for key %r of tree %r from client %r, so it is refused."
            _log.exception(message, write.key, write.tree, write.client)
            return False

    return of_fields


def auditing(given: object, name: str) -> Callable[[list[Any]], Literal[False] | None]:
    """The audit for the native module. It takes rows of fields, and gives False if it fails."""
    audit = _arguments.function(given, name)

    def of_rows(rows: list[Any]) -> Literal[False] | None:
        try:
            _finished(audit([AuditEntry(*row) for row in rows]), name)
        except BaseException:
            _log.exception("The audit failed, so the client's writes are not made.")
            return False
        return None

    return of_rows


def _finished(result: object, name: str) -> object:
    """Refuses a coroutine, whose body has not run."""
    if isinstance(result, Coroutine):
        result.close()
        raise TypeError(f"{name} returned a coroutine, but it must not be async")
    return result
