"""Several objectives as one score: the distance along an aim at the front."""

import numpy as np

from basso_torch.arrays import Array, Stateful

SHARPNESS = 12.0  # Of the smooth maximum: enough to reach into a concave front, and still smooth for the models.
TIE_BREAK = 1e-3  # The weight of the sum, so that of two points that tie, a dominated one scores worse.


class Scalarization(Stateful):
    """The smooth Chebyshev scalarization (Lin and others 2024). Arrays are (runs, objectives)."""

    def __init__(self, runs: int, objectives: int) -> None:
        self.ideal = np.zeros((runs, objectives))
        self.span = np.ones((runs, objectives))
        # The point that it starts from, in spans. An objective is ignored where this is inf.
        self.origin = np.tile(np.where(np.arange(objectives) == 0, 0.0, np.inf), (runs, 1))
        self.tie_break = np.zeros(runs)  # None until the spans are known.

    @np.errstate(all="ignore")
    def __call__(self, run: Array, values: Array) -> Array:
        """Return the scores (points,) of `values` (points, objectives): NaN unless all of a point's are finite."""
        scaled = (values - self.ideal[run]) / self.span[run]
        worst = np.logaddexp.reduce(SHARPNESS * (scaled - self.origin[run]), -1) / SHARPNESS
        return np.where(np.isfinite(values).all(-1), worst + self.tie_break[run] * scaled.sum(-1), np.nan)
