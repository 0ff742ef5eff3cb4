"""The solver's own time for each evaluation of a fit, beside that of DFO-LS."""

import time
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks.common import run_parts
from benchmarks.objectives import oscillators

DIM = 100
BUDGET = 4 * (DIM + 1)


def fit_time() -> list[dict[str, Any]]:
    """The oscillators at d = 100, which have 500 residuals."""
    import dfols

    data = oscillators(np.random.default_rng(500).uniform(0.15, 0.85, DIM))
    start = np.full(DIM, 0.5)
    inside = []

    def residuals(unit: np.ndarray) -> np.ndarray:
        began = time.process_time()
        found = oscillators(unit) - data
        inside.append(time.process_time() - began)
        return found

    solvers = (
        lambda: bt.minimize(residuals, [(0, 1)] * DIM, BUDGET, x0=start, n_residuals=len(data), seed=500),
        lambda: dfols.solve(residuals, start, bounds=(0 * start, 2 * start), rhobeg=0.1, rhoend=1e-12, maxfun=BUDGET),
    )
    milliseconds = []
    for solve in solvers:
        inside.clear()
        began = time.process_time()
        solve()
        milliseconds.append(1000 * (time.process_time() - began - sum(inside)) / len(inside))
    ours, theirs = milliseconds
    return [{"ours, ms": ours, "DFO-LS, ms": theirs, "times faster": theirs / ours}]


if __name__ == "__main__":
    run_parts(__doc__, {"fit_time": fit_time})
