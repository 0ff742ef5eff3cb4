"""The one rule that shares out evaluations and ends a search: docs/algorithm.md, "The schedule".

It sees numbers alone, and of values only differences and their ratios. Costs and ages are in sweeps: one
sweep of the axes is d + 4 evaluations, as finite differences and a line search take.
"""

from dataclasses import dataclass

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.merit import ROUNDING

# Of the best move's share: enough to notice when a move begins to pay. It falls while the move does not.
LEAST_SHARE = 0.04
TRIAL = 3.0  # Sweeps that a move's claims can win it, beside the root of the run's. Only measured gains win more.
MOST_CLAIM = 16.0  # A claim, however high, counts as at most this many times the share of the best move.
PRICE = 0.5  # The share of the best move's rate at which a cycle pays for itself.
CONTRACTION = 4.0  # Sweeps that a move earns when its points come e times nearer to the iterate's value.
LEAST_CHANCE = 0.1  # A claim less likely than this keeps no search alive.
# Sweeps that halve the weight of a cycle in a rate, and the rate of a move that waits. All gains shrink as a search
# converges, so a longer memory keeps paying moves for what they did at the start.
MEMORY, STALE = 0.5, 1.5
SAMPLE, MOST_SLOWING = 36, 3.0  # A sweep of fewer evaluations gives noisier rates, which fade up to so much slower.
HORIZON = 5.0  # Sweeps over which gains are projected.
CATCH_UP = 0.5  # The share of its deficit that a search must be able to make up within the horizon.
OVERDUE = 2.0  # Patiences after which untried moves wait no longer.
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Report:
    """What a move says of a cycle. Each field is (runs,), or one number for all.

    The schedule measures gain and cost itself, so it reads neither from here.
    """

    gain: Array  # By how much the cycle lowered the merit of the move's path.
    cost: Array  # In sweeps.
    predicted: Array | float = 0.0  # Its claim: the gain in a sweep that it expects, or inf if too early to tell.
    converged: Array | bool = False  # It has nothing to try until another move has gained.
    chance: Array | float = 1.0  # That the claim comes true.
    retired: Array | bool = False  # It plays no more in this search.
    radius: Array | float = np.nan  # For the trace: how far its points lie from its centre, in widths of the box.


def faded(rate: Array, gain: Array, cost: Array, kept: Array | None = None) -> Array:
    """Return the recent gain in a sweep. The old `rate` has the weight `kept`; by default a sweep halves it."""
    new = np.where(np.isfinite(gain) & (gain > 0), gain / cost, 0.0)
    kept = 0.5**cost * (rate > 0) if kept is None else kept
    # One huge early gain must not outweigh many poor cycles.
    return kept * np.minimum(rate, np.maximum(10 * new, 0.3 ** np.minimum(cost, 1) * rate)) + (1 - kept) * new


class Scheduler(Stateful):
    """Arrays are (runs, moves) or (runs,)."""

    def __init__(
        self,
        runs: int,
        moves: int,
        patience: float,
        sweep_cost: int = SAMPLE,
        limit: float = 10.0,
        persistence: float = 0.0,
    ) -> None:
        """A stalled search ends after `patience` sweeps, or after `limit` patiences whatever its moves claim.

        One that holds the incumbent also waits for `persistence` times its age at its last progress.
        """
        slowing = min(max(SAMPLE / sweep_cost, 1), MOST_SLOWING)
        shape = (runs, moves)
        self._patience = patience
        self._memory = MEMORY * slowing
        self._stale = STALE * slowing
        self._trial = TRIAL * slowing
        self._limit = limit * patience
        self._persistence = persistence
        # The gain in a sweep, and the costs behind it.
        self.rate = np.zeros(shape)
        self.evidence = np.zeros(shape)
        # The last claim.
        self.predicted = np.zeros(shape)
        self.chance = np.zeros(shape)
        self.unpaid = np.zeros(shape)  # The cost of the cycles in which a move was clearly not the best.
        # Of the last cycle, and since it.
        self.cost = np.ones(shape)
        self.wait = np.zeros(shape)
        self.first_turn = np.zeros(shape)
        self.tried = np.zeros(shape, bool)
        self.resting = np.zeros(shape, bool)
        self.retired = np.zeros(shape, bool)
        self.gap = np.zeros(shape)  # The least so far, as in `account`.
        self.gaining = np.zeros(shape)  # The age at which its path last gained beyond catching up.
        self.age = np.zeros(runs)
        self.stall = np.zeros(runs)
        self.lifetime = np.zeros(runs)

    def reset(self, runs: Array, first_turn: Array) -> None:
        for array in (self.rate, self.evidence, self.predicted, self.wait, self.tried, self.resting):
            array[runs] = 0
        self.age[runs] = 0
        self.stall[runs] = 0
        self.gap[runs] = np.nan
        self.gaining[runs] = -np.inf
        self.unpaid[runs] = np.minimum(self.unpaid[runs], self._allowance(runs))
        self.first_turn[runs] = first_turn
        self.retired[runs] = np.isinf(first_turn)

    def standing(self, runs: Array, able: Array) -> tuple[Array, Array]:
        """Return the shares and the priorities of the moves that are `able` (runs, moves). The best share is 1.

        A move whose share has paid for another cycle has a priority above 1.
        """
        wait = self.wait[runs]
        stall = self.stall[runs, None]
        tried = self.tried[runs]
        unpaid = self.unpaid[runs]
        ready = able & ~self.resting[runs]
        rate = self._current(runs) * ready
        top = np.maximum(rate.max(1, keepdims=True), _TINY)
        claim = self.chance[runs] * np.minimum(np.square(self.predicted[runs] / top), MOST_CLAIM)
        share = np.maximum(np.square(rate / top), claim * (unpaid < self._allowance(runs))) * (ready & tried)
        share /= share.max(1, keepdims=True).clip(1)
        share = np.maximum(share, LEAST_SHARE / np.sqrt(1 + unpaid))
        early = np.maximum(self.first_turn[runs] - self.age[runs, None], 0)
        share = np.where(tried, share, np.where(early == 0, 1.0, share)) * ready
        share /= share.max(1, keepdims=True).clip(_TINY)
        priority = np.where(tried, share * (1 + wait / self.cost[runs]), -early / (1 + early))
        # Before a search is given up, every move gets another try.
        retry = (stall > self._patience) & (wait >= stall)
        urgent = np.where(tried, retry, (early == 0) | (stall > OVERDUE * self._patience))
        return share, np.where(ready, np.where(urgent, np.inf, priority), able - 3)

    def account(
        self,
        runs: Array,
        move: int,
        gain: Array,
        lag: Array,
        gap: Array,
        cost: Array,
        report: Report,
        round_cost: Array | float = 0.0,
    ) -> None:
        """Take in a cycle that lowered the move's path by `gain`, and left it `lag` above the iterate.

        A path that trails has more to gain, so only what it gains beyond catching up within the horizon counts, and a
        claim that would not close its lag by then counts for little. The cycle's typical point lay `gap` above the
        iterate. It held the caller up for at least the `round_cost`.
        """
        cell = (runs, move)
        time = np.maximum(cost, round_cost)
        net = gain - lag * time / HORIZON
        self.evidence[cell] = evidence = self.evidence[cell] * 0.5 ** ((self.wait[cell] + cost) / self._memory) + time
        self.rate[cell] = faded(self.rate[cell], net, time, 1 - time / evidence)
        horizons = np.fmax(lag / (HORIZON * report.predicted), 0)
        self.predicted[cell] = np.fmax(report.predicted / (1 + np.square(horizons)), 0)
        self.cost[cell] = cost
        self.chance[cell] = np.fmin(np.fmax(report.chance, 0), 1)
        self.tried[cell] = True
        self.retired[cell] = report.retired
        self.resting[cell] = report.converged
        self.wait[runs] += cost[:, None]
        self.wait[cell] = 0
        self.age[runs] += cost
        self.stall[runs] += cost
        self.gaining[cell] = np.where(net > 0, self.age[runs], self.gaining[cell])
        price = PRICE * (self._current(runs) * ~self.retired[runs]).max(1)
        nearest = np.where((gap > 0) & ~(self.gap[cell] <= gap), gap, self.gap[cell])
        closed = np.nan_to_num(np.log(self.gap[cell] / nearest))
        earned = np.fmax(net, 0) / price.clip(_TINY) * cost / time + CONTRACTION * closed
        self.unpaid[cell] = np.maximum(self.unpaid[cell] + cost - earned, 0)
        self.gap[cell] = nearest
        self.lifetime[runs] += cost

    def review(self, runs: Array, value: Array, gained: Array, deficit: Array, able: Array) -> tuple[Array, Array]:
        """Return whether each search has made progress, and whether it is over.

        Its iterate has the merit `value`, which is `gained` below that of its last progress and `deficit` above the
        incumbent's.
        """
        needed = CATCH_UP * deficit
        top = (self._current(runs) * (able & ~self.resting[runs])).max(1)
        progress = (gained > ROUNDING * np.abs(value)) & (np.maximum(HORIZON * top, gained) > needed)
        if len(moved := runs[progress]):
            self.stall[moved] = 0
            self.resting[moved] &= self.wait[moved] == 0
        stall = self.stall[runs]
        ready = able & ~self.resting[runs]
        if (stalled := stall > self._patience).any():
            # Only the search that holds the incumbent is kept alive by claims. Others live by their measured gains.
            claims = (self.predicted[runs] > 0) & (self.chance[runs] > LEAST_CHANCE)
            waiting = (claims & (self.unpaid[runs] < self._allowance(runs))) | (self.wait[runs] >= stall[:, None])
            waiting |= self.age[runs, None] - self.gaining[runs] <= self._patience  # A path is about to take the lead.
            stalled &= ~(ready & waiting).any(1) | (deficit > 0) | (stall > self._limit)
            stalled &= (deficit > 0) | (stall > self._persistence * (self.age[runs] - stall))
        return progress, stalled | ~ready.any(1)

    def _allowance(self, runs: Array) -> Array:
        return self._trial + np.sqrt(self.lifetime[runs, None])

    def _current(self, runs: Array) -> Array:
        """A rate says less and less while other moves change the iterate."""
        return self.rate[runs] * 0.5 ** (self.wait[runs] / self._stale)
