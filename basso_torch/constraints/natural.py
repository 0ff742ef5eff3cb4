"""The units in which the user's linear constraints are linear: the variables, but with logarithms undone."""

import numpy as np

from basso_torch.arrays import Array


class NaturalUnits:
    """Arguments named `x` hold variables, and those named `v` natural values. Both are float64, (points, d)."""

    def __init__(self, low: Array, high: Array, integer: Array, logarithmic: Array, region: Array) -> None:
        """`region` (2, runs, d) is the part of the box that gives the lengths, and in which a first point is sought."""
        self._dtype = low.dtype
        self._ends = (low, high)
        self.integer = integer
        self.logarithmic = logarithmic
        self.epsilon = float(np.finfo(low.dtype).eps)
        self._width = np.maximum(region[1] / 2 - region[0] / 2, np.finfo(float).tiny).clip(max=1e150) * 2
        self.near_low, self.near_high = (self.natural(end) for end in region)
        self.low = self.natural(low.astype(float))
        self.high = self.natural(high.astype(float))

    def natural(self, x: Array) -> Array:
        if not self.logarithmic.any():
            return x
        v = x.copy()
        v[:, self.logarithmic] = np.exp(x[:, self.logarithmic])
        return np.where(self.integer, v.round(), v)

    def variables(self, v: Array) -> Array:
        if not self.logarithmic.any():
            return v
        x = v.copy()
        x[:, self.logarithmic] = np.log(v[:, self.logarithmic])
        return x

    def snapped(self, run: Array, v: Array) -> Array:
        """Return the nearest values that a point can have."""
        v = np.clip(np.where(self.integer, v.round(), v), self.low[run], self.high[run])
        x = self.variables(v).astype(self._dtype).clip(self._ends[0][run], self._ends[1][run])
        return self.natural(x.astype(float))

    def widths(self, run: Array, v: Array) -> Array:
        """Return how far the values would move, at their present rate, if the variables crossed the box."""
        return self._width[run] * self.stretch(v)

    def stretch(self, v: Array) -> Array:
        return np.where(self.logarithmic, v, 1.0)

    def rounding(self, v: Array) -> Array:
        """Bound the error with which each value reaches the user."""
        own = np.where(self.integer, np.finfo(float).eps, self.epsilon)
        return own * np.abs(v) * np.where(self.logarithmic & ~self.integer, 1 + np.abs(self.variables(v)), 1.0)
