"""The ways in which the linear model may read values. Each tames high ones by a logarithm, some sooner than others."""

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.regions import PENALTY_JUMP

BENDS = np.array(
    [1 / 8, 1, 8]
)  # In inverse median rises: from nearly the values themselves to nearly their logarithms.
HIGHEST = 100.0  # Median rises. A steep wall says no more than that its point is bad.


def usable(values: Array) -> Array:
    """Mark the `values` (runs, n) that are neither failures nor penalties."""
    lowest = np.fmin.reduce(values, 1, keepdims=True)
    rises = values - lowest
    return np.isfinite(values) & ~(rises > PENALTY_JUMP * np.maximum(_typical(rises, 0.1), np.abs(lowest)))


def readings(values: Array, real: Array) -> tuple[Array, Array]:
    """Read `values` (runs, n), of which `real` marks those that are no padding. An unusable one counts as the worst.

    Return the readings (runs, n, k), which are 0 at the best, and the logarithms of their Jacobians (runs, k, 1).
    """
    rises = np.where(usable(values), values - values.min(1, keepdims=True), np.nan)
    rises = np.minimum(rises / np.nan_to_num(_typical(rises, 0.5), nan=1.0), HIGHEST)
    worst = np.fmax(np.fmax.reduce(rises, 1, keepdims=True), 1.0)
    logs = np.log1p((np.fmin(rises, worst) * real)[..., None] * BENDS)
    return -logs, ((np.log(BENDS) - logs) * real[..., None]).sum(1)[..., None]


def _typical(rises: Array, share: float) -> Array:
    """Return a quantile (runs, 1) of the positive and finite `rises`, or NaN if there is none."""
    positive = np.sort(np.where((rises > 0) & np.isfinite(rises), rises, np.nan))
    return np.take_along_axis(positive, (share * np.isfinite(positive).sum(1, keepdims=True)).astype(np.int64), 1)
