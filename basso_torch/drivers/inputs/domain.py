"""The user's variables: bounds as they were given, and points converted to and from the engine's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from basso_torch.drivers.inputs.arguments import as_array, brief, point_dtype, search_device
from basso_torch.state.arrays import Array, to_host
from basso_torch.state.space import Box, Space

Points = Array | Tensor


@dataclass(frozen=True)
class Domain:
    low: Array  # (runs, variables), float64, as given.
    high: Array
    integer: Array  # (variables,)
    dtype: torch.dtype
    device: torch.device  # Where the search runs.
    tensor_device: torch.device | None  # Where the user's tensors live; None for NumPy arrays.

    @classmethod
    def parse(cls, bounds: Any, integrality: Any, device: Any, dtype: Any, runs: int | None = None) -> "Domain":
        """Check all that describes the box. Given `runs`, the bounds may differ from run to run."""
        low, high = _read_bounds(bounds, runs)
        tensor_device = bounds.device if isinstance(bounds, Tensor) else None
        device = search_device((tensor_device or "cpu") if device is None else device)
        domain = cls(low, high, _read_integrality(integrality, low.shape[1]), point_dtype(dtype), device, tensor_device)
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
        with torch.inference_mode(False):
            low, high = (
                torch.from_numpy(np.ascontiguousarray(end[:, self.searched])).to(self.device) for end in self.usable
            )
            integer = self.integer[self.searched]
            return Space(Box(low, high, torch.from_numpy(integer).to(self.device) if integer.any() else None))

    def outward(self, points: Tensor, run: Array | int = 0) -> Points:
        """Convert `points` (..., d) of `run`, which broadcasts to (...), to the user's kind: (..., variables)."""
        if len(self.searched) < self.variables:
            whole = self.space.tensor(self.usable[0][run]).expand(*points.shape[:-1], -1).clone()
            points = whole.index_copy_(-1, self.space.tensor(self.searched), points)
        return to_host(points) if self.tensor_device is None else points.to(self.tensor_device)

    def rows_of(self, name: str, points: Any) -> Array:
        """Read one point or several as (q, variables)."""
        array = as_array(name, points)
        if array.shape == (self.variables,) or (self.variables == 1 and array.ndim <= 1) or array.shape == (0,):
            array = array.reshape(-1, self.variables)
        if array.ndim != 2 or array.shape[1] != self.variables:
            raise ValueError(
                f"{name} has shape {array.shape}; pass ({self.variables},) for one point, or (q, {self.variables}) "
                "with a point in each row."
            )
        return array

    def inward(self, points: Array, run: Array) -> Tensor:
        """Convert `points` (points, variables) to the nearest points of the engine, (points, d)."""
        return self.space.box[self.space.tensor(run)].snap(self.space.tensor(points[:, self.searched]))

    def check_inside(self, name: str, points: Array, run: Array, exempt: Array | bool = False) -> None:
        low, high = np.minimum(self.low, self.usable[0])[run], np.maximum(self.high, self.usable[1])[run]
        outside = ~((points >= low) & (points <= high))
        wrong = (outside | (self.integer & (points != points.round()))) & ~np.reshape(exempt, (-1, 1))
        if wrong.any():
            row, variable = np.argwhere(wrong)[0]
            fault = "is outside its bounds" if outside[row, variable] else "is not an integer in"
            raise ValueError(
                f"{name}, row {row}: variable {variable} = {points[row, variable]} {fault} "
                f"({self.low[run[row], variable]}, {self.high[run[row], variable]}); correct or drop that row."
            )

    def _refuse(self, wrong: Array, fault: str) -> None:
        _refuse(self.low, self.high, wrong, fault)


def _refuse(low: Array, high: Array, wrong: Array, fault: str) -> None:
    if wrong.any():
        run, variable = np.argwhere(wrong)[0]
        owner = f" of run {run}" * (len(low) > 1)
        raise ValueError(f"bounds: variable {variable}{owner}, ({low[run, variable]}, {high[run, variable]}), {fault}.")


def _read_bounds(bounds: Any, runs: int | None) -> tuple[Array, Array]:
    explicit = hasattr(bounds, "lb") and hasattr(bounds, "ub")
    if explicit:
        array = np.stack(
            np.broadcast_arrays(*np.atleast_1d(as_array("bounds.lb", bounds.lb), as_array("bounds.ub", bounds.ub))), -1
        )
    else:
        array = as_array("bounds", bounds)
    if array.ndim == 2:
        array = np.broadcast_to(array, (runs or 1, *array.shape))
    elif runs is None:
        array = array.reshape(-1)
    if array.ndim != 3 or len(array) != (runs or 1) or 2 not in array.shape[1:] or not array.size:
        raise ValueError(
            f"bounds={brief(bounds)} is not a box; pass (low, high) for each of d variables, as shape (d, 2) or (2, d)"
            + (f", with an optional first axis of {runs} runs." if runs else ".")
        )
    as_rows = array.shape[2] != 2 or (array.shape[1] == 2 and isinstance(bounds, Tensor))
    low, high = np.moveaxis(array, 1 if as_rows else 2, 0).copy()
    _refuse(low, high, ~np.isfinite(low) | ~np.isfinite(high), "is not finite; give every variable two finite bounds")
    if array.shape[1:] == (2, 2) and not explicit and (low >= high).any():
        other_low, other_high = np.moveaxis(array, 2 if as_rows else 1, 0)
        reading = "a tensor is read as BoTorch's [lows, highs]" if as_rows else "this is read as (low, high) pairs"
        ambiguous = (low >= high) & (other_low < other_high).all()
        hint = "transpose the bounds, or say which are which with scipy.optimize.Bounds(lows, highs)"
        _refuse(low, high, ambiguous, f"is fixed or crossed, but not if transposed. At 2 x 2 {reading}; {hint}")
    _refuse(low, high, low > high, "has low > high; swap them")
    return low, high


def _read_integrality(integrality: Any, variables: int) -> Array:
    mask = as_array("integrality", False if integrality is None else integrality)
    if mask.shape not in ((), (1,), (variables,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"integrality={brief(integrality)} is not a mask; pass one boolean, or {variables} of them.")
    return np.broadcast_to(mask, (variables,)).astype(bool)
