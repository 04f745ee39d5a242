"""Checks of arguments. Each takes the argument's name, for its error."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime, timedelta, timezone
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

from ._core import to_bytes
from ._errors import InvalidError, add_note

Data: TypeAlias = bytes | str | bytearray | memoryview
"""A key, a value or a name. A str is taken as UTF-8."""
AnyPath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Duration: TypeAlias = timedelta | float
"""A number is in seconds."""
Moment: TypeAlias = datetime | timedelta | int
"""A time, an age, or a time as reports give it: in microseconds since the Unix epoch."""
Span: TypeAlias = tuple[bytes, bytes | None]
MergeFunction: TypeAlias = Callable[[bytes, bytes, bytes], Data]
"""It takes a key and two of its values."""

T = TypeVar("T")

_FOREVER = timedelta(days=3650)
_EPOCH = datetime.fromtimestamp(0, timezone.utc)


def wrong_type(value: object, name: str, wanted: str) -> TypeError:
    return TypeError(f"{name} must be {wanted}, not {type(value).__name__}")


def optional(check: Callable[[Any, str], T], value: object, name: str) -> T | None:
    return None if value is None else check(value, name)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise wrong_type(value, name, "a bool")
    return value


def number(value: object, name: str, limit: int = 2**63) -> int:
    if not isinstance(value, int) or isinstance(value, bool):
        raise wrong_type(value, name, "an int")
    if not 0 <= value < limit:
        raise InvalidError(f"{name} must be from 0 to {limit - 1}, not {value}")
    return value


def text(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise wrong_type(value, name, "a str")
    return value


def choice(value: object, name: str, *allowed: str) -> str:
    if text(value, name) not in allowed:
        raise InvalidError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return text(value, name)


def function(value: Any, name: str) -> Callable[[Any], object]:
    if not callable(value):
        raise wrong_type(value, name, "callable")
    return cast(Callable[[Any], object], value)


def path(value: object, name: str) -> Path:
    """An absolute path, which a later change of directory cannot affect."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise wrong_type(value, name, "a str or a path")
    return Path(os.fsdecode(value)).absolute()


def duration(value: object, name: str) -> timedelta:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if not isinstance(value, int | float) or isinstance(value, bool):
        raise wrong_type(value, name, "a timedelta or a number of seconds")
    if value < 0 or (isinstance(value, float) and math.isnan(value)):
        raise InvalidError(f"{name} must be zero or more, not {value}")
    return timedelta(seconds=min(value, _FOREVER.total_seconds()))


def link_timeout(value: object, name: str) -> timedelta:
    if not (timeout := duration(value, name)):
        raise InvalidError(f"{name} must be more than zero")
    return timeout


def version(value: object, name: str) -> int:
    """A time, or an age, in microseconds since the Unix epoch."""
    if isinstance(value, timedelta):
        since_epoch = datetime.now(timezone.utc) - _EPOCH - value
    elif isinstance(value, datetime):
        since_epoch = (value if value.tzinfo else value.astimezone()) - _EPOCH
    else:
        raise wrong_type(value, name, "a datetime or a timedelta")
    return min(max(since_epoch // timedelta(microseconds=1), 0), 2**64 - 1)


def moment(value: object, name: str) -> int:
    """Likewise, but it also takes the time of an archive's state as that is."""
    if isinstance(value, datetime | timedelta):
        return version(value, name)
    if not isinstance(value, int) or isinstance(value, bool):
        raise wrong_type(value, name, "a datetime, a timedelta or the time of a state")
    return number(value, name, 2**64)


def span(prefix: Data | None, start: Data | None, stop: Data | None) -> Span:
    """The keys that start with `prefix`, and lie from `start` up to `stop`."""
    common = optional(to_bytes, prefix, "prefix") or b""
    stem = common.rstrip(b"\xff")
    past_prefix = stem[:-1] + bytes([stem[-1] + 1]) if stem else None
    ends = [end for end in (past_prefix, optional(to_bytes, stop, "stop")) if end is not None]
    return max(common, optional(to_bytes, start, "start") or b""), min(ends, default=None)


def tree_name(name: Data, local: bool) -> tuple[bytes, bool]:
    return to_bytes(name, "name"), local


def tree_names(given: Iterable[Data] | None) -> list[bytes] | None:
    return None if given is None else [to_bytes(it, "each of trees") for it in each(given, "trees")]


def secret(given: object, file: object, name: str = "secret") -> tuple[bytes | None, Path | None]:
    if given is not None and file is not None:
        raise InvalidError(f"give {name} or {name}_file, not both")
    return optional(to_bytes, given, name), optional(path, file, f"{name}_file")


def merges(given: object, name: str) -> list[tuple[bytes, str, MergeFunction]]:
    """Rows of a tree, a name and a function. They can be pickled if the functions can."""
    if not isinstance(given, Mapping):
        raise wrong_type(given, name, "a mapping")
    rows: list[tuple[bytes, str, MergeFunction]] = []
    for tree, pair in given.items():
        match pair:
            case (str(called), merge) if callable(merge):
                checking = partial(_merge, called, merge)
                rows.append((to_bytes(tree, f"{name} key"), called, checking))
            case _:
                raise TypeError(f"{name} must have a name and a function for tree {tree!r}")
    return rows


def _merge(name: str, merge: MergeFunction, key: bytes, one: bytes, other: bytes) -> bytes:
    try:
        return to_bytes(merge(key, one, other), "the result of a merge function")
    except Exception as error:
        add_note(error, f"Merge function {name!r} failed for key {key!r}.")
        raise


def each(values: Iterable[T], name: str) -> Iterator[T]:
    """Refuses a lone string, which would be taken for its characters."""
    is_string = isinstance(values, str | bytes | bytearray | memoryview)
    if is_string or not isinstance(values, Iterable):
        raise wrong_type(values, name, "a list or another iterable")
    return iter(values)


def pairs(items: Any, named: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
    """The keys and values of the arguments of `update`, as a dict takes them."""
    if isinstance(items, Mapping):
        given: Iterable[Any] = items.items()
    elif hasattr(items, "keys"):
        keys = items.keys()
        given = ((key, items[key]) for key in keys)
    else:
        given = each(items, "items")
    return map(_pair, chain(given, named.items()))


def _pair(item: object) -> Any:
    if isinstance(item, (tuple, list)) and len(item) == 2:
        return item
    raise TypeError("each of items must be a tuple or list of a key and a value")
