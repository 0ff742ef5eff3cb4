"""Where the time goes, how many operators a round calls, and how near the kernels come to a plain matrix product."""

import cProfile
import pstats
from typing import Any

import numpy as np
import torch
from basso_torch.strategies.zoom.move import Cohort
from torch.profiler import ProfilerActivity, profile

import basso_torch as bt
from basso_torch.models.quadratic import QuadraticLasso
from benchmarks.common import race, run_parts, timed

# Each part is the time inside these functions, given as (file, function).
PARTS = {
    "objective": [("problems.py", "__call__")],
    "fits": [
        ("quadratic.py", "fit"),
        ("gp.py", "fit"),
        ("corners.py", "aim"),
        ("axes.py", "aim"),
        ("newton.py", "aim"),
    ],
    "choosing points": [
        ("trust_region.py", "minimize_quadratic"),
        ("gp.py", "maximize_improvement"),
        ("search.py", "_probes"),
        ("line.py", "spread"),
        ("search.py", "_end_cycle"),
    ],
    "branching and rule": [("engine.py", "_branch"), ("engine.py", "_update_probabilities")],
}
BUDGETS = {"auto": (2000, 5000, 10_000), "Ac": (1000, 1000, 1000), "Bc": (60, 60, 60), "Cc": (300, 300, 300)}


def where_time_goes() -> list[dict[str, Any]]:
    rows = []
    for variant, budgets in BUDGETS.items():
        for dim, budget in zip((20, 100, 1000), budgets, strict=True):
            problem = bt.problems.get("rosenbrock", dim, moved=True)

            def run(budget: int = budget, problem: Any = problem, variant: str = variant) -> bt.Result:
                return bt.minimize(
                    problem, problem.bounds, budget, variant=variant, seed=0, vectorized=True, progress=False
                )

            run(4)
            (seconds, result), profiler = timed(run), cProfile.Profile()
            profiler.runcall(run)
            stats = pstats.Stats(profiler)
            inside = {
                (file.rpartition("/")[2], name): entry[3]
                for (file, _, name), entry in stats.stats.items()
                if "basso_torch" in file
            }
            shares = {
                part: round(100 * sum(inside.get(key, 0) for key in keys) / stats.total_tt)
                for part, keys in PARTS.items()
            }
            with profile(activities=[ProfilerActivity.CPU]) as operators:
                rounds = run(budget // 5).nit
            calls = sum(event.cpu_parent is None for event in operators.events())
            rows.append(
                {"variant": variant, "d": dim, "budget": budget, "ms a round": 1e3 * seconds / result.nit}
                | {"operators a round": round(calls / rounds), **shares, "bookkeeping": 100 - sum(shares.values())}
            )
    return rows


@torch.inference_mode()
def kernels() -> list[dict[str, Any]]:
    """Time each kernel at d = 1000 beside the one matrix product that is its essential work."""
    generator, rows = torch.Generator().manual_seed(0), []

    def compare(kernel: str, product: str, ours: Any, plain: Any) -> None:
        first, second = race({"ours": lambda _: ours(), "plain": lambda _: plain()}, 31).values()
        rows.append(
            {
                "kernel": kernel,
                "ms": 1e3 * first,
                "plain product": product,
                "its ms": 1e3 * second,
                "ratio": first / second,
            }
        )

    for n in (50, 200):
        x = torch.rand(1, n, 1000, generator=generator, dtype=torch.float64)
        lasso, z = QuadraticLasso(x, x.sum(-1), torch.ones(1, n, dtype=torch.bool)), x[0].float()
        compare(
            f"lasso scan, n = {n}",
            f"1000 x {n} x 1000, float32",
            lambda a=lasso, n=n: a._strongest(a.target, 4 * n + 128),
            lambda z=z: z.T @ z,
        )

    optimizer, run = bt.Optimizer([(0, 1)] * 1000, seed=0), np.zeros(1, np.int64)
    for _ in range(2):
        optimizer.tell(points := optimizer.ask(100), np.square(points - 0.3).sum(1))
    engine = optimizer._session.engine
    cohort, search, rows_used = Cohort(engine.runs, run), engine.search, np.arange(100)[None]
    corners, scores = engine.runs.ledger.at(run, rows_used[0]), engine.runs.ledger.score[:, :100]
    compare(
        "corner slopes, 100 corners",
        "1 x 100 x 1000",
        lambda: search.corners.aim(cohort, rows_used, scores),
        lambda: corners[:, 0] @ corners,
    )

    pairs = torch.rand(39, 2, 1000, generator=generator, dtype=torch.float64)
    for pair in pairs:
        search.newton._remember(run, np.array([True]), pair[None])
    compare(
        "Newton step, 39 pairs",
        "39 x 1000 x 39",
        lambda: search.newton._step(cohort, pairs[0, :1], pairs[1, :1]),
        lambda: pairs[:, 0] @ pairs[:, 1].T,
    )
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (where_time_goes, kernels)})
