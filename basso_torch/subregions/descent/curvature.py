"""What a descent knows of the Hessian. Shapes leave out the axes (runs, subregions)."""

from typing import NamedTuple

import torch
from torch import Tensor

from basso_torch.numerics.lbfgs import inverse_product
from basso_torch.numerics.linear_algebra import cholesky_solve, norm
from basso_torch.subregions.descent.state import Descents, Trial

FIRST_STEP = 0.01  # In each coordinate, while no curvature is known.
FIRST_DAMPING = 1e-2  # Of Levenberg and Marquardt, as a share of the Hessian's diagonal.
LEAST_CURVATURE = 0.2  # The share of its curvature along a step that BFGS keeps at least (Powell 1978).
SCALE_KEPT = 0.9  # The least share of the first guess at the inverse Hessian that a step leaves.
# Pairs of L-BFGS. More pay in stiff valleys and at kinks, so there are as many as hold about so many numbers.
MEMORY, NUMBERS = (12, 40), 3600


class LBFGS(NamedTuple):
    """Every step is a pair, even one that failed: across a kink, only that one shows the other side."""

    tolerance: float = 1e-10  # A descent has converged when it expects less than this share of its value.

    def shapes(self, dim: int) -> dict[str, tuple[int, ...]]:
        memory = min(max(NUMBERS // dim, MEMORY[0]), MEMORY[1])
        return {"steps": (memory, dim), "changes": (memory, dim), "products": (memory, memory), "ratios": (memory,)}

    def learned(self, state: Descents, trial: Trial) -> Descents:
        s_length = norm(trial.s)
        y_length = norm(trial.y)
        convex = trial.paired[..., None] & (trial.sy[..., None] > 1e-6 * s_length * y_length)
        s = (trial.s * (convex / s_length)).float().nan_to_num_(0.0, 0.0, 0.0)[..., None, :]
        y = (trial.y * (convex / y_length)).float().nan_to_num_(0.0, 0.0, 0.0)[..., None, :]
        steps = torch.cat([state.steps[..., 1:, :], s], -2)
        earlier = torch.nn.functional.pad(state.products[..., 1:, 1:], (0, 0, 0, 1))
        return state._replace(
            scale=_scale(state, trial, convex[..., 0], y_length[..., 0]),
            pairs=state.pairs + 1,
            steps=steps,
            changes=torch.cat([state.changes[..., 1:, :], y], -2),
            products=torch.cat([earlier, (y @ steps.mT).mT], -1),
            ratios=torch.cat([state.ratios[..., 1:], torch.where(convex, s_length / y_length, 0.0)], -1),
        )

    def step(self, state: Descents, gradient: Tensor, free: Tensor) -> Tensor:
        """It works in units of the gradient's length and of the first guess, which float32 holds."""
        gradient = gradient * free
        length = norm(gradient)
        scale = _first_guess(state, gradient)
        age = torch.arange(state.ratios.shape[-1], 0, -1, device=gradient.device)
        counted = (age <= state.pairs[..., None]) & (state.ratios > 0)
        cosines = state.products.diagonal(dim1=-2, dim2=-1)
        products = state.products.diagonal_scatter(torch.where(counted, cosines, torch.inf), 0, -2, -1)
        curvatures = torch.where(counted, cosines * (state.ratios / scale).float(), 0.0)[..., None, :]
        direction = (gradient / length).float()[..., None, :]
        step = inverse_product(state.steps, state.changes, products, curvatures, 1.0, direction)[..., 0, :]
        return step * (-scale * length) * free


class BFGS(NamedTuple):
    """Under constraints a step is a quadratic program, which needs the Hessian whole."""

    tolerance: float = 1e-10

    def shapes(self, dim: int) -> dict[str, tuple[int, ...]]:
        return {"hessian": (dim, dim)}

    def learned(self, state: Descents, trial: Trial) -> Descents:
        """Damped updating, as in Nocedal and Wright (2006), procedure 18.2."""
        convex = trial.paired & (trial.sy > 0)
        state = state._replace(scale=_scale(state, trial, convex, norm(trial.y)[..., 0]))
        B = self.matrix(state, state.jacobian[..., 0, :])
        s = trial.s[..., None, :]
        Bs = s @ B
        sBs = Bs @ s.mT
        sy = trial.sy[..., None, None]
        theta = torch.where(sy >= LEAST_CURVATURE * sBs, 1.0, (1 - LEAST_CURVATURE) * sBs / (sBs - sy))
        r = Bs.lerp(trial.y[..., None, :], theta)
        updated = B - Bs.mT * (Bs / sBs) + r.mT * (r / (r @ s.mT))
        usable = trial.paired & updated.sum((-2, -1)).isfinite()
        hessian = torch.where(usable[..., None, None], updated, state.hessian)
        return state._replace(pairs=state.pairs + usable, hessian=hessian)

    def matrix(self, state: Descents, gradient: Tensor) -> Tensor:
        first = torch.diag_embed(_first_guess(state, gradient).reciprocal().expand_as(gradient))
        return torch.where(state.pairs[..., None, None] > 0, state.hessian, first)


class LevenbergMarquardt(NamedTuple):
    """Damped Gauss-Newton steps, with the scaling of Moré (1978) and the damping rule of Nielsen (1999)."""

    tolerance: float = 1e-14  # Its last steps are cheap, and a fit's parameters need them.

    def shapes(self, dim: int) -> dict[str, tuple[int, ...]]:
        return {"hessian": (dim, dim), "diagonal": (dim,)}

    def learned(self, state: Descents, trial: Trial) -> Descents:
        assert trial.hessian is not None
        hessian = torch.where(trial.accepted[..., None, None], trial.hessian, state.hessian)
        diagonal = hessian.diagonal(dim1=-2, dim2=-1)
        diagonal = torch.where(trial.new[..., None], diagonal, diagonal.maximum(state.diagonal))
        # A step with little damping expects half of what its gradient alone does.
        rho = 2 * trial.ratio
        lower = (1 - (2 * rho - 1) ** 3).nan_to_num(1.0).clamp(1 / 3, 2)
        factor = torch.where(trial.accepted, lower, 2.0 ** (1 + state.failures))
        damping = torch.where(trial.new, FIRST_DAMPING, (state.scale * factor).clamp(1e-16, 1e30))
        return state._replace(scale=damping, bend=trial.bend, hessian=hessian, diagonal=diagonal)

    def matrix(self, state: Descents, gradient: Tensor) -> Tensor:
        return state.hessian + torch.diag_embed(state.diagonal * state.scale[..., None] + state.bend[..., None])

    def step(self, state: Descents, gradient: Tensor, free: Tensor) -> Tensor:
        units = torch.where(free & (state.diagonal > 0), state.diagonal.rsqrt(), 0.0)[..., None]
        scaled = self.matrix(state, gradient) * units * units.mT
        scaled = scaled + torch.diag_embed((units[..., 0] == 0) + 1e-15 * scaled.diagonal(dim1=-2, dim2=-1))
        step = cholesky_solve(torch.linalg.cholesky_ex(scaled).L, gradient[..., None] * units) * units
        return -step[..., 0]


def _scale(state: Descents, trial: Trial, convex: Tensor, y_length: Tensor) -> Tensor:
    """Nocedal and Wright (2006), eq. 7.20, but it falls only slowly: a kink is stiff in one direction alone."""
    return torch.where(convex, (trial.sy / y_length / y_length).maximum(SCALE_KEPT * state.scale), state.scale)


def _first_guess(state: Descents, gradient: Tensor) -> Tensor:
    length = norm(gradient)
    first = FIRST_STEP * gradient.shape[-1] ** 0.5 / torch.where(length > 0, length, 1.0)
    return torch.where(state.scale[..., None] > 0, state.scale[..., None], first)
