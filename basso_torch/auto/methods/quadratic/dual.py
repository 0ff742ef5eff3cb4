"""Full quadratics in their dual form, updated by least change as in NEWUOA (Powell 2004).

The least change of gradient and Hessian that explains new points is the posterior mean of a process with a quadratic
kernel. That needs only inner products of the points, and never the d²/2 terms.

z        (batch, q, d): points relative to a base, in lengths that make their typical distance from it 1
outputs  (batch, q, o): all share the factor of the kernel. Only the first remembers a whole Hessian.

That Hessian only shapes steps and fades anyway, so its products run in float32. The kernel's need float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from basso_torch.numerics.iteration import idle

# Prior variances, beside 1 for an entry of the Hessian.
VALUE_PRIOR, GRADIENT_PRIOR = 100.0, 10.0
CUBIC = 1e-6  # Far points feel terms that a quadratic lacks, which count as noise of this times their distance⁶.
JITTER = 1e-9
_STRIP = 256  # Rows of the kernel that are made at once, so that a CPU keeps them in its cache.


@dataclass(frozen=True)
class DualQuadratic:
    """Views of a batch's state, which the methods change in place. It has room for n points.

    An output is value + gradient·z + diagonal·z² / 2 + Σ weights_i (points_i·z)² / 2. The first has
    z·hessian·z / 2 too.
    """

    value: Tensor  # (batch, 1, o)
    gradient: Tensor  # (batch, d, o)
    diagonal: Tensor  # (batch, d, o)
    hessian: Tensor  # (batch, d, d), with a zero diagonal; float32, in multiples of `unit`.
    weights: Tensor  # (batch, n, o)
    points: Tensor  # (batch, n, d), with zeros in the free places,
    squares: Tensor
    taken: Tensor  # (batch, n, 1), which are marked by a 0 here.
    factor: Tensor  # (batch, n, n): Cholesky's, of the kernel. Free places have the identity's rows.
    separable: Tensor  # (batch, 1, 1): the prior variance of the whole diagonal, over that of the rest of the Hessian.
    unit: Tensor  # (batch, 1, 1)
    singles: Tensor  # `points` in float32.

    def __call__(self, z: Tensor) -> Tensor:
        return self._explicit(z).baddbmm_((z @ self.points.mT).square_(), self.weights, alpha=0.5)

    def gradients(self, z: Tensor) -> Tensor:
        """Return the sweeps (batch, o, d) at one point each."""
        gradients = self.gradient.mT.addcmul(self.diagonal.mT, z).baddbmm(
            self.weights.mT * (z @ self.points.mT), self.points
        )
        gradients[:, :1].addcmul_(z.float() @ self.hessian, self.unit)
        return gradients

    def hessian_product(self) -> Callable[[Tensor], Tensor]:
        """Return the product of vectors (batch, 1, d) with the first output's Hessian, which is never formed."""
        weights, unit = self._single_weights()
        weights = weights.mT
        diagonal = self.diagonal.mT[:, :1]
        share = (self.unit / unit).float()

        def times_hessian(vector: Tensor) -> Tensor:
            single = vector.float()
            product = (
                (single @ self.hessian).mul_(share).baddbmm_((single @ self.singles.mT).mul_(weights), self.singles)
            )
            return (vector * diagonal).addcmul_(product, unit)

        return times_hessian

    def whole_hessian(self) -> Tensor:
        hessian = (self.hessian * self.unit).baddbmm_(self.points.mT, self.points * self.weights[..., :1])
        hessian.diagonal(dim1=1, dim2=2).add_(self.diagonal[..., 0])
        return hessian

    def diagonals(self) -> Tensor:
        """Return those of all outputs' Hessians, (batch, d, o)."""
        return self.diagonal.baddbmm(self.squares.mT, self.weights)

    def add(self, z: Tensor, outputs: Tensor, real: Tensor, places: Tensor) -> None:
        """Explain new points too, where `real` (batch, q, 1). Their `places` (batch, q) follow all taken ones."""
        squares = z.square()
        inner = z @ self.points.mT
        errors = outputs - self._explicit(z).baddbmm_(inner.square(), self.weights, alpha=0.5)
        across = _kernel(inner, squares * self.separable, self.squares).mul_(real).mul_(self.taken.mT)
        rows = _solve(self.factor, across.mT).mT
        corner, real = _cholesky(_own_kernel(z, squares, real, self.separable).baddbmm_(rows, rows.mT, alpha=-1), real)
        # Padding shares one place, and CUDA writes in no set order. So all padding writes zeros, and then the 1.
        rows = (rows * real).scatter_(2, places[:, None].expand_as(corner), corner * real)
        cells = torch.arange(len(z), device=z.device)[:, None], places
        self.factor[cells] = rows
        self.taken[cells] = real.double()
        self.factor.diagonal(dim1=1, dim2=2).masked_fill_(self.taken[..., 0] == 0, 1.0)
        self.points[cells] = z * real
        self.squares[cells] = squares * real
        self.singles[cells] = (z * real).float()
        # The old points have no errors, so the forward solve has only the new rows to do.
        half = torch.zeros_like(self.weights)
        half[cells] = _solve(corner, torch.where(real, errors, 0.0))
        self._change(half)

    def replace(self, z: Tensor, outputs: Tensor, real: Tensor) -> None:
        """Explain these points in place of the old ones, after `rebase`."""
        count = z.shape[1]
        squares = z.square()
        errors = outputs - self._explicit(z)
        factor, real = _cholesky(_own_kernel(z, squares, real, self.separable), real)
        self.factor[:, count:].zero_().diagonal(count, 1, 2).fill_(1)
        self.factor[:, :count, :count] = factor
        self.factor[:, :count, count:] = 0
        for array, new in ((self.points, z), (self.singles, z), (self.squares, squares), (self.taken, real)):
            array[:, :count].copy_(new).mul_(real)
            array[:, count:] = 0
        half = torch.zeros_like(self.weights)
        half[:, :count] = _solve(factor, torch.where(real, errors, 0.0))
        self._change(half)

    def rebase(self, z: Tensor, stretch: Tensor, fade: Tensor) -> None:
        """Make the model explicit about the base `z`, in lengths that are `stretch` (batch, 1, d) times the old ones.

        Off the diagonal, the first Hessian is multiplied by `fade` (batch, 1, 1), and the others are dropped.
        """
        value = self(z)
        gradients = self.gradients(z)
        diagonals = self.diagonals()
        weights, unit = self._single_weights()
        self.hessian.mul_((self.unit / unit).float()).baddbmm_(self.singles.mT, self.singles * weights)
        longest = stretch.amax(2, keepdim=True)
        self.hessian.mul_((stretch / longest).float()).mul_((stretch / longest).float().mT).diagonal(
            dim1=1, dim2=2
        ).zero_()
        largest = torch.linalg.vector_norm(self.hessian, dim=(1, 2), keepdim=True).clamp_min_(1e-30)
        self.hessian.div_(largest)
        self.unit.copy_(unit * largest * longest.square() * fade)
        self.value.copy_(value)
        self.gradient.copy_((gradients * stretch).mT)
        self.diagonal.copy_(diagonals * stretch.square().mT)
        self.weights.zero_()

    def mix(self, shares: Tensor) -> None:
        """Add the other outputs to the first, by their `shares` (batch, o - 1, 1)."""
        for part in (self.value, self.gradient, self.diagonal, self.weights):
            part[..., :1] += part[..., 1:] @ shares

    def _explicit(self, z: Tensor) -> Tensor:
        outputs = self.value.baddbmm(z, self.gradient).baddbmm_(z.square(), self.diagonal, alpha=0.5)
        single = z.float()
        outputs[..., :1].addcmul_((single @ self.hessian).mul_(single).sum(-1, keepdim=True), self.unit, value=0.5)
        return outputs

    def _single_weights(self) -> tuple[Tensor, Tensor]:
        """Return the first output's weights in float32, and a unit in which both they and the Hessian fit."""
        unit = self.weights[..., :1].abs().amax(1, keepdim=True).maximum(self.unit).clamp_min_(1e-290)
        return (self.weights[..., :1] / unit).float(), unit

    def _change(self, half: Tensor) -> None:
        weights = torch.linalg.solve_triangular(self.factor.mT, half, upper=True).nan_to_num_(0.0, 0.0, 0.0)
        self.weights.add_(weights)
        self.value.add_(weights.sum(1, keepdim=True), alpha=VALUE_PRIOR)
        self.gradient.add_((weights.mT @ self.points).mT, alpha=GRADIENT_PRIOR)
        self.diagonal.add_((weights.mT @ self.squares).mT * self.separable, alpha=self.points.shape[2])


@dataclass(frozen=True)
class Centred:
    """A dual quadratic as a step sees it: from a centre, and with the constraints taken out of its first output."""

    model: DualQuadratic
    centre: Tensor  # (batch, 1, d)
    values: Tensor  # (batch, 1, m): the constraints there, as they were measured.
    mixed: Tensor  # (batch, 1, m): the multipliers in the first output.

    linearizations: ClassVar[int] = 1
    decomposed: ClassVar[bool] = False

    def mean(self, z: Tensor) -> Tensor:
        outputs = self.model(torch.cat([self.centre, self.centre + z], 1))
        changes = outputs[:, 1:] - outputs[:, :1]
        return torch.cat([changes[..., :1] - changes[..., 1:] @ self.mixed.mT, changes[..., 1:] + self.values], 2)

    def derivatives(self, z: Tensor, multipliers: Tensor | None = None) -> tuple[Tensor, Tensor]:
        gradients = self.model.gradients(self.centre + z)
        hessian = self.model.whole_hessian()
        if multipliers is not None:
            gradients[:, :1] -= self.mixed @ gradients[:, 1:]
            hessian.diagonal(dim1=1, dim2=2).add_(((multipliers - self.mixed) @ self.model.diagonals().mT[:, 1:])[:, 0])
        return gradients, hessian

    def gradient(self) -> Tensor:
        return self.model.gradients(self.centre)

    def hessian_product(self) -> Callable[[Tensor], Tensor]:
        return self.model.hessian_product()


def _kernel(inner: Tensor, squares: Tensor, their_squares: Tensor) -> Tensor:
    kernel = inner.mul_(inner.mul(0.5).add_(GRADIENT_PRIOR)).add_(VALUE_PRIOR)
    return kernel.baddbmm_(squares, their_squares.mT, alpha=squares.shape[2] / 2)


def _own_kernel(z: Tensor, squares: Tensor, real: Tensor, separable: Tensor) -> Tensor:
    """Return the lower triangle, which is all that Cholesky's method reads."""
    kernel = z.new_empty(*z.shape[:2], z.shape[1])
    far = squares.sum(-1)
    for start in range(0, z.shape[1], _STRIP):
        rows = slice(start, start + _STRIP)
        before = slice(start + _STRIP)
        strip = _kernel(z[:, rows] @ z[:, before].mT, squares[:, rows] * separable, squares[:, before])
        kernel[:, rows, before] = strip.mul_(real[:, rows]).mul_(real[:, before].mT)
        kernel[:, rows, start + _STRIP :] = 0
    noise = CUBIC * far**3 + JITTER * (1 + far.square())
    kernel.diagonal(dim1=1, dim2=2).add_(torch.where(real[..., 0], noise, 1.0))
    return kernel


def _cholesky(kernel: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor, and which points are real. Where rounding breaks a factor, none is."""
    factor, failed = torch.linalg.cholesky_ex(kernel)
    # On CUDA, a factor of NaN may be reported as a success.
    if not idle(failed := ((failed > 0) | factor[:, -1, -1].isnan())[:, None, None]):
        factor = torch.where(failed, torch.eye(kernel.shape[1], dtype=kernel.dtype, device=kernel.device), factor)
    return factor, real & ~failed


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)
