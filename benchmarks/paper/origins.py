"""Where Cc's evaluations come from: the model, uniform points that replace a repeat, or top-ups after a split."""

import itertools
from collections import Counter
from typing import Any

import pandas as pd
import torch

import basso_torch as bt
from benchmarks.common import in_parallel
from benchmarks.paper.sizes import Size


def shares(size: Size) -> pd.DataFrame:
    tasks = itertools.product(("ackley", "rosenbrock", "branin", "hartmann"), size.share_dims, [size.share_budget])
    return pd.DataFrame(in_parallel(_one_run, tasks))


def _one_run(name: str, dim: int, budget: int) -> dict[str, Any]:
    problem, model, proposed = bt.problems.get(name, dim, moved=True), bt.LassoQuadratic(), []

    def watched(draws: bt.Draws) -> torch.Tensor:
        proposed.append(draws.box.snap(model(draws)))
        return proposed[-1]

    optimizer, counts = bt.Optimizer(problem.bounds, bt.Variant(watched), seed=0), Counter()
    for _ in range(budget):
        proposed.clear()
        optimizer.tell(x := optimizer.ask(1), problem(x))
        counts["top-ups" if not proposed else "proposals" if torch.equal(x, proposed[0]) else "replaced repeats"] += 1
    kinds = ("top-ups", "replaced repeats", "proposals")
    return {"problem": name, "dim": dim} | {kind: counts[kind] / budget for kind in kinds}
