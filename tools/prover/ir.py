"""Reads LLVM's textual IR into functions, basic blocks and constants."""

import re
from dataclasses import dataclass
from functools import cached_property

NAME = r'(?:"[^"]*"|[-\w.$]+)'
LOCAL = re.compile(f"%{NAME}")
INCOMING = re.compile(rf"\[ (.+?), (%{NAME}) \]")


class Unsupported(Exception):
    """The code holds something that the prover gives no meaning to."""


def split(text: str, separator: str = ",") -> list[str]:
    """The parts of `text` between separators that are outside all brackets and quotes."""
    parts, depth = [""], 0
    for piece in re.findall(r'"[^"]*"|.', text):
        depth += (piece in "([{<") - (piece in ")]}>")
        if piece == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts if part.strip()]


@dataclass
class Loop:
    """Blocks that can be run again. Every cycle goes through `head`, or lies in an inner loop."""

    head: str
    rest: list["str | Loop"]


@dataclass
class Function:
    """A function's parameters, and its blocks' instructions by label, the entry first."""

    parameters: list[str]
    blocks: dict[str, list[str]]

    def successors(self, label: str) -> list[str]:
        return re.findall(f"label (%{NAME})", self.blocks[label][-1])

    @cached_property
    def schedule(self) -> list[str | Loop]:
        """The blocks in an order in which only a jump to the head of a loop goes backwards."""
        return self._order(list(self.blocks))

    def _order(self, labels: list[str]) -> list[str | Loop]:
        reach = {label: self._reach(label, set(labels)) for label in labels}
        order: list[str | Loop] = []
        done: set[str] = set()
        for label in sorted(labels, key=lambda it: -len(reach[it] | {it})):
            cycle = [it for it in labels if it in reach[label] and label in reach[it]]
            if not cycle:
                order.append(label)
            elif label not in done:
                outside = (it for it in self.blocks if it not in cycle)
                entered = {to for it in outside for to in self.successors(it)}
                head = next((it for it in cycle if it in entered), label)
                order.append(Loop(head, self._order([it for it in cycle if it != head])))
                done.update(cycle)
        return order

    def _reach(self, label: str, within: set[str]) -> set[str]:
        seen: set[str] = set()
        fresh = {label}
        while fresh:
            fresh = {to for it in fresh for to in self.successors(it)} & within - seen
            seen |= fresh
        return seen

    @cached_property
    def live(self) -> dict[str, set[str]]:
        """For each block, the values that may still be read once its `phi`s have been chosen."""
        live: dict[str, set[str]] = {label: set() for label in self.blocks}
        while True:
            before = dict(live)
            for label, lines in reversed(self.blocks.items()):
                names: set[str] = set()
                for to in self.successors(label):
                    phis = self.phis(to, label)
                    names |= live[to] - phis.keys() | {split(it, " ")[-1] for it in phis.values()}
                for line in reversed([line for line in lines if " = phi " not in line]):
                    result, _, operation = line.rpartition(" = ")
                    names = names - {result} | set(LOCAL.findall(operation))
                live[label] = names
            if live == before:
                return live

    def phis(self, label: str, source: str) -> dict[str, str]:
        """The operand that each `phi` of a block takes when the block is entered from `source`."""
        chosen = {}
        for line in self.blocks[label]:
            if found := re.match(r"(.+) = phi (.+?) (\[ .*)", line):
                values = {origin: value for value, origin in INCOMING.findall(found[3])}
                chosen[found[1]] = f"{found[2]} {values[source]}"
        return chosen


class Module:
    """One file of IR."""

    def __init__(self, text: str) -> None:
        if re.search(r'^target datalayout = "(E|.*-p0?:(16|32))', text, re.M):
            raise Unsupported("a target that is not little-endian with pointers of 64 bits")
        self.types = dict(re.findall(rf"^(%{NAME}) = type (.*)", text, re.M))
        self.globals = dict(re.findall(rf"^(@{NAME}) = (.*)", text, re.M))
        self.functions: dict[str, Function] = {}
        pattern = rf"^define [^@]*(@{NAME})(\([^\n]*)\n(.*?)^}}"
        for name, signature, body in re.findall(pattern, text, re.M | re.S):
            parameters = [split(it, " ")[-1] for it in split(split(signature, " ")[0][1:-1])]
            self.functions[name] = Function(parameters, _blocks(body))
        for name, definition in self.globals.items():
            if found := re.search(rf"\balias .* (@{NAME})$", definition):
                self.functions[name] = self.functions[found[1]]

    def bytes_of(self, kind: str) -> int:
        """The size of a type whose layout needs no rules of padding."""
        kind = self.types.get(kind, kind)
        if found := re.fullmatch(r"\[(\d+) x (.+)\]", kind):
            return int(found[1]) * self.bytes_of(found[2])
        if kind.startswith("{") and len(split(kind[1:-1])) == 1:
            return self.bytes_of(kind[1:-1].strip())
        if kind in ("i8", "i16", "i32", "i64", "i128", "ptr"):
            return bits_of(kind) // 8
        raise Unsupported(f"the size of {kind}")

    def constant(self, name: str) -> bytes:
        """The bytes of a global constant."""
        definition = self.globals.get(name, "")
        if found := re.search(r'\bconstant \[\d+ x i8\] c"([^"]*)"', definition):
            pieces = re.findall(r"\\\\|\\..|.", found[1])
            return bytes(int(it[1:], 16) if len(it) == 3 else ord(it[0]) for it in pieces)
        if found := re.search(r"\bconstant \[\d+ x (i\d+)\] \[(.*?)\]", definition):
            size = self.bytes_of(found[1])
            numbers = (int(it.split()[1]) % 256**size for it in split(found[2]))
            return b"".join(number.to_bytes(size, "little") for number in numbers)
        raise Unsupported(f"the global {name} = {definition}")


def bits_of(kind: str) -> int:
    """The width of an integer or a pointer."""
    if kind == "ptr":
        return 64
    if re.fullmatch(r"i\d+", kind):
        return int(kind[1:])
    raise Unsupported(f"the type {kind}")


def _blocks(body: str) -> dict[str, list[str]]:
    blocks: dict[str, list[str]] = {}
    # A `switch` has a line for each case.
    for line in re.sub(r"\n    (?=i\d)|\n  (?=\])", " ", body).splitlines():
        if found := re.match(f"({NAME}):", line):
            lines = blocks[f"%{found[1]}"] = []
        elif line.strip() and not line.lstrip().startswith(";"):
            lines.append(re.sub(r"(, ![\w.]+ !\d+)+$", "", line.strip()))
    return blocks
