"""The lasso over all terms of a full quadratic, without building them.

With z = (1, x), term i (d + 1) + j is z_i z_j for i <= j. Term 0 is the constant, and marks an empty slot.
The correlations of all terms with a residual r are the upper triangle of Zᵀ diag(r) Z: one matrix product finds the
terms that violate the optimality conditions, and only those join a small working set that is solved exactly.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.models.lasso import allowance, solve_lasso

_ALL_TERMS_UP_TO = 512  # So few terms are cheaper to keep than to scan.
_STRIP = 128  # Rows of the triangle in one product.
_CHUNK = 32
_SCAN_ELEMENTS = 2**23
_MAX_PASSES = 100


@dataclass(frozen=True)
class SparseQuadratic:
    """q(x) = intercept + Σ coefficients * z_i z_j, with `terms` and `coefficients` of shape (batch, slots)."""

    terms: Tensor
    coefficients: Tensor
    intercept: Tensor  # (batch,)

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate at `x` (batch, q, d), giving (batch, q)."""
        return self.intercept[:, None] + (self.coefficients[:, None] @ _products(_lift(x), self.terms))[:, 0]


class QuadraticLasso:
    """Regression problems on `x` (batch, n, d) and `y` (batch, n), to be solved at any penalty."""

    def __init__(self, x: Tensor, y: Tensor, seen: Tensor) -> None:
        self.weight = seen.double()
        self.count = self.weight.sum(-1, keepdim=True).clamp_min(1)
        y = torch.where(seen, y, 0.0)
        self.mean = y.sum(-1, keepdim=True) / self.count
        self.target = (y - self.mean) * self.weight
        self.z = _lift(x) * self.weight[:, None]  # (batch, d + 1, n)
        self.width, self.n = self.z.shape[1:]
        self.every_term: Tensor | None = None
        if self.width * (self.width + 1) // 2 <= max(_ALL_TERMS_UP_TO, 4 * self.n):
            i, j = torch.triu_indices(self.width, self.width, device=x.device)
            self.every_term = (i * self.width + j)[1:].expand(len(x), -1)

    def largest_penalty(self) -> Tensor:
        """Return the smallest λ, (batch,), at which every coefficient is zero."""
        terms = self._strongest(self.target, 16) if self.every_term is None else self.every_term
        return (self._columns(terms)[0] @ self.target[..., None]).abs().amax((1, 2)) / self.count[:, 0]

    def fit(self, penalty: Tensor, start: SparseQuadratic | None = None) -> SparseQuadratic:
        """Minimize the paper's loss, |q(x) - y|² / 2n + λ |coefficients|₁, for λ = `penalty` (batch,).

        The result has at most n slots, the used ones first. `start`, whose terms must be distinct, only saves time.
        """
        bound = penalty[:, None] * self.count
        terms = torch.zeros_like(bound, dtype=torch.int64) if start is None else start.terms
        coefficients = torch.zeros_like(bound) if start is None else start.coefficients
        if self.every_term is not None:
            dense = bound.new_zeros(len(bound), self.width**2).scatter_(-1, terms, coefficients)
            terms, coefficients = self.every_term, dense.gather(-1, self.every_term)
        columns, means = self._columns(terms)
        coefficients = solve_lasso(columns, self.target, bound, coefficients)

        for _ in range(_MAX_PASSES if self.every_term is None else 0):
            residual = self.target - (coefficients[:, None] @ columns)[:, 0]
            found = self._strongest(residual, 4 * self.n + 128)
            found_columns = self._columns(found)[0]
            correlation = (found_columns @ residual[..., None])[..., 0]
            violated = correlation.abs() - bound > 2 * allowance(bound, found_columns.norm(dim=-1), self.target)
            # A term that is in the working set has been solved for, as well as rounding allows.
            if not (violated & ~_contains(terms, found)).any():
                break
            kept = (coefficients != 0).double().add_((columns @ residual[..., None])[..., 0].abs_().div_(bound))
            kept = kept.topk(min(2 * self.n + 32, terms.shape[1])).indices
            terms, coefficients = terms.gather(-1, kept), coefficients.gather(-1, kept)
            terms = torch.cat([terms, found.masked_fill(_contains(terms, found), 0)], -1)
            columns, means = self._columns(terms)
            coefficients = solve_lasso(columns, self.target, bound, pad(coefficients, (0, found.shape[1])))

        intercept = self.mean[:, 0] - (coefficients * means).sum(-1)
        used = coefficients.abs().topk(min(self.n, terms.shape[1])).indices
        coefficients = coefficients.gather(-1, used)
        return SparseQuadratic(terms.gather(-1, used) * (coefficients != 0), coefficients, intercept)

    def _columns(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        """Return the centred columns of `terms`, (batch, terms, n), and their means. Centring frees the intercept."""
        columns = _products(self.z, terms)
        means = columns.sum(-1) / self.count
        columns.addcmul_(means[..., None], self.weight[:, None], value=-1)
        # What centring leaves of a constant column is rounding error, which must not be fitted.
        varies = columns.norm(dim=-1) > 1e-14 * self.count * means.abs()
        return columns.mul_(varies[..., None]).nan_to_num_(0.0, 0.0, 0.0), means.nan_to_num_(0.0, 0.0, 0.0)

    def _strongest(self, residual: Tensor, count: int) -> Tensor:
        """Return the `count` terms most correlated with `residual` (batch, n), whose entries sum to zero.

        This only nominates terms, so it runs in float32. Writing z as its mean plus a deviation takes the large part
        that would cancel out of the product.
        """
        z = self.z / self.z.abs().amax((1, 2), keepdim=True)
        residual = (residual / residual.abs().amax(-1, keepdim=True)).nan_to_num_(0.0)[:, None]
        mean = z.sum(-1, keepdim=True) / self.count[..., None]
        deviation = z - mean
        weighted = deviation * residual
        slope = weighted.sum(-1, keepdim=True)
        left, right = torch.cat([weighted, mean, slope], -1).float(), torch.cat([deviation, slope, mean], -1).float()
        step = max(1, _SCAN_ELEMENTS // self.width**2)
        return torch.cat(
            [_top_of_triangle(*pair, count) for pair in zip(left.split(step), right.split(step), strict=True)]
        )


def _top_of_triangle(left: Tensor, right: Tensor, count: int) -> Tensor:
    """Return the flat indices of the `count` largest magnitudes in the upper triangle of `left @ right.mT`."""
    batch, width = left.shape[:2]
    left = pad(left, (0, 0, 0, -width % _CHUNK))
    magnitudes = left.new_empty((batch, left.shape[1], width))
    chunks = magnitudes.unflatten(1, (-1, _CHUNK))
    maxima = left.new_zeros((batch, chunks.shape[1], width))
    for first in range(0, width, _STRIP):
        rows = slice(first, first + _STRIP)
        strip = magnitudes[:, rows, first:]
        torch.abs(torch.bmm(left[:, rows], right[:, first:].mT), out=strip)
        strip[..., :_STRIP].triu_()
        blocks = slice(first // _CHUNK, (first + _STRIP) // _CHUNK)
        maxima[:, blocks, first:] = chunks[:, blocks, :, first:].amax(2)
    # The largest entries lie in the chunks with the largest maxima, so only those chunks need sorting.
    maximum, chunk = maxima.flatten(1).topk(min(count, maxima[0].numel()), sorted=False)
    entries = chunks[torch.arange(batch, device=left.device)[:, None], chunk // width, :, chunk % width]
    magnitude, entry = torch.where(maximum[..., None] > 0, entries, 0.0).flatten(1).topk(count, sorted=False)
    chunk = chunk.gather(-1, entry // _CHUNK)
    return ((chunk // width * _CHUNK + entry % _CHUNK) * width + chunk % width) * (magnitude > 0)


def _contains(terms: Tensor, wanted: Tensor) -> Tensor:
    ordered = terms.sort(-1).values
    return ordered.gather(-1, torch.searchsorted(ordered, wanted).clamp_max_(terms.shape[1] - 1)) == wanted


def _lift(x: Tensor) -> Tensor:
    """Return z = (1, x) with points along the last axis: (batch, d + 1, n)."""
    return pad(x.double(), (1, 0), value=1.0).mT.contiguous()


def _products(z: Tensor, terms: Tensor) -> Tensor:
    batch, width, n = z.shape
    offset = torch.arange(0, batch * width, width, device=z.device)[:, None]
    first, second = (z.flatten(0, 1).index_select(0, (i + offset).flatten()) for i in (terms // width, terms % width))
    return first.mul_(second).view(batch, terms.shape[1], n)
