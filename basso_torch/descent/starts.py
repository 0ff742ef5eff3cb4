"""Where new descents start: in drawn subregions or near low points, by what has paid."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.core.runs import Runs
from basso_torch.descent.frame import Frame
from basso_torch.descent.lanes import Lanes
from basso_torch.descent.pool import Pool

# The kinds of start: in a subregion, by a hop of all variables, by a hop of a few, and by a walk under noise.
KINDS = FRESH, HOP, FEW, WALK = range(4)
LABELS = ("subregion", "hop", "hop", "walk")  # For `history.source`.
PRIOR = np.array([0.15, 0.2, 0.25, 0.4])  # Their shares of the evaluations, until some have paid.
# A Levenberg-Marquardt descent is over sooner than a walk, and from near a minimum it mostly returns to it.
PRIOR_OF_FITS = np.array([0.7, 0.15, 0.15, 0.0])
PRIOR_WINS = 4.0  # The weight of that prior.
GREED = 8.0  # A parent's rank in the pool is drawn as a uniform number to this power.
FIRST_SIZES = np.array([0.15, 0.15, 0.1, 0.07])  # Of each kind, in z, as a root mean square.
SIZE_SPREAD = 0.4  # Of the logarithms of the sizes that are drawn.
RETURNING = 0.1  # The share of the descents that should fall back into the minimum that they left.
SIZES = 1e-3, 0.3


@dataclass(frozen=True)
class Start:
    z: Tensor  # (n, d)
    kind: Array  # (n,)
    parent: Array  # The row that it left, or -1.
    size: Array
    walk: Array  # The rounds of its walk.


class Starts(Stateful):
    """Arrays are (runs, kinds)."""

    def __init__(self, state: Runs, frame: Frame, uses_partition: bool) -> None:
        shape = state.space.runs, len(KINDS)
        self._state = state
        self._frame = frame
        self._prior = PRIOR_OF_FITS if state.space.residuals else PRIOR
        self._uses_partition = uses_partition
        self.wins = np.zeros(shape)
        self.cost = np.zeros(shape)  # The evaluations of the descents that have ended.
        self.descents = np.zeros(shape)
        self.log_size = np.tile(np.log(FIRST_SIZES), (shape[0], 1))
        self.take_spread(np.arange(shape[0]))

    def take_spread(self, runs: Array) -> None:
        space = self._state.space
        if space.spread is not None:
            self.log_size[runs] = np.log(space.spread_in(self._frame.half_width)[runs]).mean(1, keepdims=True)

    def learn(self, run: Array, kind: Array, cost: Array, won: Array, returned: Array) -> None:
        """Take in descents (n,) that have ended: with a new low point, or back where they came from."""

        def total(terms: Array | None) -> Array:
            return np.bincount(run * len(KINDS) + kind, terms, self.wins.size).reshape(self.wins.shape)

        count = total(None)
        self.wins += total(won)
        self.cost += total(cost)
        self.descents += count
        # Robbins and Monro (1951): sizes grow while too many descents return, as in basin hopping.
        step = total(returned - RETURNING) / np.sqrt(count.clip(1) * (8 + self.descents))
        self.log_size = (self.log_size + step).clip(*np.log(SIZES))

    def draw(self, lanes: Lanes, pool: Pool) -> Start:
        state = self._state
        space = state.space
        run = lanes.run
        which, rank, spread, share, length = state.streams.uniform(run, 5).T
        cumulative = self._chances()[run].cumsum(1)
        kind = (cumulative <= which[:, None] * cumulative[:, -1:]).sum(1)
        pooled = (pool.rows[run] >= 0).sum(1)
        parent = pool.rows[run, (pooled * rank**GREED).astype(np.int64)]
        # Until a descent has ended, the only point to leave is the first, and only if the user said how far.
        near = (pooled > 0) & (kind != FRESH) | (pooled == 0) & (space.spread is not None)
        kind = np.where(near | (kind == WALK), kind, FRESH)

        subregion = state.draw_subregions(run) if self._uses_partition else None
        drawn = self._frame.to_z(lanes, state.uniform_in(run, subregion))
        origin = self._frame.to_z(lanes, state.ledger.at(run, parent.clip(0)))
        size = np.exp(self.log_size[run, kind] + SIZE_SPREAD * 12**0.5 * (spread - 0.5))
        fraction = np.where(kind == FEW, min(2 / space.dim, 1) ** (0.3 + 0.7 * share), 1.0)
        draws = state.uniform(run, space.dim)
        moved = draws <= lanes.column(fraction).maximum(draws.amin(1, keepdim=True))
        reach = np.minimum(size / np.sqrt(fraction), SIZES[1]) * (kind != WALK)
        hop = state.normal(run, space.dim).mul_(lanes.column(reach)).mul_(moved)
        if self._frame.held.any():  # A short hop would be rounded away, and options have no neighbours.
            anew = space.tensor(self._frame.held) & (state.uniform(run, space.dim) < 1 / (1 + self._frame.held.sum()))
            hop = torch.where(anew, drawn - origin, hop)
        z = self._frame.inside(lanes, torch.where(lanes.column(near), origin + hop, drawn))
        walk = np.where(kind == WALK, 10 ** (1 + length), 0).astype(np.int64)
        return Start(z, kind, np.where(near, parent, -1), size, walk)

    def _chances(self) -> Array:
        """Return chances that share the evaluations out by the wins for each, which begin at the prior's."""
        spent = (self.cost + 1) / (self.cost + 1).sum(1, keepdims=True)
        rate = (self.wins + PRIOR_WINS * self._prior) / (spent + 0.1 * self._prior)
        return self._prior * rate * (self.descents + 1) / (self.cost + 50)
