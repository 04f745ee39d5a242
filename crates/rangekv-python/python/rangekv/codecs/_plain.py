"""What a codec is, and those whose bytes have no mark of where they end."""

import json
from typing import Any, Protocol, TypeVar

from .. import _arguments as check
from .. import _core

T = TypeVar("T")


class Codec(Protocol[T]):
    """A way to write a `T` as bytes and read it back. Any object with these methods is one.

    The bytes become part of stores, and of their replicas, so they must never change.
    """

    def encode(self, item: T, /) -> bytes:
        """The bytes of `item`. A tree's keys are in the order of their bytes."""

    def decode(self, data: bytes, /) -> T:
        """The item that has these bytes. They may come from a peer, so raise for any others."""


def checked(value: Any, name: str) -> Codec[Any]:
    """The argument called `name`, which must be a codec."""
    has_methods = all(callable(getattr(value, it, None)) for it in ("encode", "decode"))
    if not has_methods or isinstance(value, type):
        raise check.wrong_type(value, name, "a codec, with the methods encode and decode")
    codec: Codec[Any] = value
    return codec


class _Bytes:
    def encode(self, item: bytes, /) -> bytes:
        return _core.to_bytes(item, "it")

    def decode(self, data: bytes, /) -> bytes:
        return data


class _Text:
    def encode(self, item: str, /) -> bytes:
        return check.text(item, "it").encode()

    def decode(self, data: bytes, /) -> str:
        return data.decode()


class _Json:
    def encode(self, item: Any, /) -> bytes:
        return json.dumps(item, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()

    def decode(self, data: bytes, /) -> Any:
        try:
            return json.loads(data.decode())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"it is not JSON: {error}") from None


BYTES: Codec[bytes] = _Bytes()
"""Bytes as they are. A str is taken as UTF-8."""
TEXT: Codec[str] = _Text()
"""A str as UTF-8, which sorts by code point."""
JSON: Codec[Any] = _Json()
"""Compact JSON in UTF-8. It is for values, since equal items may have different bytes."""
