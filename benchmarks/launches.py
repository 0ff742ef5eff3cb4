"""What one round at d = 1000 asks of a GPU, counted on the simulated device: launches, waits and arithmetic."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

import basso_torch as bt
from basso_torch.testing.simulated_device import DEVICE, simulation
from benchmarks.common import run_parts

DIM = 1000
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot"}
# Multiples of n³ for one matrix of n rows (Golub and Van Loan 2013).
FACTORIZATIONS = {"linalg_cholesky_ex": 1 / 3, "linalg_inv_ex": 2, "_linalg_solve_ex": 2 / 3, "_linalg_eigh": 9}


def cost_of(operator: Any, arguments: Any, result: Any) -> tuple[float, float] | None:
    """Return an operator's float32 and float64 operations, or None if it launches nothing."""
    name = operator.overloadpacket.__name__.removesuffix("_")
    if operator.is_view or "empty" in name or name == "_unsafe_view":
        return None
    inputs, outputs = ([t for t in tree_leaves(tree) if isinstance(t, torch.Tensor)] for tree in (arguments, result))
    operations = float(outputs[0].numel()) if outputs else 0.0
    if name in PRODUCTS:
        operations *= 2 * inputs[-2].shape[-1]
    elif name in FACTORIZATIONS:
        operations = FACTORIZATIONS[name] * inputs[0].numel() * inputs[0].shape[-1]
    elif name in ("linalg_solve_triangular", "cholesky_solve"):
        operations *= inputs[0].shape[-1]
    double = bool(outputs) and outputs[0].dtype == torch.float64
    return operations * (not double), operations * double


def counted(search: Callable[[Callable[[Any], Any]], float]) -> dict[str, Any]:
    """`search` takes a wrapper for its objective, whose calls divide the rounds, and returns the value reached."""
    rounds: list[Counter[str]] = [Counter()]

    def watch(operator: Any, arguments: Any, result: Any, waits: bool) -> None:
        if cost := cost_of(operator, arguments, result):
            rounds[-1].update({"launches": 1, "waits": int(waits), "float32": cost[0], "float64": cost[1]})

    def dividing(objective: Any) -> Any:
        def wrapped(x: Any) -> Any:
            rounds.append(Counter())
            values = objective(x)
            rounds[-1] = Counter()
            return values

        return wrapped

    with simulation(watch):
        value = search(dividing)
    # The first two rounds have no data to fit, and what follows the last call is the report.
    counts = {
        name: np.array([each[name] for each in rounds[2:-1]]) for name in ("launches", "waits", "float32", "float64")
    }
    return {
        "launches, mean": float(counts["launches"].mean()),
        "launches, most": int(counts["launches"].max()),
        "waits, mean": float(counts["waits"].mean()),
        "waits, most": int(counts["waits"].max()),
        "GFLOP, float32": float(counts["float32"].mean() / 1e9),
        "GFLOP, float64": float(counts["float64"].mean() / 1e9),
        "value": value,
    }


def in_runs(variant: str, budget: int, runs: int = 32) -> dict[str, Any]:
    def search(dividing: Any) -> float:
        problem = bt.problems.get("rosenbrock", DIM, moved=True, seed=range(runs), device=DEVICE)
        options = {"seeds": range(runs), "variant": variant, "progress": False}
        return float(
            np.mean([run.fun for run in bt.minimize_batch(dividing(problem), problem.bounds, budget, **options)])
        )

    return {"workload": f"{variant}, {runs} runs of {budget}"} | counted(search)


def in_rounds(variant: str, width: int, rounds: int, dtype: str = "float64") -> dict[str, Any]:
    def search(dividing: Any) -> float:
        problem = bt.problems.get("rosenbrock", DIM, moved=True, device=DEVICE)
        objective = dividing(problem)
        optimizer = bt.Optimizer(problem.bounds, variant, seed=0, dtype=dtype)
        for _ in range(rounds):
            x = optimizer.ask(width)
            optimizer.tell(x, objective(x))
        return optimizer.result().fun

    return {"workload": f"{variant}, {rounds} rounds of {width} in {dtype}"} | counted(search)


def launches() -> list[dict[str, Any]]:
    return [
        in_runs("Cc", 30),
        in_rounds("Cc", 64, 8),
        in_runs("Bc", 12),
        in_rounds("Bc", 64, 5),
        in_rounds("auto", 4096, 8, "float32"),
    ]


if __name__ == "__main__":
    run_parts(__doc__, {"launches": launches})
