"""The paper's six test functions as batched torch code: as printed, moved and rotated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import upload
from basso_torch.inputs.arguments import one_of, whole_number

_HARTMANN_DEPTH = (1.0, 1.2, 3.0, 3.2)
_HARTMANN_SHARPNESS = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
_HARTMANN_CENTRE = (
    (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886),
    (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991),
    (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650),
    (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381),
)
_HARTMANN_BEST = (0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053)

_CACHED = 2**17  # Numbers that a CPU evaluates at once. More would leave its cache.


def ackley(x: Tensor) -> Tensor:
    bowl = -20 * torch.expm1(-0.2 * x.square().mean(-1).sqrt())
    return bowl - math.e * torch.expm1(torch.cos(2 * math.pi * x).mean(-1) - 1)


def rosenbrock(x: Tensor) -> Tensor:
    head = x[..., :-1]
    tail = x[..., 1:]
    return (head - 1).square().sum(-1) + 100 * torch.addcmul(tail, head, head, value=-1).square().sum(-1)


def branin(x: Tensor) -> Tensor:
    """The mean over pairs, each mapped from [-1, 1]² to [-5, 10] x [0, 15]."""
    first, second = (7.5 * _blocks(x, 2)).unbind(-1)
    first = first + 2.5
    second = second + 7.5
    valley = second - 5.1 / (4 * math.pi**2) * first.square() + 5 / math.pi * first - 6
    return (valley.square() + 10 * (1 - 1 / (8 * math.pi)) * first.cos() + 10).mean(-1)


def hartmann(x: Tensor) -> Tensor:
    """The mean over blocks of six, each mapped from [-1, 1]⁶ to [0, 1]⁶."""
    offset = (_blocks(x, 6)[..., None, :] + 1) / 2 - _like(x, _HARTMANN_CENTRE)
    wells = torch.exp(-(_like(x, _HARTMANN_SHARPNESS) * offset.square()).sum(-1))
    return -(wells @ _like(x, _HARTMANN_DEPTH)).mean(-1)


def centered_sinusoidal(x: Tensor) -> Tensor:
    return 3.5 - 2.5 * torch.sin(math.pi / 180 * x).prod(-1) - torch.sin(math.pi / 36 * x).prod(-1)


def shifted_sinusoidal(x: Tensor) -> Tensor:
    return centered_sinusoidal(x + 60)


def _like(x: Tensor, table: Any) -> Tensor:
    return upload(np.array(table, float), x.device).to(x.dtype)


def _blocks(x: Tensor, size: int) -> Tensor:
    """Group coordinates as (..., blocks, size). Those left over have no effect."""
    return x[..., : x.shape[-1] // size * size].unflatten(-1, (-1, size))


@dataclass(frozen=True)
class _Definition:
    function: Callable[[Tensor], Tensor]
    low: float
    high: float
    minimum: float
    minimizer: tuple[float, ...]  # Repeated along the coordinates.
    least_dim: int = 1


_DEFINITIONS = {
    "ackley": _Definition(ackley, -32, 32, 0.0, (0.0,)),
    "rosenbrock": _Definition(rosenbrock, -2, 2, 0.0, (1.0,), 2),
    "branin": _Definition(branin, -1, 1, 5 / (4 * math.pi), ((math.pi - 2.5) / 7.5, 2.275 / 7.5 - 1), 2),
    "hartmann": _Definition(hartmann, -1, 1, -3.322368011415515, tuple(2 * x - 1 for x in _HARTMANN_BEST), 6),
    "centered_sinusoidal": _Definition(centered_sinusoidal, 0, 180, 0.0, (90.0,)),
    "shifted_sinusoidal": _Definition(shifted_sinusoidal, 0, 180, 0.0, (30.0,)),
}
NAMES = tuple(_DEFINITIONS)


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """A test function on points (..., d), given as tensors on any device or as NumPy arrays.

    One made for several seeds takes (runs, q, d), and its `minimizer` is (runs, d).

    Attributes:
        name: As it was passed to `get`.
        bounds: (2, d), as in BoTorch.
        minimum: The least value.
        minimizer: A point (d,) that has it.

    Examples:
        >>> import basso_torch as bt
        >>> problem = bt.problems.get("rosenbrock", 2)
        >>> float(problem([0, 0]))
        1.0
    """

    name: str
    bounds: Tensor
    minimum: float
    minimizer: Tensor
    function: Callable[[Tensor], Tensor]
    printed_minimizer: Tensor | None = None  # None for the problem as printed.
    rotation: Tensor | None = None

    @property
    def dim(self) -> int:
        return self.bounds.shape[1]

    def __call__(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return self(torch.from_numpy(np.require(x, np.float64, ["C", "W"]))).numpy()[()]
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"x has shape {tuple(x.shape)}; {self!r} takes points of shape (..., {self.dim}).")
        x = x if x.is_floating_point() else x.double()
        # A rotation is quickest as one product.
        if x.device.type == "cpu" and self.rotation is None and x.ndim > 1 and x.numel() > 2 * _CACHED:
            return torch.cat([self._evaluate(part) for part in x.chunk(x.numel() // _CACHED, -2)], -1)
        return self._evaluate(x)

    def _evaluate(self, x: Tensor) -> Tensor:
        if self.printed_minimizer is not None:
            offset = x - (self.minimizer if self.minimizer.ndim == 1 else self.minimizer[:, None]).to(x)
            x = (offset if self.rotation is None else offset @ self.rotation.to(x)) + self.printed_minimizer.to(x)
        return self.function(x)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"


def get(
    name: str,
    dim: int,
    *,
    moved: bool = False,
    rotated: bool = False,
    seed: int | Sequence[int] = 0,
    device: Any = "cpu",
) -> Problem:
    """Return one of the paper's problems.

    Args:
        name: "ackley", "rosenbrock", "branin", "hartmann", "centered_sinusoidal" or "shifted_sinusoidal".
        dim: The number of variables.
        moved: Put the minimum at a random place in the middle 60% of each side. As printed, most of the problems have
            it where cuts and starting points fall, which flatters any method.
        rotated: Rotate the space about the minimum.
        seed: Decides the place and the rotation. A sequence gives a problem for `minimize_batch`, one for each run.
        device: Where the bounds live, and so where the search runs by default.

    Returns:
        A function of points (..., d), with its `bounds`, `minimum` and `minimizer`.

    Raises:
        ValueError: The name is not known, or the problem needs more variables.

    Examples:
        >>> import basso_torch as bt
        >>> problem = bt.problems.get("rosenbrock", 10, moved=True)
        >>> problem(problem.minimizer).item(), problem.bounds.shape
        (0.0, torch.Size([2, 10]))
    """
    one_of("name", name, NAMES)
    definition = _DEFINITIONS[name]
    dim = whole_number("dim", dim, definition.least_dim)
    printed = np.resize(definition.minimizer, dim)
    generators = [np.random.default_rng([whole_number("seed", each, 0), dim]) for each in np.atleast_1d(seed)]

    def tensor(arrays: list[Any]) -> Tensor:
        return torch.from_numpy(np.stack(arrays) if np.ndim(seed) else arrays[0]).to(device)

    places = [definition.low + (definition.high - definition.low) * rng.uniform(0.2, 0.8, dim) for rng in generators]
    return Problem(
        name,
        torch.from_numpy(np.array([[definition.low] * dim, [definition.high] * dim], float)).to(device),
        definition.minimum,
        tensor(places if moved else [printed] * len(places)),
        definition.function,
        torch.from_numpy(printed).to(device) if moved or rotated else None,
        tensor([_random_rotation(rng, dim) for rng in generators]) if rotated else None,
    )


def _random_rotation(rng: np.random.Generator, dim: int) -> Any:
    orthogonal, triangular = np.linalg.qr(rng.normal(size=(dim, dim)))
    return orthogonal * np.sign(np.diag(triangular))
