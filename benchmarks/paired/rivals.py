"""The peers of each job, as baselines of a sweep in the unit cube. All restart until the budget is spent."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

from benchmarks.peers import run_peer
from benchmarks.wide import evotorch

Array = np.ndarray


def _starts(x0: Array, seed: int) -> Iterator[Array]:
    rng = np.random.default_rng(seed)
    return itertools.chain([x0], (rng.random(len(x0)) for _ in itertools.count()))


def sequential(name: str, fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    run_peer(name, fun, bounds, budget, x0, seed)


def uniform(fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    fun(np.vstack([x0, np.random.default_rng(seed).random((budget, len(x0)))]))


def bayesian(fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    """BoTorch's `SingleTaskGP` with LogEI, and with starts around the best point, as advised for many variables.

    It begins with ten Sobol points, and fits its hyperparameters at each tenth step.
    """
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    sobol = torch.quasirandom.SobolEngine(len(x0), scramble=True, seed=seed).draw(9, dtype=torch.float64)
    x = torch.cat([torch.tensor(x0)[None], sobol])
    y = torch.tensor(fun(x.numpy()))
    learned: dict[str, torch.Tensor] = {}
    for step in itertools.count():
        negated = -y.nan_to_num(*[y[y.isfinite()].max()] * 2)[:, None]
        with warnings.catch_warnings(action="ignore"), torch.enable_grad():
            model = SingleTaskGP(x, negated)
            model.load_state_dict(learned, strict=False, keep_transforms=False)
            if step % 10 == 0:
                likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
                fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": {"maxiter": 100}})
                learned = {name: value.detach() for name, value in model.named_parameters()}
            acquisition = LogExpectedImprovement(model.eval(), negated.max())
            options = {"sample_around_best": True, "maxiter": 50}
            point = optimize_acqf(
                acquisition, torch.tensor(bounds).T, 1, 4, 256, options, retry_on_optimization_warning=False
            )[0]
        x = torch.cat([x, point.detach()])
        y = torch.cat([y, torch.tensor(fun(x[-1:].numpy()))])


def population(name: str, fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    """EvoTorch's searchers know no bounds, so a point outside is clipped and penalized."""

    def penalized(unit: torch.Tensor) -> torch.Tensor:
        x = unit.clone().numpy()
        values = fun(x)
        outside = np.square(x - x.clip(0, 1)).sum(1)
        return torch.from_numpy(values + outside * np.abs(np.median(values) - values.min()))

    searcher = evotorch(name, penalized, torch.tensor(x0), 0.2, width, seed)
    while True:
        searcher.step()


def differences(fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    """L-BFGS-B, with a point and its whole gradient of forward differences in each round, or as few as hold them."""

    def with_gradient(x: Array) -> tuple[float, Array]:
        steps = np.where(x < 0.5, 1e-8, -1e-8)
        values = fun(np.vstack([x, x + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    restarts(with_gradient, bounds, budget, seed, x0, width)


def restarts(fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    for start in _starts(x0, seed):
        scipy.optimize.minimize(fun, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12})


def basin_hopping(warmth: float, fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    """Values have any scale, so the temperature is `warmth` times the median change of a hop."""
    rng = np.random.default_rng(seed)
    changes = []

    def metropolis(f_new: float, f_old: float, **_: Any) -> bool:
        changes.append(abs(f_new - f_old))
        return bool(f_new - f_old <= warmth * np.median(changes) * rng.exponential())

    local = {"jac": True, "method": "L-BFGS-B", "bounds": bounds}
    options = {"stepsize": 0.15, "interval": 10, "minimizer_kwargs": local, "seed": seed}
    temperature = {"T": np.inf, "accept_test": metropolis} if warmth else {"T": 0.0}
    scipy.optimize.basinhopping(fun, x0, budget, **temperature, **options)


def adam(rate: float, fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    """Each start gets half of the budget, at a rate that falls as a cosine."""
    for start in _starts(x0, seed):
        x = torch.tensor(start)
        optimizer = torch.optim.Adam([x], rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, budget // 2)
        for _ in range(budget // 2):
            x.grad = torch.from_numpy(fun(x.numpy())[1]).nan_to_num()
            optimizer.step()
            schedule.step()
            x.clamp_(0, 1)


def dfo_ls(fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    import dfols

    np.random.seed(seed)
    for start in _starts(x0, seed):
        with warnings.catch_warnings(action="ignore"):
            options = {"rhobeg": 0.1, "rhoend": 1e-12, "maxfun": 2 * budget, "do_logging": False}
            dfols.solve(fun, start, bounds=tuple(bounds.T), **options)


def least_squares(fun: Callable, bounds: Array, budget: int, seed: int, x0: Array, width: int) -> None:
    for start in _starts(x0, seed):
        scipy.optimize.least_squares(fun, start, bounds=bounds.T, ftol=1e-12, xtol=1e-12, gtol=1e-12)


RIVALS: dict[str, dict[str, Any]] = {
    "costly functions": {name: partial(sequential, name) for name in ("BOBYQA", "CMA-ES", "sep-CMA", "L-BFGS-B")},
    "few evaluations": {name: partial(sequential, name) for name in ("BOBYQA", "sep-CMA", "L-BFGS-B")}
    | {"BoTorch": bayesian},
    "wide rounds": {name: partial(population, name) for name in ("CMA-ES", "SNES", "PGPE")} | {"L-BFGS-B": differences},
    "many basins": {"CMA-ES": partial(population, "CMA-ES"), "L-BFGS-B": differences},
    "gradients": {
        "basin hopping": partial(basin_hopping, 0.0),
        "warm basin hopping": partial(basin_hopping, 0.1),  # The best of 0.1, 0.3 and 1 on draw 1.
        "L-BFGS-B": restarts,
        **{f"Adam at {rate}": partial(adam, rate) for rate in (0.01, 0.1)},
    },
    "fits": {"DFO-LS": dfo_ls, "least_squares": least_squares},
}
RIVALS["from uniform starts"] = RIVALS["costly functions"]
LONGEST = {"BoTorch": 200}  # The greatest budget of the problems that a slow rival is run on.
for each in RIVALS.values():
    each["random"] = uniform
