"""Other solvers, on equal terms: the same start, the unit cube, and restarts until the budget is spent.

This file needs only NumPy and the solver in use, so that SNOBFIT can run it in an environment of its own.
"""

import contextlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np


class Finished(BaseException):
    """Not an Exception, since SNOBFIT catches those."""


class Log:
    """An objective on the unit cube that records each value, and ends the run at the budget or the time cap."""

    def __init__(self, objective: Callable[[np.ndarray], Any], bounds: np.ndarray, budget: int, seconds: float) -> None:
        self.objective, (self.low, self.high), self.budget = objective, bounds.T, budget
        self.values: list[float] = []
        self.deadline = time.monotonic() + seconds

    @property
    def over(self) -> bool:
        return len(self.values) >= self.budget or (bool(self.values) and time.monotonic() > self.deadline)

    def many(self, unit: Any) -> np.ndarray:
        if self.over:
            raise Finished
        values = np.asarray(self.objective(self.low + (self.high - self.low) * np.clip(unit, 0, 1)), float)
        self.values.extend(values[: self.budget - len(self.values)].tolist())
        return values

    def one(self, unit: Any) -> float:
        return float(self.many(np.asarray(unit)[None])[0])


def _starts(first: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    yield first
    generator = np.random.default_rng(seed)
    while True:
        yield generator.random(len(first))


def cma_es(log: Log, start: np.ndarray, seed: int, diagonal: bool = False) -> None:
    """pycma with its defaults, a step of a fifth of the box, and a population that doubles at each restart."""
    import cma

    log.one(start)
    population = None
    for mean in _starts(start, seed):
        settings = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "CMA_diagonal": diagonal}
        search = cma.CMAEvolutionStrategy(mean, 0.2, settings | ({"popsize": population} if population else {}))
        while not search.stop():
            candidates = search.ask()
            search.tell(candidates, list(log.many(np.array(candidates))))
        population = 2 * search.popsize


def l_bfgs_b(log: Log, start: np.ndarray, seed: int) -> None:
    from scipy.optimize import minimize

    for point in _starts(start, seed):
        minimize(
            log.one,
            point,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"maxfun": log.budget, "ftol": 0, "gtol": 1e-12},
        )


def annealing(log: Log, start: np.ndarray, seed: int) -> None:
    from scipy.optimize import dual_annealing

    for restart, point in enumerate(_starts(start, seed)):
        dual_annealing(log.one, [(0, 1)] * len(start), x0=point, seed=1000 * seed + restart)


def bobyqa(log: Log, start: np.ndarray, seed: int) -> None:
    """Powell's BOBYQA, from NLopt."""
    import nlopt

    for point in _starts(start, seed):
        search = nlopt.opt(nlopt.LN_BOBYQA, len(start))
        search.set_lower_bounds(0.0)
        search.set_upper_bounds(1.0)
        search.set_initial_step(0.1)
        search.set_xtol_abs(1e-12)
        search.set_maxeval(log.budget - len(log.values))
        search.set_min_objective(lambda x, _: float(np.nan_to_num(log.one(x), nan=1e300, posinf=1e300)))
        with contextlib.suppress(nlopt.RoundoffLimited):
            search.optimize(point)
        if log.over:
            return


def nomad(log: Log, start: np.ndarray, seed: int) -> None:
    import PyNomad

    def blackbox(point: Any) -> int:
        if log.over:
            return 0
        point.setBBO(repr(log.one([point.get_coord(i) for i in range(len(start))])).encode())
        return 1

    for point in _starts(start, seed):
        if log.over:
            return
        seconds = int(min(log.deadline - time.monotonic(), 1e6)) + 1
        settings = [f"MAX_BB_EVAL {log.budget - len(log.values)}", f"MAX_TIME {seconds}", f"SEED {seed + 1}"]
        settings += ["BB_OUTPUT_TYPE OBJ", "DISPLAY_DEGREE 0", "NB_THREADS_PARALLEL_EVAL 1"]
        PyNomad.optimize(blackbox, point.tolist(), [0.0] * len(start), [1.0] * len(start), settings)


def snobfit(log: Log, start: np.ndarray, seed: int) -> None:
    import SQSnobFit

    np.random.seed(seed)
    log.one(start)
    for point in _starts(start, seed):
        SQSnobFit.minimize(log.one, point, np.array([[0.0, 1.0]] * len(start)), log.budget)


PEERS = {"CMA-ES": cma_es, "L-BFGS-B": l_bfgs_b, "annealing": annealing, "NOMAD": nomad, "SNOBFIT": snobfit}
PEERS |= {"sep-CMA": partial(cma_es, diagonal=True), "BOBYQA": bobyqa}


def run_peer(
    name: str,
    objective: Callable[[np.ndarray], Any],
    bounds: np.ndarray,
    budget: int,
    x0: np.ndarray,
    seed: int,
    seconds: float = np.inf,
) -> np.ndarray:
    """Return the value of every evaluation. There are fewer than `budget` if the time ran out."""
    log = Log(objective, bounds, budget, seconds)
    with contextlib.suppress(Finished):
        PEERS[name](log, (x0 - log.low) / (log.high - log.low), seed)
    return np.array(log.values)


def _serve(name: str, budget: str, seed: str) -> None:
    """Run a solver in this process for a parent that holds the objective: points go out and values come in as lines."""
    start, points = np.array(json.loads(input())), os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever the solver prints must stay out of the exchange.

    def objective(x: np.ndarray) -> list[float]:
        print(json.dumps(x[0].tolist()), file=points, flush=True)
        return [float(input())]

    run_peer(name, objective, np.array([[0.0, 1.0]] * len(start)), int(budget), start, int(seed))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
