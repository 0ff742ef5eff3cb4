"""Where to go on a local model: the minimizer of its mean in the trust region."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from basso_torch.models.iteration import idle
from basso_torch.models.local_gp import LocalGP
from basso_torch.models.programming import solve_program

_NEWTON_STEPS = 3  # Two lose a little on the benchmarks, and six gain nothing.
_DAMPINGS = 14  # Points on the Levenberg-Marquardt path, from Newton's step to a short one down the slope.
_STIFF = 1e7  # The curvature, over the model's own, that holds a step on a bound.
_FLATTEST = 1e-6  # The least curvature of a convexified Hessian, as a share of its greatest.


@dataclass(frozen=True)
class Region:
    """The trust region: the points `centre + z @ frame.mT` of the unit cube with |z| <= 1. z is (batch, q, k)."""

    centre: Tensor  # (batch, 1, k)
    frame: Tensor  # (batch, k, k)
    inverse: Tensor
    held: Tensor | None = None  # (batch, 1, k): marks the variables that may not move.

    def only(self, index: Tensor) -> "Region":
        held = None if self.held is None else self.held[index]
        return Region(self.centre[index], self.frame[index], self.inverse[index], held)

    def to_cube(self, z: Tensor) -> Tensor:
        unit = self.centre.baddbmm(z, self.frame.mT).clamp_(0, 1)
        return unit if self.held is None else torch.where(self.held, self.centre, unit)

    def to_local(self, unit: Tensor) -> Tensor:
        return (unit - self.centre) @ self.inverse.mT


@dataclass(frozen=True)
class Step:
    z: Tensor  # (batch, 1, k)
    reduction: Tensor  # (batch,): that the model predicts.
    curvatures: Tensor  # (batch, k): the eigenvalues of the Hessian at the centre, of the Lagrangian if constrained,
    axes: Tensor  # (batch, k, k): and its eigenvectors, in columns.
    multipliers: Tensor | None = None  # (batch, m)


def minimize_mean(model: LocalGP, region: Region) -> Step:
    """Take Newton steps. Each tries the whole path of damped steps (Moré 1978) on the mean itself."""
    z = torch.zeros_like(region.centre)
    start = value = model.mean(z)[..., :1]
    dampings = torch.logspace(-4.5, 2, _DAMPINGS, dtype=z.dtype, device=z.device)[:, None]
    dampings[:1].fill_(1e-9)
    normals = region.frame / torch.linalg.vector_norm(region.frame, dim=-1, keepdim=True)
    for count in range(_NEWTON_STEPS):
        slope, hessian = model.derivatives(z)
        slope, unit = slope[:, :1], region.to_cube(z)
        outward = slope @ region.inverse
        blocked = torch.where(outward > 0, unit, 1 - unit) <= 1e-14
        blocked = blocked if region.held is None else blocked | region.held
        size = torch.linalg.vector_norm(slope, dim=-1, keepdim=True)
        bounded = hessian
        if not idle(blocked):
            stiffness = torch.linalg.vector_norm(hessian, dim=(1, 2), keepdim=True).add_(size).mul_(_STIFF)
            bounded = hessian.baddbmm(normals.mT * (blocked * stiffness), normals)
        if count:
            curvatures, axes = eigen(bounded)
        elif bounded is hessian:
            curvatures, axes = first_curvatures, first_axes = eigen(hessian)
        else:
            both = eigen(torch.cat([bounded, hessian]))
            (curvatures, first_curvatures), (axes, first_axes) = (part.chunk(2) for part in both)
        curvatures = (curvatures - curvatures[:, :1].clamp_max(0))[:, None]
        steps = (slope @ axes / curvatures.addcmul(dampings, size)).nan_to_num_(0.0, 0.0, 0.0)
        trials = _in_ball(region.to_local(region.to_cube(_in_ball(z.baddbmm(steps, axes.mT, alpha=-1)))))
        lowest, best = model.mean(trials)[..., :1].min(1, keepdim=True)
        z, value = torch.where(lowest < value, trials.take_along_dim(best, 1), z), torch.fmin(lowest, value)
    return Step(z, (start - value)[:, 0, 0], first_curvatures, first_axes)


# Known constraints at points (batch, k) of the cube: the nearest allowed points, and there g and its slopes.
Known = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def minimize_constrained(
    model: LocalGP, region: Region, margins: Tensor, weights: Tensor, multipliers: Tensor, known: Known | None
) -> Step:
    """Minimize the mean of the objective where those of the constraints are below `-margins`, by SQP in a box.

    `weights` price violations, and `multipliers` are a first guess. All three are (batch, m).
    """
    z, frame, count = torch.zeros_like(region.centre), region.frame, margins.shape[1]
    half_side = torch.full_like(z[:, 0], min(1.0, 1.4 / z.shape[-1] ** 0.5))
    visited, outputs = [z], [model.mean(z)]
    there = None if known is None else known(region.centre[:, 0])
    for step in range(_NEWTON_STEPS):
        slopes, hessian = model.derivatives(z, multipliers)
        curvatures, axes = eigen(hessian)
        if not step:
            first_curvatures, first_axes = curvatures, axes
        curvatures = curvatures.abs()
        curvatures = curvatures.maximum(_FLATTEST * curvatures.amax(-1, keepdim=True))
        unit = region.to_cube(z)[:, 0]
        room = torch.stack([1 - unit, unit]) * (1.0 if region.held is None else ~region.held[:, 0])
        rows, limits = [slopes[:, 1:], frame, -frame], [-margins - outputs[-1][:, 0, 1:], *room]
        if there is not None:
            rows, limits = [*rows, there[2] @ frame], [*limits, -there[1]]
        low, high = -half_side - z[:, 0], half_side - z[:, 0]
        convex = axes * curvatures[:, None] @ axes.mT
        change, found = solve_program(convex, slopes[:, 0], torch.cat(rows, 1), torch.cat(limits, 1), low, high)
        multipliers = found[:, :count]
        weights = weights.maximum(2 * multipliers)
        trials = [region.to_cube(z + change[:, None] * length) for length in ((1.0,) if known is None else (0.3, 1.0))]
        for trial in trials:
            there = None if known is None else known(trial[:, 0])
            visited.append(region.to_local(trial if there is None else there[0][:, None]))
            outputs.append(model.mean(visited[-1]))
        z = visited[-1]
    values = torch.cat(outputs, 1)
    merits = values[..., 0] + ((values[..., 1:] + margins[:, None]).clamp_min(0) * weights[:, None]).sum(-1)
    lowest, best = merits.nan_to_num_(torch.inf).min(1)
    z = torch.cat(visited, 1).take_along_dim(best[:, None, None], 1)
    return Step(z, merits[:, 0] - lowest, first_curvatures, first_axes, multipliers)


def eigen(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh`, for which one broken problem of a batch must not stop the others."""
    symmetric = symmetric.nan_to_num(0.0, 0.0, 0.0)
    try:
        return torch.linalg.eigh(symmetric)
    except torch.linalg.LinAlgError:
        # CUDA's solver can fail on repeated eigenvalues, which this parts.
        apart = torch.linspace(0, 1e-9, symmetric.shape[-1], dtype=symmetric.dtype, device=symmetric.device)
        return torch.linalg.eigh(
            symmetric + apart.diag() * symmetric.abs().amax((-2, -1), keepdim=True).clamp_min(1e-290)
        )


def _in_ball(z: Tensor) -> Tensor:
    return z / torch.linalg.vector_norm(z, dim=-1, keepdim=True).clamp_min_(1)
