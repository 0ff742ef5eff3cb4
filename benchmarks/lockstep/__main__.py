"""`BatchOptimizer` beside the fastest peers: the time of a round, the time to a value, control and kinematics."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.common import FIRST_SEED, run_parts, timed
from benchmarks.lockstep import tasks
from benchmarks.lockstep.solvers import (
    OURS,
    PLAIN,
    SOLVERS,
    CrossEntropy,
    Objective,
    batch_optimizer,
    compiled,
    compiles,
    played,
)

Rows = list[dict[str, Any]]
SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
SETTING_ROUNDS, MOST_ROUNDS = 100, 400  # After which the best peer's value is the target, and in which to reach it.
SOLVED = 1e-6  # Of the start's value. Lower targets would measure the rounding of float32.
MAKERS = {OURS: batch_optimizer, PLAIN: CrossEntropy}
SPREADS = (0.1, 0.2, 0.4, 0.8)  # Both solvers get the best of these, with hindsight.


def _seconds(solver: str, objective: Objective, shape: tuple[int, int, int]) -> list[float]:
    """Return the seconds of a round, uncompiled and, if it can be, compiled."""
    runs, width, dim = shape
    plays = [SOLVERS[solver](objective, torch.zeros(runs, dim), width, FIRST_SEED) for _ in range(1 + compiles(solver))]
    return [played(play, 30)[0] for play in (plays[0], *map(compiled, plays[1:]))]


def round_time() -> Rows:
    rows: dict[str, dict[str, Any]] = {}
    for shape in tasks.SHAPES:
        for solver in SOLVERS if shape[0] == 1 else MAKERS:
            for label, seconds in zip(("", ", compiled"), _seconds(solver, tasks.nearly_free, shape), strict=False):
                row = rows.setdefault(solver + label, {"solver": solver + label})
                row["{} × {}, d = {}".format(*shape)] = 1000 * seconds
    return list(rows.values())


def _curves(solver: str, objectives: list[Objective], width: int, dim: int) -> np.ndarray:
    """Return the best value so far over the start's, (seeds, rounds). A peer that breaks down keeps what it has."""
    x0 = torch.zeros(1, dim)
    curves = np.full((len(SEEDS), MOST_ROUNDS), np.nan)
    for curve, objective, seed in zip(curves, objectives, SEEDS, strict=True):
        play = SOLVERS[solver](objective, x0, width, seed)
        start = float(objective(x0[:, None]))
        for place in range(MOST_ROUNDS):
            try:
                curve[place] = float(play()) / start
            except torch.linalg.LinAlgError:
                if solver == OURS:
                    raise
                break
            if curve[place] <= SOLVED:
                break
    return np.fmin.accumulate(curves, 1)


def time_to_value() -> Rows:
    rows = []
    for _, width, dim in tasks.SHAPES[:2]:
        for function in (tasks.ellipsoid, tasks.rosenbrock, tasks.rastrigin):
            objectives = [tasks.placed(function, dim, seed) for seed in SEEDS]
            curves = {solver: np.median(_curves(solver, objectives, width, dim), 0) for solver in SOLVERS}
            target = max(min(curve[SETTING_ROUNDS - 1] for name, curve in curves.items() if name != OURS), SOLVED)
            row = {"problem": f"{function.__name__}, d = {dim}, rounds of {width}"}
            for solver, curve in curves.items():
                row[solver] = "never"
                if curve[-1] <= target:
                    rounds = 1 + int(np.argmax(curve <= target))
                    seconds = min(_seconds(solver, objectives[0], (1, width, dim)))
                    row[solver] = f"{1000 * rounds * seconds:.0f} ({rounds})"
            rows.append(row)
    return rows


def control() -> Rows:
    rows = []
    for rounds in (2, 6):
        row: dict[str, Any] = {"rounds of 128 in a step": rounds}
        for solver, make in MAKERS.items():
            makers = [partial(make, width=128, seed=FIRST_SEED, sigma0=spread) for spread in SPREADS]
            cost, seconds = min(timed(partial(tasks.swing_up, each, rounds, FIRST_SEED))[::-1] for each in makers)
            row |= {f"{solver}, cost": cost, f"{solver}, s": seconds}
        rows.append(row)
    return rows


def _seconds_to_reach(make: Callable[..., Any], width: int, spread: float, distance: float) -> float:
    """Return when 95% of the arms are within `distance` of their poses, or inf if that takes over 50 rounds."""
    objective = tasks.reaching(FIRST_SEED)
    start = time.process_time()
    solver = make(torch.zeros(tasks.ARMS, tasks.JOINTS), width, FIRST_SEED, spread)
    for _ in range(50):
        solver.tell(objective(solver.ask()))
        if (solver.fun < distance**2).float().mean() >= 0.95:
            return time.process_time() - start
    return np.inf


def kinematics() -> Rows:
    rows = []
    for distance in (0.03, 0.01, 0.001):
        row: dict[str, Any] = {"within": distance}
        for solver, make in MAKERS.items():
            each = [_seconds_to_reach(make, width, spread, distance) for width in (24, 64, 128) for spread in SPREADS]
            row[f"{solver}, s"] = min(each) if min(each) < np.inf else "never"
        rows.append(row)
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (round_time, time_to_value, control, kinematics)})
