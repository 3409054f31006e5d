"""Memory, as a few objects at fixed addresses far apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import z3
from operations import Term, choose, fold

SPACING = 1 << 40
CELL = 64


@dataclass(frozen=True)
class Memory:
    """The objects by address, each as a tuple of cells of 64 bits. The last may be shorter."""

    objects: dict[int, Term]

    def load(self, address: Term, bits: int, align: int) -> tuple[Term, Term]:
        """The value at `address`, and the condition that it is aligned and within an object."""
        value, hits = None, []
        for base, at, hit in self._places(address, bits, align):
            cells = self.objects[base][at // CELL : (at + bits - 1) // CELL + 1]
            here = _cut(joined(cells), at % CELL, bits)
            value = here if value is None else choose(hit, here, value)
            hits.append(hit)
        return z3.BitVecVal(0, bits) if value is None else value, z3.Or(hits)

    def store(self, address: Term, value: Term, align: int) -> tuple["Memory", Term]:
        """The memory after a store, and the same condition."""
        objects, hits, bits = dict(self.objects), [], value.size()
        for base, at, hit in self._places(address, bits, align):
            # So a word that is read, changed and written back depends on no other word.
            known = z3.substitute(value, (address, z3.BitVecVal(base + at // 8, 64)))
            cells, touched = list(objects[base]), slice(at // CELL, (at + bits - 1) // CELL + 1)
            old, end = joined(cells[touched]), at % CELL + bits
            parts = [_cut(old, 0, at % CELL), known, _cut(old, end, old.size() - end)]
            new = cells_of(joined([it for it in parts if it is not None]))
            cells[touched] = choose(hit, new, tuple(cells[touched]))
            objects[base] = tuple(cells)
            hits.append(hit)
        return Memory(objects), z3.Or(hits)

    def _places(self, address: Term, bits: int, align: int) -> Iterator[tuple[int, int, Term]]:
        """Where an access may land: an object, a bit of it, and the condition for that."""
        root = base_of(address)
        for base, cells in self.objects.items():
            if root in (base, None):
                size = CELL * (len(cells) - 1) + cells[-1].size()
                for at in range(0, size - bits + 1, align * 8):
                    if not z3.is_bv_value(address):
                        yield base, at, address == base + at // 8
                    elif address.as_long() == base + at // 8:
                        yield base, at, z3.BoolVal(True)


def cells_of(whole: Term) -> Term:
    size = whole.size()
    return tuple(_cut(whole, at, min(CELL, size - at)) for at in range(0, size, CELL))


def joined(cells: Term) -> Term:
    return z3.Concat(*reversed(cells)) if len(cells) > 1 else cells[0]


def _cut(whole: Term, at: int, bits: int) -> Term:
    if bits == 0:
        return None
    return whole if bits == whole.size() else fold(z3.Extract(at + bits - 1, at, whole))


def base_of(address: Term) -> int | None:
    """The object from which an address was reckoned, if that is plain to see."""
    while z3.is_app_of(address, z3.Z3_OP_BADD):
        address = address.arg(0)
    return address.as_long() // SPACING * SPACING if z3.is_bv_value(address) else None
