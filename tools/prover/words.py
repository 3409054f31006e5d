"""The numbers of the specification: unsigned, and wrapping at their width."""

import operator
from collections.abc import Callable

import z3
from operations import Term, resize


class Truth:
    """A statement about unknown numbers. `&`, `|` and `~` are and, or and not."""

    def __init__(self, term: Term) -> None:
        self.term = term

    def __and__(self, other: "Truth") -> "Truth":
        return Truth(z3.And(self.term, other.term))

    def __or__(self, other: "Truth") -> "Truth":
        return Truth(z3.Or(self.term, other.term))

    def __invert__(self) -> "Truth":
        return Truth(z3.Not(self.term))

    def implies(self, *others: "Truth") -> "Truth":
        return ~self | every(*others)

    def iff(self, other: "Truth") -> "Truth":
        return Truth(self.term == other.term)

    def __bool__(self) -> bool:
        raise TypeError("`and`, `or`, `not`, `if` and `a < b < c` would drop part of a statement")


def every(*truths: Truth) -> Truth:
    return Truth(z3.And([it.term for it in truths]))


def some(*truths: Truth) -> Truth:
    return Truth(z3.Or([it.term for it in truths]))


def _apply(operation: Callable[[Term, Term], Term], left: "Word", right: "Word | int") -> Term:
    """The narrower of two words is widened first."""
    other = word(right).term
    bits = max(left.term.size(), other.size())
    return operation(*(it if it.size() == bits else resize(it, bits) for it in (left.term, other)))


def _number(operation: Callable[[Term, Term], Term]) -> Callable[["Word", "Word | int"], "Word"]:
    return lambda left, right: Word(_apply(operation, left, right))


def _test(operation: Callable[[Term, Term], Term]) -> Callable[["Word", "Word | int"], Truth]:
    return lambda left, right: Truth(_apply(operation, left, right))


class Word:
    """A number of 64 bits, or more for a bitmap."""

    def __init__(self, term: Term) -> None:
        self.term = term

    __add__ = _number(operator.add)
    __sub__ = _number(operator.sub)
    __mul__ = _number(operator.mul)
    __floordiv__ = _number(z3.UDiv)
    __mod__ = _number(z3.URem)
    __and__ = _number(operator.and_)
    __or__ = _number(operator.or_)
    __lshift__ = _number(operator.lshift)
    __rshift__ = _number(z3.LShR)
    __eq__ = _test(operator.eq)  # type: ignore[assignment]
    __ne__ = _test(operator.ne)  # type: ignore[assignment]
    __lt__ = _test(z3.ULT)
    __le__ = _test(z3.ULE)
    __gt__ = _test(z3.UGT)
    __ge__ = _test(z3.UGE)

    def __invert__(self) -> "Word":
        return Word(~self.term)

    def __getitem__(self, bit: "Word | int") -> Truth:
        """Whether that bit is set."""
        return self >> bit & 1 == 1

    def all_set(self, start: int, count: int) -> Truth:
        return Truth(z3.Extract(start + count - 1, start, self.term) == -1)

    def between(self, least: "Word | int", most: "Word | int") -> Truth:
        return (self >= least) & (self <= most)

    def exact(self) -> "Word":
        """The same number, so wide that sums and products do not wrap."""
        return Word(z3.ZeroExt(64, self.term))


def word(number: Word | int, bits: int = 64) -> Word:
    if isinstance(number, Word):
        return number
    if not 0 <= number < 1 << bits:
        raise ValueError(f"{number} does not fit in {bits} bits")
    return Word(z3.BitVecVal(number, bits))


def either(condition: Truth, yes: Word | int, no: Word | int) -> Word:
    return Word(_apply(lambda *both: z3.If(condition.term, *both), word(yes), no))
