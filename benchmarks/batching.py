"""Many runs as one tensor program, against a loop of single runs."""

from typing import Any

import basso_torch as bt
from benchmarks.common import race, run_parts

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
    cases = [("auto", 20, 300, 64, 8), ("fast", 20, 1000, 64, 16), ("Cc", 20, 100, 64, 8), ("Bc", 20, 50, 64, 4)]
    cases += [("fast", 100, 2000, 64, 16), ("fast", 1000, 4000, 16, 4)]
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


if __name__ == "__main__":
    run_parts(__doc__, {"batches": batches})
