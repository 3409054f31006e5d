"""How a formula is put to z3."""

import itertools
import operator
from collections.abc import Callable
from typing import TypeAlias

import z3
from integers import in_integers
from operations import Term

# Decides the formula, or one that has a solution if the formula has. Gives the solver and its answer.
Method: TypeAlias = Callable[[Term], tuple[Term, Term]]

# z3's own measure of work, of which a first try at products gets about a second.
FIRST_EFFORT = 2_000_000
TRIES = 40


def bit_solver(formula: Term) -> Term:
    solver = z3.Then("simplify", "bit-blast", "aig", "sat").solver()
    solver.add(formula)
    return solver


def by_bits(formula: Term) -> tuple[Term, Term]:
    solver = bit_solver(formula)
    return solver, solver.check()


def by_whole_numbers(formula: Term) -> tuple[Term, Term]:
    """For products of unknowns. On these z3 takes a moment or many minutes, by the luck of its
    first choices. So it starts again with another seed, and a little more patience."""
    whole = in_integers(formula)
    for seed in range(TRIES):
        solver = z3.Solver()
        solver.set(random_seed=seed, rlimit=FIRST_EFFORT * (1 + seed // 4) ** 2)
        solver.add(whole)
        if (answer := solver.check()) != z3.unknown:
            break
    return solver, answer


def by_equal_operands(formula: Term) -> tuple[Term, Term]:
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
