"""The ideal that BASSO's analysis rests on: pure and hesitant adaptive search, and the bounds of its corollaries."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from basso_torch.inputs.arguments import whole_number


def corollary_1(dim: int, lipschitz: float, diameter: float, epsilon: float, bettering: float = 1.0) -> float:
    """Bound the expected evaluations to come within `epsilon` of the minimum: 1 + (d / B) ln(L D / ε).

    Args:
        dim: The number of variables, d.
        lipschitz: The objective's Lipschitz constant, L.
        diameter: That of the box, D.
        epsilon: The distance from the least value, ε.
        bettering: A lower bound B on the probability that an evaluation improves.

    Returns:
        The bound.

    Raises:
        ValueError: `epsilon` is not in (0, L D], or `bettering` is not in (0, 1].

    Examples:
        >>> from basso_torch import theory
        >>> round(theory.corollary_1(20, lipschitz=1, diameter=2, epsilon=0.01))
        107
    """
    if not 0 < epsilon <= lipschitz * diameter:
        raise ValueError(f"epsilon={epsilon!r} is not valid; pass a positive number up to lipschitz * diameter.")
    return 1 + whole_number("dim", dim) / _checked(bettering) * math.log(lipschitz * diameter / epsilon)


def corollary_2(dim: int, values: int) -> float:
    """Bound the expected evaluations to reach the minimum on {1, ..., `values`}^d: 2 + d ln k.

    This is as printed, without a factor 1 / B, so it is the bound of pure adaptive search.

    Args:
        dim: The number of variables, d.
        values: The number of values of each, k.

    Returns:
        The bound.

    Raises:
        ValueError: An argument is no positive whole number.

    Examples:
        >>> from basso_torch import theory
        >>> round(theory.corollary_2(20, values=10))
        48
    """
    return 2 + whole_number("dim", dim) * math.log(whole_number("values", values))


class LevelSets(Protocol):
    """A problem whose minimum is 0, and whose level sets can be sampled exactly."""

    def __call__(self, x: Tensor) -> Tensor: ...

    def sample_below(self, level: Tensor, generator: torch.Generator) -> Tensor:
        """Return a uniform point, (runs, d), among those strictly below each `level` (runs,), which may be inf."""


@dataclass(frozen=True)
class Cone:
    """|x| on the unit ball, with Lipschitz constant 1 and diameter 2: the slowest case for its constants.

    Args:
        dim: The number of variables.

    Examples:
        >>> import torch
        >>> from basso_torch import theory
        >>> theory.Cone(2)(torch.tensor([0.0, -0.5]))
        tensor(0.5000)
    """

    dim: int

    def __call__(self, x: Tensor) -> Tensor:
        return x.norm(dim=-1)

    def sample_below(self, level: Tensor, generator: torch.Generator) -> Tensor:
        # Dropping two coordinates of a point on a sphere leaves one that is uniform in the ball.
        normal = torch.randn(len(level), self.dim + 2, generator=generator, dtype=torch.float64)
        return normal[:, 2:] * (level.clamp_max(1) / normal.norm(dim=-1))[:, None]


@dataclass(frozen=True)
class Pyramid:
    """max(x) - 1 on the lattice {1, ..., `values`}^d.

    Args:
        dim: The number of variables.
        values: The number of values of each.

    Examples:
        >>> import torch
        >>> from basso_torch import theory
        >>> theory.Pyramid(2, values=5)(torch.tensor([1, 4]))
        tensor(3)
    """

    dim: int
    values: int

    def __call__(self, x: Tensor) -> Tensor:
        return x.amax(-1) - 1

    def sample_below(self, level: Tensor, generator: torch.Generator) -> Tensor:
        unit = torch.rand(len(level), self.dim, generator=generator, dtype=torch.float64)
        return (unit * level.clamp_max(self.values)[:, None]).floor() + 1


def simulate(
    problem: LevelSets,
    epsilon: float,
    *,
    bettering: float | Callable[[Tensor], Tensor] = 1.0,
    runs: int = 1000,
    seed: int = 0,
) -> Tensor:
    """Simulate hesitant adaptive search, whose every improvement is uniform on the set of better points.

    Args:
        problem: A `Cone` or a `Pyramid`.
        epsilon: The value to get down to.
        bettering: The probability that an evaluation improves: a number, or a function of the incumbent values. At 1
            this is pure adaptive search.
        runs: How many searches to simulate.
        seed: Repeats the simulation.

    Returns:
        The evaluations that each search needed, (runs,).

    Raises:
        ValueError: `epsilon` is negative, or `bettering` is not in (0, 1].

    Examples:
        >>> from basso_torch import theory
        >>> needed = theory.simulate(theory.Cone(20), epsilon=0.01).double().mean().item()
        >>> needed < theory.corollary_1(20, lipschitz=1, diameter=2, epsilon=0.01)
        True
    """
    if not epsilon >= 0:
        raise ValueError(f"epsilon={epsilon!r} can never be reached; pass a number of at least 0.")
    generator = torch.Generator().manual_seed(seed)
    level = problem(
        problem.sample_below(torch.full((whole_number("runs", runs),), torch.inf, dtype=torch.float64), generator)
    )
    evaluations = torch.ones_like(level)
    while len(going := (level > epsilon).nonzero()[:, 0]):
        chance = torch.as_tensor(bettering(level[going]) if callable(bettering) else bettering, dtype=torch.float64)
        _checked(chance.min().item())
        _checked(chance.max().item())
        # The wait for an improvement is geometric, so it is drawn at once.
        draws = torch.rand(len(going), generator=generator, dtype=torch.float64)
        evaluations[going] += 1 + (torch.log1p(-draws) / torch.log1p(-chance)).floor()
        level[going] = problem(problem.sample_below(level[going], generator))
    return evaluations.long()


def _checked(bettering: float) -> float:
    if not 0 < bettering <= 1:
        raise ValueError(f"bettering={bettering!r} is not valid; pass a probability above 0.")
    return bettering
