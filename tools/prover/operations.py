"""What LLVM's integer instructions and intrinsics compute, as z3 terms.

Where LLVM's result would be poison, it is here whatever z3 defines. That is one of the results
that LLVM allows, and a correct compiler lets no poison decide anything in safe Rust.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import z3

# A z3 bit-vector or truth value, or for a struct a tuple of bit-vectors.
Term: TypeAlias = Any

BINARY: dict[str, Callable[[Term, Term], Term]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "udiv": z3.UDiv,
    "urem": z3.URem,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": operator.lshift,
    "lshr": z3.LShR,
    "ashr": operator.rshift,
}

COMPARISONS: dict[str, Callable[[Term, Term], Term]] = {
    "eq": operator.eq,
    "ne": operator.ne,
    "ult": z3.ULT,
    "ule": z3.ULE,
    "ugt": z3.UGT,
    "uge": z3.UGE,
    "slt": operator.lt,
    "sle": operator.le,
    "sgt": operator.gt,
    "sge": operator.ge,
}


def resize(value: Term, bits: int) -> Term:
    """`value`, cut or filled with zeros."""
    more = bits - value.size()
    return z3.ZeroExt(more, value) if more > 0 else z3.Extract(bits - 1, 0, value)


def sign_extend(value: Term, bits: int) -> Term:
    return z3.SignExt(bits - value.size(), value)


CASTS: dict[str, Callable[[Term, int], Term]] = {
    "trunc": resize,
    "zext": resize,
    "ptrtoint": resize,
    "ptrtoaddr": resize,
    "inttoptr": resize,
    "sext": sign_extend,
}


def bit(truth: Term) -> Term:
    """A truth value as an `i1`."""
    return z3.If(truth, z3.BitVecVal(1, 1), z3.BitVecVal(0, 1))


def choose(truth: Term, yes: Term, no: Term) -> Term:
    if isinstance(yes, tuple):
        return tuple(choose(truth, *pair) for pair in zip(yes, no, strict=True))
    if z3.is_false(truth):
        return no
    if z3.is_true(truth) or yes.eq(no):
        return yes
    # A choice among two values stays one, however many paths lead to each.
    for chosen, this, other in ((truth, yes, no), (z3.Not(truth), no, yes)):
        if z3.is_app_of(other, z3.Z3_OP_ITE):
            inner, first, second = other.children()
            if this.eq(first):
                return z3.If(z3.Or(chosen, inner), first, second)
            if this.eq(second):
                return z3.If(z3.And(z3.Not(chosen), inner), first, second)
    return z3.If(truth, yes, no)


def fold(term: Term) -> Term:
    """Computes a term of constants, so that counted loops and fixed addresses need no solver."""
    known = (z3.is_bv_value(it) or z3.is_true(it) or z3.is_false(it) for it in term.children())
    return z3.simplify(term) if all(known) else term


def _bits(value: Term) -> list[Term]:
    return [z3.Extract(at, at, value) for at in range(value.size())]


def _zeros_before_a_one(bits: list[Term]) -> Term:
    count = z3.BitVecVal(len(bits), len(bits))
    for at in reversed(range(len(bits))):
        count = z3.If(bits[at] == 1, z3.BitVecVal(at, len(bits)), count)
    return count


def _ones(value: Term) -> Term:
    width = value.size().bit_length()
    return resize(sum(resize(it, width) for it in _bits(value)), value.size())


def _funnel(high: Term, low: Term, by: Term, left: bool) -> Term:
    size = high.size()
    by = z3.URem(by, size)
    return high << by | z3.LShR(low, size - by) if left else high << size - by | z3.LShR(low, by)


INTRINSICS: dict[str, Callable[..., Term]] = {
    "ctpop": _ones,
    "cttz": lambda a, _: _zeros_before_a_one(_bits(a)),
    "ctlz": lambda a, _: _zeros_before_a_one(_bits(a)[::-1]),
    "fshl": lambda a, b, by: _funnel(a, b, by, left=True),
    "fshr": lambda a, b, by: _funnel(a, b, by, left=False),
    "umin": lambda a, b: z3.If(z3.ULT(a, b), a, b),
    "umax": lambda a, b: z3.If(z3.ULT(a, b), b, a),
    "smin": lambda a, b: z3.If(a < b, a, b),
    "smax": lambda a, b: z3.If(a < b, b, a),
    "uadd.sat": lambda a, b: z3.If(z3.ULT(a + b, a), -1, a + b),
    "usub.sat": lambda a, b: z3.If(z3.ULT(a, b), 0, a - b),
    "uadd.with.overflow": lambda a, b: (a + b, bit(z3.ULT(a + b, a))),
    "usub.with.overflow": lambda a, b: (a - b, bit(z3.ULT(a, b))),
    "umul.with.overflow": lambda a, b: (a * b, bit(z3.Not(z3.BVMulNoOverflow(a, b, False)))),
}
