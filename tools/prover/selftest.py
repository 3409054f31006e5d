"""The prover must stop at what it does not know, and notice what goes wrong."""

import unittest

import z3
from ir import Module, Unsupported
from machine import Machine, Path
from memory import Memory


def can_go_wrong(*lines: str) -> bool:
    """Runs the lines with an unknown `%x`, and `%p` pointing to 16 bytes."""
    body = "\n".join(it if it.endswith(":") else f"  {it}" for it in lines)
    machine = Machine(Module(f"define void @f(i64 %x, ptr %p) {{\nstart:\n{body}\n}}"), [])
    memory = Memory({})
    arguments = [z3.BitVec("x", 64), machine.place(memory, z3.BitVec("p", 128))]
    machine.call("@f", arguments, Path((), {}, memory))
    return bool(z3.Solver().check(z3.Or(machine.mishaps)) == z3.sat)


class Prover(unittest.TestCase):
    def test_stops_at_what_it_does_not_know(self) -> None:
        for line in (
            "%y = sdiv i64 %x, 3",
            "%y = add <2 x i64> zeroinitializer, zeroinitializer",
            "%y = call i64 @llvm.bswap.i64(i64 %x)",
            "%y = load volatile i64, ptr %p, align 8",
            "call void @elsewhere()",
            "call void %p()",
            "fence seq_cst",
        ):
            with self.subTest(line), self.assertRaises(Unsupported):
                can_go_wrong(line, "ret void")

    def test_stops_at_a_loop_without_end(self) -> None:
        with self.assertRaises(Unsupported):
            can_go_wrong("br label %again", "again:", "br label %again")

    def test_notices_a_panic_and_a_division_by_zero(self) -> None:
        branch = ("%c = icmp eq i64 %x, 77", "br i1 %c, label %bad, label %good")
        self.assertTrue(can_go_wrong(*branch, "bad:", "unreachable", "good:", "ret void"))
        self.assertTrue(can_go_wrong("%y = udiv i64 1, %x", "ret void"))

    def test_notices_an_access_outside_its_object(self) -> None:
        for access in ("store i64 0, ptr %q, align 8", "%y = load i64, ptr %q, align 8"):
            for mask in (1, 2):
                index = (f"%i = and i64 %x, {mask}", "%q = getelementptr i64, ptr %p, i64 %i")
                self.assertEqual(can_go_wrong(*index, access, "ret void"), mask == 2)


if __name__ == "__main__":
    unittest.main()
