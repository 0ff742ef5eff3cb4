"""What line searches reveal about the objective: ripples at the corners' scale, and kinks at the finest one."""

from dataclasses import dataclass

import numpy as np

from basso_torch.state.arrays import Array, Stateful, between

SMOOTH, UNSURE, RIPPLED, ROUGH = 0.03, 0.06, 0.1, 0.15  # Levels of roughness.
SURPRISE = 0.15  # The misfit above which a Newton line contradicts its gradient.
USUAL_SURPRISES = 0.3  # Smooth objectives stay below this share of such lines, and kinked ones reach twice it.
FORGET = 0.6  # What a line without surprise leaves of the count, since a cone or a ripple surprises now and then.
EVEN = 0.5  # Corners that scatter by less than this share of their rise are simply too far out.
_RIDGE = 1e-9 * np.eye(3)


@dataclass(frozen=True)
class Landing:
    """Where a line search ended. All are (runs,)."""

    row: Array  # Of the lowest point; -1 where that is the origin.
    length: Array  # The best, as far as can be told. Where the line only rose, the shortest.
    untried: Array  # Whether that length is the vertex of a parabola.
    tried: tuple[Array, Array]  # All lengths and their values, (runs, lengths), the origin included.

    @property
    def failed(self) -> Array:
        return (self.row < 0) & ~self.untried


class Texture(Stateful):
    """All arrays are (runs,)."""

    def __init__(self, runs: int, differentiable: bool) -> None:
        self._kinked_at_first = 0.0 if differentiable else 1.0
        self.roughness = np.zeros(runs)  # How badly parabolas have fitted the corners' last lines, from 0 to 1.
        self.kinked = np.zeros(runs)  # How sure it is that gradients mislead, from 0 to 1.
        self.uneven = np.ones(runs)  # From 0, where all corners are about equally high, to 1.
        self.lines, self.surprises = np.zeros(runs), np.zeros(runs)
        self.noisy = np.zeros(runs, bool)  # Points a last digit apart gave clearly different values.

    def reset(self, runs: Array) -> None:
        self.roughness[runs], self.kinked[runs], self.uneven[runs] = 0.1, self._kinked_at_first, 1.0
        self.lines[runs], self.surprises[runs] = 0.5, 0

    def wildness(self, runs: Array) -> Array:
        """Return how little the lowest point of a line says about the best step, from 0 to 1."""
        rough = (self.roughness[runs] - UNSURE) / (ROUGH - UNSURE)
        return between(rough, self.kinked[runs], 1.0) * self.uneven[runs]

    def see_corners(self, runs: Array, scatter: Array, rise: Array) -> None:
        """Compare the `scatter` of the corners' values, over a sweep, with their `rise` above the centre."""
        self.uneven[runs] = (self.uneven[runs] + np.fmin(scatter / (EVEN * np.abs(rise)), 1.0) ** 2) / 2

    def see_wide_line(self, runs: Array, landing: Landing) -> None:
        """Measure the share of each line's variation that a parabola leaves unexplained."""
        lengths, scores = landing.tried
        known = np.isfinite(scores)
        powers = lengths[..., None] ** np.arange(3) * known[..., None]
        scores = np.where(known, scores - np.fmin.reduce(scores, 1, keepdims=True), 0.0)[..., None]
        scores /= scores.max(1, keepdims=True)
        fitted = powers @ np.linalg.solve(powers.swapaxes(1, 2) @ powers + _RIDGE, powers.swapaxes(1, 2) @ scores)
        count, squares = known.sum(1), np.square(scores).sum((1, 2))
        misfit = np.sqrt(np.square(fitted - scores).sum((1, 2)) / (squares - scores.sum((1, 2)) ** 2 / count))
        self.roughness[runs] = (self.roughness[runs] + np.where(count > 3, np.fmin(misfit, 1.0), 1.0)) / 2

    def see_newton_line(self, runs: Array, landing: Landing, slope: Array) -> None:
        """Test each line against the `slope` at its origin: on a parabola, chords flatten in proportion to length."""
        lengths, scores = landing.tried
        flattening = 1 - (scores[:, 1:] - scores[:, :1]) / (lengths[:, 1:] * slope[:, None])
        known = ~np.isnan(scores[:, 1:])
        lengths, flattening = lengths[:, 1:] * known, np.where(known, flattening, 0.0)
        total = (flattening * flattening).sum(1)
        unexplained = total - (flattening * lengths).sum(1) ** 2 / (lengths * lengths).sum(1)
        expected = ~landing.failed & (unexplained < SURPRISE**2 * np.maximum(total, 0.01))
        self.surprises[runs] = np.where(expected, FORGET * self.surprises[runs], self.surprises[runs] + 1)
        self.lines[runs] += 1
        self.kinked[runs] = between(self.surprises[runs] / self.lines[runs] / USUAL_SURPRISES - 1, 0.0, 1.0)
