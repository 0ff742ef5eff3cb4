"""The user's variables: bounds as they were given, and points converted to and from the engine's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from basso_torch.arrays import Array, handed_to, has_float64, to_host, upload
from basso_torch.core.space import Box, Conditions, Space
from basso_torch.inputs.arguments import brief, point_dtype, search_device
from basso_torch.inputs.bounds import Labels, called, read_bounds, read_integrality, refuse, sized
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.conditions import active
from basso_torch.inputs.layout import Layout
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.numbers import OPEN
from basso_torch.inputs.parameters import Integer

Points = Any  # An array, a tensor, or a dict of them.


@dataclass(frozen=True)
class Domain:
    """A *variable* is one number of the box. With a layout it may be a logarithm, a count of steps or an index."""

    low: Array  # (runs, variables), float64, as given.
    high: Array
    integer: Array  # (variables,)
    dtype: torch.dtype
    device: torch.device  # Where the search runs.
    tensor_device: torch.device | None  # Where the user's tensors live; None for NumPy arrays.
    layout: Layout | None = None
    labels: Labels = None
    shape: tuple[int, ...] | None = None  # Of a plain point that has several axes.
    region: Array | None = None  # (2, runs, variables): as in `Space`.
    guessed: Array | None = None  # (runs, variables): the same.

    @classmethod
    def parse(cls, bounds: Any, integrality: Any, device: Any, dtype: Any, runs: int | None = None) -> "Domain":
        """Check all that describes the box. Given `runs`, plain bounds may differ from run to run."""
        if (layout := Layout.parse(bounds := sized(bounds))) is None:
            low, high, labels = read_bounds(bounds, runs)
            integer = read_integrality(integrality, low.shape[1])
            tensor = bounds
        else:
            check_size("bounds", layout.size, "variables")
            check_size("bounds, over all runs,", layout.size * (runs or 1), "coefficients")
            if integrality is not None:
                raise ValueError(f"integrality={brief(integrality)} does not go with parameters; use bt.Integer.")
            low, high = (np.tile(end, (runs or 1, 1)) for end in layout.variables[:2])
            integer = layout.variables[2]
            labels = layout.labels
            tensor = next((each.tensor for each in layout.parameters if each.tensor is not None), None)
        tensor_device = tensor.device if isinstance(tensor, Tensor) else None
        device = search_device((tensor_device or "cpu") if device is None else device)
        domain = cls(low, high, integer, dtype_on(tensor_device, dtype), device, tensor_device, layout, labels)
        domain.space  # noqa: B018  Building it checks that every variable has a value.
        return domain

    @classmethod
    def between(cls, low: Array, high: Array, integrality: Any, like: Any) -> "Domain":
        """Return the box from `low` to `high`, both (variables,), with points of the kind that `like` is."""
        device = like.device if isinstance(like, Tensor) else None
        return replace(cls.parse(Bounds(low, high), integrality, device, None), tensor_device=device)

    def revised(self, bounds: Any, integrality: Any) -> "Domain":
        """Return another box with the same device and dtype. Plain variables that were integers stay so."""
        if bounds is None and integrality is None:
            return replace(self, region=None, guessed=None)
        new = Domain.parse(
            Bounds(self.low[0], self.high[0]) if bounds is None else bounds, integrality, self.device, self.dtype
        )
        if integrality is None and new.layout is None and self.layout is None:
            names = [each.labels if self.labels and new.labels else range(each.variables) for each in (self, new)]
            new = replace(new, integer=np.isin(names[1], np.asarray(names[0])[self.integer]))  # type: ignore[arg-type]
        return (
            new
            if bounds is not None
            else replace(new, tensor_device=self.tensor_device, labels=self.labels, shape=self.shape)
        )

    @property
    def named(self) -> tuple[str, ...]:
        """The labels of named parameters, beside which a history's own columns stand."""
        return (self.layout is not None and self.labels) or ()

    @property
    def options(self) -> list[str | None]:
        """The names of the parameters that are choices."""
        return [name for name, each, _ in (self.layout.parts if self.layout else ()) if isinstance(each, Choice)]

    @cached_property
    def open(self) -> Array:
        """Marks the lows and the highs that are no bounds, (2, runs, variables)."""
        ends = np.stack([self.low, self.high]) if self.layout is None else self.layout.ends[:, None]
        return np.broadcast_to(np.abs(ends) == OPEN, (2, *self.low.shape))

    @cached_property
    def half_widths(self) -> Array:
        """Those of the first region, (runs, variables)."""
        low, high = (self.low, self.high) if self.region is None else self.region
        return high / 2 - low / 2

    def shaped(self, points: Points) -> Points:
        return points if self.shape is None else points.reshape(*points.shape[:-1], *self.shape)

    @property
    def variables(self) -> int:
        return self.low.shape[1]

    @cached_property
    def choices(self) -> Array:
        """Marks the variables whose values have no order."""
        return self.marked(lambda parameter: isinstance(parameter, Choice))

    @cached_property
    def logarithmic(self) -> Array:
        """Marks the variables that are logarithms."""
        return self.marked(lambda parameter: getattr(parameter, "logarithmic", False))

    @cached_property
    def usable(self) -> tuple[Array, Array]:
        """The bounds moved inward to values that a point can have: (runs, variables), in the dtype of the points."""
        kind: Any = np.float32 if self.dtype == torch.float32 else np.float64
        wanted_low = np.where(self.integer, np.ceil(self.low), self.low)
        wanted_high = np.where(self.integer, np.floor(self.high), self.high)
        self._refuse(wanted_low > wanted_high, "holds no integer; widen it, or clear its integrality")
        limit = np.where(self.integer, 1 / np.finfo(kind).eps, np.finfo(kind).max)
        wanted_low = np.where(self.open[0], np.maximum(wanted_low, -limit / 2), wanted_low)
        wanted_high = np.where(self.open[1], np.minimum(wanted_high, limit / 2), wanted_high)
        fix = "narrow it" + ", or use dtype=torch.float64" * (kind is np.float32)
        self._refuse(np.maximum(-wanted_low, wanted_high) > limit, f"is too large for {self.dtype}; {fix}")
        low = wanted_low.astype(kind)
        high = wanted_high.astype(kind)
        free = wanted_low < wanted_high
        with np.errstate(over="ignore"):
            low = np.where(free & (low < wanted_low), np.nextafter(low, kind(np.inf)), low)
            high = np.where(free & (high > wanted_high), np.nextafter(high, kind(-np.inf)), high)
        self._refuse(low > high, f"holds no {self.dtype} number; widen it, or use dtype=torch.float64")
        return low + kind(0), high + kind(0)

    @cached_property
    def searched(self) -> Array:
        """The variables that the engine sees: those not fixed in every run, or else the first."""
        free = np.flatnonzero((self.usable[0] < self.usable[1]).any(0))
        return free if len(free) else np.zeros(1, np.int64)

    @cached_property
    def space(self) -> Space:
        rounded = self.marked(lambda parameter: isinstance(parameter, Integer) and parameter.logarithmic)
        integer, choices, logarithms = (
            mask[self.searched] if mask[self.searched].any() else None for mask in (self.integer, self.choices, rounded)
        )
        with torch.inference_mode(False):
            low, high = (upload(np.ascontiguousarray(end[:, self.searched]), self.device) for end in self.usable)
            box = Box(low, high, None if integer is None else upload(integer, self.device))
            searched = np.isin(np.arange(self.variables), self.searched)
            space = Space(box, choices, logarithms, self._conditions(), None if searched.all() else searched)
            if self.region is None:
                return space
            low, high = box.snap(upload(np.ascontiguousarray(self.region[..., self.searched]), self.device))
            return replace(
                space,
                region=Box(low, high, box.integer),
                guessed=None if self.guessed is None else self.guessed[:, self.searched],
                logarithmic=self.logarithmic[self.searched],
                open=self.open[..., self.searched],
            )

    def arranged(self, flat: Array, layout: Layout | None = None) -> Points:
        """Return `flat` (..., variables), in the user's units, as points of the user's kind."""
        kind = self.usable[0].dtype
        if layout := layout or self.layout:
            return layout.arranged(flat, kind, self.tensor_device)
        return self.shaped(self.beside_points(flat.astype(kind)))

    def beside_points(self, array: Array) -> Points:
        """Return an array, or a tensor where the points are tensors."""
        return array if self.tensor_device is None else handed_to(self.tensor_device, array)

    def onto_bounds(self, points: Array) -> Array:
        """Move values (q, variables) that missed a bound only by being written as text."""
        low, high = (self.low[0], self.high[0]) if self.layout is None else self.layout.ends
        rows, variables = np.nonzero((points < low) | (points > high))
        beyond = points[rows, variables]
        nearest = beyond.clip(low[variables], high[variables])
        close = np.isclose(beyond, nearest, rtol=max(torch.finfo(self.dtype).eps, 1e-14), atol=0)
        return _with(points, rows[close], variables[close], nearest[close])

    def unrounded(self, points: Array) -> Array:
        """Move values (q, variables) onto a bound if they are that bound with four digits or more, as 3.142 is π."""
        low, high = (self.low[0], self.high[0]) if self.layout is None else self.layout.ends
        if len(self.low) > 1:
            return points
        rows, variables = np.nonzero(((points < low) | (points > high)) & ~self.integer)
        beyond = points[rows, variables]
        nearest = beyond.clip(low[variables], high[variables])
        close = np.abs(beyond / 2 - nearest / 2) < 1e-3 * (high / 2 - low / 2)[variables]
        pairs = zip(beyond[close].tolist(), nearest[close].tolist(), strict=True)
        close[close] = [any(float(f"{end:.{digits}g}") == value for digits in range(4, 16)) for value, end in pairs]
        return _with(points, rows[close], variables[close], nearest[close])

    def has_idle_values(self, points: Array) -> Array:
        """Mark the `points` (q, variables) that have a value for a variable which is inactive there."""
        if self.layout is None or not self.layout.conditions:
            return np.zeros(len(points), bool)
        return np.asarray((~self.layout.active(self.encode(points)) & ~np.isnan(points)).any(1))

    def whole(self, points: Tensor, run: Array | int = 0) -> Tensor:
        """Add the fixed variables to `points` (..., d) of `run`, which broadcasts to (...)."""
        if len(self.searched) == self.variables:
            return points
        whole = upload(self.usable[0][run], points.device).to(points.dtype).expand(*points.shape[:-1], -1).clone()
        return whole.index_copy_(-1, upload(self.searched, points.device), points)

    def outward(self, points: Tensor, run: Array | int = 0) -> Points:
        """Convert `points` (..., d) of `run` to the user's kind."""
        points = self.whole(points, run)
        if self.layout is not None:
            return self.layout.decode(points, self.tensor_device)
        return self.shaped(to_host(points) if self.tensor_device is None else points.to(self.tensor_device))

    def encode(self, points: Array) -> Array:
        """Convert `points` (q, variables) from the user's units to variables."""
        return points if self.layout is None else self.layout.encode(points)

    def inward(self, variables: Array, run: Array) -> Tensor:
        """Convert `variables` (points, variables) to the nearest points of the engine, (points, d)."""
        space = self.space
        return space.canonical(space.box[space.tensor(run)].snap(space.tensor(variables[:, self.searched])))

    def outside(self, points: Array, run: Array | int = 0) -> Array:
        """Mark the values of `points` (q, variables), in the user's units, that their variables cannot take."""
        low = np.minimum(self.low, self.usable[0])[run]
        high = np.maximum(self.high, self.usable[1])[run]
        variables = self.encode(points)
        if self.dtype == torch.float32 and self.layout is not None:  # Its values are rounded after they are decoded.
            variables = self.encode(self.onto_bounds(points))
        return ~((variables >= low) & (variables <= high)) | (self.integer & (variables != variables.round()))

    def check_inside(
        self, name: str, points: Array, run: Array, exempt: Array | bool = False, rows: Any = None
    ) -> None:
        """Refuse `points` (q, variables), in the user's units, unless the box holds them. `rows` label them."""
        wrong = self.outside(points, run) & ~np.reshape(exempt, (-1, 1))
        if not wrong.any():
            return
        row, variable = np.argwhere(wrong)[0]
        if np.isnan(points[row, variable]):
            fault = "is missing"
        elif self.layout is not None:
            fault = f"is not a value of {self.layout.owner(variable)[1]!r}"
        else:
            low = self.low[run[row], variable]
            high = self.high[run[row], variable]
            fault = "is not an integer in" if low <= points[row, variable] <= high else "is outside its bounds"
            fault += f" ({low}, {high})"
        fix = "correct or drop that row"
        if name == "x" and not np.isnan(points[row, variable]):
            fix += ', or keep it with tell(..., outside="keep")'
        raise ValueError(
            f"{name}, row {row if rows is None else rows[row]}: {called(variable, self.labels)} = "
            f"{points[row, variable]} {fault}; {fix}."
        )

    def _conditions(self) -> Conditions | None:
        if self.layout is None or not (levels := self.layout.levels):
            return None
        searched = upload(self.searched, self.device)
        resting = upload(
            self.layout.resting.astype(self.usable[0].dtype).clip(*(end[0] for end in self.usable)), self.device
        )
        return Conditions(lambda x: active(levels, self.whole(x)).index_select(-1, searched), resting[searched])

    def marked(self, test: Any) -> Array:
        return np.zeros(self.variables, bool) if self.layout is None else self.layout.marked(test)

    def _refuse(self, wrong: Array, fault: str) -> None:
        refuse(self.low, self.high, self.labels, wrong, fault)


def dtype_on(device: torch.device | None, dtype: Any) -> torch.dtype:
    """Return the dtype of points that the user gets on this `device`."""
    if device is None or has_float64(device):
        return point_dtype(dtype)
    if dtype is not None and point_dtype(dtype) != torch.float32:
        raise ValueError(f"dtype={brief(dtype)} is not available on {device}, where the points go; leave dtype out.")
    return torch.float32


def _with(points: Array, rows: Array, variables: Array, values: Array) -> Array:
    if len(rows):
        points = points.copy()
        points[rows, variables] = values
    return points
