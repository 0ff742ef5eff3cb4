"""The user's variables: bounds as they were given, and points converted to and from the engine's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from basso_torch.drivers.inputs.arguments import brief, point_dtype, search_device
from basso_torch.drivers.inputs.bounds import Labels, called, check_count, listed, read_bounds, read_integrality, refuse
from basso_torch.drivers.inputs.layout import Layout
from basso_torch.drivers.inputs.parameters import Choice, Integer
from basso_torch.state.arrays import Array, to_host, upload
from basso_torch.state.space import Box, Space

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

    @classmethod
    def parse(cls, bounds: Any, integrality: Any, device: Any, dtype: Any, runs: int | None = None) -> "Domain":
        """Check all that describes the box. Given `runs`, plain bounds may differ from run to run."""
        if (layout := Layout.parse(bounds := listed(bounds))) is None:
            low, high, labels = read_bounds(bounds, runs)
            integer, tensor = read_integrality(integrality, low.shape[1]), bounds
        else:
            check_count(layout.size)
            if integrality is not None:
                raise ValueError(f"integrality={brief(integrality)} does not go with parameters; use bt.Integer.")
            low, high = (np.tile(end, (runs or 1, 1)) for end in layout.variables[:2])
            integer, labels = layout.variables[2], layout.labels
            tensor = next((each.tensor for each in layout.parameters if each.tensor is not None), None)
        tensor_device = tensor.device if isinstance(tensor, Tensor) else None
        device = search_device((tensor_device or "cpu") if device is None else device)
        domain = cls(low, high, integer, point_dtype(dtype), device, tensor_device, layout, labels)
        domain.space  # noqa: B018  Building it checks that every variable has a value.
        return domain

    @classmethod
    def between(cls, low: Array, high: Array, integrality: Any, like: Any) -> "Domain":
        """Return the box from `low` to `high`, both (variables,), with points of the kind that `like` is."""
        device = like.device if isinstance(like, Tensor) else None
        return replace(cls.parse(Bounds(low, high), integrality, device, None), tensor_device=device)

    @property
    def variables(self) -> int:
        return self.low.shape[1]

    @cached_property
    def choices(self) -> Array:
        """Marks the variables whose values have no order."""
        return self._marked(lambda parameter: isinstance(parameter, Choice))

    @cached_property
    def usable(self) -> tuple[Array, Array]:
        """The bounds moved inward to values that a point can have: (runs, variables), in the dtype of the points."""
        kind: Any = np.float32 if self.dtype == torch.float32 else np.float64
        wanted_low = np.where(self.integer, np.ceil(self.low), self.low)
        wanted_high = np.where(self.integer, np.floor(self.high), self.high)
        self._refuse(wanted_low > wanted_high, "holds no integer; widen it, or clear its integrality")
        limit = np.where(self.integer, 1 / np.finfo(kind).eps, np.finfo(kind).max)
        fix = "narrow it" + ", or use dtype=torch.float64" * (kind is np.float32)
        self._refuse(np.maximum(-wanted_low, wanted_high) > limit, f"is too large for {self.dtype}; {fix}")
        low, high, free = wanted_low.astype(kind), wanted_high.astype(kind), wanted_low < wanted_high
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
        rounded = self._marked(lambda parameter: isinstance(parameter, Integer) and parameter.logarithmic)
        integer, choices, logarithms = (
            mask[self.searched] if mask[self.searched].any() else None for mask in (self.integer, self.choices, rounded)
        )
        with torch.inference_mode(False):
            low, high = (upload(np.ascontiguousarray(end[:, self.searched]), self.device) for end in self.usable)
            return Space(Box(low, high, None if integer is None else upload(integer, self.device)), choices, logarithms)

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
        return to_host(points) if self.tensor_device is None else points.to(self.tensor_device)

    def encode(self, points: Array) -> Array:
        """Convert `points` (q, variables) from the user's units to variables."""
        return points if self.layout is None else self.layout.encode(points)

    def inward(self, variables: Array, run: Array) -> Tensor:
        """Convert `variables` (points, variables) to the nearest points of the engine, (points, d)."""
        return self.space.box[self.space.tensor(run)].snap(self.space.tensor(variables[:, self.searched]))

    def check_inside(
        self, name: str, points: Array, run: Array, exempt: Array | bool = False, rows: Any = None
    ) -> None:
        """Refuse `points` (q, variables), in the user's units, unless the box holds them. `rows` label them."""
        low, high = np.minimum(self.low, self.usable[0])[run], np.maximum(self.high, self.usable[1])[run]
        variables = self.encode(points)
        outside = ~((variables >= low) & (variables <= high))
        wrong = (outside | (self.integer & (variables != variables.round()))) & ~np.reshape(exempt, (-1, 1))
        if not wrong.any():
            return
        row, variable = np.argwhere(wrong)[0]
        if np.isnan(points[row, variable]):
            fault = "is missing"
        elif self.layout is not None:
            fault = f"is not a value of {self.layout.owner(variable)[1]!r}"
        else:
            fault = "is outside its bounds" if outside[row, variable] else "is not an integer in"
            fault += f" ({self.low[run[row], variable]}, {self.high[run[row], variable]})"
        raise ValueError(
            f"{name}, row {row if rows is None else rows[row]}: {called(variable, self.labels)} = "
            f"{points[row, variable]} {fault}; correct or drop that row."
        )

    def _marked(self, test: Any) -> Array:
        return np.zeros(self.variables, bool) if self.layout is None else self.layout.marked(test)

    def _refuse(self, wrong: Array, fault: str) -> None:
        refuse(self.low, self.high, self.labels, wrong, fault)
