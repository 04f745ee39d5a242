"""The Python package's public API as facts, one to a line, that a user's program may rely on.

Items go by their public names, and a class has all that it inherits, so moving code between private
modules or bases changes no fact. A compatible change only adds facts: a new name, an optional
parameter, a default for a required one, or another type that a parameter accepts.

Nothing is built. The native module's stub stands in for it, and the package's own check holds the
two to each other.
"""

import dataclasses
import importlib
import inspect
import sys
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType, NoneType, SimpleNamespace, UnionType
from typing import Any, get_args, get_origin
from unittest.mock import patch

# What reflection finds: a class, a function or a type hint.
Reflected = Any

PACKAGE = "rangekv"
PRIVATE = "{private}"
# What the interpreter gives to classes, which differs between its versions.
MACHINERY = {"__class_getitem__", "__init_subclass__", "__subclasshook__", "__replace__"}
CONSTRUCTORS = {"__init__", "__new__"}


def load(source: Path) -> ModuleType:
    stub = source / PACKAGE / "_core.pyi"
    core = ModuleType(f"{PACKAGE}._core")
    extensions = SimpleNamespace(Self=typing.Self, disjoint_base=lambda class_: class_)
    with patch.dict(sys.modules, typing_extensions=extensions):
        exec("from __future__ import annotations\n" + stub.read_text(encoding="utf-8"), vars(core))
    vars(core).update({name: "" for name in core.__annotations__ if name not in vars(core)})
    sys.modules[core.__name__] = core
    sys.path.insert(0, str(source))
    return importlib.import_module(PACKAGE)


def is_public(name: str) -> bool:
    is_special = name.startswith("__") and name.endswith("__")
    return name not in MACHINERY | CONSTRUCTORS if is_special else not name.startswith("_")


class Package:
    """The package in the folder `source`."""

    def __init__(self, source: Path) -> None:
        module = load(source)
        self.exports = {name: getattr(module, name) for name in [*module.__all__, "__version__"]}
        # What annotations name, but modules import only for type checkers.
        self.deferred = self.exports | {"Self": typing.Self, "Unpack": typing.Unpack}
        self.deferred["SupportsKeysAndGetItem"] = type("SupportsKeysAndGetItem", (dict,), {})

    def facts(self) -> set[str]:
        facts = set[str]()
        for name, item in self.exports.items():
            path = f"{PACKAGE}.{name}"
            if inspect.isclass(item):
                facts.update(self.class_(path, item))
            elif callable(item):
                facts.update(self.function(path, item, is_bound=False))
            else:
                facts.add(f"{path}: constant")
        return facts

    def class_(self, path: str, class_: Reflected) -> Iterator[str]:
        yield f"{path}: class"
        fields = self.hints(class_)
        if typing.is_typeddict(class_):
            yield f"{path}: requires exactly {{{', '.join(sorted(class_.__required_keys__))}}}"
            for name, hint in fields.items():
                yield from self.accepted(f"{path}.{name}", hint)
            return
        for base in map(self.name_of, class_.__mro__[1:]):
            if base not in (PRIVATE, "object", "Generic"):
                yield f"{path}: inherits from {base}"
        for name in filter(is_public, fields):
            yield from self.given(f"{path}.{name}", "is a field of", fields[name])
        # One that takes the native module's objects is not for users to call.
        constructor = class_.__init__
        if inspect.isfunction(constructor) and "_core." not in str(constructor.__annotations__):
            yield from self.parameters(path, constructor, is_bound=True)
        if dataclasses.is_dataclass(class_) and class_.__hash__:
            yield f"{path}: can be hashed if its fields can"
        for name in filter(is_public, dir(class_)):
            owner = next(base for base in class_.__mro__ if name in vars(base))
            yield from self.member(f"{path}.{name}", owner, name)

    def member(self, path: str, owner: type, name: str) -> Iterator[str]:
        item = vars(owner)[name]
        if isinstance(item, property):
            yield from self.given(path, "is a field of", self.hints(item.fget)["return"])
            if item.fset:
                yield f"{path}: can be set"
        elif isinstance(item, classmethod | staticmethod):
            yield f"{path}: can be called on the class"
            yield from self.function(path, getattr(owner, name), is_bound=False)
        elif inspect.isfunction(item):
            # A stub has only overloads, and leaves a placeholder of `typing` under their name.
            place: Any = SimpleNamespace(
                __module__=owner.__module__, __qualname__=f"{owner.__qualname__}.{name}"
            )
            bodies: list[Reflected] = [] if item.__module__ == "typing" else [item]
            for form in [*typing.get_overloads(place), *bodies]:
                yield from self.function(path, form, is_bound=True)

    def function(self, path: str, function: Callable[..., Any], is_bound: bool) -> Iterator[str]:
        yield f"{path}: {'async ' * inspect.iscoroutinefunction(function)}function"
        # The interpreter calls special methods, so their parameters' names are no one's concern.
        if not path.endswith("__"):
            yield from self.parameters(path, function, is_bound)
        if hint := self.hints(function).get("return"):
            yield from self.given(path, "returns", hint)

    def parameters(self, path: str, function: Callable[..., Any], is_bound: bool) -> Iterator[str]:
        hints = self.hints(function)
        parameters = list(inspect.signature(function).parameters.values())[is_bound:]
        positional = [one for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]
        required = [one for one in parameters if one.default is one.empty]
        keywords = sorted(one.name for one in required if one.kind == one.KEYWORD_ONLY)
        for count in range(sum(one in required for one in positional), len(positional) + 1):
            yield f"{path}: can be called with {' and '.join([f'{count} by position', *keywords])}"
        for position, one in enumerate(parameters):
            hint, names = hints.get(one.name), []
            if get_origin(hint) is typing.Unpack:
                for name, option in self.hints(get_args(hint)[0]).items():
                    yield from self.accepted(f"{path}({name})", option)
                continue
            if one in positional:
                names.append(f"#{position}")
            if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY):
                names.append(one.name)
            if len(names) == 2:
                yield f"{path}({one.name}): is also #{position}"
            for name in names or ["*" if one.kind == one.VAR_POSITIONAL else "**"]:
                yield from self.accepted(f"{path}({name})", hint)
                if one.default is not one.empty and type(one.default) is not object:
                    yield f"{path}({name}): defaults to {one.default!r}"

    def accepted(self, subject: str, hint: Reflected) -> Iterator[str]:
        yield f"{subject}: can be given"
        for choice in self.choices(hint) if hint else ():
            yield f"{subject}: accepts {choice}"

    def given(self, subject: str, verb: str, hint: Reflected) -> Iterator[str]:
        """What a user gets may gain no other type. Its literals may grow, as Rust's enums do."""
        literals = {choice for choice in self.choices(hint) if choice.startswith("'")}
        types = {"str" if choice in literals else choice for choice in self.choices(hint)}
        yield f"{subject}: {verb} {' | '.join(sorted(types))}"
        yield from (f"{subject}: may be {literal}" for literal in literals)

    def hints(self, item: Reflected) -> dict[str, Any]:
        return typing.get_type_hints(item, localns=self.deferred)

    def choices(self, hint: Reflected) -> list[str]:
        """The members of a union, with aliases spelled out."""
        origin: object = get_origin(hint)
        arguments = get_args(hint)
        if origin in (typing.Union, UnionType):
            return [choice for member in arguments for choice in self.choices(member)]
        if origin is typing.Literal:
            return [repr(value) for value in arguments]
        if origin and self.name_of(origin) == PRIVATE:
            return [PRIVATE]
        if isinstance(hint, list) or arguments:
            parts = (" | ".join(sorted(self.choices(part))) for part in arguments or hint)
            return [f"{self.name_of(origin) if origin else ''}[{', '.join(parts)}]"]
        return [self.name_of(hint)]

    def name_of(self, item: Reflected) -> str:
        for name, export in self.exports.items():
            if export is item:
                return f"{PACKAGE}.{name}"
        if isinstance(item, typing.TypeVar):
            return "{variable}"
        if item in (None, NoneType, ...):
            return "..." if item is ... else "None"
        return PRIVATE if item.__module__.startswith(PACKAGE) else str(item.__name__)
