"""The bettering probability and Assumption 1.3, with level-set volumes by Monte Carlo.

Objectives here are vectorized, (q, d) -> (q,), and are called on many points: these are tools for test problems.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from basso_torch.api.minimize import minimize
from basso_torch.arrays import Array, to_host
from basso_torch.core.engine import probabilities
from basso_torch.core.regions import RegionStats
from basso_torch.core.space import Box
from basso_torch.core.streams import Streams
from basso_torch.inputs.arguments import whole_number
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.objective import Objective
from basso_torch.inputs.outputs import RETURNED, values_from
from basso_torch.variants import Variant, resolve

QUANTILE = 0.2
_SAMPLE_ELEMENTS = 2**22


class Estimate(NamedTuple):
    """A number that was estimated by sampling.

    Attributes:
        value: The estimate.
        error: The standard error.

    Examples:
        >>> from basso_torch import theory
        >>> share = theory.uniform_improvement(lambda x: x[:, 0], [0.0], [1.0], level=0.25)
        >>> round(share.value, 2), round(share.error, 3)
        (0.25, 0.001)
    """

    value: float
    error: float


@dataclass(frozen=True)
class RatioCheck:
    """Assumption 1.3 at one update of the probabilities. It holds where `left` is at least `right`.

    Attributes:
        evaluations: How many there had been.
        incumbent: The lowest value, the paper's y.
        quantile: The 20% quantile of the values, the paper's z.
        bettering: The probability of improving on y.
        left: b(y) / b(z), with the rule's probabilities at the incumbent.
        right: The same, with its probabilities at z.
        difference: left - right. Both sides share their samples, so its error is less than theirs.

    Examples:
        >>> from basso_torch import theory
        >>> checks = theory.check_assumption_1(lambda x: x.sum(1), [(0, 1)] * 2, "Ab", 60, samples=200)
        >>> any(check.violated for check in checks)  # Rule b never reads the incumbent.
        False
    """

    evaluations: int
    incumbent: float
    quantile: float
    bettering: Estimate
    left: Estimate
    right: Estimate
    difference: Estimate

    @property
    def violated(self) -> bool:
        """Whether the right side is higher by more than two standard errors."""
        return bool(self.difference.value < -max(2 * self.difference.error, 1e-12))


def level_shares(fun: Objective, domain: Domain, boxes: Box, levels: list[float], samples: int, seed: int) -> Array:
    """Estimate the share of each of `boxes` (subregions, d) that is at or below each level: (levels, subregions)."""
    count, dim = boxes.low.shape
    streams = Streams.from_seeds([seed])
    below = np.zeros((len(levels), count))
    step = max(1, _SAMPLE_ELEMENTS // (count * dim))
    for start in range(0, samples, step):
        unit = streams.uniform(np.zeros(min(step, samples - start), np.int64), count, dim)
        points = domain.outward(boxes.from_unit(domain.space.tensor(unit)).flatten(0, 1))
        values = values_from(RETURNED, fun(points), (len(points),)).reshape(-1, count)
        below += (values <= np.reshape(levels, (-1, 1, 1))).sum(1)
    return below / samples


def bettering_probability(
    fun: Objective,
    low: Any,
    high: Any,
    probability: Any,
    level: float,
    *,
    integrality: Any = None,
    samples: int = 10_000,
    seed: int = 0,
) -> Estimate:
    """Estimate b(level): the chance that a uniform point of a drawn subregion is at most `level`.

    Args:
        fun: Maps points (q, d) to (q,). It is called on many points.
        low: The lower corners (subregions, d), as in `result.partition`. `fun` gets points of their kind.
        high: The upper corners.
        probability: The chance of each subregion, (subregions,).
        level: The value to reach.
        integrality: Marks the integer variables.
        samples: The points that are drawn in each subregion.
        seed: Repeats the estimate.

    Returns:
        The probability, with its standard error.

    Raises:
        ValueError: The shapes do not fit each other.

    Examples:
        >>> from basso_torch import theory
        >>> theory.bettering_probability(lambda x: x[:, 0], [[0], [1]], [[1], [2]], [0.75, 0.25], level=1).value
        0.75
    """
    lows = as_array("low", low)
    highs = as_array("high", high)
    chances = as_array("probability", probability)
    if lows.ndim != 2 or lows.shape != highs.shape or chances.shape != lows.shape[:1]:
        raise ValueError(
            f"low, high and probability have shapes {lows.shape}, {highs.shape} and {chances.shape}; "
            "pass (subregions, d), (subregions, d) and (subregions,)."
        )
    domain = Domain.between(lows.min(0), highs.max(0), integrality, like=low)
    ends = (domain.inward(end, np.zeros(len(end), np.int64)) for end in (lows, highs))
    boxes = Box(next(ends), next(ends), domain.space.box.integer)
    (share,) = level_shares(fun, domain, boxes, [level], whole_number("samples", samples), seed)
    return _bettering(chances, share, samples)


def check_assumption_1(
    fun: Objective,
    bounds: Any,
    variant: str | Variant,
    budget: int = 250,
    *,
    integrality: Any = None,
    samples: int = 10_000,
    seed: int = 0,
) -> list[RatioCheck]:
    """Make a run, and estimate both sides of Assumption 1.3 at each update of its probabilities.

    The left side takes the rule's probabilities at the incumbent, and the right side takes them with
    `regions.incumbent` raised to the 20% quantile of the values seen.

    Args:
        fun: Maps points (q, d) to (q,). It is called on many points.
        bounds: As in `minimize`.
        variant: The variant whose rule is checked.
        budget: The evaluations of the run.
        integrality: Marks the integer variables.
        samples: The points that are drawn in each subregion.
        seed: Repeats the estimate.

    Returns:
        A check for each update.

    Raises:
        ValueError: An argument is not valid.

    Examples:
        >>> from basso_torch import theory
        >>> checks = theory.check_assumption_1(lambda x: x.sum(1), [(0, 1)] * 2, "Ab", 60, samples=200)
        >>> any(check.violated for check in checks)  # Rule b never reads the incumbent.
        False
    """
    variant = resolve(variant)
    samples = whole_number("samples", samples)
    domain = Domain.parse(bounds, integrality, None, None)
    checks = list[RatioCheck]()

    def watched(regions: RegionStats) -> Tensor:
        seen = to_host(regions.values)[0]
        seen = seen[np.isfinite(seen)]
        if len(seen) and regions.visits.shape[1] > 1 and (quantile := float(np.quantile(seen, QUANTILE))) > seen.min():
            raised = dataclasses.replace(regions, incumbent=torch.full_like(regions.incumbent, quantile))
            chances = [to_host(probabilities(variant.rule, each))[0] for each in (regions, raised)]
            levels = [float(seen.min()), quantile]
            shares = level_shares(fun, domain, regions.box[0], levels, samples, seed + len(checks) + 1)
            checks.append(RatioCheck(len(seen), levels[0], quantile, *_compare(chances, shares, samples)))
        return variant.rule(regions)

    watching = dataclasses.replace(variant, rule=watched)
    minimize(fun, bounds, budget, variant=watching, seed=seed, integrality=integrality, vectorized=True, progress=False)
    return checks


def _bettering(chances: Array, share: Array, samples: int) -> Estimate:
    return Estimate(float(chances @ share), float(np.sqrt(chances**2 @ (share * (1 - share)) / samples)))


@np.errstate(invalid="ignore", divide="ignore")
def _compare(chances: list[Array], shares: Array, samples: int) -> tuple[Estimate, Estimate, Estimate, Estimate]:
    """Return b(y), both ratios and their difference. Errors are by the delta method."""
    inner, outer = shares
    # A sample lies below y, between y and z, or above z, where it changes nothing.
    frequency = np.stack([inner, outer - inner])

    def estimate(value: float, influence: Array) -> Estimate:
        variance = (frequency * influence**2).sum(0) - (frequency * influence).sum(0) ** 2
        return Estimate(float(value), float(np.sqrt(variance.clip(0).sum() / samples)))

    ratios = [chance @ inner / (chance @ outer) for chance in chances]
    influences = [np.outer([1 - r, -r], chance) / (chance @ outer) for r, chance in zip(ratios, chances, strict=True)]
    return (
        _bettering(chances[0], inner, samples),
        estimate(ratios[0], influences[0]),
        estimate(ratios[1], influences[1]),
        estimate(ratios[0] - ratios[1], influences[0] - influences[1]),
    )
