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
    """Return the share of the box from `low` to `high`, both (d,), on which `fun` is at most `level`."""
    low, high = (end[None] if isinstance(end, Tensor) else np.atleast_2d(end) for end in (low, high))
    return bettering_probability(fun, low, high, [1.0], level, samples=samples, seed=seed)


def gp_improvement(x: Any, y: Any, low: Any, high: Any, level: float) -> tuple[float, Array]:
    """Fit proposal B's model to `x` (n, d) and `y` (n,). Returns its normal probability, and its proposal (d,)."""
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
    """Fit proposal C's model to `x` (n, d) and `y` (n,). Returns its Student t probability, and its proposal (d,).

    The standard error needs more points than the quadratic has terms, so this is for few dimensions.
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
