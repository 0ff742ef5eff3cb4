"""Batched minimization of a quadratic, convex or not, over a box."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.numerics.iteration import idle
from basso_torch.numerics.linear_algebra import cholesky_solve
from basso_torch.paper.lasso.quadratic import SparseQuadratic

_MAX_STEPS = 25
_FIRST_RADIUS = 0.5
_SAME = 1e-6  # In widths of the box: the accuracy of the minimizer.
_FLAT = 1e-9  # A gradient or a rise, beside the greatest coefficient.
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.02)


def minimize_quadratic(model: SparseQuadratic, low: Tensor, high: Tensor, start: Tensor) -> Tensor:
    """Descend from `start` to a local minimum in [low, high]. All three are float64 and (batch, d).

    The work is done on the coordinates that the model uses; the others stay exactly where they start.
    """
    batch, dim = start.shape
    # A fit lists its used terms first, and seldom fills its slots.
    slots = int(
        (model.coefficients != 0).any(0).mul(torch.arange(1, model.terms.shape[1] + 1, device=start.device)).max()
    )
    if not slots:
        return start
    coefficients = model.coefficients[:, :slots]
    terms = model.terms[:, :slots] * (coefficients != 0)
    first = terms // (dim + 1)
    second = terms % (dim + 1)
    used = start.new_zeros((batch, dim + 1)).scatter_(1, torch.cat([first, second], -1), 1.0)
    used[:, 0] = 2.0
    kept = used.topk(min(dim, 2 * first.shape[1]) + 1).indices  # The constant first, then the used coordinates.
    size = kept.shape[1]
    place = torch.zeros_like(used, dtype=torch.int64).scatter_(
        1, kept, torch.arange(size, device=kept.device).expand_as(kept)
    )
    form = start.new_zeros((batch, size * size))
    form = form.scatter_(1, place.gather(1, first) * size + place.gather(1, second), coefficients).view(-1, size, size)
    form = form + form.mT

    kept = kept[:, 1:] - 1
    low, high, origin = (corner.gather(1, kept) for corner in (low, high, start))
    width = high - low
    gradient = (form[:, 1:] @ pad(origin, (1, 0), value=1.0)[..., None])[..., 0] * width
    hessian = form[:, 1:, 1:] * width[:, None] * width[..., None]
    unit = ((origin - low) / width).nan_to_num_(0.0)
    moved = minimize_on_unit_box(gradient, hessian, unit)
    # A coordinate that ends at a bound or at its start must do so exactly, or a repeated proposal would look new.
    moved = torch.where((moved - moved.round()).abs_() < _SAME, moved.round(), moved)
    return start.scatter(1, kept, torch.where((moved - unit).abs_() < _SAME, origin, torch.lerp(low, high, moved)))


def minimize_on_unit_box(gradient: Tensor, hessian: Tensor, start: Tensor) -> Tensor:
    """Trust-region descent from `start` (batch, m), where the gradient is `gradient`, with `hessian` (batch, m, m).

    The trust region is a box, so its meet with the bounds is one too. Each step projects three directions onto it, at
    several lengths, and takes the lowest: the Cauchy step, which ensures convergence; every coordinate's own best
    move, which follows negative curvature; and Newton's step on the free coordinates, shifted until it is convex.
    The model is the function itself, so every step is trusted, and the radius doubles.
    """
    scale = torch.maximum(gradient.abs().amax(-1), hessian.abs().amax((1, 2)))[:, None, None]
    gradient = (gradient[:, None] / scale).nan_to_num_(0.0)
    hessian = (hessian / scale).nan_to_num_(0.0)
    curvature = hessian.diagonal(dim1=1, dim2=2)[:, None]
    matters = (hessian != 0).any(-1)[:, None] | (gradient != 0)
    # A start exactly on a saddle has no gradient to follow.
    nudge = torch.where(
        matters & (gradient.abs() < 1e-14), torch.where(start[:, None] < 0.5, 1e-4, -1e-4), 0.0
    ).double()
    point = start[:, None] + nudge
    gradient = torch.baddbmm(gradient, nudge, hessian)
    lengths = torch.tensor(_STEP_LENGTHS, dtype=torch.float64).to(start.device, non_blocking=True)[:, None, None]
    shift = torch.full_like(scale, 1e-10)
    radius = _FIRST_RADIUS

    for step in range(_MAX_STEPS):
        down = (-point).clamp_min_(-radius)
        up = (1 - point).clamp_max_(radius)
        downhill = torch.where(gradient > 0, down, up)
        free = (downhill != 0) & matters
        descent = gradient * free * -1

        along = ((descent @ hessian) * descent).sum(-1, keepdim=True).clamp_min(0)
        reach = descent.square().sum(-1, keepdim=True) / along
        cauchy = descent * reach.nan_to_num_(0.0, 1e12)
        alone = torch.where(curvature > 0, descent / curvature, downhill * free).clamp_(down, up)
        reduced = hessian * (free & free.mT)
        reduced.diagonal(dim1=1, dim2=2).add_(shift[:, 0])
        factor, failed = torch.linalg.cholesky_ex(reduced)
        failed = (failed[:, None, None] > 0) | factor[:, -1:, -1:].isnan()  # CUDA may report NaN as a success.
        newton = torch.where(failed, 0.0, cholesky_solve(factor, descent.mT).mT)
        shift = torch.where(failed, (shift * 10).clamp_min_(0.1), (shift / 4).clamp_min_(1e-10))

        own_change = alone * torch.addcmul(gradient, curvature, alone, value=0.5)
        strongest = own_change.argmin(-1, keepdim=True)
        single = torch.zeros_like(alone).scatter_(-1, strongest, alone.gather(-1, strongest))
        steps = (lengths * torch.cat([cauchy, alone, newton, single], 1)[:, None]).flatten(1, 2).clamp_(down, up)
        pushed = steps @ hessian
        change, best = (
            (torch.add(gradient, pushed, alpha=0.5) * steps).sum(-1, keepdim=True).nan_to_num_(0.0).min(1, keepdim=True)
        )
        best = best.expand_as(point)
        working = change < -1e-13
        if idle(working, worth_waiting=step % 6 == 3):
            break
        point = torch.where(working, point + steps.gather(1, best), point)
        gradient = torch.where(working, gradient + pushed.gather(1, best), gradient)
        matters = matters & working
        radius = 2 * radius
    # Rounding decides where a coordinate ends if the model is flat along it there, so it goes back to its start.
    back = (start[:, None] - point) * ((gradient.abs() < _FLAT) & (curvature == 0))
    rise = (torch.baddbmm(gradient, back, hessian, alpha=0.5) * back).sum(-1, keepdim=True)
    return torch.where(rise < _FLAT, point + back, point)[:, 0].clamp(0, 1)
