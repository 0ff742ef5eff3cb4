"""An exact, batched lasso on explicit columns, by a primal active-set method.

These problems nearly interpolate: there are far more columns than points, and the penalty is small. Coordinate
descent crawls on them, while an active set moves from vertex to vertex and ends at the optimum.
"""

import torch
from torch import Tensor

from basso_torch.numerics.iteration import idle, on_cpu

TOLERANCE = 1e-7  # On the optimality conditions, relative to the penalty.
_ROUNDING = 1e-13  # The error of a correlation, relative to the norms of column and target.
# Damps each Newton step without moving the optimum, so that dependent columns can meet in the active set.
_DAMPING = 1e-10
_MAX_STEPS = 500


def allowance(penalty: Tensor, column_norm: Tensor, target: Tensor) -> Tensor:
    """Return by how much a correlation may miss `penalty` (batch, 1) at an optimum: (batch, terms)."""
    return TOLERANCE * penalty + _ROUNDING * column_norm * target.norm(dim=-1, keepdim=True)


def solve_lasso(columns: Tensor, target: Tensor, penalty: Tensor, start: Tensor) -> Tensor:
    """Minimize |target - coefficients @ columns|² / 2 + penalty |coefficients|₁.

    Args:
        columns: (batch, terms, n), with zeros for padding.
        target: (batch, n).
        penalty: (batch, 1), positive.
        start: (batch, terms), any guess; a sparse one saves steps.

    Returns:
        The coefficients, (batch, terms), exactly zero off the active set.
    """
    batch, terms, n = columns.shape
    norm = columns.norm(dim=-1)
    inverse_norm = norm.reciprocal().nan_to_num_(0.0, 0.0)
    columns = columns * inverse_norm[..., None]
    threshold = torch.where(norm > 0, penalty * inverse_norm, 1.0)
    slack = allowance(penalty, norm, target) * inverse_norm
    coefficients = start * norm
    target = target[:, None]
    solution = torch.empty_like(coefficients)
    problem = torch.arange(batch, device=columns.device)
    entering = max(4, n // 8)

    for step in range(_MAX_STEPS):
        residual = torch.baddbmm(target, coefficients[:, None], columns, alpha=-1)
        correlation = torch.bmm(residual, columns.mT)[:, 0]
        active = coefficients != 0
        sign = torch.where(active, coefficients, correlation).sign()
        descent = correlation * sign - threshold  # How fast the loss falls as a coefficient grows in size.
        violated = torch.where(active, descent.abs(), descent) > slack
        unsolved = violated.any(-1)
        remaining, largest = torch.stack([unsolved.sum(), (active.sum(-1) * unsolved).max()]).tolist()
        if remaining == 0:
            break

        priority = descent.masked_fill(~violated, -1.0).masked_fill_(active, torch.inf)
        if remaining <= 0.75 * len(problem):
            solution[problem] = coefficients
            keep = unsolved.double().topk(remaining, sorted=False).indices
            problem, columns, target, threshold, slack, coefficients, sign, descent, priority = (
                tensor[keep]
                for tensor in (problem, columns, target, threshold, slack, coefficients, sign, descent, priority)
            )
        priority, chosen = priority.topk(min(largest + entering, terms))
        # Each problem takes its own active set and the same number of newcomers, whatever its batch mates hold.
        sign = sign.gather(-1, chosen) * ((priority > 0) & ((priority < torch.inf).cumsum(-1) <= entering))
        basis = columns[torch.arange(len(chosen), device=chosen.device)[:, None], chosen] * sign[..., None]
        # A GPU takes every pivot that it may, and its first steps start so near the optimum that they need few.
        pivots = 2 * entering + 4 if on_cpu(basis) else min(2 * entering, 4 * step) + 4
        size = _descend(basis, coefficients.gather(-1, chosen).abs(), descent.gather(-1, chosen) * sign.abs(), pivots)
        coefficients.scatter_(-1, chosen, size * sign)

    solution[problem] = coefficients
    return (solution * inverse_norm).nan_to_num_(0.0, 0.0, 0.0)


def _descend(basis: Tensor, size: Tensor, descent: Tensor, pivots: int) -> Tensor:
    """Move `size` (batch, slots) toward the optimum on `basis` (batch, slots, n), dropping each term that hits zero."""
    batch, slots = size.shape
    gram = basis @ basis.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(_DAMPING)
    identity = torch.eye(slots, dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, identity, upper=False)
    inverse = root.mT @ root
    size = size[..., None]
    # One Gauss-Jordan pivot on [inverse | goal] removes a term from both, with no new factorization.
    tableau = torch.cat([inverse, torch.baddbmm(size, inverse, descent[..., None])], -1)
    goal = tableau[..., -1:]
    for _ in range(pivots):
        step, blocker = (size / (size - goal)).masked_fill_(goal >= 0, 1.0).min(1, keepdim=True)
        size = torch.lerp(size, goal, step).clamp_min_(0)
        blocked = step < 1
        if idle(blocked):
            break
        column = tableau.gather(2, blocker.expand(batch, slots, 1))
        column = torch.where(blocked, column / column.gather(1, blocker), 0.0)
        tableau.addcmul_(column, tableau.gather(1, blocker.expand(batch, 1, slots + 1)), value=-1)
    return size.masked_fill_(goal == 0, 0.0)[..., 0]
