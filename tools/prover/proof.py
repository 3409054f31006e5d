"""A proof: a call of the library, a claim about it, and a fault that must refute the claim."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import z3
from ir import Module, Unsupported, split
from machine import Machine, Path
from memory import Memory, joined
from operations import Term, resize
from solver import Method, by_bits
from words import Truth, Word, word

NUMBERS = {"bool": 1, "u8": 8, "u32": 32, "u64": 64, "usize": 64}
# What a probe may take by reference, with its bits.
OBJECTS = {"&Bitmap": 512, "&mut Mask": 512}
# As in results.rs.
MOST_RESULTS = 16


class Undecided(Exception):
    """The claim was neither proved nor refuted."""


@dataclass(frozen=True)
class Fault:
    """In the library's `function`, the first `old` becomes `new`."""

    function: str
    old: str
    new: str


@dataclass
class Proof:
    """
    `probe` is a Rust closure, compiled in the module that defines `beside`. `claim` gets a `Call`
    and the closure's arguments. Those named in `cases` take each listed value in turn, and the
    others are unknowns. `--quick` leaves out what is `slow`, and takes only the cases in `quick`
    if that has any.
    """

    beside: str
    probe: str
    fault: Fault
    cases: dict[str, Sequence[int]] = field(default_factory=dict)
    quick: dict[str, Sequence[int]] = field(default_factory=dict)
    slow: bool = False
    method: Method = by_bits
    claim: Callable[..., Truth] = field(init=False)

    def __call__(self, claim: Callable[..., Truth]) -> None:
        self.claim = claim
        PROOFS.append(self)

    @property
    def name(self) -> str:
        return self.claim.__name__

    @property
    def parameters(self) -> dict[str, str]:
        pairs = (it.split(":", 1) for it in split(self.probe.split("|")[1]))
        return {name: kind.strip() for name, kind in pairs}

    def counterexample(self, module: Module, quick: bool) -> str | None:
        """Inputs for which the claim is false or the code panics; None if there are none."""
        cases = self.cases | self.quick if quick else self.cases
        for values in itertools.product(*cases.values()):
            call = Call(self, module, dict(zip(cases, values, strict=True)))
            claim = self.claim(call, *call.arguments.values())
            if not call.made:
                raise Undecided("the claim never makes its call")
            if self._solve(call.assumed) is None:
                raise Undecided("no input meets what is given")
            for lemma in call.lemmas:
                if self._solve([*call.assumed, z3.Not(lemma)]) is not None:
                    raise Undecided("a lemma is false")
            failure = z3.Or(z3.Not(claim.term), *call.mishaps)
            formula = z3.And(*call.assumed, *call.lemmas, failure)
            for piece in self._pieces(call):
                if (model := self._solve([z3.substitute(formula, *piece)])) is None:
                    continue
                found = {str(it): model[it] for it in model if str(it) in call.unknowns}
                shown = [f"{name} = {found[name].as_long():#x}" for name in sorted(found)]
                return ", ".join([f"{name} = {it}" for name, it in call.fixed.items()] + shown)
        return None

    def _pieces(self, call: "Call") -> Iterator[list[tuple[Term, Term]]]:
        """For each value that the split unknowns can have above their low six bits, what to put in
        their place."""
        highs = [z3.Extract(63, 6, it) for it in call.splits]
        left = list(call.assumed)
        while (model := self._solve(left)) is not None:
            values = [model.eval(it, model_completion=True) for it in highs]
            yield [
                (it, z3.Concat(to, z3.Extract(5, 0, it)))
                for it, to in zip(call.splits, values, strict=True)
            ]
            left = [*left, z3.Or([it != to for it, to in zip(highs, values, strict=True)])]

    def _solve(self, formulas: list[Term]) -> Term:
        solver, answer = self.method(z3.And(formulas))
        if answer == z3.unknown:
            raise Undecided(f"z3 gave up: {solver.reason_unknown()}")
        return solver.model() if answer == z3.sat else None


PROOFS: list[Proof] = []


class Call:
    """The call of a probe, as a claim sees it."""

    def __init__(self, proof: Proof, module: Module, fixed: dict[str, int]) -> None:
        self.fixed = fixed
        self.assumed: list[Term] = []
        self.lemmas: list[Term] = []
        self.splits: list[Term] = []
        self.mishaps: list[Term] = []
        self.unknowns: set[str] = set()
        self.made = False
        self._proof, self._module = proof, module
        self._after: list[tuple[Word, Word]] = []
        self.arguments = {
            name: word(fixed[name])
            if name in fixed
            else self.any(name, OBJECTS.get(kind) or NUMBERS.get(kind, 64))
            for name, kind in proof.parameters.items()
        }

    def any(self, name: str, bits: int = 64) -> Word:
        """A further unknown: the claim must hold whatever it is."""
        assert name not in self.unknowns
        self.unknowns.add(name)
        unknown = z3.BitVec(name, bits)
        return Word(unknown if bits >= 64 else resize(unknown, 64))

    def given(self, *conditions: Truth) -> None:
        """What the library's callers must see to."""
        self.assumed += [it.term for it in conditions]

    def lemma(self, step: Truth) -> None:
        """A help to the solver: `step` is proved first, and then used."""
        self.lemmas.append(step.term)

    def by_word(self, *frames: Word) -> None:
        """A help to the solver: it takes in turn each word of the bitmap that they can lie in."""
        self.splits += [it.term for it in frames]

    def __call__(self) -> list[Word]:
        """Runs the compiled code. Its result comes as a row of numbers: see results.rs."""
        machine, memory = Machine(self._module, self.assumed), Memory({})
        passed, objects = [], []
        for name, kind in self._proof.parameters.items():
            argument = self.arguments[name]
            if kind in OBJECTS:
                passed.append(machine.place(memory, argument.term))
                objects.append((argument, passed[-1].as_long()))
            elif kind.startswith("&'a [&"):
                passed += [machine.place_table(argument.term), argument.term]
            else:
                passed.append(z3.simplify(resize(argument.term, NUMBERS[kind])))
        out = machine.place(memory, z3.FreshConst(z3.BitVecSort(64 * MOST_RESULTS)))
        end = machine.call(f"@proof_{self._proof.name}", [*passed, out], Path((), {}, memory))
        if end is None or not z3.is_bv_value(count := z3.simplify(end.values["ret"])):
            raise Unsupported("a probe without a fixed number of results")
        self.mishaps, self.made = machine.mishaps, True
        self._after = [(before, Word(joined(end.memory.objects[at]))) for before, at in objects]
        return [
            Word(end.memory.load(z3.simplify(out + 8 * it), 64, 8)[0])
            for it in range(count.as_long())
        ]

    def after(self, argument: Word) -> Word:
        """What the call has left in an object that it got by reference."""
        return next(after for before, after in self._after if before is argument)
