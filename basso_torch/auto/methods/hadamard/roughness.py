"""How rough an objective is along a line."""

import numpy as np

from basso_torch.arrays import Array

_RIDGE = 1e-9 * np.eye(3)


def misfit_of_parabola(lengths: Array, values: Array) -> Array:
    """Return the share of the variation of `values` (runs, n) that a parabola in `lengths` leaves unexplained."""
    known = np.isfinite(values)
    count = known.sum(1)
    X = lengths[..., None] ** np.arange(3) * known[..., None]
    y = np.where(known, values - np.fmin.reduce(values, 1, keepdims=True), 0.0)[..., None]
    y /= y.max(1, keepdims=True)
    fitted = X @ np.linalg.solve(X.swapaxes(1, 2) @ X + _RIDGE, X.swapaxes(1, 2) @ y)
    total = np.square(y).sum((1, 2)) - y.sum((1, 2)) ** 2 / count
    misfit = np.sqrt(np.square(fitted - y).sum((1, 2)) / total)
    return np.where(count > 3, np.fmin(misfit, 1.0), 1.0)
