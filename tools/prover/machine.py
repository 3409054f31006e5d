"""Runs a function of the IR on unknown inputs, along all its paths at once.

Paths are merged where they meet. A loop is unrolled until the solver shows that no input takes
it round again, so a run that ends covers every input.
"""

import re
from dataclasses import dataclass, field, replace
from itertools import takewhile

import z3
from ir import NAME, Function, Loop, Module, Unsupported, bits_of, split
from memory import SPACING, Memory, base_of, cells_of
from operations import (
    BINARY,
    CASTS,
    COMPARISONS,
    INTRINSICS,
    Term,
    bit,
    choose,
    fold,
    resize,
    sign_extend,
)
from solver import bit_solver

MOST_ROUNDS = 100
# What z3 may spend on a question whose answer only saves work, in its own units.
EFFORT = 3_000_000
# Promises to the optimiser. The proofs do not rely on them.
FLAGS = re.compile(r"^((nuw|nsw|nusw|exact|disjoint|nneg|samesign|inbounds|atomic) )+")
HINTS = ("assume", "lifetime.start", "lifetime.end", "experimental.noalias.scope.decl")


@dataclass
class Path:
    """The inputs that meet all of `guard` have come to one place, with these values."""

    guard: tuple[Term, ...]
    values: dict[str, Term]
    memory: Memory


@dataclass
class Frame:
    """A call in progress: the paths that wait at each block, and those that have returned."""

    function: Function
    waiting: dict[str, list[Path]]
    returned: list[Path] = field(default_factory=list)


def merge(paths: list[Path]) -> Path:
    *others, merged = paths
    for path in reversed(others):
        # Only what was decided since they parted tells them apart, which keeps formulas local.
        pairs = zip(path.guard, merged.guard, strict=False)
        shared = len(list(takewhile(lambda pair: pair[0] is pair[1], pairs)))
        this, that = z3.And(path.guard[shared:]), z3.And(merged.guard[shared:])
        choice = this if len(path.guard) <= len(merged.guard) else z3.Not(that)
        values = _merge(choice, path.values, merged.values)
        objects = _merge(choice, path.memory.objects, merged.memory.objects)
        merged = Path((*path.guard[:shared], z3.Or(this, that)), values, Memory(objects))
    return merged


def _merge(guard: Term, yes: dict[Term, Term], no: dict[Term, Term]) -> dict[Term, Term]:
    return yes | no | {key: choose(guard, yes[key], no[key]) for key in yes if key in no}


class Machine:
    """One run. `mishaps` gathers the conditions under which it panics or leaves its memory."""

    def __init__(self, module: Module, given: list[Term]) -> None:
        self.module = module
        self.mishaps: list[Term] = []
        self._given = given
        self._divisions: list[tuple[Term, Term]] = []
        self._objects = 0
        self._constants = Memory({})
        self._globals: dict[str, Term] = {}
        self._tables: dict[int | None, tuple[Term, Term]] = {}

    def place(self, memory: Memory, contents: Term) -> Term:
        """Adds an object to `memory`, and returns its address."""
        self._objects += 1
        memory.objects[self._objects * SPACING] = cells_of(contents)
        return z3.BitVecVal(self._objects * SPACING, 64)

    def place_table(self, rows: Term) -> Term:
        """The address of a table of any length, whose words hold their index plus one."""
        address = self.place(Memory({}), rows)
        self._tables[address.as_long()] = address, rows
        return address

    def call(self, name: str, arguments: list[Term], caller: Path) -> Path | None:
        """The state in which a function returns, if it does. The result is the value `ret`."""
        if name not in self.module.functions:
            raise Unsupported(f"a call of {name}")
        function = self.module.functions[name]
        start = replace(caller, values=dict(zip(function.parameters, arguments, strict=True)))
        frame = Frame(function, {next(iter(function.blocks)): [start]})
        self._run(frame, function.schedule)
        assert not frame.waiting
        return merge(frame.returned) if frame.returned else None

    def _run(self, frame: Frame, schedule: list[str | Loop]) -> None:
        for step in schedule:
            if isinstance(step, Loop):
                self._unroll(frame, step)
            elif step in frame.waiting:
                self._block(frame, step)

    def _unroll(self, frame: Frame, loop: Loop) -> None:
        for number in range(MOST_ROUNDS):
            later = self._hold_back(frame, loop.head, number)
            self._run(frame, [loop.head, *loop.rest])
            if later:
                frame.waiting.setdefault(loop.head, []).append(later)
                if number % 8 < 7:
                    continue
            again = z3.Or([z3.And(path.guard) for path in frame.waiting.get(loop.head, [])])
            if loop.head not in frame.waiting or self._impossible(again):
                frame.waiting.pop(loop.head, None)
                return
        raise Unsupported(f"a loop of more than {MOST_ROUNDS} rounds, at {loop.head}")

    def _hold_back(self, frame: Frame, head: str, bit: int) -> Path | None:
        """Has a loop over the set bits of a word visit bit n in round n, and returns the inputs
        that sit this round out. What the body does with the bit's number is then constant."""
        lines = frame.function.blocks[head]
        phis = {line.split(" = ")[0] for line in lines if " = phi " in line}
        scans = re.findall(rf"(%{NAME}) = .*@llvm.cttz.i64\(i64 (%{NAME}),", "\n".join(lines))
        scans = [(result, word) for result, word in scans if word in phis]
        if not scans or head not in frame.waiting or bit >= 64:
            return None
        (result, word), path = scans[0], merge(frame.waiting[head])
        lowest = z3.Extract(bit, 0, path.values[word]) == 1 << bit
        known = {result: z3.BitVecVal(bit, 64), word: path.values[word] & -1 << bit | 1 << bit}
        frame.waiting[head] = [Path((*path.guard, lowest), path.values | known, path.memory)]
        return replace(path, guard=(*path.guard, z3.Not(lowest)))

    def _impossible(self, condition: Term) -> bool:
        """Whether no input meets `condition`, whatever divisions by unknowns yield."""
        formula = z3.substitute(z3.And(condition, *self._given), *self._divisions)
        if z3.is_false(z3.simplify(formula)):
            return True
        solver = bit_solver(formula)
        solver.set("rlimit", EFFORT)
        return bool(solver.check() == z3.unsat)

    def _divide(self, path: Path, opcode: str, left: Term, right: Term) -> Term:
        """A division, in no more bits than its operands can fill."""
        self._require(path, right != 0)
        size = left.size()
        if z3.is_bv_value(right):
            return fold(BINARY[opcode](left, right))
        widths = (it for it in (18, 32) if it < size)
        fit = (
            it
            for it in widths
            if self._impossible(z3.And(*path.guard, z3.UGE(left | right, 1 << it)))
        )
        bits = next(fit, size)
        left, right = resize(left, bits), resize(right, bits)
        result, stand_in = BINARY[opcode](left, right), _unknown(bits)
        most = z3.substitute(left if opcode == "udiv" else right - 1, *self._divisions)
        self._divisions.append((result, z3.If(z3.ULE(stand_in, most), stand_in, most)))
        return resize(result, size)

    def _block(self, frame: Frame, label: str) -> None:
        path = merge(frame.waiting.pop(label))
        path = Path(path.guard, dict(path.values), Memory(dict(path.memory.objects)))
        *lines, last = frame.function.blocks[label]
        if last == "unreachable":
            self.mishaps.append(z3.And(path.guard))
            return
        for line in lines:
            result, _, operation = line.rpartition(" = ")
            try:
                # Of what a block defines, it is entered only with its `phi`s and a known bit.
                if result not in path.values and not operation.startswith("phi "):
                    value = self._instruction(path, operation)
                    if result:
                        path.values[result] = value
            except Unsupported as error:
                error.add_note(f"in: {line}")
                raise
        if last.startswith("ret "):
            value = {} if last == "ret void" else {"ret": self._operand(path, last[4:])}
            frame.returned.append(replace(path, values=value))
            return
        for condition, to in self._jumps(path, last):
            if not z3.is_false(condition):
                phis = frame.function.phis(to, label)
                values = path.values | {it: self._operand(path, phis[it]) for it in phis}
                values = {it: values[it] for it in values if it in frame.function.live[to]}
                guard = path.guard if z3.is_true(condition) else (*path.guard, condition)
                frame.waiting.setdefault(to, []).append(Path(guard, values, path.memory))

    def _jumps(self, path: Path, line: str) -> list[tuple[Term, str]]:
        labels = re.findall(f"label (%{NAME})", line)
        opcode, _, operand = split(line)[0].partition(" ")
        if opcode == "br" and len(labels) == 1:
            return [(z3.BoolVal(True), labels[0])]
        if opcode == "br":
            taken = fold(self._operand(path, operand) == 1)
            return [(taken, labels[0]), (fold(z3.Not(taken)), labels[1])]
        if opcode == "switch":
            value = self._operand(path, operand)
            cases = [fold(value == int(it)) for it in re.findall(r"i\d+ (-?\d+), label", line)]
            cases = cases[len(cases) - len(labels) + 1 :]
            return list(zip([fold(z3.Not(z3.Or(cases))), *cases], labels, strict=True))
        raise Unsupported(f"the instruction {line}")

    def _instruction(self, path: Path, text: str) -> Term:
        opcode, _, rest = re.sub("^(tail|notail) ", "", text).partition(" ")
        first, *others = split(FLAGS.sub("", rest))

        def operand(text: str) -> Term:
            return self._operand(path, text)

        if opcode in BINARY:
            left, right = operand(first), operand(f"{split(first, ' ')[0]} {others[0]}")
            if opcode in ("udiv", "urem"):
                return self._divide(path, opcode, left, right)
            return fold(BINARY[opcode](left, right))
        if opcode in CASTS:
            value, _, kind = first.rpartition(" to ")
            return fold(CASTS[opcode](operand(value), bits_of(kind)))
        match opcode:
            case "icmp":
                test, kind, value = split(first, " ")
                left, right = operand(f"{kind} {value}"), operand(f"{kind} {others[0]}")
                return fold(bit(fold(COMPARISONS[test](left, right))))
            case "select":
                return choose(fold(operand(first) == 1), operand(others[0]), operand(others[1]))
            case "freeze":
                return operand(first)
            case "extractvalue" if len(others) == 1:
                return operand(first)[int(others[0])]
            case "insertvalue" if len(others) == 2:
                fields = list(operand(first))
                fields[int(others[1])] = operand(others[0])
                return tuple(fields)
            case "alloca" if len(others) == 1:
                return self.place(path.memory, _unknown(8 * self.module.bytes_of(first)))
            case "getelementptr":
                return self._address(path, first, others)
            case "load":
                address = operand(re.sub(" (unordered|monotonic)$", "", others[0]))
                return self._load(path, address, first, int(others[1].split()[1]))
            case "store":
                address = operand(re.sub(" (unordered|monotonic)$", "", others[0]))
                return self._store(path, address, operand(first), int(others[1].split()[1]))
            case "call":
                return self._call(path, rest)
        raise Unsupported(f"the instruction {opcode}")

    def _call(self, path: Path, text: str) -> Term:
        callee = next((it for it in split(text, " ") if it.startswith("@")), "")
        if not (found := re.fullmatch(rf"(@{NAME})\((.*)\)", callee)):
            raise Unsupported("a call through a pointer")
        name = re.sub(r"^@llvm\.|(\.[ip]\d+)+$", "", found[1])
        if name in HINTS:
            return None
        arguments = [self._operand(path, it) for it in split(found[2])]
        if name in INTRINSICS:
            result = INTRINSICS[name](*arguments)
            known = all(map(z3.is_bv_value, arguments)) and not isinstance(result, tuple)
            return z3.simplify(result) if known else result
        if name in ("memset", "memcpy", "memmove") and z3.is_bv_value(arguments[2]):
            to, source, length = arguments[0], arguments[1], arguments[2].as_long()
            if name == "memset":
                return self._store(path, to, z3.RepeatBitVec(length, source), 1)
            return self._store(path, to, self._load(path, source, f"i{8 * length}", 1), 1)
        after = self.call(found[1], arguments, path)
        if after is None:
            raise Unsupported(f"a call of {found[1]}, which never returns")
        # An input that does not come back is among the mishaps already.
        path.memory = Memory({it: after.memory.objects[it] for it in path.memory.objects})
        return after.values.get("ret")

    def _address(self, path: Path, kind: str, operands: list[str]) -> Term:
        address = self._operand(path, operands[0])
        for depth, index in enumerate(operands[1:]):
            if depth > 0:
                if not (array := re.fullmatch(r"\[\d+ x (.+)\]", kind)):
                    raise Unsupported(f"a field of {kind}")
                kind = array[1]
            steps = fold(sign_extend(self._operand(path, index), 64))
            address = fold(address + fold(steps * self.module.bytes_of(kind)))
        return address

    def _load(self, path: Path, address: Term, kind: str, align: int) -> Term:
        if (table := self._tables.get(base_of(address))) and bits_of(kind) == 64:
            row = z3.LShR(address - table[0], 3)
            self._require(path, z3.And(z3.ULT(row, table[1]), address & 7 == 0))
            return row + 1
        memory = Memory(path.memory.objects | self._constants.objects)
        value, inside = memory.load(address, bits_of(kind), align)
        self._require(path, inside)
        return value

    def _store(self, path: Path, address: Term, value: Term, align: int) -> None:
        if value.size() % 8:
            raise Unsupported("a store of part of a byte")
        path.memory, inside = path.memory.store(address, value, align)
        self._require(path, inside)

    def _require(self, path: Path, condition: Term) -> None:
        self.mishaps.append(z3.And(*path.guard, z3.Not(condition)))

    def _operand(self, path: Path, text: str) -> Term:
        """The value of a type, any attributes and a name or constant."""
        words = split(text, " ")
        kind, value = words[0], words[-1]
        if value in path.values:
            return path.values[value]
        if kind.startswith("{") and value in ("undef", "poison", "zeroinitializer"):
            return tuple(self._operand(path, f"{it} {value}") for it in split(kind[1:-1]))
        if kind.startswith("{") and value.startswith("{"):
            return tuple(self._operand(path, it) for it in split(value[1:-1]))
        if value in ("undef", "poison"):
            return _unknown(bits_of(kind))
        if value.startswith("@"):
            if value not in self._globals:
                data = self.module.constant(value)
                contents = z3.BitVecVal(int.from_bytes(data, "little"), 8 * len(data))
                self._globals[value] = self.place(self._constants, contents)
            return self._globals[value]
        if "getelementptr" in words:
            kind, *operands = split(value[1:-1])
            return self._address(path, kind, operands)
        value = {"true": "1", "false": "0", "null": "0", "zeroinitializer": "0"}.get(value, value)
        if re.fullmatch(r"-?\d+", value):
            return z3.BitVecVal(int(value), bits_of(kind))
        raise Unsupported(f"the operand {text}")


def _unknown(bits: int) -> Term:
    return z3.FreshConst(z3.BitVecSort(bits))
