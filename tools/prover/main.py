"""Proves that the library's compiled arithmetic meets specification.py."""

import argparse
import sys
import time

import specification  # noqa: F401
import z3
from build import compile_library
from ir import Module, Unsupported
from proof import PROOFS, Proof, Undecided


def prove(proof: Proof, library: Module, quick: bool) -> tuple[bool, str]:
    if (found := proof.counterexample(library, quick)) is not None:
        return False, f"FALSE for {found}"
    cases = (f" for {name} in {list(values)}" for name, values in proof.quick.items() if quick)
    return True, "proved" + "".join(cases)


def refute(proof: Proof) -> tuple[bool, str]:
    found = proof.counterexample(compile_library(faulty=proof), quick=True)
    return (False, "MISSES its fault") if found is None else (True, "catches its fault")


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/prove", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROOF", help="only these proofs")
    parser.add_argument("--list", action="store_true", help="name the proofs")
    parser.add_argument("--quick", action="store_true", help="only what CI proves")
    parser.add_argument("--faults", action="store_true", help="plant each proof's fault instead")
    parser.add_argument("--timeout", type=int, default=900, help="seconds for one query of z3")
    options = parser.parse_args()
    if unknown := set(options.names) - {it.name for it in PROOFS}:
        parser.error(f"there is no proof {', '.join(sorted(unknown))}; --list names them")
    chosen = [it for it in PROOFS if it.name in options.names or not options.names]
    chosen = [it for it in chosen if not (it.slow and options.quick)]
    if options.list:
        print("\n".join(it.name + " (slow)" * it.slow for it in chosen))
        return 0

    z3.set_param("timeout", options.timeout * 1000)
    try:
        library = None if options.faults else compile_library()
    except (Undecided, Unsupported) as error:
        sys.exit(f"tools/prove: {error}")
    failures = 0
    for proof in chosen:
        start = time.process_time()
        try:
            passed, verdict = prove(proof, library, options.quick) if library else refute(proof)
        except Undecided as error:
            passed, verdict = False, f"UNDECIDED: {error}"
        except Unsupported as error:
            places = "".join(f"\n    {it}" for it in getattr(error, "__notes__", []))
            passed, verdict = False, f"STOPPED at {error}, which the prover does not know{places}"
        print(f"{proof.name:28} {time.process_time() - start:6.1f} s  {verdict}", flush=True)
        failures += not passed
    print(f"{len(chosen) - failures} of {len(chosen)} passed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
