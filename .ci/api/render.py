"""Rust's syntax for the types, bounds and signatures of rustdoc's JSON.

A form that is not known here is an error, so nothing is left out of a listing unnoticed.
"""

from collections.abc import Callable, Iterable
from typing import Any

Json = Any


def enclose(parts: Iterable[str], before: str, after: str = "") -> str:
    text = ", ".join(parts)
    return f"{before}{text}{after}" if text else ""


class Renderer:
    def __init__(self, name_of: Callable[[int], str], self_type: str = "Self") -> None:
        self.name_of = name_of
        self.self_type = self_type

    def type(self, node: Json) -> str:
        match node:
            case {"generic": "Self"}:
                return self.self_type
            case {"generic": str(name)} | {"primitive": str(name)}:
                return name
            case {"resolved_path": path}:
                return self.path(path)
            case {"tuple": members}:
                return f"({', '.join(map(self.type, members))})"
            case {"slice": member}:
                return f"[{self.type(member)}]"
            case {"array": {"type": member, "len": length}}:
                return f"[{self.type(member)}; {length}]"
            case {"borrowed_ref": {"lifetime": lifetime, "is_mutable": mutable, "type": target}}:
                lifetime = "" if lifetime in (None, "'_") else f"{lifetime} "
                return f"&{lifetime}{'mut ' * mutable}{self.type(target)}"
            case {"raw_pointer": {"is_mutable": mutable, "type": target}}:
                return f"*{'mut' if mutable else 'const'} {self.type(target)}"
            case {"impl_trait": bounds}:
                return f"impl {self.bounds(bounds)}"
            case {"dyn_trait": {"traits": traits, "lifetime": lifetime}}:
                bounds = [{"trait_bound": trait} for trait in traits]
                return f"dyn {self.bounds(bounds + [{'outlives': lifetime}] * bool(lifetime))}"
            case {"function_pointer": {"sig": signature, "header": header}}:
                return f"{'unsafe ' * header['is_unsafe']}fn{self.signature(signature)}"
            case {"qualified_path": {"self_type": owner, "name": name, "args": arguments}}:
                return f"<{self.type(owner)}>::{name}{self.arguments(arguments)}"
        raise ValueError(f"unknown type: {node}")

    def path(self, node: Json) -> str:
        return self.name_of(node["id"]) + self.arguments(node["args"])

    def arguments(self, node: Json) -> str:
        match node:
            case None:
                return ""
            case {"angle_bracketed": {"args": arguments, "constraints": constraints}}:
                return enclose(map(self.argument, arguments + constraints), "<", ">")
            case {"parenthesized": {"inputs": inputs, "output": output}}:
                return self.signature({"inputs": [("", one) for one in inputs], "output": output})
        raise ValueError(f"unknown arguments: {node}")

    def argument(self, node: Json) -> str:
        match node:
            case {"lifetime": str(text)} | {"const": {"expr": str(text)}}:
                return text
            case {"type": inner}:
                return self.type(inner)
            case {"name": name, "binding": {"equality": {"type": inner}}}:
                return f"{name} = {self.type(inner)}"
            case {"name": name, "binding": {"constraint": bounds}}:
                return f"{name}: {self.bounds(bounds)}"
        raise ValueError(f"unknown argument: {node}")

    def bounds(self, nodes: Json) -> str:
        return " + ".join(sorted(map(self.bound, nodes)))

    def bound(self, node: Json) -> str:
        match node:
            case {"outlives": str(lifetime)}:
                return lifetime
            case {"use": captured}:
                return f"use<{', '.join(name for one in captured for name in one.values())}>"
            case {"trait_bound": bound}:
                binder = enclose((one["name"] for one in bound["generic_params"]), "for<", "> ")
                maybe = "?" if bound.get("modifier") == "maybe" else ""
                return binder + maybe + self.path(bound["trait"])
        raise ValueError(f"unknown bound: {node}")

    def signature(self, node: Json) -> str:
        """Parameters' names are no part of the API, except for `self`."""
        inputs = ["self: " * (name == "self") + self.type(type_) for name, type_ in node["inputs"]]
        output = f" -> {self.type(node['output'])}" if node["output"] else ""
        return f"({', '.join(inputs)}){output}"

    def generics(self, node: Json) -> tuple[str, str]:
        """The parameters, and a `where` clause with every bound, wherever that was written."""
        parameters: list[str] = []
        clauses: list[str] = []
        for parameter in node["params"]:
            name = parameter["name"]
            match parameter["kind"]:
                case {"lifetime": {"outlives": outlives}}:
                    parameters.append(name)
                    clauses += [f"{name}: {other}" for other in outlives]
                case {"type": {"is_synthetic": True}}:
                    pass
                case {"type": {"bounds": bounds, "default": default}}:
                    parameters.append(f"{name} = {self.type(default)}" if default else name)
                    clauses += [f"{name}: {self.bound(bound)}" for bound in bounds]
                case {"const": {"type": type_}}:
                    parameters.append(f"const {name}: {self.type(type_)}")
                case _:
                    raise ValueError(f"unknown parameter: {parameter}")
        for predicate in node["where_predicates"]:
            match predicate:
                case {"bound_predicate": {"type": type_, "bounds": bounds}}:
                    clauses += [f"{self.type(type_)}: {self.bound(bound)}" for bound in bounds]
                case {"lifetime_predicate": {"lifetime": name, "outlives": outlives}}:
                    clauses += [f"{name}: {other}" for other in outlives]
                case _:
                    raise ValueError(f"unknown predicate: {predicate}")
        return enclose(parameters, "<", ">"), enclose(sorted(clauses), " where ")
