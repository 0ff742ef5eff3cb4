"""Where Cc's evaluations come from: the model, uniform points that replace a repeat, or top-ups after a split."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import basso_torch as bt
from benchmarks.common import in_parallel
from benchmarks.paper.sizes import Size


def shares(size: Size) -> pd.DataFrame:
    tasks = itertools.product(("ackley", "rosenbrock", "branin", "hartmann"), size.share_dims, [size.share_budget])
    return pd.DataFrame(in_parallel(_one_run, tasks))


def _one_run(name: str, dim: int, budget: int) -> dict[str, Any]:
    problem = bt.problems.get(name, dim, moved=True)
    source = bt.minimize(problem, problem.bounds, budget, variant="Cc", seed=0, progress=False).history.source
    kinds = {"top-ups": ("start", "top-up"), "replaced repeats": ("repeat",), "proposals": ("proposal",)}
    return {"problem": name, "dim": dim} | {kind: np.isin(source, labels).mean() for kind, labels in kinds.items()}
