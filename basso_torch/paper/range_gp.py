"""A one-dimensional Gaussian process on the empirical distribution of a subregion's values.

The prior has mean zero, so the estimate falls to 0 far below the data, and the Matérn-1/2 kernel exp(-|s - t| / l).
That process is Markov: given its two neighbours, a point is independent of all other data. The exact posterior mean
therefore needs no matrix, no padding and no special case for ties.
"""

import torch
from torch import Tensor


def posterior_mean(gap_below: Tensor, value_below: Tensor, gap_above: Tensor, value_above: Tensor) -> Tensor:
    """Return the noise-free posterior mean between two observations. All shapes broadcast.

    Gaps are distances to the nearest observation on each side, in lengthscales: inf where there is none.
    """
    from_below = value_below * torch.exp(-gap_below) * torch.expm1(-2 * gap_above)
    from_above = value_above * torch.exp(-gap_above) * torch.expm1(-2 * gap_below)
    return (from_below + from_above) / torch.expm1(-2 * (gap_below + gap_above))
