"""The box that is searched, and the maps between a box and the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host, upload
from basso_torch.constraints.explicit import ExplicitConstraints
from basso_torch.core.loss import Loss


@dataclass(frozen=True)
class Box:
    """Closed boxes. `low` and `high` are (..., d), in the dtype of the points; `integer` is (d,) or None.

    An integer owns the cell of width 1 around it, so that end values are as likely as the others. Arithmetic is in
    float64 and on halved coordinates, since a width such as that of (-1e308, 1e308) overflows.
    """

    low: Tensor
    high: Tensor
    integer: Tensor | None = None

    def __getitem__(self, index: object) -> "Box":
        return Box(self.low[index], self.high[index], self.integer)  # type: ignore[index]

    def along(self, axis: Tensor) -> "Box":
        """Return the ranges of the variables `axis`, (boxes, q), of boxes that are (boxes, d)."""
        integer = None if self.integer is None else self.integer[axis]
        return Box(self.low.gather(1, axis), self.high.gather(1, axis), integer)

    @cached_property
    def half_low(self) -> Tensor:
        return self.low.double() / 2 - self._half_margin

    @cached_property
    def half_high(self) -> Tensor:
        return self.high.double() / 2 + self._half_margin

    @cached_property
    def half_width(self) -> Tensor:
        """Positive even for a single value, so that it can be divided by."""
        return (self.half_high - self.half_low).clamp_min_(torch.finfo(torch.float64).tiny)

    @cached_property
    def resolution(self) -> Tensor:
        """The smallest step that is sure to change each coordinate, in widths of the box."""
        spacing = torch.finfo(self.low.dtype).eps * torch.maximum(self.low.abs(), self.high.abs()).double()
        if self.integer is not None:
            spacing = torch.where(self.integer, 0.5, spacing)
        return torch.where(self.low == self.high, 1.0, spacing / self.half_width).clamp_max_(1)

    @property
    def _half_margin(self) -> Tensor | float:
        return 0.0 if self.integer is None else self.integer.double() / 4

    def snap(self, points: Tensor) -> Tensor:
        """Return the nearest points that the box holds."""
        if self.integer is not None:
            points = torch.where(self.integer, points.round(), points)
        # Adding zero turns -0.0 into 0.0, so that equal points have equal bits.
        return points.to(self.low.dtype).clamp(self.low, self.high).add_(0.0)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.snap(torch.lerp(self.half_low, self.half_high, unit).mul_(2))

    def to_unit(self, points: Tensor) -> Tensor:
        return (points.double() / 2).sub_(self.half_low).div_(self.half_width)


@dataclass(frozen=True)
class Conditions:
    """Variables that are active only at some points."""

    active: Callable[[Tensor], Tensor]  # Marks them in points (..., d).
    resting: Tensor  # (d,): the value that an inactive one is given.

    def settled(self, points: Tensor) -> Tensor:
        return torch.where(self.active(points), points, self.resting)


@dataclass
class Space:
    """The whole box of each run, where `box.low` is (runs, d), and what else the search is told of the problem.

    It changes only if the objective corrects a guessed `spread`, and with that the `region` and what is measured by it.
    """

    box: Box
    choices: Array | None = None  # (d,): marks the integer variables whose values have no order.
    logarithms: Array | None = None  # (d,): marks the variables that are logarithms of integers.
    conditions: Conditions | None = None
    searched: Array | None = None  # Marks those of the user's variables that are not fixed, if any is.
    objectives: int = 1
    constraints: int = 0  # How many the objective returns.
    explicit: ExplicitConstraints | None = None
    tolerance: float = 1e-6  # A constraint holds up to this violation.
    noisy: bool = False
    residuals: int = 0  # How many the objective returns in place of a value,
    loss: Loss = Loss()  # noqa: RUF009  and how they add up to one.
    gradients: bool = False  # Whether each value comes with its derivatives.
    spread: Array | None = None  # (runs, d): the first spread about the start, in the variables' own units.
    region: Box | None = None  # Where the box is huge or open: the part about the start in which a search begins.
    guessed: Array | None = None  # (runs, d), beside a region: marks the spreads that the user did not give.
    logarithmic: Array | None = None  # (d,): marks the variables that are logarithms of any kind.
    open: Array | None = None  # (2, runs, d): marks the lows and the highs that are no bounds.

    @property
    def first_region(self) -> Box:
        return self.region or self.box

    def spread_in(self, half_width: Tensor) -> Array:
        """Return the first spread, (runs, d), in widths of a box."""
        assert self.spread is not None
        return (self.spread / 2 / to_host(half_width)).clip(1e-300, 0.5)

    @cached_property
    def finite(self) -> Array:
        """Mark the variables (runs, d) that have both bounds."""
        return np.ones(self.box.low.shape, bool) if self.open is None else np.asarray(~self.open.any(0))

    @cached_property
    def constrained(self) -> bool:
        return self.constraints > 0 or self.explicit is not None

    @cached_property
    def runs(self) -> int:
        return self.box.low.shape[0]

    @cached_property
    def dim(self) -> int:
        return self.box.low.shape[1]

    @cached_property
    def device(self) -> torch.device:
        return self.box.low.device

    def canonical(self, points: Tensor) -> Tensor:
        """Move logarithms of integers onto their values, and inactive variables to rest, in `points` (..., d)."""
        if self.logarithms is not None:
            rounded = points.double().exp().round_().log_().to(points.dtype).add_(0.0)
            points = torch.where(self.tensor(self.logarithms), rounded, points)
        return points if self.conditions is None else self.conditions.settled(points)

    def tensor(self, array: Array) -> Tensor:
        return upload(array, self.device)

    def zeros(self, *shape: int) -> Tensor:
        """Return float64 zeros of shape (runs, *shape)."""
        return self.box.low.new_zeros((self.runs, *shape), dtype=torch.float64)
