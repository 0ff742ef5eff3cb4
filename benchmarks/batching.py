"""Many runs as one tensor program: against a loop of single runs, and against EvoTorch."""

import logging
import warnings
from typing import Any

import numpy as np
import torch

import basso_torch as bt
from benchmarks.common import race, run_parts, timed

RUNS = 64


def together(variant: str, dim: int, budget: int, runs: int = RUNS, device: str = "cpu") -> list[float]:
    problem = bt.problems.get("rosenbrock", dim, moved=True, seed=range(runs), device=device)
    results = bt.minimize_batch(problem, problem.bounds, budget, seeds=range(runs), variant=variant, progress=False)
    return [result.fun for result in results]


def alone(variant: str, dim: int, budget: int, seed: int) -> float:
    problem = bt.problems.get("rosenbrock", dim, moved=True, seed=seed)
    return bt.minimize(problem, problem.bounds, budget, variant=variant, seed=seed, vectorized=True, progress=False).fun


def batches() -> list[dict[str, Any]]:
    """Where the whole loop would be slow, `looped` of its runs are timed and the time is scaled up."""
    cases = [("auto", 20, 300, 64, 8), ("fast", 20, 1000, 64, 16), ("Cc", 20, 200, 64, 8), ("Bc", 20, 50, 64, 4)]
    cases += [("fast", 100, 2000, 64, 16), ("fast", 1000, 4000, 16, 4), ("Cc", 1000, 50, 16, 4)]
    rows = []
    for variant, dim, budget, runs, looped in cases:
        together(variant, dim, 8, 2)
        contestants = {
            "batch": lambda _, case=(variant, dim, budget, runs): together(*case),
            "loop": lambda _, case=(variant, dim, budget), count=looped: [alone(*case, seed) for seed in range(count)],
        }
        batch, loop = race(contestants, 1).values()
        row = {"variant": variant, "d": dim, "budget": budget, "runs": runs, "looped": looped}
        rows.append(
            row | {"batch, s": batch, "loop, s": loop * runs / looped, "times sooner": loop * runs / looped / batch}
        )
    return rows


def evotorch_run(name: str, dim: int, budget: int, seed: int) -> float:
    """EvoTorch's searchers take no bounds, so points are clipped to the box. They start as the peers do."""
    import evotorch

    problem, values = bt.problems.get("rosenbrock", dim, moved=True, seed=seed), []

    def objective(x: torch.Tensor) -> torch.Tensor:
        values.append(problem(x.clamp(-2, 2)))
        return values[-1]

    task = evotorch.Problem(
        "min",
        objective,
        solution_length=dim,
        initial_bounds=(-2, 2),
        vectorized=True,
        dtype=torch.float64,
        seed=seed + 1,
    )
    searcher = getattr(evotorch.algorithms, name)(
        task, stdev_init=0.8, center_init=torch.zeros(dim, dtype=torch.float64)
    )
    while sum(map(len, values)) < budget:
        searcher.step()
    return torch.cat(values)[:budget].min().item()


def pytorch_peers() -> list[dict[str, Any]]:
    """`fast` as one batch, and EvoTorch's SNES, its fastest searcher, as a loop, since that class holds one run."""
    with warnings.catch_warnings(action="ignore"):
        import evotorch.algorithms  # noqa: F401
    logging.getLogger("evotorch").setLevel(logging.ERROR)
    rows = []
    for dim, budget, runs, looped in ((20, 1000, 64, 16), (100, 2000, 64, 8), (1000, 4000, 16, 2)):
        outcomes = {
            "fast": timed(lambda case=(dim, budget, runs): together("fast", *case)),
            "SNES": timed(lambda case=("SNES", dim, budget), n=looped: [evotorch_run(*case, s) for s in range(n)]),
        }
        rows += [
            {"d": dim, "budget": budget, "solver": name, "runs": len(best)}
            | {"evaluations a second": round(len(best) * budget / seconds), "median best": float(np.median(best))}
            for name, (seconds, best) in outcomes.items()
        ]
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (batches, pytorch_peers)})
