"""Restates a formula of bit-vectors in whole numbers, where products of unknowns are tractable."""

import math

import z3
from ir import Unsupported
from operations import Term


def in_integers(formula: Term) -> Term:
    """A formula that has a solution exactly if `formula` has."""
    done: dict[int, Term] = {}
    ranges: list[Term] = []

    def convert(term: Term) -> Term:
        if term.get_id() not in done:
            if z3.is_bv(term) and z3.is_app_of(term, z3.Z3_OP_UNINTERPRETED):
                number = done[term.get_id()] = z3.Int(str(term))
                ranges.extend([number >= 0, number < 1 << term.size()])
            else:
                done[term.get_id()] = _operation(term, [convert(it) for it in term.children()])
        return done[term.get_id()]

    formula = z3.simplify(formula)
    return z3.And(convert(formula), *ranges)


def _operation(term: Term, parts: list[Term]) -> Term:
    limit = 1 << term.size() if z3.is_bv(term) else 0
    match term.decl().kind():
        case z3.Z3_OP_BNUM:
            return z3.IntVal(term.as_long())
        case z3.Z3_OP_BADD:
            return sum(parts) % limit
        case z3.Z3_OP_BMUL:
            return math.prod(parts) % limit
        case z3.Z3_OP_BUDIV | z3.Z3_OP_BUDIV_I:
            return z3.If(parts[1] == 0, limit - 1, parts[0] / parts[1])
        case z3.Z3_OP_BUREM | z3.Z3_OP_BUREM_I:
            return z3.If(parts[1] == 0, parts[0], parts[0] % parts[1])
        case z3.Z3_OP_EXTRACT:
            return parts[0] / (1 << term.params()[1]) % limit
        case z3.Z3_OP_CONCAT:
            total = z3.IntVal(0)
            for part, child in zip(parts, term.children(), strict=True):
                total = total * (1 << child.size()) + part
            return total
        case z3.Z3_OP_ULEQ:
            return parts[0] <= parts[1]
        case z3.Z3_OP_EQ:
            return parts[0] == parts[1]
        case z3.Z3_OP_ITE:
            return z3.If(*parts)
        case z3.Z3_OP_AND | z3.Z3_OP_OR | z3.Z3_OP_NOT | z3.Z3_OP_TRUE | z3.Z3_OP_FALSE:
            return term.decl()(*parts)
    raise Unsupported(f"{term.decl()} in whole numbers")
