"""The standard errors of fits, beside those of SciPy's `curve_fit`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import basso_torch as bt
from benchmarks.common import FIRST_SEED, in_parallel, run_parts

TIMES, TRUTH, NOISE = np.linspace(0, 4, 30), (2.0, 1.3, 0.5), 0.02
SEEDS, BUDGET = 100, 80


def decay(t: np.ndarray, height: float, rate: float, floor: float) -> np.ndarray:
    return height * np.exp(-rate * t) + floor


def saturation(t: np.ndarray, height: float, half: float, floor: float) -> np.ndarray:
    return height * t**2 / (half**2 + t**2) + floor


# Which of a model's parameters is made of two, and how.
TIES = {"product": (0, np.multiply), "ratio": (1, np.divide), "sum": (2, lambda a, b: a + b - 1)}


def compare(model: Callable[..., np.ndarray], case: str, seed: int) -> tuple[bool, bool, np.ndarray]:
    """Return whether the fit stalled, whether it missed the tie, and the other errors over `curve_fit`'s."""
    rng, tied = np.random.default_rng(seed), [TIES[case][0], 3] if case in TIES else []
    data = model(TIMES, *TRUTH) + rng.normal(0, NOISE, len(TIMES))

    def exact(x: np.ndarray) -> np.ndarray:
        parameters = np.array(x[:3])
        if tied:
            parameters[tied[0]] = TIES[case][1](*x[tied])
        return model(TIMES, *parameters)

    def residuals(x: np.ndarray) -> np.ndarray:
        values = exact(x) + (rng.normal(0, NOISE, len(TIMES)) if case == "noisy" else 0)
        return (values.round(3) if "rounded" in case else values) - data

    bounds, others = [(0.1, 5)] * (4 if tied else 3), np.setdiff1d(range(3), tied)
    with warnings.catch_warnings(action="ignore"):
        options = {"n_residuals": len(TIMES), "noisy": "noisy" in case, "seed": seed, "progress": False}
        result = bt.minimize(residuals, bounds, BUDGET, **options)
    best, covariance = scipy.optimize.curve_fit(model, TIMES, data, TRUTH)
    stalled = np.square(exact(result.x) - data).sum() > 2 * np.square(model(TIMES, *best) - data).sum()
    ratios = result.x_error[others] / covariance.diagonal()[others] ** 0.5
    return stalled, np.isfinite(result.x_error[tied]).any(), ratios


def fit_errors() -> list[dict[str, Any]]:
    def row(model: Callable[..., np.ndarray], case: str) -> dict[str, Any]:
        stalled, missed, ratios = zip(*(compare(model, case, FIRST_SEED + k) for k in range(SEEDS)), strict=True)
        return {
            "model": model.__name__,
            "case": case,
            "stalled": int(sum(stalled)),
            "tie missed": int(sum(missed)) if case in TIES else "",
            "an error off by over 25%": int((np.abs(np.array(ratios) - 1) > 0.25).any(1).sum()),
            "median error over curve_fit's": float(np.median(ratios)),
        }

    cases = ("plain", "rounded", "rounded, as noisy", "noisy", *TIES)
    return in_parallel(row, [(model, case) for model in (decay, saturation) for case in cases])


if __name__ == "__main__":
    run_parts(__doc__, {"fit_errors": fit_errors})
