"""Active CMA-ES, with the symbols and the equation numbers of Hansen's tutorial (2016).

Steps are read back from the points that were evaluated, so rounding, repairs and late values do no harm. As for any
injected point (Hansen 2011), a step that is too long for the distribution is shortened.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.merit import ROUNDING
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY, root_mean_square

FULL = 64  # A covariance has d² entries to learn. With more variables it is diagonal (Ros and Hansen 2008).
SMALLEST = 1e-10  # The size, in the cube, at which a descent has converged.
HOPELESS = 1e-2  # A descent also ends when its values vary by less than this share of its deficit.


@dataclass(frozen=True)
class _Rates:
    """The weights (runs, q) and the learning rates (runs, 1) of one generation."""

    w_positive: Array
    w_negative: Array  # As sizes.
    mu_eff: Array
    c_sigma: Array
    d_sigma: Array
    c_c: Array
    c_1: Array
    c_mu: Array

    @classmethod
    def of(cls, values: Array, n: int, full: bool) -> "_Rates":
        known = ~np.isnan(values)
        rank = values.argsort(kind="stable").argsort(kind="stable") + 1
        w = np.log((known.sum(1, keepdims=True).clip(2) + 1) / (2 * rank)) * known  # (49)
        w_positive, w_negative = (part / part.sum(1, keepdims=True).clip(TINY) for part in (w.clip(0), (-w).clip(0)))
        mu_eff = 1 / np.square(w_positive).sum(1, keepdims=True).clip(1e-9, 1)
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # (55)
        d_sigma = 1 + 2 * np.maximum(0, np.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma  # (55)
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # (56)
        alpha_cov = 2 if full else 2 * (n + 2) / 3
        c_1 = np.minimum(alpha_cov / ((n + 1.3) ** 2 + mu_eff), 0.5)  # (57)
        c_mu = np.minimum(1 - c_1, alpha_cov * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))  # (58)
        alpha_mu = 1 + c_1 / c_mu  # (50)
        alpha_posdef = (1 - c_1 - c_mu) / (n * c_mu)  # (52)
        w_negative *= np.nan_to_num(np.minimum(alpha_mu, alpha_posdef))  # (53)
        return cls(w_positive, w_negative, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


class Evolution(Stateful):
    """One distribution for each run, in the unit cube. Vectors are (runs, 1, d)."""

    def __init__(self, context: Context) -> None:
        space = context.space
        dim = context.dim
        self._context = context
        self._full = dim <= FULL
        self.m = space.zeros(1, dim)
        self.sigma = space.zeros(1, 1)
        self.A = space.zeros(dim if self._full else 1, dim)  # C = A Aᵀ, or the diagonal of that A.
        self.p_c = space.zeros(1, dim)
        self.p_sigma = space.zeros(1, dim)
        self.size = np.zeros(space.runs)  # The root mean square of a step's coordinates.
        self.generation = np.full(space.runs, -1, np.int64)  # -1 until a descent begins.
        self.shown = np.zeros(space.runs, np.int64)  # The last generation whose mean was among its points.
        self.lowest = np.zeros(space.runs)  # The best median,
        self.idle = np.zeros(space.runs, np.int64)  # which was so many generations ago.

    def begin(self, subset: RunSubset, mean: Tensor, radius: Array) -> None:
        """Start round about `mean` (runs, d)."""
        runs = subset.runs
        shape = self._context.iterate.shape[subset.index][:, None]
        self.m[subset.index] = mean[:, None]
        self.sigma[subset.index] = subset.column(radius)[..., None]
        self.A[subset.index] = torch.diag_embed(shape[:, 0]) if self._full else shape
        subset.fill(self.p_c, 0.0)
        subset.fill(self.p_sigma, 0.0)
        self.size[runs] = radius
        self.lowest[runs] = np.inf
        self.generation[runs] = self.idle[runs] = self.shown[runs] = 0

    def sample(self, subset: RunSubset, count: int) -> Tensor:
        """Return points of the cube, (runs, count, d). The first of each new generation is its mean."""
        runs = subset.runs
        n = self._context.dim
        scaled = self.A[subset.index] * self.sigma[subset.index]
        if self._full:  # Orthogonal samples (Wang, Emmerich and Bäck 2014), as long as normal ones are.
            lengths = subset.normal(count, 1).mul_((2 * n) ** -0.5).exp_().mul_(n**0.5)
            steps = (subset.orthogonal(count, n) * lengths) @ scaled.mT
        else:
            steps = subset.normal(count, n) * scaled
        steps[:, 0] *= subset.column(self.generation[runs] <= self.shown[runs])
        self.shown[runs] = self.generation[runs]
        # The box is mirrored at its faces, where clipping would pile points up.
        return steps.add_(self.m[subset.index]).remainder_(2).sub_(1).abs_().neg_().add_(1)

    def learn(self, subset: RunSubset, x: Tensor, values: Array, incumbent: Array) -> None:
        """Take in a generation, (runs, q, d) and (runs, q). A descent that has ended gets the generation -1."""
        runs = subset.runs
        ordered = np.sort(values)
        known = np.isfinite(values).sum(1)
        best = ordered[:, 0]
        median = ordered[np.arange(len(values)), known // 2]
        self.size[runs] = self._update(subset, x, values)
        self.generation[runs] += 1
        self.idle[runs] = np.where(median < self.lowest[runs], 0, self.idle[runs] + 1)
        self.lowest[runs] = np.fmin(self.lowest[runs], median)
        settled = ~(median - best > np.maximum(HOPELESS * (best - incumbent), ROUNDING * np.abs(best)))
        settled &= self.generation[runs] > self._context.sweep_cost
        stagnant = self.idle[runs] > 30 + 30 * self._context.dim**1.5 / known.clip(1)
        self.generation[runs[settled | stagnant | ~(self.size[runs] > SMALLEST)]] = -1

    def _update(self, subset: RunSubset, x: Tensor, values: Array) -> Array:
        """Return the size of the new distribution, or NaN if it broke down. Lengths are root mean squares."""
        index = subset.index
        n = self._context.dim
        rates = vars(_Rates.of(values, n, self._full))
        w_positive, w_negative, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = (
            subset.tensor(each[:, None]) for each in rates.values()
        )
        A = self.A[index]
        sigma = self.sigma[index]
        y = x.sub_(self.m[index]).div_(sigma)
        z = torch.linalg.solve_triangular(A.mT, y, upper=True, left=False) if self._full else y / A
        z_length = root_mean_square(z).mT
        shortening = ((1 + 2 * n**0.5 / (n + 2)) / z_length).clamp_max_(1)
        w = w_positive * shortening
        y_w = w @ y  # (41)

        p_sigma = (1 - c_sigma) * self.p_sigma[index] + (c_sigma * (2 - c_sigma) * mu_eff).sqrt() * (w @ z)  # (43)
        p_length = root_mean_square(p_sigma)
        h_sigma = p_length < 1.4 + 2 / (n + 1)
        p_c = (1 - c_c) * self.p_c[index] + h_sigma * (c_c * (2 - c_c) * mu_eff).sqrt() * y_w  # (45)
        w_circle = w * shortening - w_negative / z_length.square().clamp_min_(1e-6)  # (46)
        kept = 1 - c_1 - c_mu * (1 - w_negative.sum(2, keepdim=True))
        if self._full:
            C = kept * (A @ A.mT) + c_1 * (p_c.mT @ p_c) + c_mu * ((y.mT * w_circle) @ y)  # (47)
            C.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
            A, failed = torch.linalg.cholesky_ex(C)
            A = A.masked_fill_(failed[:, None, None] > 0, torch.nan)
        else:
            A = (kept * A.square() + c_1 * p_c.square() + c_mu * (w_circle @ y.square_())).sqrt_()

        chi_n = 1 - 1 / (4 * n) + 1 / (21 * n**2)
        # The path is slow to tell, so the lengths of the steps that were chosen count too, as in Schwefel's strategies.
        chosen = (w_positive * (z_length.square() - 1).clamp_(-0.5, 1) * (z_length > 1e-3)).sum(2, keepdim=True)
        growth = (c_sigma / d_sigma * (p_length / chi_n - 1) + chosen).clamp_max_(1).exp_()  # (44)
        size = A.square().sum((1, 2), keepdim=True).div_(n).sqrt_()
        self.m[index] = self.m[index] + sigma * y_w  # (42)
        self.sigma[index] = torch.minimum(sigma * growth, 0.5 / size)
        self.A[index] = A
        self.p_c[index] = p_c
        self.p_sigma[index] = p_sigma
        return to_host(self.sigma[index] * size)[:, 0, 0]
