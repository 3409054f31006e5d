"""Compiles the library's source to LLVM IR, with a probe for each proof appended to its module."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from ir import Module
from proof import PROOFS, Proof, Undecided

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "prove"
# The release profile, but in one file, and without vectors or unwinding. In a `cdylib` only what
# the probes reach is compiled.
CARGO = (
    "cargo rustc --quiet --locked --release --config profile.release.lto=false"
    " -p pagemate --crate-type cdylib"
)
RUSTC = "--cap-lints=allow -Cpanic=abort -Cno-vectorize-loops -Cno-vectorize-slp"


def compile_library(faulty: Proof | None = None) -> Module:
    """The library as it is, or with the fault of one proof."""
    workspace = BUILT / "workspace"
    shutil.rmtree(workspace, ignore_errors=True)
    for folder in ("bench", "crates"):
        skipped = shutil.ignore_patterns("target", "node_modules", "data")
        shutil.copytree(ROOT / folder, workspace / folder, ignore=skipped)
    for file in ("Cargo.toml", "Cargo.lock"):
        shutil.copy(ROOT / file, workspace)

    source = workspace / "crates/pagemate/src"
    files = {path: path.read_text() for path in source.rglob("*.rs")}
    homes = {proof.name: _home(files, proof.beside) for proof in PROOFS}
    if faulty:
        files[homes[faulty.name]] = _plant(files[homes[faulty.name]], faulty)
    for proof in PROOFS:
        files[homes[proof.name]] += _probe(proof)
    files[source / "lib.rs"] += "mod proof_results;\n"
    files[source / "proof_results.rs"] = (HERE / "results.rs").read_text()
    for path, text in files.items():
        path.write_text(text)

    output = BUILT / "library.ll"
    output.unlink(missing_ok=True)
    command = [*CARGO.split(), "--target-dir", str(BUILT), "--", *RUSTC.split()]
    command.append(f"--emit=llvm-ir={output}")
    if subprocess.run(command, cwd=workspace, check=False).returncode:
        raise Undecided("the library does not compile with the probes in specification.py")
    return Module(output.read_text())


def _home(files: dict[Path, str], item: str) -> Path:
    pattern = re.compile(rf"^(pub\S* )?(const )?{item}\b", re.M)
    homes = [path for path, text in files.items() if pattern.search(text)]
    if len(homes) != 1:
        raise Undecided(f"`{item}` is defined in {len(homes)} files of the library")
    return homes[0]


def _probe(proof: Proof) -> str:
    _, parameters, body = proof.probe.split("|", 2)
    return f"""
#[unsafe(no_mangle)]
fn proof_{proof.name}<'a>({parameters}, row: &mut crate::proof_results::Row) -> usize {{
    crate::proof_results::Results::write((|| {body})(), row, 0)
}}
"""


def _plant(text: str, proof: Proof) -> str:
    fault = proof.fault
    function = re.compile(rf"^( *)[^/\n]*\bfn {fault.function}\b.*?^\1}}", re.M | re.S)
    for found in function.finditer(text):
        if fault.old in found[0]:
            changed = found[0].replace(fault.old, fault.new, 1)
            return text[: found.start()] + changed + text[found.end() :]
    raise Undecided(f"`{fault.old}` is no longer in `{fault.function}`: choose another fault")
