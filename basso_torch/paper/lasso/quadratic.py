"""The lasso over all terms of a full quadratic, without building them.

With z = (1, x), term i (d + 1) + j is z_i z_j for i <= j. Term 0 is the constant, and marks an empty slot.
The correlations of all terms with a residual r are the upper triangle of Zᵀ diag(r) Z: one matrix product finds the
terms that violate the optimality conditions, and only those join a small working set that is solved exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.numerics.iteration import idle, on_cpu
from basso_torch.numerics.lasso import allowance, solve_lasso
from basso_torch.paper.lasso.interior_point import approach_lasso

_ALL_TERMS_UP_TO = 512  # So few terms are cheaper to keep than to scan.
_STRIP = 128  # Rows of the triangle in one product on a CPU.
_CHUNK = 32
_SCAN_ELEMENTS = {"cpu": 2**21, "device": 2**26}  # A CPU is fastest within its cache, and a GPU with few launches.
_MAX_PASSES = 100
_NOMINEES = 256  # Terms that one scan offers. More would save few scans, and cost as much as one.
_NOMINEES_EACH = 16  # For each point, on a GPU, where a scan costs far less than the solve that follows it.
_ROUGH_SCANS, _ROUGH_STEPS = 2, 8  # The first scans miss many terms, so their interior-point steps are few.
_FINE_STEPS = 24  # With 16, the active-set method had several steps left on a hundred points.
_MOST_SCANS = 8  # On a GPU. The active-set method mends whatever they leave.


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
        self.z = _lift(x).mul_(self.weight[:, None])  # (batch, d + 1, n)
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

        The result has the used terms and then, up to n slots, those that came closest to being used. Only tied terms
        can be more than n. `start`, whose terms must be distinct, only saves time.
        """
        bound = penalty[:, None] * self.count
        terms = torch.zeros_like(bound, dtype=torch.int64) if start is None else start.terms
        coefficients = torch.zeros_like(bound) if start is None else start.coefficients
        if self.every_term is not None:
            dense = bound.new_zeros(len(bound), self.width**2).scatter_(-1, terms, coefficients)
            terms = self.every_term
            coefficients = dense.gather(-1, self.every_term)
        if not on_cpu(bound):
            terms, coefficients = self._approached(terms, bound)
        columns, means = self._columns(terms)
        coefficients = solve_lasso(columns, self.target, bound, coefficients)

        for _ in range(_MAX_PASSES if self.every_term is None else 0):
            residual = self.target - (coefficients[:, None] @ columns)[:, 0]
            # By Cauchy and Schwarz no term can enter then, so the answer cannot change and needs no scan.
            if idle(self._largest_norm * residual.norm(dim=-1) > bound[:, 0]):
                break
            found = self._strongest(residual, _NOMINEES)
            found_columns = self._columns(found)[0]
            correlation = (found_columns @ residual[..., None])[..., 0]
            violated = correlation.abs() - bound > 2 * allowance(bound, found_columns.norm(dim=-1), self.target)
            # A term that is in the working set has been solved for, as well as rounding allows.
            if not (violated & ~_contains(terms, found)).any():
                break
            kept = self._nearness(columns, coefficients, bound).topk(min(self.n + 128, terms.shape[1])).indices
            terms = terms.gather(-1, kept)
            coefficients = coefficients.gather(-1, kept)
            terms = torch.cat([terms, found.masked_fill(_contains(terms, found), 0)], -1)
            columns, means = self._columns(terms)
            coefficients = solve_lasso(columns, self.target, bound, pad(coefficients, (0, found.shape[1])))

        intercept = self.mean[:, 0] - (coefficients * means).sum(-1)
        slots = max(self.n, int((coefficients != 0).sum(-1).max()))
        kept = self._nearness(columns, coefficients, bound).topk(min(slots, terms.shape[1])).indices
        return SparseQuadratic(terms.gather(-1, kept), coefficients.gather(-1, kept), intercept)

    def _approached(self, terms: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
        """Return terms that nearly always hold the optimum's, and coefficients near it, in few operators and waits."""
        if self.every_term is not None:
            return terms, approach_lasso(self._columns(terms)[0], self.target, bound, _FINE_STEPS)[0]
        residual = self.target
        count = max(_NOMINEES, _NOMINEES_EACH * self.n)
        columns = self._columns(terms)[0]
        coefficients = torch.zeros_like(columns[..., 0])
        for scan in range(_MOST_SCANS):
            found = self._strongest(residual, count)
            found = found.masked_fill_(_contains(terms, found), 0)
            found_columns = self._columns(found)[0]
            if scan > _ROUGH_SCANS and not ((found_columns @ residual[..., None]).abs_()[..., 0] > bound).any():
                break
            kept = (columns @ residual[..., None])[..., 0].abs_().topk(min(count, terms.shape[1])).indices
            terms = torch.cat([terms.gather(-1, kept), found], -1)
            columns = torch.cat([columns.take_along_dim(kept[..., None], 1), found_columns], 1)
            steps = _ROUGH_STEPS if scan < _ROUGH_SCANS else _FINE_STEPS
            coefficients, residual = approach_lasso(columns, self.target, bound, steps)
        return terms, coefficients

    def _nearness(self, columns: Tensor, coefficients: Tensor, bound: Tensor) -> Tensor:
        """Return how near each term is to being used, (batch, terms): up to 1, or 2 for one that is."""
        residual = self.target - (coefficients[:, None] @ columns)[:, 0]
        return (columns @ residual[..., None])[..., 0].abs_().div_(bound).clamp_max_(1).add_(coefficients != 0)

    @cached_property
    def _size(self) -> Tensor:
        return torch.maximum(self.z.amax((1, 2)), -self.z.amin((1, 2)))

    @cached_property
    def _largest_norm(self) -> Tensor:
        """Bound the norm of every term's column, (batch,)."""
        return self._size.square() * self.count[:, 0].sqrt()

    @cached_property
    def _parts(self) -> Tensor:
        """Return z in float32 as [z less its mean | room for a gradient | the mean]: (batch, d + 1, n + 2)."""
        size = self._size[:, None, None]
        mean = self.z.sum(-1, keepdim=True) / (self.count[..., None] * size)
        parts = self.z.new_empty((len(mean), self.width, self.n + 2), dtype=torch.float32)
        parts[..., :-2] = torch.addcdiv(-mean, self.z, size)
        parts[..., -2:] = mean
        return parts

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
        residual = (residual / residual.abs().amax(-1, keepdim=True)).nan_to_num_(0.0).float()
        right = self._parts
        left = right * pad(residual, (0, 2))[:, None]
        left[..., -2] = right[..., -1]
        left[..., -1] = right[..., -2] = left[..., :-2].sum(-1)
        step = max(1, _SCAN_ELEMENTS["cpu" if on_cpu(left) else "device"] // self.width**2)
        return torch.cat(
            [_top_of_triangle(*pair, count) for pair in zip(left.split(step), right.split(step), strict=True)]
        )


def _top_of_triangle(left: Tensor, right: Tensor, count: int) -> Tensor:
    """Return flat indices of `count` large magnitudes in the upper triangle of `left @ right.mT`, with the largest.

    A CPU makes the product a strip at a time, so that it stays in the cache. Each chunk of a column names its largest
    entry. Magnitudes order as their bits do, so the last bits can carry the entry's place through a plain maximum.
    """
    batch, width = left.shape[:2]
    right = right.mT
    chunks_down = -(-width // _CHUNK)
    place = torch.arange(_CHUNK, dtype=torch.int32, device=left.device)[:, None]
    maxima = place.new_zeros((batch, chunks_down, width))
    height = _STRIP if on_cpu(left) else chunks_down * _CHUNK
    for first in range(0, width, height):
        rows = left[:, first : first + height]
        strip = torch.bmm(pad(rows, (0, 0, 0, -rows.shape[1] % _CHUNK)), right[..., first:])
        strip[..., :height].triu_()
        chunks = strip.view(torch.int32).bitwise_and_(2**31 - _CHUNK).unflatten(1, (-1, _CHUNK)).bitwise_or_(place)
        maxima[:, first // _CHUNK : (first + height) // _CHUNK, first:] = chunks.amax(2)
    bits, chunk = maxima.flatten(1).topk(min(count, maxima[0].numel()), sorted=False)
    return ((chunk // width * _CHUNK + bits % _CHUNK) * width + chunk % width) * (bits >= _CHUNK)


def _contains(terms: Tensor, wanted: Tensor) -> Tensor:
    ordered = terms.sort(-1).values
    return ordered.gather(-1, torch.searchsorted(ordered, wanted).clamp_max_(terms.shape[1] - 1)) == wanted


def _lift(x: Tensor) -> Tensor:
    """Return z = (1, x) with points along the last axis: (batch, d + 1, n)."""
    return pad(x.double().mT, (0, 0, 1, 0), value=1.0).contiguous()


def _products(z: Tensor, terms: Tensor) -> Tensor:
    batch, width, n = z.shape
    offset = torch.arange(0, batch * width, width, device=z.device)[:, None]
    first, second = (z.flatten(0, 1).index_select(0, (i + offset).flatten()) for i in (terms // width, terms % width))
    return first.mul_(second).view(batch, terms.shape[1], n)
