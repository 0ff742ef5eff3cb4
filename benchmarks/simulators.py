"""Constraints and noise on real problems, beside the solvers that are made for them."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel, run_parts, timed
from benchmarks.peers import Finished

Rows = list[dict[str, Any]]
Simulator = Callable[[np.ndarray], tuple[float, np.ndarray]]  # From a point of the unit cube.
TOLERANCE, SEEDS = 1e-6, range(500, 505)


def with_scipy(method: str, simulate: Simulator, start: np.ndarray, budget: int, seconds: float = np.inf) -> list[Any]:
    """Return each distinct point's value and constraints. The method restarts until the budget is spent."""
    seen: dict[bytes, Any] = {}
    deadline, rng = time.process_time() + seconds, np.random.default_rng(0)

    def once(x: np.ndarray) -> Any:
        if (key := x.tobytes()) not in seen:
            if len(seen) >= budget or time.process_time() > deadline:
                raise Finished
            seen[key] = simulate(x.clip(0, 1))
        return seen[key]

    limits = scipy.optimize.NonlinearConstraint(lambda x: once(x)[1], -np.inf, 0)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        while True:
            scipy.optimize.minimize(
                lambda x: once(x)[0], start, method=method, bounds=[(0, 1)] * len(start), constraints=limits
            )
            start = rng.random(len(start))
    return list(seen.values())


def designs() -> Rows:
    """BoTorch's engineering designs in 50 (d + 1) evaluations: the median of the best feasible value."""
    from botorch import test_functions

    def row(name: str) -> dict[str, Any]:
        problem = getattr(test_functions, name)()
        budget, found = 50 * (problem.dim + 1), {"auto": [], "COBYQA": [], "SLSQP": []}

        def simulate(unit: np.ndarray) -> tuple[float, np.ndarray]:
            x = torch.lerp(*problem.bounds, torch.as_tensor(unit)).clamp(*problem.bounds)[None]
            return float(problem(x)), -problem.evaluate_slack(x)[0].numpy()

        for seed in SEEDS:
            start = np.random.default_rng(seed).random(problem.dim)
            options = {"n_constraints": problem.num_constraints, "x0": start, "seed": seed, "progress": False}
            result = bt.minimize(simulate, objectives.box(0, 1, problem.dim), budget, **options)
            found["auto"].append(result.fun if result.success else np.inf)
            for method in ("COBYQA", "SLSQP"):
                outputs = with_scipy(method, simulate, start, budget)
                found[method].append(min((y for y, g in outputs if g.max() <= TOLERANCE), default=np.inf))
        return {"problem": name, "d": problem.dim} | {solver: float(np.median(y)) for solver, y in found.items()}

    return in_parallel(
        row, [(n,) for n in ("PressureVessel", "WeldedBeamSO", "TensionCompressionString", "SpeedReducer")]
    )


def many_constraints() -> Rows:
    """The time of 10,000 evaluations at d = 500 with 50 constraints. COBYQA's is scaled from a capped run."""
    rng, start = np.random.default_rng(0), np.full(500, 0.5)
    centre, normals = rng.uniform(0.2, 0.8, 500), rng.normal(size=(50, 500)) / 500**0.5

    def simulate(x: np.ndarray) -> tuple[float, np.ndarray]:
        return float(np.square(x - centre).sum()), normals @ (x - 0.5) + 0.1 * np.square(x - 0.5).mean() - 0.01

    options = {"n_constraints": 50, "x0": start, "seed": 0, "progress": False}
    ours = timed(lambda: bt.minimize(simulate, objectives.box(0, 1, 500), 10_000, **options))[0]
    capped, outputs = timed(lambda: with_scipy("COBYQA", simulate, start, 10_000, 20.0))
    theirs = capped * 10_000 / len(outputs)
    return [{"auto, s": ours, "COBYQA's evaluations": len(outputs), "COBYQA scaled, s": theirs, "share": ours / theirs}]


def noisy_policy() -> Rows:
    """A linear policy for MuJoCo's Hopper, from 1000 random episodes. Its true return is the mean of 50 new ones."""

    def run(solver: str, seed: int) -> float:
        import cma
        import gymnasium

        environment = gymnasium.make("Hopper-v5", reset_noise_scale=0.05).unwrapped
        environment.reset(seed=seed)

        def episode(weights: np.ndarray) -> float:
            observation, total = environment.reset()[0], 0.0
            for _ in range(150):
                observation, reward, fallen, *_ = environment.step(np.clip(weights.reshape(3, 11) @ observation, -1, 1))
                total += reward
                if fallen:
                    break
            return total

        if solver == "CMA-ES":
            search = cma.CMAEvolutionStrategy(np.zeros(33), 0.4, {"bounds": [-1, 1], "seed": seed, "verbose": -9})
            while search.countevals < 1000:
                candidates = search.ask()
                search.tell(candidates, [-episode(weights) for weights in candidates])
            chosen = np.asarray(search.result.xfavorite)  # The mean, which pycma recommends under noise.
        else:
            options = {"noisy": True, "maximize": True, "x0": np.zeros(33), "seed": seed, "progress": False}
            chosen = bt.minimize(episode, objectives.box(-1, 1, 33), 1000, variant=solver, **options).x
        return float(np.mean([episode(chosen) for _ in range(50)]))

    returns = {solver: in_parallel(run, [(solver, seed) for seed in SEEDS[:3]]) for solver in ("auto", "CMA-ES")}
    return [
        {"solver": s, "least": min(r), "median": float(np.median(r)), "greatest": max(r)} for s, r in returns.items()
    ]


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (designs, many_constraints, noisy_policy)})
