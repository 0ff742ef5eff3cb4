"""Fits, beside DFO-LS and SciPy's `least_squares`. All start at the centre of the unit cube, and the peers restart."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import basso_torch as bt
from benchmarks.common import in_parallel, kept, run_parts
from benchmarks.comparing import FIRST_SEED
from benchmarks.peers import Finished

Rows = list[dict[str, Any]]
SOLVERS = ("auto", "auto on the sum", "DFO-LS", "least_squares")


def decays(unit: np.ndarray) -> np.ndarray:
    """A sum of exponentials, each with a height and a rate over three decades."""
    heights, rates = unit.reshape(2, -1, 1)
    return (heights * np.exp(-(10 ** (3 * rates - 1.5)) * np.geomspace(0.01, 30, 60))).sum(0)


def oscillators(unit: np.ndarray) -> np.ndarray:
    """A chain of masses that is plucked at one end, with a stiffness and a damping for each."""
    stiffness, damping = 0.5 + 2 * unit[::2], 0.3 * unit[1::2]
    place, speed, seen = np.sin(np.arange(len(damping)) ** 2.0 + 1), np.zeros(len(damping)), []
    for _ in range(80):
        pull = stiffness * np.diff(place, prepend=0)
        speed = speed + 0.15 * (np.diff(pull, append=0) - damping * speed)
        seen.append(place := place + 0.15 * speed)
    return np.ravel(seen[7::8])


def tomography(unit: np.ndarray) -> np.ndarray:
    """The light that passes along 2 d rays through d cells, and is scattered by their neighbours."""
    rays = np.sin(np.outer(np.arange(1, 1 + 2 * len(unit)), np.arange(1, 1 + len(unit))) ** 1.3) > 0.8
    return np.exp(-30 / len(unit) * rays @ (unit * (1 + np.roll(unit, 1))))


# The simulator, the dimension, the budget in multiples of d + 1, and the seeds.
CASES = [(decays, 6, 20, 5), (oscillators, 20, 10, 5), (oscillators, 100, 5, 1), (tomography, 60, 4, 3)]
LARGE = [(oscillators, 400, 4, 1), (tomography, 300, 3, 1)]  # DFO-LS would take hours.


def solve(solver: str, simulate: Callable[..., Any], dim: int, gradients: int, seed: int) -> tuple[float, float]:
    """Return the least sum of squares over the first, and the solver's own seconds for each evaluation."""
    rng, budget, sums, inside = np.random.default_rng(seed), gradients * (dim + 1), [], [0.0]
    data, start, cube = simulate(rng.uniform(0.15, 0.85, dim)), np.full(dim, 0.5), (np.zeros(dim), np.ones(dim))

    def residuals(unit: np.ndarray) -> np.ndarray:
        if len(sums) == budget:
            raise Finished
        began = time.process_time()
        sums.append(np.square(found := simulate(unit) - data).sum())
        inside[0] += time.process_time() - began
        return found

    began, options = time.process_time(), {"x0": start, "seed": seed, "progress": False}
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        if solver == "auto":
            bt.minimize(residuals, [(0, 1)] * dim, budget, n_residuals=len(data), **options)
        elif solver == "auto on the sum":
            bt.minimize(lambda x: np.square(residuals(x)).sum(), [(0, 1)] * dim, budget, **options)
        while len(sums) < budget:
            if solver == "DFO-LS":
                import dfols

                dfols.solve(
                    residuals, start, bounds=cube, rhobeg=0.1, rhoend=1e-12, maxfun=budget + dim + 2, do_logging=False
                )
            else:
                scipy.optimize.least_squares(residuals, start, bounds=cube, ftol=1e-14, xtol=1e-14, gtol=1e-14)
            start = rng.random(dim)
    return min(sums) / sums[0], (time.process_time() - began - inside[0]) / len(sums)


def fits() -> Rows:
    def median(solver: str, simulate: Any, dim: int, gradients: int, seeds: int) -> float:
        def run() -> float:
            return float(np.median([solve(solver, simulate, dim, gradients, FIRST_SEED + k)[0] for k in range(seeds)]))

        return max(run() if "auto" in solver else kept(f"{solver} {simulate.__name__} {dim}", run), 1e-16)

    keys = [(solver, *case) for case in CASES + LARGE for solver in SOLVERS if case in CASES or solver != "DFO-LS"]
    found = dict(zip(keys, in_parallel(median, keys), strict=True))
    return [
        {"problem": case[0].__name__, "d": case[1], "budget": case[2] * (case[1] + 1), "seeds": case[3]}
        | {solver: found[solver, *case] for solver in SOLVERS if (solver, *case) in found}
        for case in CASES + LARGE
    ]


def fit_time() -> Rows:
    """The oscillators at d = 100, which have 500 residuals."""
    ours, theirs = (solve(solver, oscillators, 100, 4, FIRST_SEED)[1] for solver in ("auto", "DFO-LS"))
    return [{"ours, ms": 1000 * ours, "DFO-LS, ms": 1000 * theirs, "times faster": theirs / ours}]


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (fits, fit_time)})
