"""Running variants side by side on cases. All start at one point near the centre, and a case's seeds are one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import FIRST_SEED, in_parallel

SOLVED = 1e-8


@dataclass(frozen=True)
class Case:
    build: Callable[[int], objectives.Task]  # From a seed.
    budget: int
    seeds: int


def curves(solver: Any, case: Case) -> np.ndarray:
    """Return the best value after each evaluation, (seeds, budget). A run that stops early keeps its last value."""
    seeds = range(FIRST_SEED, FIRST_SEED + case.seeds)
    functions, boxes = zip(*map(case.build, seeds), strict=True)
    bounds = boxes[0]
    shares = np.stack([np.random.default_rng(seed).uniform(0.45, 0.55, len(bounds)) for seed in seeds])
    starts = bounds[:, 0] + np.ptp(bounds, axis=1) * shares

    def together(x: np.ndarray) -> np.ndarray:
        return np.stack([function(points) for function, points in zip(functions, x, strict=True)])

    with np.errstate(all="ignore"):
        options = {"seeds": seeds, "variant": solver, "x0": starts, "progress": False}
        found = [result.history.y for result in bt.minimize_batch(together, bounds, case.budget, **options)]
    return np.stack([np.pad(np.fmin.accumulate(y), (0, case.budget - len(y)), "edge") for y in found])


def finals(cases: dict[str, Case], solvers: dict[str, Any]) -> dict[tuple[str, str], np.ndarray]:
    """Return the final values (seeds,) for each case and solver."""
    keys = [(case, name) for case in cases for name in solvers]
    return dict(zip(keys, in_parallel(lambda case, name: curves(solvers[name], cases[case])[:, -1], keys), strict=True))


def coco_case(dim: int, budget: int, functions: range = range(1, 25), instances: int = 1) -> Case:
    """A run for each of COCO's `functions` and instances."""

    def build(seed: int) -> objectives.Task:
        instance, place = divmod(seed - FIRST_SEED, len(functions))
        return objectives.coco(functions[place], dim, 71 + instance)

    return Case(build, budget, len(functions) * instances)
