"""Trust-region steps without constraints, on any quadratic. Shapes are those of `constrained_step`."""

from collections.abc import Callable
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from basso_torch.numerics.iteration import idle
from basso_torch.numerics.linear_algebra import BATCHED_EIGH, eigen, norm
from basso_torch.numerics.subproblem.ball import ball_step, convex
from basso_torch.numerics.subproblem.constrained import Limits, Model, Step

EXPLICIT_DIM = 100  # Up to so many variables, a CPU decomposes a matrix sooner than it runs Lanczos's iterations.
PASSES = 3  # Each holds the variables that the last one took to a bound.
KRYLOV = 10  # Vectors. A model that is fitted to values alone is too unsure for more to matter.


class Quadratic(Model, Protocol):
    decomposed: ClassVar[bool]  # Whether its Hessian is so well known that it is decomposed at any size.

    def gradient(self) -> Tensor:
        """Return the objective's at the centre, (batch, 1, k)."""

    def hessian_product(self) -> Callable[[Tensor], Tensor]:
        """Return the product of vectors (batch, 1, k) with its Hessian."""


def free_step(model: Quadratic, limits: Limits) -> Step:
    """Minimize the objective in the ball and the box."""
    gradient = model.gradient()
    explicit = model.decomposed or gradient.shape[2] <= (
        EXPLICIT_DIM if gradient.device.type == "cpu" else BATCHED_EIGH
    )
    hessian = model.derivatives(torch.zeros_like(gradient))[1] if explicit else None
    times_hessian = model.hessian_product() if hessian is None else lambda vector: vector @ hessian
    free = torch.where(gradient > 0, -limits.low, limits.high) > 1e-9 * limits.radius
    held = best = torch.zeros_like(gradient)
    lowest = torch.zeros_like(limits.radius)
    pull = gradient
    going = torch.ones_like(limits.radius, dtype=torch.bool)
    for _ in range(PASSES):
        room = (limits.radius.square() - norm(held).square()).clamp_min_(0).sqrt_()
        if hessian is None:
            basis, small = _lanczos(times_hessian, pull * free, free)
            wanted = held + _in_ball(small, pull @ basis.mT, room) @ basis
        else:
            wanted = held + _in_ball(hessian * free * free.mT, pull * free, room) * free
        step = limits.nearest(wanted)
        change = (gradient + times_hessian(step) / 2) @ step.mT
        better = going & (change < lowest)
        best = torch.where(better, step, best)
        lowest = torch.where(better, change, lowest)
        going = going & (norm(step - wanted) > 0.03 * norm(step))
        if idle(going):
            break
        free = free & (step == wanted)
        held = step * ~free
        pull = gradient + times_hessian(held)
    return Step(best, -lowest[:, 0, 0])


def _lanczos(times_hessian: Callable[[Tensor], Tensor], start: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis (batch, k, d) of the Krylov space in the free variables, and the Hessian in it."""
    basis = start.new_zeros(len(start), KRYLOV, start.shape[2])
    products = start.new_zeros(len(start), KRYLOV, start.shape[2])
    vector = start
    size = norm(start)
    for place in range(KRYLOV):
        length = norm(vector)
        vector = basis[:, place : place + 1] = torch.where(length > 1e-8 * size, vector / length, 0.0)
        vector = products[:, place : place + 1] = times_hessian(vector).mul_(free)
        size = norm(vector)
        vector = vector.baddbmm(vector @ basis.mT, basis, alpha=-1)
        vector = vector.baddbmm_(vector @ basis.mT, basis, alpha=-1)
    return basis, products @ basis.mT


def _in_ball(hessian: Tensor, gradient: Tensor, radius: Tensor) -> Tensor:
    """Minimize a small quadratic in a ball."""
    curvatures, axes = eigen(hessian)
    return ball_step(convex(curvatures), gradient @ axes, radius) @ axes.mT
