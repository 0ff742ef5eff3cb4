"""What the corners and their line searches reveal about the objective, at their own scale."""

import numpy as np

from basso_torch.arrays import Array, Stateful, clip

SMOOTH, UNSURE, ROUGH = 0.03, 0.06, 0.15  # Levels of roughness.
EVEN = 0.5  # Corners that scatter by less than this share of their rise are simply too far out.
_RIDGE = 1e-9 * np.eye(3)


class Roughness(Stateful):
    """All arrays are (runs,)."""

    def __init__(self, runs: int) -> None:
        self.level = np.zeros(runs)  # How badly parabolas have fitted the last lines, from 0 to 1.
        self.uneven = np.ones(runs)  # From 0, where all corners are about equally high, to 1.

    def reset(self, runs: Array) -> None:
        self.level[runs] = (UNSURE + ROUGH) / 2
        self.uneven[runs] = 1.0

    def ruggedness(self, runs: Array) -> Array:
        """Return how little the lowest point of a line says about the best step, from 0 to 1."""
        return clip((self.level[runs] - UNSURE) / (ROUGH - UNSURE), 0.0, 1.0) * self.uneven[runs]

    def see_corners(self, runs: Array, scatter: Array, rise: Array) -> None:
        """Compare the `scatter` of the corners' values, over a design, with their `rise` above the centre."""
        self.uneven[runs] = (self.uneven[runs] + np.fmin(scatter / (EVEN * np.abs(rise)), 1.0) ** 2) / 2

    def see_line(self, runs: Array, lengths: Array, scores: Array) -> None:
        """Measure the share of each line's variation that a parabola leaves unexplained."""
        known = np.isfinite(scores)
        powers = lengths[..., None] ** np.arange(3) * known[..., None]
        scores = np.where(known, scores - np.fmin.reduce(scores, 1, keepdims=True), 0.0)[..., None]
        scores /= scores.max(1, keepdims=True)
        fitted = powers @ np.linalg.solve(powers.swapaxes(1, 2) @ powers + _RIDGE, powers.swapaxes(1, 2) @ scores)
        count = known.sum(1)
        squares = np.square(scores).sum((1, 2))
        misfit = np.sqrt(np.square(fitted - scores).sum((1, 2)) / (squares - scores.sum((1, 2)) ** 2 / count))
        self.level[runs] = (self.level[runs] + np.where(count > 3, np.fmin(misfit, 1.0), 1.0)) / 2
