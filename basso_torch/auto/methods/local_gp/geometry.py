"""The shape of a trust region, and the points that keep its model informed. Shapes are those of `local_gp`."""

import torch
from torch import Tensor

from basso_torch.numerics.gp.isotropic import IsotropicGP
from basso_torch.numerics.gp.step import Region
from basso_torch.numerics.linear_algebra import eigen, norm
from basso_torch.numerics.metric import stretches
from basso_torch.numerics.subproblem.constrained import Step

_CONDITION = 300.0  # One update takes no curvature as more than this many times below the greatest.
_LONGEST = 0.5  # Over √k: the longest axis of a region, in widths of the cube.
_ON_BOUND = 1e-6  # Of the region's reach along a coordinate. A step that a bound holds misses it by less.


def onto_bounds(region: Region, z: Tensor) -> Tensor:
    """Return the points of the cube for `z`. Those that were meant to lie on a bound do so exactly."""
    unit = region.to_cube(z)
    bound = unit.round()
    near = (unit - bound).abs() < _ON_BOUND * norm(region.frame).mT
    return torch.where(near if region.held is None else near & ~region.held, bound, unit)


def least_known(model: IsotropicGP, candidates: Tensor, count: int) -> Tensor:
    """Pick `count` of `candidates` (batch, q, k) in turn by their variance given the earlier ones."""
    if count == 1:
        return candidates.take_along_dim(model.uncertainty(model.correlations(candidates)).argmax(1)[:, None, None], 1)
    covariance = model.covariance(candidates)
    picks = []
    variances = covariance.diagonal(dim1=1, dim2=2)
    for _ in range(count):
        largest, pick = variances.max(1, keepdim=True)
        column = covariance.take_along_dim(pick[..., None], 1)
        covariance.baddbmm_(
            (column / largest[..., None].clamp_min(1e-300)).mT.nan_to_num_(0.0, 0.0, 0.0), column, alpha=-1
        )
        variances.scatter_(1, pick, -torch.inf)
        picks.append(pick)
    return candidates.take_along_dim(torch.cat(picks, 1)[..., None], 1)


def unspanned_directions(z: Tensor, held: Tensor | None, noise: Tensor) -> Tensor:
    """Return orthonormal rows (batch, k, k), from the direction that the points `z` span least to the most.

    Where they span nothing, these are the coordinates. `noise` (batch, 2, k) breaks ties of order and of sign.
    """
    directions = z / z.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    spanned = directions.mT @ directions + torch.diag_embed(1e-6 * noise[:, 0])
    if held is not None:
        spanned = spanned.masked_fill_(held | held.mT, 0.0) + torch.diag_embed(held[:, 0] * 1e6)
    axes = eigen(spanned)[1].mT
    return axes * (axes @ noise[:, 1:].mT).sign()


def reshaped(region: Region, step: Step, rate: Tensor) -> Tensor:
    """Return the frame times the step's Hessian to the power -rate / 2, at the same volume. `rate` is (batch, 1)."""
    assert step.curvatures is not None and step.axes is not None
    held = region.held
    moving = torch.ones_like(step.curvatures) if held is None else (step.axes.square() * ~held.mT).sum(1)
    live = moving.sum(-1, keepdim=True)
    axes = region.frame @ step.axes
    lengths = torch.linalg.vector_norm(axes, dim=1)
    factors = stretches(step.curvatures, lengths, rate / 2, _CONDITION, longest=_LONGEST * live.sqrt(), moving=moving)
    frame = axes * factors[:, None] @ step.axes.mT
    if held is not None:  # Padding keeps the size of the rest.
        size = (frame.square() * ~held).sum((1, 2), keepdim=True).div_(live[..., None]).sqrt_()
        frame = frame.masked_fill_(held | held.mT, 0.0) + torch.diag_embed(held[:, 0]) * size
    return torch.where(frame.sum((1, 2), keepdim=True).isfinite(), frame, region.frame)
