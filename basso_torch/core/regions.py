"""What selection rules and branching strategies see: statistics of every subregion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.core.columns import VOID
from basso_torch.core.runs import Runs
from basso_torch.core.space import Box

PENALTY_JUMP = 1e8


def without_penalties(scores: Array) -> Array:
    """Return `scores` (runs, n) with inf for every value that no model should see.

    Those are failures, unknown values, and penalties: values past a jump of eight orders of magnitude.
    """
    scores = np.where(np.isnan(scores), np.inf, scores)
    ordered = np.sort(scores, axis=1)
    magnitude = np.maximum(np.maximum(np.abs(ordered[:, :1]), np.abs(ordered[:, :-1])), 1.0)
    jumps = ordered[:, 1:] / PENALTY_JUMP > magnitude
    ceiling = np.where(jumps, ordered[:, 1:], np.inf).min(axis=1, initial=np.inf, keepdims=True)
    return np.where(scores < ceiling, scores, np.inf)


@dataclass(frozen=True)
class RegionStats:
    """What a selection rule or a branching strategy gets: statistics of every subregion.

    They are float64 tensors of shape (runs, subregions) unless noted, and are computed when first read. Padding
    subregions have `exists` false, and whatever a strategy returns for them is ignored.

    Attributes:
        values: (runs, n); inf for failures, pending points and padding.
        subregion: (runs, n): where each value was observed.
        visits: Points in the subregion, failed and pending ones included.
        log_volume: Log of the share of the box; -inf for padding.
        longest: Index of the longest side relative to the box; -1 for a single point.
        iteration: (runs, 1): branchings so far.
        incumbent: (runs, 1): the lowest value. The test of Assumption 1.3 also sets it higher.

    Examples:
        >>> import basso_torch as bt
        >>> def by_volume(regions):
        ...     return regions.volume
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, by_volume), seed=0).nfev
        20
    """

    values: Tensor
    subregion: Tensor
    visits: Tensor
    log_volume: Tensor
    longest: Tensor
    iteration: Tensor
    incumbent: Tensor
    source: tuple[Runs, Array] | None = None

    @classmethod
    def of(cls, state: Runs, runs: Array) -> "RegionStats":
        state.locate_new(runs)
        ledger = state.ledger
        partition = state.partition
        tensor = state.space.tensor
        used = ledger.size[runs].max()
        width = partition.count[runs].max()
        subregion = ledger.subregion[runs, :used].clip(0)
        present = ledger.status[runs, :used] != VOID
        scores = np.where(present, ledger.ranked(runs), np.inf)
        return cls(
            values=tensor(without_penalties(scores)),
            subregion=tensor(subregion),
            visits=tensor(state.visits(runs).astype(float)),
            log_volume=tensor(partition.log_volume[runs, :width]),
            longest=tensor(partition.longest[runs, :width]),
            iteration=tensor(state.iteration[runs, None]),
            incumbent=tensor(np.fmin.reduce(scores, 1, keepdims=True, initial=np.inf)),
            source=(state, runs),
        )

    @cached_property
    def box(self) -> Box:
        """Bounds of shape (runs, subregions, d). Reading them copies them."""
        assert self.source is not None
        state, runs = self.source
        subregions = np.minimum(np.arange(self.visits.shape[1]), state.partition.count[runs, None] - 1)
        return state.partition.box(runs[:, None], subregions)

    @cached_property
    def exists(self) -> Tensor:
        return self.log_volume > -torch.inf

    @cached_property
    def volume(self) -> Tensor:
        """Share of the box."""
        return self.log_volume.softmax(-1)

    @cached_property
    def count(self) -> Tensor:
        """Usable values in the subregion."""
        return self.total(self.values.isfinite().double())

    @cached_property
    def best(self) -> Tensor:
        """Lowest value; inf without a usable one."""
        return self.lowest(self.values)

    @cached_property
    def std(self) -> Tensor:
        """Sample standard deviation; 0 with fewer than two values."""
        usable = self.values.isfinite()
        excess = torch.where(usable, self.values - self.at_points(self.best), 0.0)
        spread = -self.lowest(-excess).clamp_max(-torch.finfo(torch.float64).tiny)
        excess = excess / self.at_points(spread)  # Squares of 1e200 would overflow.
        deviation = torch.where(usable, excess - self.at_points(self.total(excess) / self.count), 0.0)
        return spread * (self.total(deviation.square()) / (self.count - 1).clamp_min(1)).sqrt()

    def at_incumbent(self, statistic: Tensor) -> Tensor:
        """Read a statistic in the subregion that holds the incumbent: (runs, 1)."""
        return statistic.gather(-1, self.best.argmin(-1, keepdim=True))

    def at_points(self, statistic: Tensor) -> Tensor:
        """Read a statistic in the subregion of each value: (runs, n)."""
        return statistic.gather(-1, self.subregion)

    def total(self, terms: Tensor) -> Tensor:
        """Sum `terms` (runs, n) over each subregion."""
        run = torch.arange(len(terms), device=terms.device)[:, None]
        # Unlike scatter_add, this gives the same sums every time on CUDA.
        return torch.zeros_like(self.visits).index_put_((run, self.subregion), terms, accumulate=True)

    def lowest(self, terms: Tensor) -> Tensor:
        """Take the minimum of `terms` (runs, n) over each subregion; inf where it has none."""
        return torch.full_like(self.visits, torch.inf).scatter_reduce_(-1, self.subregion, terms, "amin")
