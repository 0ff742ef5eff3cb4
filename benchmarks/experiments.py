"""Tens of evaluations on mixed problems, with and without noise, beside Optuna's samplers and random search."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import optuna
from scipy import stats
from scipy.optimize import rosen
from sklearn import datasets, kernel_ridge, linear_model, neighbors, preprocessing, svm, tree

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel, kept, run_parts

BUDGETS, SEEDS = (20, 40, 100), range(500, 510)
SAMPLERS = {"TPE": optuna.samplers.TPESampler, "GP": optuna.samplers.GPSampler, "random": optuna.samplers.RandomSampler}
SOLVERS = ("auto", *SAMPLERS)
Point = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    space: dict[str, Any]
    truth: Callable[[Point], float]
    noise: float = 0.0


DIABETES = [preprocessing.scale(part)[:240] for part in datasets.load_diabetes(return_X_y=True)]


def _error(model: Any) -> float:
    """The squared error of scikit-learn's `model` on its diabetes data, over the variance."""
    x, y = DIABETES
    with warnings.catch_warnings(action="ignore"):
        return float(np.fmin(np.square(model.fit(x[:140], y[:140]).predict(x[140:]) - y[140:]).mean(), 10))


def support_vectors(p: Point) -> float:
    return _error(svm.SVR(**p, max_iter=3000))


def model_choice(p: Point) -> float:
    kinds = {
        "net": partial(linear_model.ElasticNet, max_iter=200),
        "neighbours": neighbors.KNeighborsRegressor,
        "tree": partial(tree.DecisionTreeRegressor, random_state=0),
        "kernel": partial(kernel_ridge.KernelRidge, kernel="rbf"),
    }
    return _error(kinds[p["model"]](**{name: value for name, value in p.items() if name != "model"}))


def _of(function: Any, names: str) -> Callable[[Point], float]:
    return lambda p: float(function(np.array([[p[name] for name in names]]))[0])


def problems() -> dict[str, Problem]:
    hartmann, levels = objectives.from_botorch("Hartmann")[0], bt.Choice([0.9, 0.3, 0.1, 0.65, 0.5])
    mixed = dict.fromkeys("abc", bt.Real(0, 1)) | {"d": bt.Real(0, 1, step=0.05), "e": levels, "f": levels}
    valley = {"a": bt.Real(-2, 2), "b": bt.Choice([0.5, -1.5, 1.0, 2.0]), "c": bt.Real(-1, 3), "d": bt.Integer(-4, 2)}
    branin = objectives.from_botorch("Branin")[0]
    shifted = {"a": bt.Real(-5, 10), "b": bt.Real(0, 15), "c": bt.Choice([9.0, 0.0, 4.0]), "d": bt.Integer(-2, 6)}
    kernels = {
        "kernel": bt.Choice(["linear", "poly", "rbf", "sigmoid"]),
        "C": bt.Real(1e-3, 1e3, log=True),
        "epsilon": bt.Real(1e-3, 3, log=True),
        "gamma": bt.Real(1e-4, 10, log=True, when={"kernel": ["poly", "rbf", "sigmoid"]}),
        "coef0": bt.Real(-1, 1, when={"kernel": ["poly", "sigmoid"]}),
        "degree": bt.Integer(2, 5, when={"kernel": "poly"}),
    }
    models = {
        "model": bt.Choice(["net", "neighbours", "tree", "kernel"]),
        "alpha": bt.Real(1e-4, 100, log=True, when={"model": ["net", "kernel"]}),
        "l1_ratio": bt.Real(0.01, 1, when={"model": "net"}),
        "n_neighbors": bt.Integer(1, 100, log=True, when={"model": "neighbours"}),
        "max_depth": bt.Integer(1, 12, when={"model": "tree"}),
        "gamma": bt.Real(1e-4, 10, log=True, when={"model": "kernel"}),
    }
    return {
        "support vectors, conditional": Problem(kernels, support_vectors),
        "four kinds of model, conditional": Problem(models, model_choice),
        "mixed Hartmann": Problem(mixed, _of(hartmann, "abcdef")),
        "mixed Rosenbrock": Problem(valley, _of(lambda x: rosen(x.T), "abcd")),
        "mixed Hartmann, noisy": Problem(mixed, _of(hartmann, "abcdef"), 0.2),
        "mixed Branin, noisy": Problem(shifted, _of(lambda x: branin(x[:, :2]) + x[:, 2] + x[:, 3] ** 2, "abcd"), 2.0),
    }


def _suggested(trial: optuna.Trial, space: dict[str, Any]) -> Point:
    point: Point = {}
    for name, p in space.items():
        if all(point.get(parent) in np.atleast_1d(values) for parent, values in (p.when or {}).items()):
            if isinstance(p, bt.Choice):
                point[name] = trial.suggest_categorical(name, p.options)
            elif isinstance(p, bt.Integer):
                point[name] = trial.suggest_int(name, p.low, p.high, log=p.log)
            else:
                point[name] = trial.suggest_float(name, p.low, p.high, log=p.log, step=p.step)
    return point


def run(solver: str, label: str, seed: int) -> list[float]:
    """Return the true value of the solver's answer at each budget, and then the seconds that it took itself."""
    problem, rng, spent = problems()[label], np.random.default_rng(seed), [0.0]

    def objective(point: Point) -> float:
        start = time.process_time()
        value = problem.truth(point) + problem.noise * rng.normal()
        spent[0] += time.process_time() - start
        return value

    problem.truth(bt.minimize(objective, problem.space, 1, progress=False).x)  # Imports are not timed.
    found, spent[0], start = [], 0.0, time.process_time()
    if solver == "auto":
        optimizer, told = bt.Optimizer(problem.space, seed=seed, noisy=problem.noise > 0), 0
        while told < BUDGETS[-1]:
            x = optimizer.ask(1)
            point = {name: column.tolist()[0] for name, column in x.items() if column[0] == column[0]}
            whole = {name: int(v) if isinstance(problem.space[name], bt.Integer) else v for name, v in point.items()}
            optimizer.tell(x, objective(whole))
            if (told := told + 1) in BUDGETS:
                found.append(optimizer.result().x)
    else:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            study = optuna.create_study(sampler=SAMPLERS[solver](seed=seed))
            for budget in BUDGETS:
                study.optimize(lambda trial: objective(_suggested(trial, problem.space)), budget - len(study.trials))
                found.append(study.best_params)
    seconds = time.process_time() - start - spent[0]
    return [*map(problem.truth, found), seconds]


def outcomes(solvers: tuple[str, ...] = SOLVERS) -> np.ndarray:
    """Return (solvers, problems, seeds, budgets + 1)."""

    def one(*task: Any) -> list[float]:
        return run(*task) if task[0] == "auto" else kept(" ".join(map(str, task)), partial(run, *task))

    tasks = [(solver, label, seed) for solver in solvers for label in problems() for seed in SEEDS]
    return np.reshape(in_parallel(one, tasks), (len(solvers), len(problems()), len(SEEDS), -1))


def experiments() -> list[dict[str, Any]]:
    """The mean rank among the solvers, over seeds: at each budget, and for each problem at 40 evaluations."""
    found = outcomes()
    ranks = stats.rankdata(found[..., :-1].round(9), axis=0)
    rows = {f"all, {budget} evaluations": ranks[..., place].mean((1, 2)) for place, budget in enumerate(BUDGETS)}
    rows |= {f"{label}, 40": ranks[:, place, :, 1].mean(1) for place, label in enumerate(problems())}
    rows["seconds for 100, less the objective's"] = found[..., -1].mean((1, 2))
    return [{"case": label} | dict(zip(SOLVERS, row.round(2).tolist(), strict=True)) for label, row in rows.items()]


if __name__ == "__main__":
    run_parts(__doc__, {"experiments": experiments})
