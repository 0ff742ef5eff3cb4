"""Running solvers side by side on cases. All start at one point near the centre, and a case's seeds are one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel
from benchmarks.peers import PEERS, run_peer

SOLVED = 1e-8
FIRST_SEED = 500  # Tuning uses lower seeds, so that the published instances are fresh ones.
BUDGETS = {10: 300, 20: 2000, 100: 5000, 1000: 10_000}


@dataclass(frozen=True)
class Case:
    build: Callable[[int], objectives.Task]  # From a seed.
    budget: int
    seeds: int


def curves(solver: Any, case: Case, **options: Any) -> np.ndarray:
    """Return the best value after each evaluation, (seeds, budget). A run that stops early keeps its last value."""
    seeds = range(FIRST_SEED, FIRST_SEED + case.seeds)
    functions, boxes = zip(*map(case.build, seeds), strict=True)
    bounds = boxes[0]
    shares = np.stack([np.random.default_rng(seed).uniform(0.45, 0.55, len(bounds)) for seed in seeds])
    starts = bounds[:, 0] + np.ptp(bounds, axis=1) * shares

    def together(x: np.ndarray) -> np.ndarray:
        return np.stack([function(points) for function, points in zip(functions, x, strict=True)])

    with np.errstate(all="ignore"):
        if isinstance(solver, str) and solver in PEERS:
            runs = zip(functions, starts, seeds, strict=True)
            found = [run_peer(solver, function, bounds, case.budget, x0, seed) for function, x0, seed in runs]
        else:
            options |= {"seeds": seeds, "variant": solver, "x0": starts, "progress": False}
            found = [result.history.y for result in bt.minimize_batch(together, bounds, case.budget, **options)]
    return np.stack([np.pad(np.fmin.accumulate(y), (0, case.budget - len(y)), "edge") for y in found])


def finals(cases: dict[str, Case], solvers: dict[str, Any]) -> dict[tuple[str, str], np.ndarray]:
    """Return the final values (seeds,) for each case and solver."""
    keys = [(case, name) for case in cases for name in solvers]
    return dict(zip(keys, in_parallel(lambda case, name: curves(solvers[name], cases[case])[:, -1], keys), strict=True))


def medians(cases: dict[str, Case], solvers: tuple[str, ...], floor: float = SOLVED) -> list[dict[str, Any]]:
    values = finals(cases, {name: name for name in solvers})
    return [
        {"problem": label, "budget": case.budget, "seeds": case.seeds}
        | {name: max(float(np.median(values[label, name])), floor) for name in solvers}
        for label, case in cases.items()
    ]


def paper_cases(dim: int, seeds: int, placements: tuple[bool, ...] = (False, True)) -> dict[str, Case]:
    return {
        f"{name}, {'rotated' if rotated else 'moved'}, d={dim}": Case(
            partial(objectives.paper, name, dim, rotated=rotated), BUDGETS[dim], seeds
        )
        for rotated in placements
        for name in ("ackley", "rosenbrock", "branin", "hartmann")
    }


def coco_case(dim: int, budget: int, functions: range = range(1, 25), instances: int = 1) -> Case:
    """A run for each of COCO's `functions` and instances."""

    def build(seed: int) -> objectives.Task:
        instance, place = divmod(seed - FIRST_SEED, len(functions))
        return objectives.coco(functions[place], dim, 71 + instance)

    return Case(build, budget, len(functions) * instances)
