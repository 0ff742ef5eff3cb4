"""The best point of the current search."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.merit import Merit
from basso_torch.auto.context.window import Window
from basso_torch.auto.parameters import FIRST_RADIUS
from basso_torch.core.runs import Runs

MOST_RAISES = 6  # Of the weights, in one round.


class Iterate(Stateful):
    """The ledger keeps it where values alone decide. Otherwise it is the lowest merit that `see` was shown."""

    holds_rows = ("chosen",)

    def __init__(self, state: Runs, merit: Merit, window: Window) -> None:
        self._state = state
        self._merit = merit
        self._plain = not (state.space.constrained or state.space.noisy)
        self.chosen = np.full(state.space.runs, -1, np.int64)
        self.radius = np.zeros(state.space.runs)  # Of the search's first steps.
        self.local = np.zeros(state.space.runs, bool)  # The user has said how far those go.
        self.step = np.zeros(state.space.runs)  # The radius of the linear model's last step, or inf.
        self._window = window
        # How far the first steps go in each variable, over the radius, (runs, dim). Its geometric mean is 1.
        self.shape = state.space.zeros(window.dim) + 1
        self._spread(np.arange(state.space.runs))

    def begin(self, runs: Array, first: Array, resumed: Array) -> None:
        """Set the radius of a new search. A restart should stay in its basin."""
        space = self._state.space
        # In a huge box, the edge of the region says nothing of how far to go.
        self.local[runs] = (first | (space.region is not None)) & (space.spread is not None)
        usual = FIRST_RADIUS / np.where(resumed, 1, 2)
        self.radius[runs] = np.where(self.local[runs], self._spread(runs), usual)
        self.step[runs] = np.inf

    def _spread(self, runs: Array) -> Array:
        """Set the shape, and return the radius, that give the first spread. It grows with the region."""
        space = self._state.space
        if space.spread is None or not self._window.dim:
            return np.full(len(runs), FIRST_RADIUS)
        spread = space.spread_in(space.first_region.half_width)[runs][:, self._window.variables]
        radius = np.exp(np.log(spread).mean(1))
        self.shape = self.shape.index_copy(0, space.tensor(runs), space.tensor(spread / radius[:, None]))
        return radius

    def row(self, runs: Array) -> Array:
        """Return -1 until the search has a point."""
        return (self._state.ledger.recent.row if self._plain else self.chosen)[runs]

    def value(self, runs: Array) -> Array:
        return self._state.ledger.recent.score[runs] if self._plain else self._merit(runs, self.chosen[runs])

    def wide_radius(self, runs: Array) -> Array:
        """Return the radius for first steps that are meant to see past small basins."""
        return np.where(self.local[runs], self.radius[runs], np.minimum(2 * self.radius[runs], FIRST_RADIUS))

    def narrow_radius(self, runs: Array) -> Array:
        """Return the radius for the first probes of a quadratic."""
        return self.radius[runs] / np.where(self.local[runs], 1, 2)

    def set(self, runs: Array, rows: Array) -> None:
        ledger = self._state.ledger
        self.chosen[runs] = rows
        scores, excess = (
            np.where(rows < 0, np.inf, each) for each in (ledger.score[runs, rows], ledger.infeasibility(runs, rows))
        )
        ledger.recent.put(runs, rows, scores, excess)

    def see(self, runs: Array, rows: Array) -> None:
        """Take in a round's `rows` (runs, q)."""
        space = self._state.space
        ledger = self._state.ledger
        if space.noisy and len(blind := runs[self.chosen[runs] < 0]):
            # A first batch was planned before the start had its value. Its lowest point is only its luckiest.
            starts = ledger.source[blind] == ledger.source_number("x0")
            start = np.where(starts, np.fmin(ledger.score[blind], np.inf), np.inf).argmin(1)
            self.chosen[blind] = np.where(np.isfinite(ledger.score[blind, start]), start, ledger.best.row[blind])
        if not space.constrained:
            return
        self._merit.guess(runs, 2 * space.dim + 8)
        if not space.noisy:
            rows = np.column_stack([self.chosen[runs], self._state.ledger.recent.row[runs], rows])
            for _ in range(MOST_RAISES):
                values = np.fmin(self._merit(runs, rows), np.inf)
                best = rows[np.arange(len(runs)), values.argmin(1)]
                self.chosen[runs] = np.where(np.isinf(values.min(1)), -1, best)
                if not self._merit.rein_in(runs, np.where(self.chosen[runs] == rows[:, 1], -1, self.chosen[runs])):
                    break
