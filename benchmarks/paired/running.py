"""Running a solver on problems, each as a sweep in a folder of its own, so that nothing is run twice."""

import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks.common import CELLS, in_parallel
from benchmarks.paired.problems import Instance, instances
from benchmarks.paired.rivals import LONGEST, RIVALS

ROOT = Path(__file__).parents[2]
ON_THE_SUM = "auto on the sum"


def folder_of(solver: str, instance: Instance, cells: Path) -> Path:
    """Our own solvers are known by their source too."""
    name, _, commit = solver.partition("@")
    label = name if name in RIVALS[instance.job] else f"{name} {_source(commit)}"
    parts = instance.job, label, f"{instance.family.name} {instance.draw} {instance.index}"
    return cells.joinpath(*(re.sub(r"[^\w.]+", "-", part) for part in parts))


def run(solver: str, job: str, draw: int, size: int, cells: Path = CELLS / "paired") -> list[Path | None]:
    """Return the folder of each problem, or None if it is too long for this solver.

    `solver` is a peer, or a variant such as "auto", "auto-axes" or "auto@v1".
    """
    name, _, commit = solver.partition("@")
    folders = {instance: folder_of(solver, instance, cells) for instance in instances(job, draw, size)}
    if name in LONGEST:
        folders = {each: folder for each, folder in folders.items() if each.build()[0].budget <= LONGEST[name]}
    missing = [(name, *pair) for pair in folders.items() if not any(pair[1].glob("*.cell.json"))]
    if missing and commit:
        with tempfile.TemporaryDirectory() as old:
            _export(commit, Path(old))
            shutil.copytree(ROOT / "benchmarks", Path(old, "benchmarks"), ignore=shutil.ignore_patterns("cells"))
            call = f"run({name!r}, {job!r}, {draw}, {size}, Path({str(cells.resolve())!r}))"
            script = f"from pathlib import Path; from benchmarks.paired.running import run; {call}"
            subprocess.run([sys.executable, "-c", script], cwd=old, check=True)
    elif missing:
        in_parallel(_run_one, missing)
    return [folders.get(instance) for instance in instances(job, draw, size)]


def _run_one(name: str, instance: Instance, folder: Path) -> None:
    problem, start, seed = instance.build()
    function = problem.function
    options = dict(problem.options)
    solver: Any
    if name in RIVALS[instance.job]:
        solver = partial(RIVALS[instance.job][name], width=options.get("batch_size", 1))
    elif name == ON_THE_SUM:
        solver = "auto"
        del options["n_residuals"]

        def function(unit: Any) -> Any:
            return problem.function(unit).square().sum(1)

    else:
        variant, *switches = name.split("-")
        solver = bt.variant(variant, **dict.fromkeys(switches, False))
    options |= {"seeds": [seed], "budget": problem.budget, "bounds": (0, 1), "x0": start, "progress": False}
    with np.errstate(all="ignore"):
        report = bt.sweep({instance.family.name: function}, problem.dim, {name: solver}, path=folder, **options)
    if report.failed:
        raise RuntimeError(f"{name} failed on {instance}: {report.failed}")


@cache
def _source(commit: str) -> str:
    """Hash the package's source, as it is in the working tree or in a commit."""
    with tempfile.TemporaryDirectory() as old:
        if commit:
            _export(commit, Path(old))
        files = sorted((Path(old) if commit else ROOT).glob("basso_torch/**/*.py"))
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def _export(commit: str, folder: Path) -> None:
    archive = folder / "source.zip"
    subprocess.run(["git", "archive", "-o", archive, commit, "basso_torch"], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, folder)
