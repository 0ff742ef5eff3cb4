"""What a descent knows of the Hessian, and the step that follows from it. Vectors are (n, d), in z."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.core.runs import Runs
from basso_torch.descent.frame import Frame
from basso_torch.descent.lanes import Laned, Lanes
from basso_torch.numerics.linear_algebra import cholesky_solve, norm

MEMORY = 16  # Pairs of L-BFGS.
FIRST_STEP = 0.01  # In each coordinate, while no curvature is known.
FIRST_DAMPING = 1e-2  # Of Levenberg and Marquardt, as a share of the Hessian's diagonal.


@dataclass(frozen=True)
class Trial:
    """A step `s` that changed the gradient by `y`. Arrays are (n,)."""

    s: Tensor
    y: Tensor
    jacobian: Tensor  # (n, outputs, d), at the trial point.
    rows: Array
    new: Array  # It is the first point of a descent.
    accepted: Array
    expected: Array  # The gradient times the step.
    change: Array  # Of the value.
    sy: Array
    yy: Array


class Curvature(Laned, ABC):
    tolerance = 1e-9  # A descent has converged when it expects less than this share of its value, as in L-BFGS-B.

    def __init__(self, state: Runs, frame: Frame) -> None:
        self._state = state
        self._frame = frame

    def gradient(self, lanes: Lanes, rows: Array, jacobian: Tensor) -> Tensor:
        """Return the gradient of the value at `rows`, from the derivatives (n, outputs, d) that were told."""
        return jacobian[:, 0]

    @abstractmethod
    def learn(self, lanes: Lanes, trial: Trial) -> None: ...

    @abstractmethod
    def step(self, lanes: Lanes, z: Tensor, gradient: Tensor, reach: Tensor) -> Tensor:
        """Return the next step, which goes no further than `reach` (n, 1) along any axis."""


class QuasiNewton(Curvature):
    """Backtracks along the step when it fails, to the vertex of a parabola (Nocedal and Wright 2006, 3.5)."""

    def __init__(self, state: Runs, frame: Frame) -> None:
        super().__init__(state, frame)
        shape = state.space.runs, 0
        self.length = np.zeros(shape)  # The share of the whole step to take.
        self.gamma = np.zeros(shape)  # The first guess at the inverse Hessian; 0 while unknown.
        self.pairs = np.zeros(shape, np.int64)  # Those since the descent began, or last lost its way.

    def learn(self, lanes: Lanes, trial: Trial) -> None:
        cell = lanes.cell
        vertex = np.nan_to_num(trial.expected / (trial.expected - trial.change) / 2).clip(0.1, 0.5)
        convex = trial.accepted & ~trial.new & (trial.sy > 0) & np.isfinite(trial.yy)
        # Where the objective curves down, the next step is longer.
        longer = np.where(convex | trial.new, 1.0, 3 * self.length[cell].clip(1))
        self.length[cell] = np.where(trial.accepted, longer, self.length[cell].clip(max=1) * vertex)
        lost = trial.new | (self.length[cell] < 1e-2)
        self.pairs[cell] *= ~lost
        self.gamma[cell] = np.where(convex, trial.sy / trial.yy, self.gamma[cell] * ~trial.new)
        self._remember(lanes, trial, convex)
        self.pairs[cell] += convex

    def _gamma(self, lanes: Lanes, gradient: Tensor) -> Tensor:
        first = FIRST_STEP * gradient.shape[1] ** 0.5 / norm(gradient).clamp_min_(1e-300)
        gamma = lanes.column(self.gamma[lanes.cell])
        return torch.where(gamma > 0, gamma, first)

    @abstractmethod
    def _remember(self, lanes: Lanes, trial: Trial, convex: Array) -> None: ...


class LBFGS(QuasiNewton):
    """The compact form of Byrd, Nocedal and Schnabel (1994), eq. 3.1, on the variables that no bound holds."""

    def __init__(self, state: Runs, frame: Frame) -> None:
        super().__init__(state, frame)
        space = state.space
        # Rings with a spare place, which takes the pairs that are not kept. Each pair is scaled to s·y = 1.
        self.S = space.zeros(0, MEMORY + 1, space.dim).float()
        self.Y = space.zeros(0, MEMORY + 1, space.dim).float()
        self.SY = space.zeros(0, MEMORY + 1, MEMORY + 1)  # Row j holds yⱼ·sᵢ for the pairs i up to j.
        self.sizes = np.zeros((space.runs, 0, MEMORY + 1))  # The s of a ring is over its size, and the y times that.

    def _remember(self, lanes: Lanes, trial: Trial, convex: Array) -> None:
        run, lane = lanes.cell
        place = np.where(convex, self.pairs[lanes.cell] % MEMORY, MEMORY)
        index = self._state.space.tensor((run * self.S.shape[1] + lane) * (MEMORY + 1) + place)
        y_length = np.sqrt(trial.yy)
        self.sizes[run, lane, place] = np.where(convex, np.sqrt(trial.sy) / y_length, 0.0)
        y = (trial.y * lanes.column(np.where(convex, 1 / y_length, 0.0))).nan_to_num_(0.0, 0.0, 0.0).float()
        s = (trial.s * lanes.column(np.where(convex, y_length / trial.sy, 0.0))).nan_to_num_(0.0, 0.0, 0.0).float()
        self.S.flatten(0, 2).index_copy_(0, index, s)
        self.Y.flatten(0, 2).index_copy_(0, index, y)
        self.SY.flatten(0, 2).index_copy_(0, index, (y[:, None] @ lanes.get(self.S).mT)[:, 0].double())

    def step(self, lanes: Lanes, z: Tensor, gradient: Tensor, reach: Tensor) -> Tensor:
        tensor = self._state.space.tensor
        free = self._frame.free(lanes, z, gradient)
        gradient = gradient * free
        size = norm(gradient).clamp_min_(1e-300)
        gamma = self._gamma(lanes, gradient)[..., None]
        g = (gradient / size).float()[:, None]
        S = lanes.get(self.S)
        Y = lanes.get(self.Y)

        number = self.pairs[lanes.cell][:, None] + np.arange(-MEMORY, 0)  # Oldest first.
        order = np.column_stack([number % MEMORY, np.full(len(lanes), MEMORY)])
        kept = np.column_stack([number >= 0, np.zeros(len(lanes), bool)])
        sizes = np.take_along_axis(self.sizes[lanes.cell], order, 1) * kept
        D, real = tensor(np.stack([np.square(sizes) / self.gamma[lanes.cell][:, None].clip(1e-300), kept])[:, :, None])
        ring = tensor(order[:, None])
        R = lanes.get(self.SY).take_along_dim(ring.mT, 1).take_along_dim(ring, 2).mT * real

        def in_order(products: Tensor) -> Tensor:
            return products.double().gather(2, ring) * real

        def in_ring(weights: Tensor) -> Tensor:
            return torch.empty_like(weights).scatter_(2, ring, weights * real).float()

        # In units of γ, with a unit diagonal in R: the two loops of the recursion are two triangular solves.
        alpha = torch.linalg.solve_triangular(R.mT, in_order(g @ S.mT), upper=False, left=False, unitriangular=True)
        q = g.baddbmm(in_ring(alpha), Y, alpha=-1)
        beta = torch.linalg.solve_triangular(
            R, D * alpha - in_order(q @ Y.mT), upper=True, left=False, unitriangular=True
        )
        step = (q.baddbmm_(in_ring(beta), S) * gamma)[:, 0].mul_(-size).mul_(free).nan_to_num_(0.0, 0.0, 0.0)
        return _within(step, reach, lanes.column(self.length[lanes.cell]))


class ConstrainedBFGS(QuasiNewton):
    """Under linear constraints a step is a quadratic program, which needs the Hessian whole."""

    def __init__(self, state: Runs, frame: Frame) -> None:
        super().__init__(state, frame)
        self.B = state.space.zeros(0, state.space.dim, state.space.dim)

    def _remember(self, lanes: Lanes, trial: Trial, convex: Array) -> None:
        B = self._hessian(lanes, trial.jacobian[:, 0])
        s = trial.s[:, None]
        y = trial.y[:, None]
        Bs = s @ B
        updated = B - Bs.mT * (Bs / (Bs @ s.mT)) + y.mT * (y / (y @ s.mT))  # Nocedal and Wright (2006), eq. 6.19.
        lanes.put(self.B, torch.where(lanes.column(convex)[..., None] & updated.isfinite(), updated, B))

    def step(self, lanes: Lanes, z: Tensor, gradient: Tensor, reach: Tensor) -> Tensor:
        length = lanes.column(self.length[lanes.cell])
        hessian = self._hessian(lanes, gradient) / length.clamp_min(1)[..., None]
        return self._frame.constrained_step(lanes, z, gradient, hessian, reach) * length.clamp_max(1)

    def _hessian(self, lanes: Lanes, gradient: Tensor) -> Tensor:
        first = torch.diag_embed(self._gamma(lanes, gradient).reciprocal().expand_as(gradient))
        return torch.where(lanes.column(self.pairs[lanes.cell] > 0)[..., None], lanes.get(self.B), first)


class LevenbergMarquardt(Curvature):
    """Damped Gauss-Newton steps, with the scaling of Moré (1978) and the damping rule of Nielsen (1999)."""

    tolerance = 1e-14  # Its last steps are cheap, and a fit's parameters need them.

    def __init__(self, state: Runs, frame: Frame) -> None:
        super().__init__(state, frame)
        space = state.space
        self.H = space.zeros(0, space.dim, space.dim)  # 2 JᵀWJ, with the weights W of a robust loss.
        self.D = space.zeros(0, space.dim)  # Its greatest diagonal in this descent.
        self.mu = np.zeros((space.runs, 0))
        self.nu = np.zeros((space.runs, 0))

    def gradient(self, lanes: Lanes, rows: Array, jacobian: Tensor) -> Tensor:
        space = self._state.space
        residuals = self._state.ledger.residuals[lanes.run, rows, : jacobian.shape[1]]
        return (space.tensor(2 * space.loss.weights(residuals) * residuals)[:, None] @ jacobian)[:, 0]

    def learn(self, lanes: Lanes, trial: Trial) -> None:
        space = self._state.space
        cell = lanes.cell
        J = trial.jacobian
        weights = space.loss.weights(self._state.ledger.residuals[lanes.run, trial.rows, : J.shape[1]])
        H = torch.where(
            lanes.column(trial.accepted)[..., None], (J.mT * space.tensor(2 * weights)[:, None]) @ J, lanes.get(self.H)
        )
        lanes.put(self.H, H)
        diagonal = H.diagonal(dim1=1, dim2=2)
        lanes.put(self.D, torch.where(lanes.column(trial.new), diagonal, diagonal.maximum(lanes.get(self.D))))
        # A step with little damping expects half of what its gradient alone does.
        rho = 2 * trial.change / trial.expected
        factor = np.where(trial.accepted, np.fmax(1 / 3, 1 - (2 * rho - 1) ** 3), self.nu[cell])
        self.mu[cell] = np.where(trial.new, FIRST_DAMPING, (self.mu[cell] * factor).clip(1e-16, 1e30))
        self.nu[cell] = np.where(trial.accepted, 2.0, 2 * self.nu[cell])

    def step(self, lanes: Lanes, z: Tensor, gradient: Tensor, reach: Tensor) -> Tensor:
        D = lanes.get(self.D)
        damped = lanes.get(self.H) + torch.diag_embed(D * lanes.column(self.mu[lanes.cell]))
        if self._state.space.explicit is not None:
            return self._frame.constrained_step(lanes, z, gradient, damped, reach)
        scale = torch.where(self._frame.free(lanes, z, gradient) & (D > 0), D.rsqrt(), 0.0)[:, None]
        scaled = damped * scale * scale.mT
        scaled.diagonal(dim1=1, dim2=2).add_(scale[:, 0] == 0).mul_(1 + 1e-15)
        step = cholesky_solve(torch.linalg.cholesky_ex(scaled).L, (gradient[:, None] * scale).mT).mT * scale
        return _within(step[:, 0].neg_().nan_to_num_(0.0, 0.0, 0.0), reach, 1.0)


def _within(step: Tensor, reach: Tensor, length: Tensor | float) -> Tensor:
    """Return `length` times the step. A share is taken of the step that fits, and a multiple is cut back to fit."""
    fits = reach / step.abs().amax(1, keepdim=True)
    return step * torch.minimum(length * fits.clamp_max(1), fits)
