"""How a formula is put to z3."""

import itertools
import operator
from collections.abc import Callable
from typing import TypeAlias

import z3
from integers import in_integers
from operations import Term

# Makes a solver that holds the formula, or one that has a solution if the formula has.
Method: TypeAlias = Callable[[Term], Term]


def by_bits(formula: Term) -> Term:
    solver = z3.Then("simplify", "bit-blast", "aig", "sat").solver()
    solver.add(formula)
    return solver


def by_whole_numbers(formula: Term) -> Term:
    """For products of unknowns."""
    solver = z3.Solver()
    solver.add(in_integers(formula))
    return solver


def by_equal_operands(formula: Term) -> Term:
    """Knows of a quotient only that equal operands give equal results. So it may find a
    solution where there is none, but misses none."""
    seen, waiting, quotients = set(), [formula], []
    while waiting:
        if (term := waiting.pop()).get_id() not in seen:
            seen.add(term.get_id())
            waiting += term.children()
            if z3.is_app_of(term, z3.Z3_OP_BUDIV):
                quotients.append(term)
    facts = [
        z3.Implies(z3.And(*map(operator.eq, a.children(), b.children())), a == b)
        for a, b in itertools.combinations(quotients, 2)
        if a.decl().eq(b.decl())
    ]
    unknowns = [(it, z3.FreshConst(it.sort())) for it in quotients]
    return by_bits(z3.substitute(z3.And(formula, *facts), *unknowns))
