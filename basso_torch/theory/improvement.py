"""Assumption 2: the probability that a proposal in a subregion is at most a given value."""

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.core.space import Box
from basso_torch.core.streams import Streams
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.objective import Objective
from basso_torch.paper.lasso.minimizer import minimize_quadratic
from basso_torch.paper.lasso.quadratic import QuadraticLasso
from basso_torch.theory.bettering import Estimate, bettering_probability


def uniform_improvement(
    fun: Objective, low: Any, high: Any, level: float, *, samples: int = 100_000, seed: int = 0
) -> Estimate:
    """Estimate the share of a subregion on which `fun` is at most `level`.

    Args:
        fun: Maps points (q, d) to (q,). It is called on many points.
        low: The subregion's lower corner, (d,).
        high: Its upper corner.
        level: The value to reach.
        samples: The points that are drawn.
        seed: Repeats the estimate.

    Returns:
        The share, with its standard error.

    Raises:
        ValueError: The corners do not fit each other.

    Examples:
        >>> from basso_torch import theory
        >>> share = theory.uniform_improvement(lambda x: x[:, 0], [0.0], [1.0], level=0.25)
        >>> round(share.value, 2), round(share.error, 3)
        (0.25, 0.001)
    """
    low, high = (end[None] if isinstance(end, Tensor) else np.atleast_2d(end) for end in (low, high))
    return bettering_probability(fun, low, high, [1.0], level, samples=samples, seed=seed)


def gp_improvement(x: Any, y: Any, low: Any, high: Any, level: float) -> tuple[float, Array]:
    """Fit proposal B's model, and ask it for the chance that its proposal is at most `level`.

    Args:
        x: The points, (n, d).
        y: Their values, (n,).
        low: The subregion's lower corner, (d,).
        high: Its upper corner.
        level: The value to reach.

    Returns:
        The probability, from a normal distribution, and the proposal (d,).

    Raises:
        ValueError: The shapes do not fit each other.

    Examples:
        >>> from basso_torch import theory
        >>> x, y = [[-3], [-2], [-1], [1], [2], [3]], [9, 4, 1, 1, 4, 9]
        >>> chance, proposal = theory.gp_improvement(x, y, [-3], [3], level=1)
        >>> chance > 0.5, bool(abs(proposal[0]) < 1)
        (True, True)
    """
    from basso_torch.paper.gp.model import PaddedGP, log_expected_improvement, maximize

    points, values, box = _subregion(x, y, low, high)
    model = PaddedGP(box.to_unit(points), values, torch.ones_like(values, dtype=torch.bool)).fit()
    candidates = torch.from_numpy(Streams.from_seeds([0]).uniform(np.zeros(1, np.int64), 512, points.shape[-1]))
    proposal = maximize(log_expected_improvement(model), candidates)
    posterior = model.posterior(proposal[:, None, None])
    score = ((level - model.y_mean) / model.y_std - posterior.mean) / posterior.variance.clamp_min(1e-24).sqrt()
    return float(special.ndtr(score.item())), box.from_unit(proposal)[0].numpy()


def quadratic_improvement(
    x: Any, y: Any, low: Any, high: Any, level: float, penalty: float = 1.0
) -> tuple[float, Array]:
    """Fit proposal C's model, and ask it for the chance that its proposal is at most `level`.

    Args:
        x: The points, (n, d).
        y: Their values, (n,).
        low: The subregion's lower corner, (d,).
        high: Its upper corner.
        level: The value to reach.
        penalty: The lasso's λ.

    Returns:
        The probability, from Student's t, and the proposal (d,).

    Raises:
        ValueError: There are no more points than the quadratic has terms, so this is for few dimensions.

    Examples:
        >>> from basso_torch import theory
        >>> x, y = [[-3], [-2], [-1], [1], [2], [3]], [9, 4, 1, 1, 4, 9]
        >>> chance, proposal = theory.quadratic_improvement(x, y, [-3], [3], level=1, penalty=0.1)
        >>> chance > 0.5, bool(abs(proposal[0]) < 1)
        (True, True)
    """
    points, values, box = _subregion(x, y, low, high)
    n, dim = points.shape[1:]
    if (freedom := n - (dim + 1) * (dim + 2) // 2) < 1:
        raise ValueError(f"x has {n} points; a standard error in {dim} dimensions needs at least {n - freedom + 1}.")
    model = QuadraticLasso(points, values, torch.ones_like(values, dtype=torch.bool)).fit(
        values.new_full((1,), penalty)
    )
    proposal = minimize_quadratic(model, box.low, box.high, points[:, values.argmin()])
    mean_squared_error = (model(points) - values).square().mean().item()

    # Leverage does not depend on the origin or the units, and is better conditioned in the unit cube.
    lifted = np.column_stack([np.ones(n + 1), box.to_unit(torch.cat([points[0], proposal])).numpy()])
    first, second = np.triu_indices(dim + 1)
    terms = lifted[:, first] * lifted[:, second]
    leverage = np.square(terms[-1] @ np.linalg.pinv(terms[:-1])).sum()
    spread = max(np.sqrt(mean_squared_error * (1 + leverage)), 1e-300)
    return float(special.stdtr(freedom, (level - model(proposal[:, None]).item()) / spread)), proposal[0].numpy()


def _subregion(x: Any, y: Any, low: Any, high: Any) -> tuple[Tensor, Tensor, Box]:
    """Return a batch of one: points (1, n, d), values (1, n) and the box (1, d)."""
    points, values, lows, highs = (
        torch.tensor(as_array(*named)) for named in {"x": x, "y": y, "low": low, "high": high}.items()
    )
    if points.shape != (values.numel(), lows.numel()) or lows.shape != highs.shape:
        raise ValueError(
            f"x has shape {tuple(points.shape)}; pass ({values.numel()}, {lows.numel()}), to fit y, low and high."
        )
    return points[None], values.reshape(1, -1), Box(lows.reshape(1, -1), highs.reshape(1, -1))
