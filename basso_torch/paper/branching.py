"""Branching strategies: which subregions are split at step 2."""

import torch
from torch import Tensor

from basso_torch.core.protocols import Cuts
from basso_torch.core.regions import RegionStats


def best_and_largest(regions: RegionStats) -> Cuts:
    """The paper's strategy: halve the best tenth of the subregions by value, and a tenth more by volume.

    Args:
        regions: The statistics of every subregion.

    Returns:
        The subregions to split.

    Examples:
        >>> import basso_torch as bt
        >>> variant = bt.Variant(bt.uniform, branching=bt.branching.best_and_largest)
        >>> len(bt.minimize(sum, [(0, 1)] * 2, 60, variant=variant, seed=0).partition) > 1
        True
    """
    tenth = (regions.exists.sum(-1, keepdim=True) + 9) // 10
    splittable = regions.longest >= 0
    best = _lowest(regions.best, tenth, splittable)
    # Volumes that differ only by rounding tie, and the older subregion goes first.
    halvings = (regions.log_volume * (-1024 / 0.6931471805599453)).round()
    return Cuts(best | _lowest(halvings, tenth, splittable & ~best))


def most_visited(regions: RegionStats) -> Cuts:
    """Halve the subregions where searches have crowded, so that the next search can be sent to the emptier half.

    Args:
        regions: The statistics of every subregion.

    Returns:
        The subregions to split.

    Examples:
        >>> import basso_torch as bt
        >>> variant = bt.Variant(bt.uniform, branching=bt.branching.most_visited)
        >>> len(bt.minimize(sum, [(0, 1)] * 2, 60, variant=variant, seed=0).partition) > 1
        True
    """
    share = regions.visits / regions.visits.sum(-1, keepdim=True)
    return Cuts(_lowest(-share, 1, regions.longest >= 0), top_up=0)


def _lowest(key: Tensor, count: Tensor | int, eligible: Tensor) -> Tensor:
    """Mark the `count` eligible subregions with the lowest `key`. All are (runs, subregions)."""
    order = key.argsort(dim=-1, stable=True)
    in_order = eligible.gather(-1, order)
    return torch.zeros_like(eligible).scatter_(-1, order, in_order & (in_order.cumsum(-1) <= count))
