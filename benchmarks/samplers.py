"""`BassoSampler` beside Optuna's own samplers, on problems that mix reals, integers and categories."""

import warnings
from typing import Any

import numpy as np
import optuna

from basso_torch.optuna import BassoSampler
from benchmarks import objectives
from benchmarks.common import in_parallel, run_parts, timed

SAMPLERS = {"Basso": BassoSampler, "TPE": optuna.samplers.TPESampler, "GP": optuna.samplers.GPSampler}


def support_vectors(trial: optuna.Trial) -> float:
    """The cross-validated squared error of a support vector regression on scikit-learn's diabetes data."""
    from sklearn import datasets, model_selection, svm

    model = svm.SVR(
        kernel=trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"]),
        C=trial.suggest_float("C", 1e-2, 1e3, log=True),
        gamma=trial.suggest_float("gamma", 1e-2, 1e2, log=True),
        epsilon=trial.suggest_float("epsilon", 1e-2, 1e2, log=True),
        coef0=trial.suggest_float("coef0", -1, 1),
        degree=trial.suggest_int("degree", 1, 4),
        max_iter=20_000,
    )
    x, y = datasets.load_diabetes(return_X_y=True)
    return -model_selection.cross_val_score(model, x, y, cv=3, scoring="neg_mean_squared_error").mean()


def mixed_rosenbrock(trial: optuna.Trial) -> float:
    x = [trial.suggest_float(f"x{i}", -2, 2) for i in range(4)]
    x += [trial.suggest_int(f"n{i}", -8, 8) / 4 for i in range(2)]
    x += [trial.suggest_categorical(f"c{i}", [0.5, -1.5, 1.0, 2.0, -0.5]) for i in range(2)]
    x = np.array(x)[[0, 4, 1, 6, 2, 5, 3, 7]]
    return float((100 * np.square(x[1:] - x[:-1] ** 2) + np.square(1 - x[:-1])).sum())


def mixed_hartmann(trial: optuna.Trial) -> float:
    x = [trial.suggest_float(f"x{i}", 0, 1) for i in range(3)] + [trial.suggest_float("s", 0, 1, step=0.05)]
    x += [trial.suggest_categorical(f"c{i}", [0.9, 0.3, 0.1, 0.65, 0.5]) for i in range(2)]
    return float(objectives.from_botorch("Hartmann")[0](np.array([x]))[0])


def optuna_samplers() -> list[dict[str, Any]]:
    """Medians over seeds of the best value after 100 and 300 trials, and of the time of the first 100.

    `GPSampler` stops at 100, since its time is cubic in the trials.
    """

    def study(objective: Any, sampler: str, seed: int) -> tuple[float, float, float]:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            made = optuna.create_study(sampler=SAMPLERS[sampler](seed=seed))
            seconds, early = timed(lambda: made.optimize(objective, 100))[0], made.best_value
            if sampler == "GP":
                return early, np.nan, seconds
            made.optimize(objective, 200)
            return early, made.best_value, seconds

    keys = [(objective, name) for objective in (support_vectors, mixed_rosenbrock, mixed_hartmann) for name in SAMPLERS]
    found = np.reshape(in_parallel(study, [(*key, seed) for key in keys for seed in (500, 501, 502)]), (-1, 3, 3))
    return [
        {"problem": objective.__name__.replace("_", " "), "sampler": name, "100 trials": early}
        | {"300 trials": "" if np.isnan(late) else late, "s for 100": seconds}
        for (objective, name), (early, late, seconds) in zip(keys, np.median(found, 1).tolist(), strict=True)
    ]


if __name__ == "__main__":
    run_parts(__doc__, {"optuna_samplers": optuna_samplers})
