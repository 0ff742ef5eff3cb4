"""The one rule that turns the moves' reports into turns and ends a search: docs/algorithm.md, "The schedule".

It sees numbers alone, and of values only differences and their ratios. Costs and ages are in gradients.
"""

from dataclasses import dataclass

import numpy as np

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.merit import ROUNDING

LEAST_SHARE = 0.02  # Of the best move's: enough to notice when a move begins to pay.
MOST_TRUST = 10.0  # A prediction, however high, counts as at most this many times the best rate that was achieved.
LEAST_CHANCE = 0.1  # A prediction less likely than this keeps no search alive.
# Gradients that halve the weight of a cycle in a rate, and the rate of a move that waits. All gains shrink as a search
# converges, so a longer memory keeps paying moves for what they did at the start.
MEMORY, STALE = 0.5, 1.5
SAMPLE, MOST_SLOWING = 36, 3.0  # A gradient of fewer evaluations gives noisier rates, which fade up to so much slower.
HORIZON = 5.0  # Gradients over which gains are projected.
CATCH_UP = 0.5  # The share of its deficit that a search must be able to make up within the horizon.
OVERDUE, HOPEFUL = 3.0, 10.0  # In patiences: when untried moves wait no longer, and when no prediction counts any more.
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Report:
    """All that the schedule learns of a cycle. Each field is (runs,), or one number for all."""

    gain: Array  # By how much the cycle lowered the merit.
    cost: Array  # In gradients.
    predicted: Array | float = 0.0  # The gain in a gradient that it expects next; inf while it is too early to tell.
    converged: Array | bool = False  # It has nothing to try until another move has gained.
    chance: Array | float = 1.0  # That the prediction comes true.
    retired: Array | bool = False  # It plays no more in this search.


def faded(rate: Array, gain: Array, cost: Array, kept: Array | None = None) -> Array:
    """Return the recent gain in a gradient. The old `rate` has the weight `kept`; by default a gradient halves it."""
    new = np.where(np.isfinite(gain) & (gain > 0), gain / cost, 0.0)
    kept = 0.5**cost * (rate > 0) if kept is None else kept
    # One huge early gain must not outweigh many poor cycles.
    return kept * np.minimum(rate, np.maximum(10 * new, 0.3 ** np.minimum(cost, 1) * rate)) + (1 - kept) * new


class Schedule(Stateful):
    """Arrays are (runs, moves) or (runs,)."""

    def __init__(self, runs: int, moves: int, patience: float, gradient_cost: int = SAMPLE) -> None:
        slowing = min(max(SAMPLE / gradient_cost, 1), MOST_SLOWING)
        self._patience, self._memory, self._stale = patience, MEMORY * slowing, STALE * slowing
        self.rate, self.predicted = np.zeros((runs, moves)), np.zeros((runs, moves))  # Gains in a gradient.
        self.cost, self.wait = np.ones((runs, moves)), np.zeros((runs, moves))  # Of the last cycle, and since it.
        self.first_turn, self.tried = np.zeros((runs, moves)), np.zeros((runs, moves), bool)
        self.chance, self.evidence = np.zeros((runs, moves)), np.zeros((runs, moves))  # The costs behind a rate.
        self.resting, self.retired = np.zeros((runs, moves), bool), np.zeros((runs, moves), bool)
        self.age, self.stall = np.zeros(runs), np.zeros(runs)

    def reset(self, runs: Array, first_turn: Array) -> None:
        for array in (self.rate, self.evidence, self.predicted, self.wait, self.tried, self.resting):
            array[runs] = 0
        self.age[runs] = self.stall[runs] = 0
        self.first_turn[runs], self.retired[runs] = first_turn, np.isinf(first_turn)

    def choose(self, runs: Array, able: Array) -> Array:
        """Return the move that plays next, of those that are `able` (runs, moves). Of equals, the first wins."""
        wait, stall, tried = self.wait[runs], self.stall[runs, None], self.tried[runs]
        ready, top = able & ~self.resting[runs], self._top(runs, able)[:, None]
        trusted = MOST_TRUST / (1 + (MOST_TRUST - 1) * top / self.predicted[runs])
        share = np.maximum(np.square(self._current(runs) / top), self.chance[runs] * np.square(trusted))
        share = np.where(ready & tried, share, 0.0)
        share = np.maximum(share, LEAST_SHARE * share.max(1, keepdims=True).clip(1))
        early = np.maximum(self.first_turn[runs] - self.age[runs, None], 0)
        priority = np.where(tried, share * (1 + wait / self.cost[runs]), -early / (1 + early))
        # Before a search is given up, every move gets another try.
        retry = (stall > self._patience) & (wait >= stall)
        urgent = np.where(tried, retry, (early == 0) | (stall > OVERDUE * self._patience))
        return np.where(ready, np.where(urgent, np.inf, priority), able - 3).argmax(1)

    def account(self, runs: Array, move: int, report: Report) -> None:
        cell, cost = (runs, move), report.cost
        self.evidence[cell] = evidence = self.evidence[cell] * 0.5 ** ((self.wait[cell] + cost) / self._memory) + cost
        self.rate[cell] = faded(self.rate[cell], report.gain, cost, 1 - cost / evidence)
        self.predicted[cell], self.resting[cell] = np.fmax(report.predicted, 0), report.converged
        self.cost[cell], self.chance[cell], self.tried[cell] = cost, report.chance, True
        self.retired[cell] = report.retired
        self.wait[runs] += cost[:, None]
        self.wait[cell] = 0
        self.age[runs] += cost
        self.stall[runs] += cost

    def review(self, runs: Array, value: Array, gained: Array, deficit: Array, able: Array) -> tuple[Array, Array]:
        """Return whether each search has made progress, and whether it is over.

        Its iterate has the merit `value`, which is `gained` below that of its last progress and `deficit` above the
        incumbent's.
        """
        needed = CATCH_UP * deficit
        progress = (gained > ROUNDING * np.abs(value)) & (np.maximum(HORIZON * self._top(runs, able), gained) > needed)
        if len(moved := runs[progress]):
            self.stall[moved] = 0
            self.resting[moved] &= self.wait[moved] == 0
        stall, ready = self.stall[runs], able & ~self.resting[runs]
        if (stalled := stall > self._patience).any():
            hopeful = (HORIZON * self.predicted[runs] > needed[:, None]) & (self.chance[runs] > LEAST_CHANCE)
            owed = (self.wait[runs] >= stall[:, None]) & (deficit == 0)[:, None]
            stalled &= ~(ready & (hopeful | owed)).any(1) | (stall > HOPEFUL * self._patience)
        return progress, stalled | ~ready.any(1)

    def _current(self, runs: Array) -> Array:
        """A rate says less and less while other moves change the iterate."""
        return self.rate[runs] * 0.5 ** (self.wait[runs] / self._stale)

    def _top(self, runs: Array, able: Array) -> Array:
        return np.maximum((self._current(runs) * (able & ~self.resting[runs])).max(1), _TINY)
