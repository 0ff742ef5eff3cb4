"""The main comparison. Every solver runs through `sweep`: the variants as such, and the others as baselines."""

import json
import os
import subprocess
import sys
import threading
import venv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import basso_torch as bt
from benchmarks import peers
from benchmarks.common import in_parallel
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
    variants = {job.solver: VARIANTS[job.solver] if job.solver in VARIANTS else _baseline(job.solver, cap)}
    options = {"seeds": replications, "budget": job.budget, "path": path, "common_start": True, "progress": False}
    if failed := bt.sweep(job.problem, job.dim, variants, **options).failed:
        raise RuntimeError(failed)


def _baseline(label: str, cap: float) -> Any:
    """Return a peer, the trivial baseline, or a variant that starts from the centre."""
    solver = label.removesuffix(CENTRED)

    def solve(fun: Any, bounds: np.ndarray, budget: int, seed: int, x0: np.ndarray) -> None:
        start = bounds.mean(1) if label.endswith(CENTRED) else x0
        if solver == CENTRE:
            fun(np.vstack([start, np.tile(bounds.mean(1), (budget - 1, 1))]))
        elif solver in VARIANTS:
            bt.minimize(
                fun, bounds, budget, variant=VARIANTS[solver], x0=start, seed=seed, vectorized=True, progress=False
            )
        elif solver in SLOW_PEERS:
            _run_capped(solver, fun, bounds, budget, start, seed, cap)
        else:
            peers.run_peer(solver, fun, bounds, budget, start, seed)

    solve.__name__ = f"{label}, capped at {cap} s" if solver in SLOW_PEERS else label  # So that a folder has one cap.
    return solve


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
