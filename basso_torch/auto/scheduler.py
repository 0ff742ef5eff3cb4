"""The one rule that shares out evaluations and ends a search: docs/algorithm.md, "The schedule".

1. A move's rate is its recent gain in a sweep, less what it needs to catch up with the iterate.
2. Its share of the evaluations is the square of its rate over the best rate, but never under a small floor.
3. A move may claim a higher rate, which counts until it has spent a bounded number of sweeps without earning them.
4. The move that has waited longest for its share plays next, and a new move plays as soon as its first turn has come.
5. A search ends when it has long had no gain that could catch up with the incumbent, and every move has tried again.

It sees numbers alone, and of values only differences and their ratios. Costs and ages are in sweeps: a sweep of the
axes is d + 4 evaluations, as finite differences and a line search take.
"""

from dataclasses import dataclass

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.merit import ROUNDING
from basso_torch.auto.parameters import (
    CATCH_UP,
    CLAIMED,
    CONTRACTION,
    HORIZON,
    LEAST_CHANCE,
    LEAST_SHARE,
    MOST_CLAIM,
    MOST_SLOWING,
    OVERDUE,
    PRICE,
    RATE_MEMORY,
    SAMPLE,
    STALE,
    TRIAL,
)

_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Report:
    """What a move says of a cycle. Each field is (runs,), or one number for all.

    The schedule measures gain and cost itself, so it reads neither from here. A sweep is d + 4 evaluations.

    Attributes:
        gain: By how much the cycle lowered the merit of the move's path.
        cost: In sweeps.
        predicted: Its claim: the gain in a sweep that it expects, or inf if it is too early to tell.
        converged: It has nothing to try until another move has gained.
        chance: That the claim comes true.
        retired: It plays no more in this search.
        radius: For the trace: how far its points lie from its centre, in widths of the box.

    Examples:
        >>> import basso_torch as bt
        >>> class Once(bt.Move):
        ...     def report(self, runs, gain, cost):
        ...         return bt.Report(gain, cost, retired=True)
    """

    gain: Array
    cost: Array
    predicted: Array | float = 0.0
    converged: Array | bool = False
    chance: Array | float = 1.0
    retired: Array | bool = False
    radius: Array | float = np.nan


def faded(rate: Array, gain: Array, cost: Array, kept: Array | None = None) -> Array:
    """Return the recent gain in a sweep. The old `rate` has the weight `kept`; by default a sweep halves it."""
    new = np.where(np.isfinite(gain) & (gain > 0), gain / cost, 0.0)
    kept = 0.5**cost * (rate > 0) if kept is None else kept
    # One huge early gain must not outweigh many poor cycles.
    old = np.minimum(rate, np.maximum(10 * new, 0.3 ** np.minimum(cost, 1) * rate))
    return kept * old + (1 - kept) * new


class Scheduler(Stateful):
    """Arrays are (runs, moves) or (runs,)."""

    def __init__(
        self, runs: int, moves: int, patience: float, persistence: float = 0.0, sweep_cost: int = SAMPLE
    ) -> None:
        """A search may stall for `patience` sweeps and, if it holds the incumbent, for `persistence` times its age."""
        shape = runs, moves
        self._slowing = min(max(SAMPLE / sweep_cost, 1), MOST_SLOWING)
        self._patience = patience
        self._persistence = persistence
        self.debt = np.zeros(shape)  # The cost of the cycles that did not pay for themselves.
        self.gap = np.zeros(shape)  # The least so far, as in `account`.
        self.lifetime = np.zeros(runs)
        self.rate = np.zeros(shape)
        self.evidence = np.zeros(shape)  # The faded cost of the cycles behind a rate.
        self.predicted = np.zeros(shape)
        self.chance = np.zeros(shape)
        self.cost = np.ones(shape)  # Of the last cycle.
        self.wait = np.zeros(shape)  # The cost of all cycles since.
        self.first_turn = np.zeros(shape)
        self.tried = np.zeros(shape, bool)
        self.resting = np.zeros(shape, bool)
        self.retired = np.zeros(shape, bool)
        self.age = np.zeros(runs)
        self.stall = np.zeros(runs)  # The cost since the last progress.

    def reset(self, runs: Array, first_turn: Array) -> None:
        for array in (self.rate, self.evidence, self.predicted, self.wait, self.tried, self.resting):
            array[runs] = 0
        self.age[runs] = self.stall[runs] = 0
        self.gap[runs] = np.nan
        self.debt[runs] = np.minimum(self.debt[runs], self._allowance(runs))
        self.first_turn[runs] = first_turn
        self.retired[runs] = np.isinf(first_turn)

    def standing(self, runs: Array, able: Array) -> tuple[Array, Array]:
        """Return the shares and the priorities of the moves that are `able` (runs, moves). The best share is 1.

        A move whose share has paid for another cycle has a priority above 1.
        """
        tried = self.tried[runs]
        ready = able & ~self.resting[runs]
        rate = self._current(runs) * ready
        top = rate.max(1, keepdims=True).clip(_TINY)
        claim = self.chance[runs] * np.minimum(np.square(self.predicted[runs] / top), MOST_CLAIM)
        claim *= self.debt[runs] < self._allowance(runs)
        share = np.maximum(np.square(rate / top), claim) * (ready & tried)
        share = np.maximum(share / share.max(1, keepdims=True).clip(1), LEAST_SHARE / np.sqrt(1 + self.debt[runs]))

        early = np.maximum(self.first_turn[runs] - self.age[runs, None], 0)
        due = ~tried & (early == 0)
        share = np.where(due, 1.0, share) * ready
        share /= share.max(1, keepdims=True).clip(_TINY)
        priority = np.where(tried, share * (1 + self.wait[runs] / self.cost[runs]), -early / (1 + early))
        overdue = self.stall[runs, None] > OVERDUE * self._patience
        priority[due | self._owed(runs) & (tried | overdue)] = np.inf
        return share, np.where(ready, priority, able - 3)

    def account(
        self,
        runs: Array,
        move: int,
        gain: Array,
        lag: Array,
        gap: Array,
        cost: Array,
        report: Report,
        round_cost: Array | float = 0,
    ) -> None:
        """Take in a cycle that lowered the move's path by `gain`, and left it `lag` above the iterate.

        The cycle's typical point lay `gap` above the iterate. It held the caller up for at least the `round_cost`.
        """
        cell = runs, move
        time = np.maximum(cost, round_cost)
        fading = 0.5 ** ((self.wait[cell] + cost) / (RATE_MEMORY * self._slowing))
        self.evidence[cell] = self.evidence[cell] * fading + time
        net = gain - lag * time / HORIZON
        self.rate[cell] = faded(self.rate[cell], net, time, 1 - time / self.evidence[cell])
        # A claim that would not close the lag within the horizon counts for little.
        horizons = np.fmax(lag / (HORIZON * report.predicted), 0)
        self.predicted[cell] = np.fmax(report.predicted / (1 + np.square(horizons)), 0)
        self.chance[cell] = np.fmin(np.fmax(report.chance, 0), 1)
        self.cost[cell] = cost
        self.tried[cell] = True
        self.retired[cell] = report.retired
        self.resting[cell] = report.converged
        self.wait[runs] += cost[:, None]
        self.wait[cell] = 0
        self.age[runs] += cost
        self.stall[runs] += cost
        self.lifetime[runs] += cost

        price = PRICE * (self._current(runs) * ~self.retired[runs]).max(1)
        nearest = np.where((gap > 0) & ~(self.gap[cell] <= gap), gap, self.gap[cell])
        closed = np.nan_to_num(np.log(self.gap[cell] / nearest))
        earned = np.fmax(net, 0) / price.clip(_TINY) * cost / time + CONTRACTION * closed
        self.debt[cell] = np.maximum(self.debt[cell] + cost - earned, 0)
        self.gap[cell] = nearest

    def review(self, runs: Array, value: Array, gained: Array, deficit: Array, able: Array) -> tuple[Array, Array]:
        """Return whether each search has made progress, and whether it is over.

        Its iterate has the merit `value`, which is `gained` below that of its last progress and `deficit` above the
        incumbent's.
        """
        top = (self._current(runs) * (able & ~self.resting[runs])).max(1)
        progress = (gained > ROUNDING * np.abs(value)) & (np.maximum(HORIZON * top, gained) > CATCH_UP * deficit)
        if len(moved := runs[progress]):
            self.stall[moved] = 0
            self.resting[moved] &= self.wait[moved] == 0
        stall = self.stall[runs]
        ready = able & ~self.resting[runs]
        claims = (self.predicted[runs] > 0) & (self.chance[runs] > LEAST_CHANCE)
        claims &= (self.debt[runs] < self._allowance(runs)) & (stall <= CLAIMED * self._patience)[:, None]
        hopeful = (ready & (claims | self._owed(runs))).any(1) | (stall <= self._persistence * (self.age[runs] - stall))
        return progress, (stall > self._patience) & ~(hopeful & (deficit == 0)) | ~ready.any(1)

    def _owed(self, runs: Array) -> Array:
        """Mark the moves that have not played since a stalled search last made progress."""
        stall = self.stall[runs, None]
        return (stall > self._patience) & (self.wait[runs] >= stall)

    def _allowance(self, runs: Array) -> Array:
        return TRIAL * self._slowing + np.sqrt(self.lifetime[runs, None])

    def _current(self, runs: Array) -> Array:
        """A rate says less and less while other moves change the iterate."""
        return self.rate[runs] * 0.5 ** (self.wait[runs] / (STALE * self._slowing))
