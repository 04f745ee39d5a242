"""Checks that imports point one way.

In every crate, sibling modules may not import each other in a circle. In `rangekv`, a module may
also import only from its own floor or a lower one, and never a name through the crate root. And
`sync`, `archive` and `net` reach the store only through its door, `store::replica`: of `store` they
name only its public handles besides, and of `rangekv_tree` only what `rangekv` exports.

An import is any path in the code, in a `use` or not. It counts against the module that defines the
name, so a re-export hides nothing. Comments, strings and `#[cfg(test)]` modules do not count, and
neither do imports between a module and its own descendants.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# From the bottom. The modules at the root that have no floor of their own share one.
SHARED = "error, report and the other loose modules"
FLOORS = ("record", SHARED, "store", "sync", "archive", "net")
CRATE_WITH_FLOORS = "rangekv"

OUTSIDE_THE_DOOR = ("sync", "archive", "net")
DOOR = ("store", "replica")
PUBLIC_HANDLES = ("Store", "Options", "KeyRange", "Prefix", "Checkpoint")
# Those names of other crates that may be had through a re-export.
EXPORTED = ("Bytes", "StorageError", "MAX_KEY_BYTES", "MAX_TREE_NAME_BYTES", "MAX_VALUE_BYTES")

Names = tuple[str, ...]

TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/
    | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])'
    | (?P<code>\w+ | :: | \S)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class Import:
    """A path as it is written, and where."""

    path: Names
    place: str


@dataclass
class Module:
    imports: list[Import] = field(default_factory=list)
    # The path behind each name that a `use` brings in.
    aliases: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    defined: set[str] = field(default_factory=set)


class Crate:
    """The modules that can be reached from a crate's root file."""

    def __init__(self, root_file: Path) -> None:
        self.folder = root_file.parent
        self.modules: dict[Names, Module] = defaultdict(Module)
        self._read((), root_file)

    def _read(self, name: Names, file: Path) -> None:
        text = file.read_text(encoding="utf-8")
        found = [match for match in TOKEN.finditer(text) if match["code"]]
        words = [match["code"] for match in found]
        # The inline modules that are open, each with the depth of braces outside it.
        scopes, depth, at = [(name, -1)], 0, 0
        while at < len(words):
            here, word, start = scopes[-1][0], words[at], at
            module, at = self.modules[here], at + 1
            paths: list[Names] = []
            if word == "mod" and is_test_module(words, start):
                at = end_of_item(words, start)
            elif word == "mod":
                child = (*here, words[at])
                if words[at + 1] == ";":
                    self._read(child, self._file_of(child))
                else:
                    scopes.append((child, depth))
            elif word == "use" and words[at] != "<":
                at = words.index(";", at)
                for path, alias in use_tree(words[start + 1 : at]):
                    paths.append(path)
                    if alias == "*":
                        module.globs.append(path)
                    else:
                        module.aliases[alias] = path
            elif word in ("struct", "enum", "trait", "type", "fn", "const", "static"):
                module.defined.add(words[at])
            elif word.isidentifier() and words[at : at + 1] == ["::"]:
                while words[at] == "::" and words[at + 1].isidentifier():
                    at += 2
                paths.append(tuple(words[start:at:2]))
            elif word in "{}":
                depth += 1 if word == "{" else -1
                if depth == scopes[-1][1]:
                    scopes.pop()
            for path in paths:
                line = text.count("\n", 0, found[start].start()) + 1
                module.imports.append(Import(path, f"{file}:{line}"))

    def _file_of(self, module: Names) -> Path:
        path = self.folder.joinpath(*module)
        return path / "mod.rs" if (path / "mod.rs").exists() else path.with_suffix(".rs")

    def named(self, here: Names, path: Names) -> tuple[Names, Names] | None:
        """The module that `path` names and the rest of it, or None if it leaves the crate."""
        first = path[0]
        if first not in ("crate", "super", "self") and (*here, first) not in self.modules:
            alias = self.modules[here].aliases.get(first)
            if alias is None or alias[0] == first or len(path) == 1:
                return None
            return self.named(here, alias + path[1:])
        for index, word in enumerate(path):
            if word == "crate":
                here = ()
            elif word == "super":
                here = here[:-1]
            elif (*here, word) in self.modules:
                here = (*here, word)
            elif word != "self":
                return here, path[index:]
        return here, ()

    def definer(self, module: Names, rest: Names) -> Names | None:
        """Follows re-exports to the module that defines `rest`, or None if another crate does."""
        if not rest or rest[0] in self.modules[module].defined:
            return module
        if alias := self.modules[module].aliases.get(rest[0]):
            target = self.named(module, alias + rest[1:])
            return self.definer(*target) if target else None
        for glob in self.modules[module].globs:
            if (target := self.named(module, glob)) and not target[1]:
                source = self.modules[target[0]]
                if rest[0] in source.defined or rest[0] in source.aliases:
                    return self.definer(target[0], rest)
        return module

    def edges(self) -> Iterator[tuple[Names, Names, Import]]:
        """Each import within the crate, after the importing and the defining module."""
        for name, module in self.modules.items():
            for imported in module.imports:
                target = self.named(name, imported.path)
                if target and (definer := self.definer(*target)) is not None:
                    yield name, definer, imported


def is_test_module(words: list[str], at: int) -> bool:
    return bool(
        re.search(r"#\[cfg\(test\)\](pub(\(\w+\))?)?$", "".join(words[max(at - 11, 0) : at]))
    )


def end_of_item(words: list[str], at: int) -> int:
    depth = 0
    for index in range(at, len(words)):
        depth += {"{": 1, "}": -1}.get(words[index], 0)
        if depth == 0 and words[index] in ";}":
            return index + 1
    return len(words)


def use_tree(words: list[str]) -> Iterator[tuple[Names, str]]:
    """The paths of one `use`, each with the name that it brings in, or `*`."""
    prefixes: list[Names] = [()]
    path: Names = ()
    alias = ""
    for before, word in zip(["", *words], [*words, ","], strict=True):
        if word == "{":
            prefixes.append(path)
        elif word in ",}":
            if alias and before not in "{,}":
                yield path, alias
            if word == "}":
                prefixes.pop()
            path, alias = prefixes[-1], ""
        elif before == "as" or word == "*":
            alias = word
        elif word == "self" and path:
            alias = path[-1]
        elif word not in ("::", "as"):
            path, alias = (*path, word), word


def circles(crate: Crate) -> Iterator[str]:
    """Describes circles until the imports that remain have none."""
    graph: dict[Names, dict[Names, Import]] = defaultdict(dict)
    for source, target, imported in crate.edges():
        for depth, (one, other) in enumerate(zip(source, target, strict=False), start=1):
            if one != other:
                graph[source[:depth]].setdefault(target[:depth], imported)
                break
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return
        except CycleError as error:
            circle: list[Names] = error.args[1][::-1]
        steps = [graph[a].pop(b) for a, b in zip(circle, circle[1:], strict=False)]
        lines = [f"\n    {step.place}: {'::'.join(step.path)}" for step in steps]
        yield "a circle: " + " -> ".join("::".join(name) for name in circle) + "".join(lines)


def floor(module: Names) -> int:
    return FLOORS.index(module[0] if module[0] in FLOORS else SHARED)


def floor_faults(crate: Crate) -> Iterator[str]:
    for name, module in crate.modules.items():
        for imported in module.imports if name else []:
            target = crate.named(name, imported.path)
            # A name that a `use` brought in has been judged there.
            if target is None or (imported.path[0] in module.aliases and target[1]):
                continue
            place = f"{imported.place}: {'::'.join(imported.path)}"
            if not target[0]:
                yield f"{place} goes through the crate root; name the module that defines it"
            elif floor(target[0]) > floor(name):
                yield f"{place} is on a higher floor than {name[0]}"


def door_faults(crate: Crate) -> Iterator[str]:
    for name, module in crate.modules.items():
        for imported in module.imports if name[:1] and name[0] in OUTSIDE_THE_DOOR else []:
            place = f"{imported.place}: {'::'.join(imported.path)}"
            if imported.path[0] == "rangekv_tree":
                yield f"{place} names the tree's crate; go through store::replica"
            if (target := crate.named(name, imported.path)) is None:
                continue
            owner, item = target[0], "".join(target[1][:1])
            is_handle = owner == ("store",) and item in PUBLIC_HANDLES
            if owner[:1] == ("store",) and owner != DOOR and not is_handle:
                yield f"{place} goes round the door; go through store::replica"
            elif crate.definer(*target) is None and owner[:1] != name[:1] and item not in EXPORTED:
                yield f"{place} is another crate's, passed on under a name of ours"


def faults(crate_folder: Path) -> list[str]:
    library = crate_folder / "src/lib.rs"
    crate = Crate(library if library.exists() else library.with_name("main.rs"))
    if crate_folder.name != CRATE_WITH_FLOORS:
        return list(circles(crate))
    return [*floor_faults(crate), *door_faults(crate), *circles(crate)]


def main() -> int:
    folders = [Path(name) for name in sys.argv[1:]]
    if not folders:
        sys.exit("usage: imports.py CRATE_FOLDER...")
    found = [fault for folder in folders for fault in faults(folder)]
    print("\n".join(found) or f"imports point one way in {len(folders)} crates")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
