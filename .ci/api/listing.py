"""A library's public API as facts, one to a line, that a user's program may rely on.

Items go by their public paths, so moving one between private modules changes no fact. Adding to the
API only adds facts, unless it can break a program: what is exhaustive has a fact that names all of
its members, and so has a trait for what it requires.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from render import Json, Renderer

PRIVATE = "{private}"
# The compiler's own auto traits, which a program on stable Rust cannot name.
UNSTABLE = ("std::marker::Freeze", "std::marker::UnsafeUnpin")


@dataclass(frozen=True)
class Item:
    """An item, with the rustdoc JSON of the crate that defines it."""

    doc: Json
    id: int

    @property
    def node(self) -> Json:
        return self.doc["index"][str(self.id)]

    @property
    def kind(self) -> str:
        return str(next(iter(self.node["inner"])))

    @property
    def inner(self) -> Json:
        return self.node["inner"][self.kind]

    @property
    def is_hidden(self) -> bool:
        return any("doc(hidden)" in str(attribute) for attribute in self.node["attrs"])

    @property
    def is_public(self) -> bool:
        return bool(self.node["visibility"] == "public") and not self.is_hidden

    @property
    def is_exhaustive(self) -> bool:
        return "non_exhaustive" not in self.node["attrs"]

    def others(self, ids: Json) -> list["Item"]:
        """Those that the same crate defines."""
        return [Item(self.doc, id_) for id_ in ids if str(id_) in self.doc["index"]]


def origin(doc: Json, id_: int) -> tuple[str, ...]:
    """Where an item is defined, and its kind. That names it alike in the JSON of every crate."""
    entry = doc["paths"].get(str(id_))
    return (*entry["path"], entry["kind"]) if entry else ()


class Library:
    """The crate `name`. `docs` has the JSON of all crates whose items it may re-export."""

    def __init__(self, name: str, docs: dict[str, Json]) -> None:
        self.docs = docs
        self.defined = {
            origin(doc, int(id_)): Item(doc, int(id_))
            for doc in docs.values()
            for id_, entry in doc["paths"].items()
            if entry["crate_id"] == 0 and id_ in doc["index"]
        }
        self.exports = list(self.exports_of(Item(docs[name], docs[name]["root"]), name))
        # An item goes by its shortest path in this crate, or else in the crate that defines it.
        self.names: dict[tuple[str, ...], str] = {}
        for crate in (name, *docs):
            exports = self.exports_of(Item(docs[crate], docs[crate]["root"]), crate)
            for path, item in sorted(exports, key=lambda pair: (pair[0].count("::"), pair[0])):
                if crate in (name, origin(item.doc, item.id)[0]):
                    self.names.setdefault(origin(item.doc, item.id), path)

    def exports_of(self, module: Item, prefix: str) -> Iterator[tuple[str, Item]]:
        for entry in module.others(module.inner["items"]):
            if not entry.is_public:
                continue
            item, name, is_glob = entry, entry.node["name"], False
            if entry.kind == "use":
                name, is_glob, target = (entry.inner[key] for key in ("name", "is_glob", "id"))
                found = self.defined.get(origin(module.doc, target))
                found = found or next(iter(module.others([target])), None)
                if found is None:
                    raise ValueError(f"cannot follow {prefix}::{name} into another crate")
                item = found
            if is_glob:
                yield from self.exports_of(item, prefix)
            elif not item.is_hidden:
                yield f"{prefix}::{name}", item
                if item.kind == "module":
                    yield from self.exports_of(item, f"{prefix}::{name}")

    def name_of(self, doc: Json, id_: int) -> str:
        place = origin(doc, id_)
        if not place or place[0] in self.docs:
            return self.names.get(place, PRIVATE)
        # The private modules of other crates change with their versions.
        if place[0] in ("std", "core", "alloc"):
            return "::".join(["std", *place[1:-2][:1], place[-2]])
        return f"{place[0]}::{place[-2]}"

    def renderer(self, item: Item, self_type: str = "Self") -> Renderer:
        return Renderer(lambda id_: self.name_of(item.doc, id_), self_type)

    def facts(self) -> set[str]:
        return {fact for path, item in self.exports for fact in self.describe(path, item)}

    def describe(self, path: str, item: Item, self_type: str = "Self") -> Iterator[str]:
        show, inner = self.renderer(item, self_type), item.inner
        has_generics = isinstance(inner, dict) and "generics" in inner
        parameters, where = show.generics(inner["generics"]) if has_generics else ("", "")
        match item.kind:
            case "module" | "macro":
                yield f"{path}: {item.kind}"
            case "function":
                marks = "".join(f"{m} " for m in ("async", "unsafe") if inner["header"][f"is_{m}"])
                yield f"{path}: {marks}fn{parameters}{show.signature(inner['sig'])}{where}"
                if inner["header"]["is_const"]:
                    yield f"{path}: is a const fn"
            case "constant" | "assoc_const" | "static":
                yield f"{path}: const {show.type(inner['type'])}"
                if value := inner.get("const", {}).get("value"):
                    yield f"{path}: equals {value}"
            case "type_alias" | "assoc_type":
                bounds = f": {show.bounds(inner['bounds'])}" if inner.get("bounds") else ""
                value = f" = {show.type(inner['type'])}" if inner["type"] else ""
                yield f"{path}: type{parameters}{bounds}{value}{where}"
            case "struct" | "enum":
                yield f"{path}: {item.kind}{parameters}{where}"
                yield from (self.fields if item.kind == "struct" else self.variants)(path, item)
                yield from self.impls(path, item.others(inner["impls"]))
            case "trait":
                bounds = f": {show.bounds(inner['bounds'])}" if inner["bounds"] else ""
                yield f"{path}: {'unsafe ' * inner['is_unsafe']}trait{parameters}{bounds}{where}"
                yield from self.trait_members(path, item)
            case _:
                raise ValueError(f"unknown kind of item: {path} is a {item.kind}")

    def fields(self, path: str, owner: Item) -> Iterator[str]:
        """Of a struct or a variant."""
        ids: list[int]
        match owner.inner["kind"]:
            case "unit" | "plain":
                ids, form = [], "nothing"
            case {"tuple": list(ids)}:
                form = "(@)"
            case {"plain": {"fields": ids}} | {"struct": {"fields": ids}}:
                form = "{@}"
            case other:
                raise ValueError(f"unknown shape of {path}: {other}")
        fields = [one for one in owner.others(ids) if one.is_public or owner.kind == "variant"]
        for field in fields:
            yield f"{path}.{field.node['name']}: {self.renderer(field).type(field.inner)}"
        if len(fields) == len(ids) and owner.is_exhaustive:
            names = ", ".join(sorted(field.node["name"] for field in fields))
            yield f"{path}: is made of exactly {form.replace('@', names)}"

    def variants(self, path: str, enum: Item) -> Iterator[str]:
        variants = enum.others(enum.inner["variants"])
        can_be_cast = all(one.inner["kind"] == "plain" and one.is_exhaustive for one in variants)
        number = -1
        for variant in variants:
            given = variant.inner["discriminant"]
            number = int(given["value"]) if given else number + 1
            if not variant.is_hidden:
                name = f"{path}::{variant.node['name']}"
                yield f"{name}: variant"
                yield from self.fields(name, variant)
                if can_be_cast:
                    yield f"{name}: casts to {number}"
        if enum.is_exhaustive:
            yield f"{path}: is exactly one of {', '.join(sorted(v.node['name'] for v in variants))}"

    def trait_members(self, path: str, trait: Item) -> Iterator[str]:
        required = []
        for member in trait.others(trait.inner["items"]):
            default = {"function": "has_body", "assoc_type": "type", "assoc_const": "value"}
            if not member.inner[default[member.kind]]:
                required.append(member.node["name"])
            if not member.is_hidden:
                yield from self.describe(f"{path}::{member.node['name']}", member)
        yield f"{path}: requires exactly {{{', '.join(sorted(required))}}}"
        if trait.inner["is_dyn_compatible"]:
            yield f"{path}: is dyn compatible"
        yield from self.impls(path, trait.others(trait.inner["implementations"]))

    def impls(self, path: str, impls: list[Item], seal: int | None = None) -> Iterator[str]:
        for impl in impls:
            inner = impl.inner
            if impl.is_hidden or inner["blanket_impl"] or inner["is_negative"]:
                continue
            owner = self.renderer(impl).type(inner["for"])
            show = self.renderer(impl, owner)
            parameters, where = show.generics(inner["generics"])
            members = impl.others(inner["items"])
            if inner["trait"] is None:
                context = f" in impl{parameters} {owner}{where}" if "<" in owner else ""
                for member in filter(lambda one: one.is_public, members):
                    for fact in self.describe(f"{path}::{member.node['name']}", member, owner):
                        yield fact + context
                continue
            trait = show.path(inner["trait"])
            is_private = PRIVATE in (owner if seal else trait + owner)
            if not is_private and trait not in UNSTABLE:
                types = [member for member in members if member.kind == "assoc_type"]
                values = sorted(f"; {t.node['name']} = {show.type(t.inner['type'])}" for t in types)
                yield f"{path}: impl{parameters} {trait} for {owner}{where}{''.join(values)}"
                if seal is None:
                    for bound in self.private_bounds(impl):
                        sealed = bound.others(bound.inner["implementations"])
                        yield from self.impls(path, sealed, bound.id)

    def private_bounds(self, impl: Item) -> list[Item]:
        """The private traits whose own impls decide to which types `impl` applies."""
        named: list[int] = []

        def note(id_: int) -> str:
            named.append(id_)
            return ""

        Renderer(note).generics(impl.inner["generics"])
        private = [id_ for id_ in named if self.name_of(impl.doc, id_) == PRIVATE]
        return [item for item in impl.others(private) if item.kind == "trait"]
