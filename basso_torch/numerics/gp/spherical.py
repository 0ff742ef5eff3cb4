"""A Gaussian process with a linear kernel on a sphere (Doumont and others, arXiv 2512.00170), by its weights.

Points are projected onto a sphere in d + 1 dimensions, where a plane is a gradient and one curvature. The constant
has a flat prior. All steps are pure, and their shapes do not depend on data. Higher values are better.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from basso_torch.numerics.linear_algebra import cholesky_solve, eigen

NOISES = (-6.0, 1.0, 22)  # The noise's variance over the signal's: the powers of ten at the ends, and how many.
# From a random start, the first tangent points at random, and later ones ever more the same way for all starts.
# Two keep the points of a batch apart, and need 1.25 times fewer evaluations than the true maximum even one at a time.
TANGENTS = 2
FRACTION_STEPS = 3  # Of Dinkelbach's iteration. More change nothing that can be measured.


class Choice(NamedTuple):
    """Hyperparameters, each (runs, 1, 1)."""

    scale: Tensor  # The distance that is mapped to the equator.
    noise: Tensor
    reading: Tensor  # Its place among those that were offered.
    misfit: Tensor  # -2 times the log likelihood, up to a constant.


class Posterior(NamedTuple):
    """It depends only on where the points are, so their values may be warped anew at each step."""

    scale: Tensor  # (runs, 1, 1)
    noise: Tensor  # (runs, 1, 1)
    middle: Tensor  # (runs, 1, d + 1): the mean of the fitted points on the sphere.
    covariance: Tensor  # (runs, d + 2, d + 2): of the weights and the constant, over the signal's variance.


class Plane(NamedTuple):
    """The posterior mean of some values, less their own mean."""

    weights: Tensor  # (runs, 1, d + 2)
    variance: Tensor  # (runs, 1, 1): of the signal.
    best: Tensor  # (runs, 1, 1): the highest value.


def on_sphere(x: Tensor) -> Tensor:
    """Return the inverse stereographic projection of `x` (..., d), as (..., d + 1)."""
    square = x.square().sum(-1, keepdim=True)
    return torch.cat([2 * x, square - 1], -1) / (square + 1)


def features(posterior: Posterior, x: Tensor) -> Tensor:
    """Return (runs, n, d + 2) for `x` (runs, n, d). The last is the constant."""
    return torch.nn.functional.pad(on_sphere(x / posterior.scale) - posterior.middle, (0, 1), value=1.0)


def likeliest(x: Tensor, real: Tensor, readings: Tensor, slopes: Tensor, scale: Tensor) -> Choice:
    """Choose the noise and a reading of the values by the restricted likelihood, at this `scale`.

    `x` is (runs, n, d), and `real` (runs, n, 1) marks the rows that are no padding. The `readings` are (runs, n, k),
    and `slopes` (runs, k, 1) are the logarithms of their Jacobians.
    """
    u = _centred(on_sphere(x / scale), real)[0]
    y = _centred(readings, real)[0]
    # Of u's squared singular values and left vectors, the smaller of its two products tells all.
    if u.shape[1] < u.shape[2]:
        squares, vectors = eigen(u @ u.mT)
        along = (vectors.mT @ y).square() * squares[..., None]
    else:
        squares, vectors = eigen(u.mT @ u)
        along = (vectors.mT @ (u.mT @ y)).square()
    squares = squares.clamp_min(0)[..., None]
    noises = torch.logspace(*NOISES, dtype=x.dtype, device=x.device)
    unexplained = y.square().sum(1)[..., None] - along.mT @ (squares + noises).reciprocal()
    freedom = real.sum(1, keepdim=True) - 1
    misfits = freedom * unexplained.clamp_min(1e-300).log() + (squares / noises).log1p().sum(1, keepdim=True)
    misfit, place = (misfits - 2 * slopes).flatten(1)[:, None].min(-1, keepdim=True)
    return Choice(scale, noises[place % len(noises)], place // len(noises), misfit)


def conditioned(x: Tensor, real: Tensor, scale: Tensor, noise: Tensor) -> Posterior:
    u, middle = _centred(on_sphere(x / scale), real)
    identity = torch.eye(u.shape[2], dtype=x.dtype, device=x.device)
    if u.shape[1] < u.shape[2]:  # Woodbury's identity.
        factor = torch.linalg.cholesky_ex(u @ u.mT + noise * identity[: u.shape[1], : u.shape[1]]).L
        root = torch.linalg.solve_triangular(factor, u, upper=False)
        covariance = identity - root.mT @ root
    else:
        covariance = cholesky_solve(torch.linalg.cholesky_ex(u.mT @ u / noise + identity).L, identity)
    covariance = torch.nn.functional.pad(covariance, (0, 1, 0, 1))
    covariance[:, -1:, -1:] = noise / real.sum(1, keepdim=True)
    return Posterior(scale, noise, middle, covariance)


def updated(posterior: Posterior, new: Tensor) -> Posterior:
    """Take in points with the features `new` (runs, q, d + 2), by Woodbury's identity. A row of zeros is padding."""
    pull = new @ posterior.covariance
    inner = pull @ new.mT + posterior.noise * torch.eye(new.shape[1], dtype=new.dtype, device=new.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(inner).L, pull, upper=False).nan_to_num(0.0, 0.0, 0.0)
    return posterior._replace(covariance=torch.baddbmm(posterior.covariance, root.mT, root, alpha=-1))


def plane(posterior: Posterior, held: Tensor, real: Tensor, y: Tensor) -> Plane:
    """Fit the values `y` (runs, 1, n) of all its points, whose features are `held` (runs, n, d + 2).

    `real` (runs, 1, n) marks those that are no padding.
    """
    count = real.sum(-1, keepdim=True)
    y = (y - (y * real).sum(-1, keepdim=True) / count) * real
    weights = y @ held @ posterior.covariance / posterior.noise
    misfits = (y - weights @ held.mT) * real
    squares = misfits.square().sum(-1, keepdim=True) / posterior.noise + weights[..., :-1].square().sum(
        -1, keepdim=True
    )
    variance = squares / (count - 1).clamp_min(1)
    return Plane(weights, variance.clamp_min(1e-12), y.amax(-1, keepdim=True))


def climbed(posterior: Posterior, fit: Plane, x: Tensor) -> Tensor:
    """Raise the expected improvement from the starts `x` (runs, q, d), within ±1.

    It is convex in the features, so the maximum of its tangent is a step up.
    """
    for _ in range(TANGENTS):
        u = features(posterior, x)
        pull = fit.variance * (u @ posterior.covariance)
        deviation = (pull * u).sum(-1, keepdim=True).clamp_min(1e-24).sqrt()
        z = ((u @ fit.weights.mT - fit.best) / deviation).clamp(-1e3, 1e3)
        density_over_chance = (-z.square() / 2 - math.log(2 * math.pi) / 2 - torch.special.log_ndtr(z)).exp()
        x = highest(fit.weights + density_over_chance / deviation * pull, posterior.scale, x)
    return x


def highest(tangent: Tensor, scale: Tensor, x: Tensor) -> Tensor:
    """Maximize `tangent` (runs, q, d + 2) times the features within ±1, by Dinkelbach's iteration (1967) from `x`."""
    slope = tangent[..., :-2]
    pole = tangent[..., -2:-1]
    for _ in range(FRACTION_STEPS):
        shrunk = x / scale
        level = 2 * ((slope * shrunk).sum(-1, keepdim=True) - pole) / (shrunk.square().sum(-1, keepdim=True) + 1)
        x = (scale * slope / level.clamp_min(1e-12)).clamp(-1, 1)
    return x


def _centred(rows: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Return `rows` (runs, n, k) about the mean of the real ones, with 0 for padding, and that mean."""
    mean = real.mT.to(rows.dtype) @ rows / real.sum(1, keepdim=True)
    return (rows - mean).mul_(real), mean
