"""Which move plays next, and when a search is over: docs/algorithm.md, "The schedule". It knows no move by name."""

from collections.abc import Sequence

import numpy as np

from basso_torch.state.arrays import Array, Stateful
from basso_torch.strategies.zoom.context import ROUNDING, Context
from basso_torch.strategies.zoom.moves.move import HORIZON, Move, Standing

CATCH_UP = 0.5  # The share of its deficit that a search must be able to make up within the horizon.
PATIENCE, LONG_PATIENCE = 3.0, 30.0  # Sweeps without progress; the longer one while a move has reason to go on.
QUICKER = 3.0  # Both are so many times shorter where a local model makes restarts cheap.
_TINY = np.finfo(float).tiny


class Schedule(Stateful):
    """Arrays are (runs, moves) or (runs,). Only differences of values and their ratios enter."""

    def __init__(self, runs: int, context: Context, moves: Sequence[Move]) -> None:
        self._context, self._moves = context, moves
        self.rate = np.zeros((runs, len(moves)))  # Each move's recent gain in a sweep.
        self.wait = np.zeros((runs, len(moves)))  # Sweeps since its last turn.
        self.plays = np.zeros((runs, len(moves)), np.int64)
        self.playing = np.zeros(runs, np.int64)
        self.age, self.stall = np.zeros(runs), np.zeros(runs)
        self.mark = np.full(runs, -1, np.int64)  # The record when the search last made progress.

    def reset(self, runs: Array) -> None:
        self.mark[runs] = self._context.record(runs)
        self.rate[runs] = self.wait[runs] = self.plays[runs] = self.age[runs] = self.stall[runs] = 0

    def standing(self, runs: Array, incumbent: Array) -> Standing:
        value, rate = self._context.record_value(runs), self.rate[runs]
        outlook = rate.copy()
        for place, move in enumerate(self._moves):
            outlook[:, place] = move.outlook(runs, rate[:, place], value)
        deficit = CATCH_UP * (value - np.fmin(incumbent, value))
        return Standing(
            value,
            deficit,
            rate,
            outlook,
            np.maximum(outlook.max(1), _TINY),
            self.plays[runs],
            self.age[runs],
            self.stall[runs],
        )

    def choose(self, runs: Array, standing: Standing) -> None:
        """Give the turn to the highest priority: max((outlook / best outlook)², claim) * (1 + wait / cost)."""
        claims, costs, wait = np.empty_like(standing.rate), np.empty_like(standing.rate), self.wait[runs]
        for place, move in enumerate(self._moves):
            claims[:, place], costs[:, place] = move.claim(runs, standing), move.cost(runs)
        share = np.fmax(np.square(standing.outlook / standing.top[:, None]), claims)
        priority = share * (1 + wait / self._context.sweeps(runs[:, None], costs))
        # Before a search is given up, every move that has a claim gets another try.
        stall = standing.stall[:, None]
        priority[(stall > PATIENCE / self._haste(runs)[:, None]) & (wait >= stall)] += 1e6
        self.playing[runs] = np.where(claims < 0, claims, priority).argmax(1)

    def account(self, runs: Array, gain: Array, cost: Array) -> None:
        """Credit the move that played with a cycle's `gain`, which took `cost` sweeps."""
        cell = runs, self.playing[runs]
        gain = np.where(np.isfinite(gain) & (gain > 0), gain / cost, 0.0)
        kept = 0.5 ** (self.wait[cell] / 2 + cost) * (self.plays[cell] > 0)
        # One huge early gain must not outweigh many poor cycles.
        earlier = np.minimum(self.rate[cell], np.maximum(10 * gain, 0.3 ** np.minimum(cost, 1) * self.rate[cell]))
        self.rate[cell] = kept * earlier + (1 - kept) * gain
        self.plays[cell] += 1
        self.wait[runs] += cost[:, None]
        self.wait[cell] = 0
        self.age[runs] += cost
        self.stall[runs] += cost

    def over(self, runs: Array, standing: Standing) -> Array:
        """Whether each search has converged, or gains too little to catch up with the incumbent."""
        gained = self._context.value(runs, self.mark[runs]) - standing.value
        progress = (gained > ROUNDING * np.abs(standing.value)) & (
            np.maximum(HORIZON * standing.top, gained) > standing.deficit
        )
        self.mark[runs[progress]], self.stall[runs[progress]] = self._context.record(runs[progress]), 0
        standing.stall[progress] = 0
        stall, trailing = standing.stall, standing.deficit > 0
        if not (over := stall * self._haste(runs) > PATIENCE).any():
            return over
        going_on = np.zeros(len(runs), bool)
        for place, move in enumerate(self._moves):
            untried = (self.wait[runs, place] >= stall) & (move.claim(runs, standing) >= 0)
            going_on |= move.persists(runs, standing) | (untried & ~trailing)
        return over & (~going_on | (stall * self._haste(runs) > LONG_PATIENCE))

    def _haste(self, runs: Array) -> Array:
        return 1 + (QUICKER - 1) * self._context.quick[runs]
