"""How fast it is, always as a ratio to something else in the same run, on one thread."""

import itertools
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

import basso_torch as bt
from basso_torch.models.quadratic import QuadraticLasso
from benchmarks import objectives
from benchmarks.common import race, run_parts, timed, with_peak_memory
from benchmarks.peers import run_peer

Rows = list[dict[str, Any]]


def whole_run(solver: str, dim: int, budget: int, seed: int = 0, **options: Any) -> float:
    """Run on moved Rosenbrock, with a vectorized NumPy objective, and return the best value."""
    objective, bounds = objectives.paper("rosenbrock", dim, seed)
    if solver == "CMA-ES":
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
    for dim in (20, 50):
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
    rows = []
    whole_run("auto", 20, 100), whole_run("CMA-ES", 20, 100)
    for dim, budget, repeats in ((20, 2000, 15), (100, 5000, 9), (1000, 10_000, 1)):
        solvers = {name: lambda seed, n=name, d=dim, b=budget: whole_run(n, d, b, seed) for name in ("auto", "CMA-ES")}
        ours, theirs = race(solvers, repeats).values()
        rows.append(
            {
                "variant": "auto",
                "d": dim,
                "budget": budget,
                "ours, s": ours,
                "pycma, s": theirs,
                "times faster": theirs / ours,
            }
        )
    # The time of Cc depends on how much of the budget goes to top-up points, which differs widely by seed.
    for seed in range(5):
        (ours, _), peak = with_peak_memory(lambda s=seed: timed(lambda: whole_run("Cc", 1000, 10_000, s)))
        measured = {"variant": "Cc", "seed": seed, "ours, s": ours, "times faster": theirs / ours, "peak, GB": peak}
        rows.append(rows[-1] | measured)
    return rows


def scale(cases: tuple[tuple[str, int], ...] = (("auto", 10_000), ("Ac", 10_000))) -> Rows:
    """At d = 1000, the usual budget and ten times it, each in a fresh process."""
    rows = []
    for variant, usual in cases:
        for budget in (usual, 10 * usual):
            (seconds, _), peak = with_peak_memory(
                lambda v=variant, b=budget: (whole_run(v, 20, 10), timed(lambda: whole_run(v, 1000, b)))[1]
            )
            rows.append(
                {
                    "variant": variant,
                    "budget": budget,
                    "s": seconds,
                    "ms each": 1e3 * seconds / budget,
                    "peak, GB": peak,
                }
            )
    return rows


def scale_of_models() -> Rows:
    return scale((("Bc", 1000), ("Cc", 10_000)))


def checkpoints() -> Rows:
    """10,000 evaluations of a millisecond each at d = 1000, one at a time."""

    def objective(x: np.ndarray) -> float:
        end = time.perf_counter() + 1e-3
        while time.perf_counter() < end:
            pass
        return float(np.square(x - 0.3).sum())

    def run(variant: str, saving: bool) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run" if saving else None
            bt.minimize(objective, [(-1, 1)] * 1000, 10_000, variant=variant, seed=0, checkpoint=path, progress=False)

    rows = []
    for variant in ("auto", "Ac"):
        plain, saving = race({str(on): lambda _, v=variant, on=on: run(v, on) for on in (False, True)}, 1).values()
        rows.append(
            {"variant": variant, "without, s": plain, "with, s": saving, "added, %": 100 * (saving / plain - 1)}
        )
    return rows


def optuna_sampler() -> Rows:
    """A bowl of 20 parameters in 250 trials."""
    import optuna

    from basso_torch.optuna import BassoSampler

    optuna.logging.set_verbosity(optuna.logging.WARNING)

    def study(sampler: Any, seed: int) -> float:
        centre, made = np.random.default_rng(seed).uniform(-3, 3, 20), optuna.create_study(sampler=sampler)
        made.optimize(
            lambda trial: sum((trial.suggest_float(f"x{i}", -5, 5) - c) ** 2 for i, c in enumerate(centre)), 250
        )
        return made.best_value

    rows = []
    for kind in (BassoSampler, optuna.samplers.TPESampler):
        seconds, best = np.median([timed(lambda k=kind, s=seed: study(k(seed=s), s)) for seed in range(3)], 0).tolist()
        rows.append({"sampler": kind.__name__, "best value": best, "ms for each trial": 4 * seconds})
    return rows


if __name__ == "__main__":
    parts = (lasso, gaussian_process, runs, scale, scale_of_models, checkpoints, optuna_sampler)
    run_parts(__doc__, {part.__name__: part for part in parts})
