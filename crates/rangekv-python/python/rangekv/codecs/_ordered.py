"""Codecs whose bytes sort as their items do, in the format of Rust's `OrderedKeys`.

No encoding is a prefix of another of its codec. So a tuple, which is its fields one after another,
sorts field by field, and the keys with given first fields are one range of bytes.
"""

import re
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar, overload

from .. import _arguments as check
from .._errors import InvalidError
from ._plain import Codec, checked

T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")

_ESCAPED = re.compile(rb"\x01([\x00\x01])")
_TERMINATED = re.compile(rb"((?:[^\x00\x01]|\x01[\x00\x01])*)\x00")


class Ordered(ABC, Generic[T]):
    """A codec that can tell where its bytes end."""

    @abstractmethod
    def encode(self, item: T, /) -> bytes: ...

    @abstractmethod
    def read(self, data: bytes, start: int) -> tuple[T, int]:
        """The item at `start`, and where it ends."""

    def encode_prefix(self, item: T, /) -> bytes:
        """What the bytes of all items that start with `item` start with."""
        return self.encode(item)

    def decode(self, data: bytes, /) -> T:
        item, end = self.read(data, 0)
        if end != len(data):
            raise ValueError("it has bytes left over")
        return item


class _Integer(Ordered[int]):
    def __init__(self, bits: int, signed: bool) -> None:
        self._size = bits // 8
        self._lowest = -(1 << bits - 1) if signed else 0
        self._highest = self._lowest + (1 << bits) - 1

    def encode(self, item: int, /) -> bytes:
        if not isinstance(item, int) or isinstance(item, bool):
            raise check.wrong_type(item, "it", "an int")
        if not self._lowest <= item <= self._highest:
            raise ValueError(f"it must be from {self._lowest} to {self._highest}, not {item}")
        return (item - self._lowest).to_bytes(self._size, "big")

    def read(self, data: bytes, start: int) -> tuple[int, int]:
        end = start + self._size
        if end > len(data):
            raise ValueError(f"it is too short for an integer of {self._size * 8} bits")
        return int.from_bytes(data[start:end], "big") + self._lowest, end


class _Bool(Ordered[bool]):
    def encode(self, item: bool, /) -> bytes:
        return b"\x03" if check.flag(item, "it") else b"\x02"

    def read(self, data: bytes, start: int) -> tuple[bool, int]:
        if not data.startswith((b"\x02", b"\x03"), start):
            raise ValueError("it is not a bool")
        return data[start] == 3, start + 1


class _Terminated(Ordered[T]):
    def __init__(self, inner: Codec[T]) -> None:
        self._inner = inner

    def encode(self, item: T, /) -> bytes:
        return self.encode_prefix(item) + b"\x00"

    def encode_prefix(self, item: T, /) -> bytes:
        data = self._inner.encode(item)
        if not isinstance(data, bytes):
            raise check.wrong_type(data, "the result of encode", "bytes")
        return data.replace(b"\x01", b"\x01\x01").replace(b"\x00", b"\x01\x00")

    def read(self, data: bytes, start: int) -> tuple[T, int]:
        found = _TERMINATED.match(data, start)
        if found is None:
            raise ValueError("a string in it has no end, or a needless escape")
        return self._inner.decode(_ESCAPED.sub(rb"\1", found[1])), found.end()


class _Tuple(Ordered[tuple[Any, ...]]):
    def __init__(self, fields: list[Ordered[Any]]) -> None:
        self._fields = fields

    def encode(self, item: tuple[Any, ...], /) -> bytes:
        return self._join(item, len(self._fields))

    def encode_prefix(self, item: tuple[Any, ...], /) -> bytes:
        return self._join(item, 0)

    def _join(self, item: tuple[Any, ...], fewest: int) -> bytes:
        if not isinstance(item, tuple):
            raise check.wrong_type(item, "it", "a tuple")
        if not fewest <= len(item) <= len(self._fields):
            raise ValueError(f"it has {len(item)} fields, and its codec has {len(self._fields)}")
        return b"".join(field.encode(it) for field, it in zip(self._fields, item, strict=False))

    def read(self, data: bytes, start: int) -> tuple[tuple[Any, ...], int]:
        items = []
        for field in self._fields:
            item, start = field.read(data, start)
            items.append(item)
        return tuple(items), start


BOOL: Codec[bool] = _Bool()
"""A bool, as Rust's."""


def integer(bits: int = 64, *, signed: bool = True) -> Codec[int]:
    """An int of 8, 16, 32, 64 or 128 bits. The default is Rust's `i64`."""
    if check.number(bits, "bits") not in (8, 16, 32, 64, 128):
        raise InvalidError(f"bits must be 8, 16, 32, 64 or 128, not {bits}")
    return _Integer(bits, check.flag(signed, "signed"))


def terminated(codec: Codec[T]) -> Codec[T]:
    """`codec` with a mark at its end. Of `TEXT` and `BYTES`, it is Rust's `String` and `Vec<u8>`.

    A codec of this module that knows its end already is returned as it is.
    """
    return _ordered(codec, "codec")


def _ordered(codec: Codec[T], name: str) -> Ordered[T]:
    return codec if isinstance(codec, Ordered) else _Terminated(checked(codec, name))


@overload
def tuple_of(a: Codec[A], /) -> Codec[tuple[A]]: ...
@overload
def tuple_of(a: Codec[A], b: Codec[B], /) -> Codec[tuple[A, B]]: ...
@overload
def tuple_of(a: Codec[A], b: Codec[B], c: Codec[C], /) -> Codec[tuple[A, B, C]]: ...
@overload
def tuple_of(a: Codec[A], b: Codec[B], c: Codec[C], d: Codec[D], /) -> Codec[tuple[A, B, C, D]]: ...
@overload
def tuple_of(*fields: Codec[Any]) -> Codec[tuple[Any, ...]]: ...
def tuple_of(*fields: Codec[Any]) -> Codec[Any]:
    """A tuple that sorts field by field, as Rust's. Each field is `terminated`.

    The `prefix`, `start` and `stop` of a range may be a tuple of just the first fields.
    """
    return _Tuple([_ordered(field, "each of fields") for field in fields])
