"""The least change of a gradient and a Hessian that explains a round's pairs.

Vectors are rows, (..., 1, d), and numbers (..., 1, 1). Directions are (pairs, d), and what was measured along them
(..., 1, pairs), with NaN where that is unknown.
"""

from typing import NamedTuple

import torch
from torch import Tensor

OUTLIER = 50.0  # A value this many usual deviations above the median is a penalty, which no quadratic explains.
SHORT = 0.1  # A step whose square is this, in z, tells half as much of the Hessian as a long one.
MOST_SWEEPS = 4  # Of the Hessian's fit.


class Pairs(NamedTuple):
    slopes: Tensor
    curvatures: Tensor
    votes: Tensor  # The weights that make the mean of the directions to the lowest eighth of the points.


def measured(values: Tensor, rungs: int) -> Pairs:
    """Read the pairs in `values` (..., 1, points), which are inf for a failure."""
    paired = values[..., rungs:]
    ordered = paired.sort(-1).values
    finite = (paired < torch.inf).sum(-1, keepdim=True)
    low = ordered.gather(-1, finite // 8)
    median = ordered.gather(-1, finite // 2)
    limit = torch.where(median > low, median + OUTLIER * (median - low), torch.inf)
    halves = torch.where(values < limit, values / 2, torch.nan)  # A difference could overflow.
    ahead = halves[..., rungs::2]
    behind = halves[..., rungs + 1 :: 2]
    centre = halves[..., :1]
    lowest = (paired <= low).to(values.dtype)
    votes = (lowest[..., ::2] - lowest[..., 1::2]) / lowest.sum(-1, keepdim=True).clamp_min(1)
    return Pairs(ahead - behind, 2 * ((ahead - centre) + (behind - centre)), votes)


def gradient_change(gradient: Tensor, directions: Tensor, slopes: Tensor) -> Tensor:
    """Return what `gradient` lacks to have these `slopes`, by least squares."""
    pairs, dim = directions.shape[-2:]
    change = (slopes - gradient @ directions.mT).nan_to_num(0.0) @ directions
    sets, rest = divmod(pairs, dim)
    if sets and rest:  # With Q the last, partial set, the normal matrix k I + QᵀQ has the inverse (I - QᵀQ/(k + 1))/k.
        last = directions[..., -rest:, :]
        change = change - change @ last.mT @ last / (sets + 1)
    return change / sets if sets > 1 else change


def secant_update(hessian: Tensor, shift: Tensor, change: Tensor, trust: float) -> Tensor:
    """Explain the gradient's unexpected `change` over a `shift`, by Powell's symmetric update (Powell 1970)."""
    square = _dot(shift, shift)
    pull = change - shift * (_dot(change, shift) / (2 * square).clamp_min(torch.finfo(shift.dtype).tiny))
    along = shift * (trust / (square + SHORT))
    return torch.addcmul(hessian, pull.mT, along).addcmul_(along.mT, pull)


def fitted_hessian(hessian: Tensor, directions: Tensor, curvatures: Tensor) -> Tensor:
    """Return nearly the closest H to `hessian` with zᵢ H zᵢᵀ = curvaturesᵢ.

    Apart from the trace, the equations of orthonormal directions hardly interact. So a few steps of steepest descent
    solve them, and one does while they are few beside the entries of H.
    """
    pairs, dim = directions.shape[-2:]
    known = (curvatures == curvatures).to(curvatures.dtype)
    curvatures = curvatures.nan_to_num(0.0)
    predicted = _along(hessian, directions) * known
    # Only as much of the old Hessian stays as the new pairs confirm, so a steep wall is forgotten once it is left.
    kept = confirmed(predicted, curvatures)
    hessian = hessian * kept
    errors = curvatures - kept * predicted
    identity = torch.eye(dim, dtype=hessian.dtype, device=hessian.device)
    count = known.sum(-1, keepdim=True).clamp_min(1)
    for _ in range(min(-(-8 * pairs // dim**2), MOST_SWEEPS) if pairs > dim else 1):
        mean = errors.sum(-1, keepdim=True) / count
        errors = (errors - mean) * known
        change = (errors * directions.mT).contiguous() @ directions
        if pairs > dim:
            effect = _along(change, directions) * known
            length = _factor(effect, errors)
            change = change * length
            errors = errors - length * effect
        hessian = (hessian + change).addcmul_(mean, identity)
    return hessian


def confirmed(predicted: Tensor, found: Tensor) -> Tensor:
    """Return the share of what was `predicted` that best explains what was `found`."""
    return _factor(predicted, found).clamp(0, 1)


def _factor(cause: Tensor, effect: Tensor) -> Tensor:
    return _dot(cause, effect) / _dot(cause, cause).clamp_min(torch.finfo(cause.dtype).tiny)


def _along(hessian: Tensor, directions: Tensor) -> Tensor:
    return (hessian @ directions.mT).mul_(directions.mT).sum(-2, keepdim=True)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)
