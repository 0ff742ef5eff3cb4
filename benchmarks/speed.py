"""How fast it is, always as a ratio to something else in the same run, on one thread."""

import itertools
import math
import sqlite3
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import basso_torch as bt
from basso_torch.paper.lasso.quadratic import QuadraticLasso
from benchmarks import objectives
from benchmarks.common import race, run_parts, timed, with_peak_memory
from benchmarks.peers import PEERS, run_peer

Rows = list[dict[str, Any]]


def whole_run(solver: str, dim: int, budget: int, seed: int = 0, **options: Any) -> float:
    """Run on moved Rosenbrock, with a vectorized NumPy objective, and return the best value."""
    objective, bounds = objectives.paper("rosenbrock", dim, seed)
    if solver in PEERS:
        return run_peer(solver, objective, bounds, budget, bounds.mean(1), seed).min()
    return bt.minimize(
        objective, bounds, budget, variant=solver, seed=seed, vectorized=True, progress=False, **options
    ).fun


def lasso() -> Rows:
    """One fit at d = 1000, n = 50, λ = 1. scikit-learn's time leaves out building its 501,500 columns."""
    from sklearn.linear_model import Lasso
    from sklearn.preprocessing import PolynomialFeatures

    x = torch.rand(1, 50, 1000, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * 4 - 2
    y = bt.problems.get("rosenbrock", 1000)(x)

    def fit() -> Any:
        with torch.inference_mode():
            return QuadraticLasso(x, y, torch.ones_like(y, dtype=torch.bool)).fit(torch.ones(1, dtype=torch.float64))

    ours, model = race({"ours": lambda _: fit()}, 5)["ours"], fit()
    terms = np.asfortranarray(PolynomialFeatures(2, include_bias=False).fit_transform(x[0].numpy()))
    with warnings.catch_warnings(action="ignore"):  # It does not converge.
        theirs, stock = timed(lambda: Lasso(alpha=1.0).fit(terms, y[0].numpy()))
    loss = float((model(x) - y).square().mean() / 2 + model.coefficients.abs().sum())
    their_loss = float(np.square(stock.predict(terms) - y[0].numpy()).mean() / 2 + np.abs(stock.coef_).sum())
    return [
        {
            "ours, s": ours,
            "scikit-learn, s": theirs,
            "times faster": theirs / ours,
            "our loss": loss,
            "their loss": their_loss,
        }
    ]


def gaussian_process() -> Rows:
    """One proposal from 30 points. Quality is the proposal's true value, over the median of the data."""
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def ours(x: torch.Tensor, y: torch.Tensor, cube: torch.Tensor) -> torch.Tensor:
        optimizer = bt.Optimizer(cube, "Bc", seed=0)
        optimizer.tell(x, y)
        return optimizer.ask()

    def stock(x: torch.Tensor, y: torch.Tensor, cube: torch.Tensor) -> torch.Tensor:
        with warnings.catch_warnings(action="ignore"):
            model = SingleTaskGP(x, y[:, None])
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            return optimize_acqf(LogExpectedImprovement(model, y.min(), maximize=False), cube, 1, 4, 256)[0]

    rows = []
    for dim in (20,):
        seconds, quality = [], []
        for name, seed in itertools.product(("ackley", "rosenbrock", "branin", "hartmann"), range(6)):
            torch.manual_seed(seed)
            problem, x = bt.problems.get(name, dim, moved=True, seed=seed), torch.rand(30, dim, dtype=torch.float64)
            y = problem(torch.lerp(*problem.bounds, x)) - problem.minimum
            cube = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)
            times, points = zip(*(timed(lambda f=f, data=(x, y, cube): f(*data)) for f in (ours, stock)), strict=True)
            seconds.append(times)
            quality.append(
                ((problem(torch.lerp(*problem.bounds, torch.cat(points))) - problem.minimum) / y.median()).numpy()
            )
        (our_time, their_time), (our_value, their_value) = np.median(seconds, 0).tolist(), np.mean(quality, 0).tolist()
        rows.append(
            {"d": dim, "ours, s": our_time, "BoTorch, s": their_time, "times faster": their_time / our_time}
            | {"our value": our_value, "their value": their_value}
        )
    return rows


def runs() -> Rows:
    """Whole runs against pycma's diagonal mode, which is its fast one, and against its full one."""
    cases = [
        ("fast", 20, 2000, 9),
        ("fast", 100, 5000, 5),
        ("fast", 1000, 10_000, 3),
        ("auto", 20, 2000, 3),
        ("auto", 50, 2000, 3),
    ]
    rows = []
    for variant, dim, budget, repeats in [*cases, ("auto", 1000, 10_000, 1)]:
        rival = "CMA-ES" if (variant, dim) == ("auto", 1000) else "sep-CMA"
        whole_run(variant, 20, 100), whole_run(rival, 20, 100)
        ours, theirs = race(
            {name: partial(whole_run, name, dim, budget) for name in (variant, rival)}, repeats
        ).values()
        row = {"variant": variant, "d": dim, "budget": budget, "ours, s": ours, "rival": rival, "rival, s": theirs}
        rows.append(row | {"times faster": theirs / ours})
    return rows


def gp_sampler() -> Rows:
    """200 evaluations at d = 10, against Optuna's `GPSampler`."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    objective, _ = objectives.paper("rosenbrock", 10, 0)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0))

    def trial_value(trial: Any) -> float:
        return float(objective(np.array([[trial.suggest_float(f"x{i}", -2, 2) for i in range(10)]]))[0])

    whole_run("auto", 10, 30)
    (ours, value), (theirs, _) = (
        timed(lambda: whole_run("auto", 10, 200)),
        timed(lambda: study.optimize(trial_value, 200)),
    )
    row = {"auto, s": ours, "GPSampler, s": theirs, "times faster": theirs / ours}
    return [row | {"our value": value, "their value": study.best_value}]


def second_thread() -> Rows:
    """Elapsed time of `auto` at d = 1000, and the share of the machine's float64 product rate that it reaches."""
    from torch.utils.flop_counter import FlopCounterMode

    def solving(factor: Any, right: Any, *_: Any, **__: Any) -> int:
        return math.prod(right) * factor[-1]

    def product(_: Any, left: Any, right: Any, *__: Any, **___: Any) -> int:
        return 2 * math.prod(left) * right[-1]

    aten, run = torch.ops.aten, partial(whole_run, "auto", 1000, 6000)
    more = {aten.linalg_solve_triangular: solving, aten.baddbmm_: product}
    more[aten.linalg_cholesky_ex] = lambda matrix, *_, **__: math.prod(matrix) * matrix[-1] // 3
    with FlopCounterMode(display=False, custom_mapping=more) as counter:
        run()
    rows, square = [], torch.ones(2000, 2000, dtype=torch.float64)
    for threads in (1, 2):
        torch.set_num_threads(threads)
        peak = 2 * 2000**3 / race({"": lambda _: square @ square}, 5, time.perf_counter)[""]
        seconds = timed(run, time.perf_counter)[0]
        row = {"threads": threads, "s": seconds, "times faster": rows[0]["s"] / seconds if rows else 1.0}
        rows.append(
            row | {"product rate, GFLOPS": peak / 1e9, "share reached": counter.get_total_flops() / seconds / peak}
        )
    torch.set_num_threads(1)
    return rows


def scale() -> Rows:
    """100,000 evaluations at d = 1000, each variant in a fresh process."""
    rows = []
    for variant in ("auto", "fast", "Ac"):
        (seconds, _), peak = with_peak_memory(partial(timed, partial(whole_run, variant, 1000, 100_000)))
        rows.append({"variant": variant, "s": seconds, "peak, GB": peak})
    return rows


def checkpoints() -> Rows:
    """Elapsed time with and without a checkpoint, on this disk and with 0.3 s added to each commit."""
    rows = []
    for dim, budget, each, delay in ((1000, 10_000, 1e-3, 0.0), (20, 2000, 5e-3, 0.3)):

        def objective(x: np.ndarray, each: float = each) -> float:
            time.sleep(each)
            return float(np.square(x - 0.3).sum())

        run = partial(bt.minimize, objective, [(-1, 1)] * dim, budget, variant="fast", seed=0, progress=False)
        with tempfile.TemporaryDirectory() as folder, slow_commits(delay):
            plain, saving = (
                timed(partial(run, checkpoint=path), time.perf_counter)[0] for path in (None, Path(folder) / "run")
            )
        rows.append({"d": dim, "ms each": 1e3 * each, "s for a commit": delay, "share of speed kept": plain / saving})
    return rows


def slow_commits(delay: float) -> Any:
    """Delay each SQLite commit that is synced to the disk."""

    class Slow(sqlite3.Connection):
        def __exit__(self, *details: Any) -> Any:
            if self.execute("PRAGMA synchronous").fetchone()[0]:
                time.sleep(delay)
            return super().__exit__(*details)

    return mock.patch.object(sqlite3, "connect", partial(sqlite3.connect, factory=Slow))


if __name__ == "__main__":
    parts = (runs, gp_sampler, lasso, gaussian_process, scale, checkpoints, second_thread)
    run_parts(__doc__, {part.__name__: part for part in parts})
