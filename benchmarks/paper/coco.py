"""COCO's bbob-largescale suite."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel
from benchmarks.paper.sizes import Size
from benchmarks.peers import PEERS, run_peer

SOLVERS = ("auto", "Cc", "CMA-ES", "L-BFGS-B", "annealing")
TARGETS = 10.0 ** np.linspace(2, -8, 51)


def run(size: Size, cells: Path) -> pd.DataFrame:
    """Return the share of COCO's 51 targets that each solver reaches over the 24 functions, from the centre."""

    def regrets(solver: str, dim: int, instance: int) -> np.ndarray:
        budget = size.coco_budget * dim
        if (path := cells / f"coco-{solver}-d{dim}-{budget}-{instance}.txt").exists():
            return np.loadtxt(path)
        functions, bounds, x0 = (
            [objectives.coco(n, dim, instance)[0] for n in range(1, 25)],
            objectives.box(-5, 5, dim),
            np.zeros(dim),
        )
        if solver in PEERS:
            found = [run_peer(solver, function, bounds, budget, x0, instance).min() for function in functions]
        else:
            results = bt.minimize_batch(
                lambda x: np.stack([function(points) for function, points in zip(functions, x, strict=True)]),
                bounds,
                budget,
                seeds=range(24 * instance, 24 * instance + 24),
                variant=solver,
                x0=x0,
            )
            found = [result.fun for result in results]
        np.savetxt(path.with_suffix(".partial"), found)
        path.with_suffix(".partial").replace(path)
        return np.array(found)

    tasks = list(itertools.product(SOLVERS, size.coco_dims, range(1, size.coco_instances + 1)))
    shares = [(found[:, None] <= TARGETS).mean() for found in in_parallel(regrets, tasks)]
    table = pd.DataFrame(tasks, columns=["solver", "dim", "instance"]).assign(share=shares)
    table = table.pivot_table("share", "dim", "solver")[list(SOLVERS)].round(3).reset_index()
    return table.assign(budget=size.coco_budget * table.dim)
