"""Applying codecs, with errors that name the argument or the record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from .. import _arguments as check
from .._errors import InvalidError
from ..codecs import BYTES, Codec
from ..codecs._ordered import Ordered
from ..codecs._plain import checked

K = TypeVar("K")
V = TypeVar("V")
X_contra = TypeVar("X_contra", contravariant=True)


class Encoder(Protocol[X_contra]):
    """The half of a codec that bounds and index keys need."""

    def encode(self, item: X_contra, /) -> bytes: ...


def codec_or_bytes(given: object, name: str) -> Codec[Any]:
    return BYTES if given is None else checked(given, name)


def encode(write: Callable[[K], bytes], item: K, name: str) -> bytes:
    """The bytes of the argument called `name`."""
    try:
        data = write(item)
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError) else InvalidError
        raise kind(f"{name} cannot be encoded: {error}") from error
    if not isinstance(data, bytes):
        raise TypeError(f"{name} was encoded as {type(data).__name__}, and not as bytes")
    return data


def span(codec: Encoder[Any], prefix: object, start: object, stop: object) -> check.Span:
    """The bytes of a range, whose bounds may be the first part of a key."""
    write = codec.encode_prefix if isinstance(codec, Ordered) else codec.encode
    bounds = {"prefix": prefix, "start": start, "stop": stop}
    return check.span(*(it if it is None else encode(write, it, n) for n, it in bounds.items()))


@dataclass(frozen=True)
class Coding(Generic[K, V]):
    """The codecs of a tree's keys and values."""

    keys: Codec[K]
    values: Codec[V]

    def encode_key(self, key: K) -> bytes:
        return encode(self.keys.encode, key, "key")

    def encode_value(self, value: V) -> bytes:
        return encode(self.values.encode, value, "value")

    def decode_key(self, key: bytes) -> K:
        try:
            return self.keys.decode(key)
        except Exception as error:
            raise InvalidError(f"key {key!r} does not decode: {error}") from error

    def decode_value(self, key: object, value: bytes) -> V:
        """`key` is for the error."""
        try:
            return self.values.decode(value)
        except Exception as error:
            raise InvalidError(f"the value of key {key!r} does not decode: {error}") from error

    def decode_item(self, item: tuple[bytes, bytes]) -> tuple[K, V]:
        key = self.decode_key(item[0])
        return key, self.decode_value(key, item[1])


PLAIN = Coding(BYTES, BYTES)
