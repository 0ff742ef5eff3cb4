"""Several objectives, beside NSGA-II and Optuna's `GPSampler`."""

import warnings
from functools import partial
from typing import Any

import moocore
import numpy as np
import torch

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel, kept, run_parts, timed

SEEDS = (500, 501, 502)
DESIGNS = ("VehicleSafety", "CarSideImpact", "Penicillin")
LARGE = "Rosenbrock against Branin, rotated"
SOLVERS = ("auto", "NSGA-II", "GPSampler")


def task(name: str) -> tuple[Any, int, int]:
    """Return a function from the unit cube (q, d) to values (q, k), its dimension, and the budget."""
    if name == LARGE:
        parts = [objectives.paper(each, 1000, 500 + i, rotated=True) for i, each in enumerate(("rosenbrock", "branin"))]
        return lambda u: np.stack([f(box[:, 0] + u * np.ptp(box, axis=1)) for f, box in parts], -1), 1000, 10_000
    from botorch.test_functions import multi_objective

    problem = getattr(multi_objective, name)()
    return (
        lambda u: problem(torch.lerp(*problem.bounds, torch.as_tensor(u)).clamp(*problem.bounds)).numpy(),
        problem.dim,
        60,
    )


def run(solver: str, name: str, seed: int) -> tuple[list[Any], float]:
    """Return the front that the solver's evaluations hold, and its seconds less the objective's."""
    (function, dim, budget), seen, spent = task(name), [], [0.0]

    def objective(unit: np.ndarray) -> np.ndarray:
        seconds, values = timed(partial(function, np.atleast_2d(unit)))
        spent[0] += seconds
        seen.extend(values)
        return values

    count = objective(np.full(dim, 0.5)).shape[1]
    seen.clear()
    with warnings.catch_warnings(action="ignore"):
        seconds = timed(lambda: _SOLVE[solver](objective, dim, count, budget, seed))[0]
    return moocore.filter_dominated(np.array(seen[:budget])).tolist(), seconds - spent[0]


def _ours(objective: Any, dim: int, count: int, budget: int, seed: int) -> None:
    bt.minimize(objective, [(0, 1)] * dim, budget, n_objectives=count, vectorized=True, seed=seed, progress=False)


def _nsga(objective: Any, dim: int, count: int, budget: int, seed: int) -> None:
    """pymoo's, with a population of the budget's square root, since the usual 100 would leave few generations."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            out["F"] = objective(x)

    size = max(round(budget**0.5), 12)
    minimize(Wrapped(n_var=dim, n_obj=count, xl=0, xu=1), NSGA2(pop_size=size), ("n_eval", budget), seed=seed)


def _gp(objective: Any, dim: int, count: int, budget: int, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(directions=["minimize"] * count, sampler=sampler)
    study.optimize(
        lambda t: objective(np.array([t.suggest_float(str(i), 0, 1) for i in range(dim)]))[0].tolist(), budget
    )


_SOLVE = {"auto": _ours, "NSGA-II": _nsga, "GPSampler": _gp}


def outcomes(solvers: tuple[str, ...] = SOLVERS) -> dict[tuple[str, str, int], Any]:
    def one(*key: Any) -> Any:
        return run(*key) if key[0] == "auto" else kept(" ".join(map(str, key)), partial(run, *key))

    keys = [
        (s, name, seed)
        for name in (*DESIGNS, LARGE)
        for s in solvers
        for seed in SEEDS
        if s != "GPSampler" or name not in (LARGE, "CarSideImpact")  # Four objectives take it over five minutes a run.
    ]
    return dict(zip(keys, in_parallel(one, keys), strict=True))


def fronts() -> list[dict[str, Any]]:
    """The median hypervolume, as a share of that of all runs together, to a tenth beyond their front's worst."""
    found, rows = outcomes(), []
    for name in (*DESIGNS, LARGE):
        runs = {solver: [found[key] for key in found if key[:2] == (solver, name)] for solver in SOLVERS}
        whole = moocore.filter_dominated(np.vstack([front for each in runs.values() for front, _ in each]))
        volume = partial(moocore.hypervolume, ref=whole.max(0) + 0.1 * np.ptp(whole, axis=0))
        row = {"problem": name, "d": task(name)[1], "objectives": whole.shape[1], "budget": task(name)[2]}
        row |= {
            s: float(np.median([volume(front) for front, _ in each]) / volume(whole))
            for s, each in runs.items()
            if each
        }
        rows.append(row | {f"{s}, s": float(np.median([t for _, t in runs[s]])) for s in SOLVERS[::2] if runs[s]})
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"fronts": fronts})
