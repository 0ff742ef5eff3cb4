"""Which variables matter, from one run's points alone. docs/algorithm.md, "Importance", has the formulas."""

import torch
from torch import Tensor

from basso_torch.models.ascent import ascend

_MOST_VARIABLES = 40  # That a Gaussian process can tell apart from `_MOST_POINTS` points.
_MOST_POINTS, _MOST_ROWS = 200, 4000
_CONCENTRATED = 0.9  # The share that so few variables must hold, for the others to be ignored.
_PENALTY = 0.02  # Of the penalty that would leave no term.
_LASSO_STEPS, _FIT_STEPS, _SHUFFLES = 300, 60, 4


def shares_of_variation(x: Tensor, y: Tensor, unordered: Tensor, suspects: Tensor | None) -> Tensor:
    """Return shares (d,) that sum to 1, for `y` (n,) at `x` (n, d). Where nothing varied, they are equal.

    `unordered` (d,) marks categories. `suspects` are indices of variables already known to hold the variation.
    """
    effects = x.new_zeros(x.shape[1])
    if len(y) > 2 and y.max() > y.min():
        rows = torch.linspace(0, 1, min(len(y), _MOST_ROWS), dtype=x.dtype).square() * (len(y) - 1)
        rows = torch.arange(len(y)) if len(y) <= _MOST_ROWS else rows.long().unique()  # Early points vary most.
        low, high = x.amin(0) / 2, x.amax(0) / 2
        x, y = ((x[rows] / 2 - low) / (high - low)).nan_to_num_(0.0), _standardized(y[rows] / y.abs().max())
        few = (high > low).nonzero()[:, 0] if suspects is None else suspects
        if len(few) > _MOST_VARIABLES:
            effects = _additive_effects(x, y)
            largest, few = effects.topk(_MOST_VARIABLES)
            few = few[(largest > 0) & (largest.sum() >= _CONCENTRATED * effects.sum())]
        if len(few):
            effects = torch.zeros_like(effects).index_copy_(0, few, _total_effects(x[:, few], y, unordered[few]))
    effects = effects if effects.sum() > 0 else torch.ones_like(effects)
    return effects / effects.sum()


def _additive_effects(x: Tensor, y: Tensor) -> Tensor:
    """Fit a parabola in each variable by the lasso (FISTA; Beck and Teboulle 2009), and return each one's variance."""
    centred = x - x.mean(0)
    terms = torch.cat([centred, centred.square() - centred.square().mean(0)], 1)
    norms = terms.norm(dim=0)
    terms = terms / norms.clamp_min(norms.max() * 1e-3)
    direction = torch.ones_like(y).cumsum(0).sin()
    for _ in range(20):  # The power method, for the step size.
        direction = terms @ (direction / direction.norm() @ terms)
    step = 0.9 / direction.norm()
    threshold = float(_PENALTY * step * (y @ terms).abs().max())
    weights = ahead = terms.new_zeros(terms.shape[1])
    for count in range(_LASSO_STEPS):
        moved = torch.nn.functional.softshrink(ahead + step * ((y - terms @ ahead) @ terms), threshold)
        weights, ahead = moved, moved + count / (count + 3) * (moved - weights)
    return (terms * weights).unflatten(1, (2, -1)).sum(1).square().mean(0)


def _total_effects(x: Tensor, y: Tensor, unordered: Tensor) -> Tensor:
    """Fit a process with a lengthscale for each variable, and see how its mean changes when one is shuffled.

    This is Jansen's (1999) estimate of Sobol's total effects, over points that are spread as evenly as the run allows.
    """
    rows = _spread_out(x, y)
    x, y = x[rows], _standardized(y[rows])
    count, dim = x.shape
    gaps = torch.where(unordered, (x[:, None] != x).double(), (x[:, None] - x).square())  # (n, n, d)

    def kernel(squares: Tensor) -> Tensor:
        distance = (5 * squares.clamp_min(1e-30)).sqrt()
        return (1 + distance + distance.square() / 3) * torch.exp(-distance)

    def solve(logs: Tensor) -> tuple[Tensor, Tensor]:
        covariance = kernel(gaps @ logs[:-1].exp()) + logs[-1].exp() * torch.eye(count, dtype=x.dtype)
        factor = torch.linalg.cholesky_ex(covariance).L
        return factor, torch.cholesky_solve(y[:, None], factor)[:, 0]

    def log_posterior(logs: Tensor) -> Tensor:
        factor, weights = solve(logs)
        # The last term prefers long lengthscales, so that a variable is dropped unless the data need it.
        return -count / 2 * (y @ weights).log() - factor.diagonal().log().sum() - logs[:-1].div(2).exp().sum()

    start = torch.cat([x.new_full((dim,), 1 / dim).log(), x.new_full((1,), -5.0)])
    logs = ascend(log_posterior, start, -18.0, 6.0, 0.3, _FIT_STEPS)[0]
    weights, parts = solve(logs)[1], gaps * logs[:-1].exp()
    squares = parts.sum(-1, keepdim=True)
    fitted, effects = weights @ kernel(squares[..., 0]), x.new_zeros(dim)
    for shuffle in range(1, _SHUFFLES + 1):
        swapped = squares - parts + parts.roll(shuffle * count // (_SHUFFLES + 1), 0)
        effects += (weights @ kernel(swapped) - fitted[:, None]).square().mean(0)
    return effects.nan_to_num_(0.0, 0.0)


def _spread_out(x: Tensor, y: Tensor) -> Tensor:
    """Pick rows by farthest-point sampling from the lowest one, and stop at those that add nothing."""
    rows, nearest = [int(y.argmin())], torch.full_like(y, torch.inf)
    while len(rows) < _MOST_POINTS:
        nearest = nearest.minimum((x - x[rows[-1]]).square().sum(1))
        if nearest.max() < 1e-6:
            break
        rows.append(int(nearest.argmax()))
    return torch.tensor(rows)


def _standardized(y: Tensor) -> Tensor:
    return ((y - y.mean()) / y.std(correction=0)).nan_to_num(0.0, 0.0, 0.0)
