"""Selection rules. Each returns weights of shape (runs, subregions); the engine turns them into probabilities."""

import torch
from torch import Tensor

from basso_torch.core.regions import RegionStats
from basso_torch.paper.range_gp import posterior_mean

RANGE_RANK = 5


def best_value(regions: RegionStats) -> Tensor:
    """Rule a: favour a subregion whose best value is near the incumbent.

    Args:
        regions: The statistics of every subregion.

    Returns:
        Weights (runs, subregions), which the engine normalizes.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, bt.rules.best_value), seed=0).nfev
        20
    """
    return 1 / ((regions.best - regions.incumbent).clamp_min(0) + 1)


def sample_variance(regions: RegionStats) -> Tensor:
    """Rule b: weigh a subregion by the variance of its values, and by volume on the first iteration.

    Args:
        regions: The statistics of every subregion.

    Returns:
        Weights (runs, subregions), which the engine normalizes.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, bt.rules.sample_variance), seed=0).nfev
        20
    """
    variance = (regions.std / regions.std.amax(-1, keepdim=True)).square()
    return torch.where(regions.iteration <= 1, regions.volume, variance)


def range_distribution(regions: RegionStats) -> Tensor:
    """Rule c: estimate, by a Gaussian process, the share of a subregion that lies below the fifth lowest value.

    Args:
        regions: The statistics of every subregion.

    Returns:
        Weights (runs, subregions), which the engine normalizes.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, bt.rules.range_distribution), seed=0).nfev
        20
    """
    values = regions.values
    lowest = values.topk(min(RANGE_RANK, values.shape[1]), largest=False).values
    fifth = lowest.nan_to_num(posinf=-torch.inf).amax(-1, keepdim=True)
    level = fifth + (regions.incumbent - lowest[:, :1])
    delta = fifth - lowest[:, :1]

    # The data are each value with its empirical distribution, which is also observed to be 0 at delta below the
    # lowest. Without that, the tails of thousands of poor subregions would outweigh the few good ones.
    under = values <= level
    below = torch.maximum(-regions.lowest(torch.where(under, -values, torch.inf)), regions.best - delta)
    above = regions.lowest(torch.where(under, torch.inf, values))
    cdf_below = regions.total(under.double()) / regions.count
    cdf_above = regions.total((values <= regions.at_points(above)).double()) / regions.count
    lengthscale = torch.maximum(regions.std, delta)
    gap_below = ((level - below) / lengthscale).nan_to_num(0.0).clamp_min(0)
    mean = posterior_mean(gap_below, cdf_below, (above - level) / lengthscale, cdf_above)
    # Past a subregion's highest value its distribution stays at 1, where the prior would pull it back to 0.
    return torch.where(above.isinf(), cdf_below, mean).clamp(0, 1)


def confidence_bounds(regions: RegionStats) -> Tensor:
    """Rule d: weigh a subregion by how far its lower bound is below the incumbent's upper bound.

    Args:
        regions: The statistics of every subregion.

    Returns:
        Weights (runs, subregions), which the engine normalizes.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, bt.rules.confidence_bounds), seed=0).nfev
        20
    """
    upper = regions.incumbent + regions.at_incumbent(regions.std)
    return (upper - (regions.best - regions.std)).clamp_min(0)


def unexplored(regions: RegionStats) -> Tensor:
    """The rule of `auto`: weigh a subregion by its volume for each point that it holds.

    Args:
        regions: The statistics of every subregion.

    Returns:
        Weights (runs, subregions), which the engine normalizes.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, bt.rules.unexplored), seed=0).nfev
        20
    """
    return regions.volume / (regions.visits + 1)
