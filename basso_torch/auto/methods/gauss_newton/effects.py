"""How far to probe along each axis, by that variable's own effect on the residuals."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.widths import Widths

LINEAR = 1e-3  # A probe should change the residuals by at most this share of their size.
FIRST = 3e-8  # Near the root of float64's last digit.
WIDEST = 0.1


class Effects(Stateful):
    """Arrays are (runs, d), in widths of the window."""

    def __init__(self, runs: int, dim: int) -> None:
        self.widths = Widths(runs, dim, FIRST, WIDEST)
        self.ceiling = np.zeros((runs, dim))  # A wider probe may feel the residuals' curvature.
        self.largest = np.zeros(runs)  # The largest residual of this search.

    def reset(self, runs: Array) -> None:
        self.widths.reset(runs)
        self.ceiling[runs] = np.inf
        self.largest[runs] = 0

    def next_widths(self, runs: Array, wanted: Array, failures: Array) -> Array:
        return self.widths.of(runs, np.minimum(wanted[:, None], self.ceiling[runs]), failures)

    def learn(
        self, runs: Array, axes: Array, widths: Array, residuals: Array, rises: Array, usable: Array, noise: Array
    ) -> None:
        """Take in probes (runs, q) that changed the `residuals` (runs, m) by `rises` (runs, q, m).

        The `noise` (runs,) of a residual hides a probe as its last digit does.
        """
        rises = np.abs(np.where(usable[..., None], rises, 0.0))
        size = np.abs(residuals).max(1)
        self.largest[runs] = np.fmax(self.largest[runs], size)
        error = np.maximum(self.widths.measure(runs, rises), noise)
        effects = rises.max(2) / widths
        # A residual is taken to bend over the length in which it would change by its whole size.
        signal = np.maximum(size, np.minimum(1e14 * error, self.largest[runs]))
        self.widths.balance(runs, axes, widths, usable, error, effects**2 / signal[:, None])
        ceiling = np.nan_to_num(LINEAR * size[:, None] / effects, nan=np.inf)
        self.ceiling[runs[usable.nonzero()[0]], axes[usable]] = ceiling[usable]
