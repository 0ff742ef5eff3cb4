"""The main comparison. Variants run through `sweep`, and peers store their runs in the same format."""

import json
import os
import subprocess
import sys
import threading
import venv
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import basso_torch as bt
from basso_torch.drivers.result import History
from basso_torch.sweeps.cells import Cell, Chunk, Settings, built_in, common_start, record_of
from basso_torch.sweeps.folder import Folder
from benchmarks import peers
from benchmarks.common import in_parallel, timed
from benchmarks.paper.sizes import CENTRE, CENTRED, SLOW_PEERS, VARIANTS, Job, Size

SNOBFIT_ENVIRONMENT = Path(__file__).parents[2] / ".venv-snobfit"


def run(size: Size, cells: Path) -> pd.DataFrame:
    """Make the runs that `cells` lacks, and return all curves, with each run's `budget`."""
    if any(job.solver == "SNOBFIT" for job in size.jobs):
        _snobfit_python()
    in_parallel(_run_job, [(job, size.replications, size.cap_at(job.dim), _folder(cells, job)) for job in size.jobs])
    budgets = pd.DataFrame(
        [(j.solver, j.problem, j.dim, j.budget) for j in size.jobs], columns=["variant", "problem", "dim", "budget"]
    )
    folders = {_folder(cells, job): job.budget for job in size.jobs}
    return pd.concat([bt.load_sweep(path, curves=True).assign(budget=n) for path, n in folders.items()]).merge(budgets)


def _folder(cells: Path, job: Job) -> Path:
    return cells / f"{job.solver.replace(' ', '-')}-d{job.dim}-{job.budget}"


def _run_job(job: Job, replications: int, cap: float, path: Path) -> None:
    if job.solver in VARIANTS:
        variants = {job.solver: VARIANTS[job.solver]}
        report = bt.sweep(
            job.problem,
            job.dim,
            variants,
            seeds=replications,
            budget=job.budget,
            path=path,
            common_start=True,
            progress=False,
        )
        if report.failed:
            raise RuntimeError(report.failed)
        return
    path.mkdir(parents=True, exist_ok=True)
    cell, settings, folder = (
        Cell(job.problem, job.dim, job.solver),
        Settings(job.budget, None, True, "float64"),
        Folder(path),
    )
    definition = {"cap": str(cap if job.solver in SLOW_PEERS else None)}
    done = folder.finished(settings, {cell: definition})
    for seed in (seed for seed in range(replications) if (cell, seed) not in done):
        problem = built_in(job.problem, job.dim, seed)
        seconds, values = timed(partial(_run_alone, job, problem, seed, cap))
        record = record_of([(seed, History(np.empty(0), values), None)], seconds, problem.minimum, "cpu")
        folder.write(Chunk(cell, (seed,), settings, None, bt.Variant()), definition, record)


def _run_alone(job: Job, problem: Any, seed: int, cap: float) -> np.ndarray:
    """Return the values of one run that `sweep` cannot make: a peer's, the baseline's, or one from the centre."""
    solver, bounds = job.solver.removesuffix(CENTRED), problem.bounds.numpy().T
    start = bounds.mean(1) if job.solver.endswith(CENTRED) else common_start(problem.bounds, seed)
    if solver == CENTRE:
        return np.pad(problem(np.stack([start, bounds.mean(1)])), (0, job.budget - 2), "edge")
    if solver in VARIANTS:
        options = {"variant": VARIANTS[solver], "x0": start, "seed": seed, "vectorized": True, "progress": False}
        return bt.minimize(problem, bounds, job.budget, **options).history.y
    arguments = solver, problem, bounds, job.budget, start, seed
    return _run_capped(*arguments, cap) if solver in SLOW_PEERS else peers.run_peer(*arguments)


def _run_capped(
    name: str, objective: Any, bounds: np.ndarray, budget: int, x0: np.ndarray, seed: int, cap: float
) -> np.ndarray:
    """Run a peer in a child process, which can be stopped even inside one long step."""
    python, (low, high), values = _snobfit_python() if name == "SNOBFIT" else sys.executable, bounds.T, []
    command = [python, "-W", "ignore", "-I", peers.__file__, name, str(budget), str(seed)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as child:
        timer = threading.Timer(cap, child.kill)
        child.stdin.write(f"{json.dumps(((x0 - low) / (high - low)).tolist())}\n".encode())
        for line in os.fdopen(os.dup(child.stdout.fileno())):
            if not values:
                timer.start()
            try:
                values.append(float(objective(low + (high - low) * np.array(json.loads(line)))))
                child.stdin.write(f"{values[-1]!r}\n".encode())
            except (BrokenPipeError, json.JSONDecodeError):
                break
        capped = timer.finished.is_set()
        timer.cancel()
    if not values or (child.returncode > 0 and not capped):
        raise RuntimeError(
            f"{name} failed after {len(values)} evaluations; install the bench extra, and see its error above."
        )
    return np.array(values[:budget])


def _snobfit_python() -> Path:
    """SQSnobFit 0.4.5 fails on NumPy 2, so it gets an environment of its own."""
    python, ready = SNOBFIT_ENVIRONMENT / "bin" / "python", SNOBFIT_ENVIRONMENT / "ready"
    if not ready.exists():
        venv.create(SNOBFIT_ENVIRONMENT, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "numpy==1.26.*", "SQSnobFit==0.4.5"], check=True)
        ready.touch()
    return python
