"""Kinds of parameter. Each maps its values to the variables that the engine searches, and back."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief, one_of, read_shape
from basso_torch.inputs.choice import Choice, from_json
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.numbers import OPEN, as_array, closed

_ON_STEP, _TEXT_DIGITS = 1e-3, 7  # In steps: room for a value that was rounded to so many digits, or fewer.
_FEW_INTEGERS = 16  # So few are searched as they are, since a logarithm would gain nothing.


@dataclass(frozen=True, eq=False)
class _Range:
    low: Any
    high: Any
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    shape: Any = ()
    when: Mapping[str, Any] | None = None
    whole: ClassVar[bool]

    def __post_init__(self) -> None:
        one_of("log", self.log, (True, False))
        low, high = self._given
        shape = read_shape(self.shape)
        try:
            shape = np.broadcast_shapes(low.shape, high.shape, shape)
        except ValueError as error:
            raise ValueError(f"{self!r} is not valid: {error}") from None
        check_size(type(self).__name__, math.prod(shape), "variables")
        object.__setattr__(self, "shape", shape)
        faults = (
            (not math.prod(shape), "is empty; give it at least one entry"),
            (
                not (~np.isnan(low + high) & (low != OPEN) & (high != -OPEN)).all(),
                "is not finite; give it two finite bounds, or None for one",
            ),
            (
                (self.whole or self.step) and (np.maximum(-low, high) == OPEN).any(),
                "is not finite, but has steps; bound it",
            ),
            ((low > high).any(), "has low > high; swap them"),
            (self.log and (low <= 0).any(), "has log=True but reaches down to 0; raise low above 0, or drop log"),
            (self.whole and (np.ceil(low) > high).any(), "holds no integer; widen it"),
        )
        for wrong, fault in faults:
            if wrong:
                raise ValueError(f"{self!r} {fault}.")
        if self.step is not None:
            step = as_array("step", self.step)
            if step.shape or not 0 < step < math.inf or (self.whole and step % 1):
                raise ValueError(f"{self!r} has no valid step; pass a positive {'whole ' * self.whole}number.")
            if self.log and not (self.whole and step == 1):
                raise ValueError(f"{self!r} has both log and step; drop one of them.")

    def __repr__(self) -> str:
        options = "".join(
            f", {name}={value!r}" for name in ("log", "step", "shape", "when") if (value := getattr(self, name))
        )
        return f"{type(self).__name__}({brief(self.low)}, {brief(self.high)}{options})"

    @property
    def tensor(self) -> Tensor | None:
        """A bound that is a tensor, if there is one. Points are then tensors too."""
        return next((end for end in (self.low, self.high) if isinstance(end, Tensor)), None)

    @cached_property
    def _given(self) -> tuple[Array, Array]:
        low = as_array("low", -np.inf if self.low is None else self.low)
        high = as_array("high", np.inf if self.high is None else self.high)
        return closed(low), closed(high)

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The lowest and highest value of each entry, (size,)."""
        low, high = (np.broadcast_to(end, self.shape).ravel() for end in self._given)
        return (np.ceil(low), np.floor(high)) if self.whole else (low, high)

    @cached_property
    def logarithmic(self) -> bool:
        return self.log and not (self.whole and np.max(self.ends[1] - self.ends[0]) <= _FEW_INTEGERS)

    @cached_property
    def spacing(self) -> float | None:
        """The step between values, if the variable counts steps from `low`."""
        return None if self.logarithmic or not (self.step or self.whole) else float(self.step or 1)

    def variables(self) -> tuple[Array, Array, bool]:
        """Return the bounds of the variables, both (size,), and whether they are integers."""
        low, high = self.ends
        if self.spacing:
            return np.zeros_like(low), np.floor((high - low) / self.spacing + 1e-9), True
        if self.logarithmic:
            margin = 0.499 * self.whole * (low < high)  # So that the end values get their share.
            return np.log(low - margin), np.log(high + margin), False
        return low, high, False

    def decode(self, variables: Array, kind: Any = np.float64) -> Array:
        """Return the values of `variables` (..., size) in the float type `kind`, inside the bounds to the last bit."""
        low, high = self.ends
        values = variables.astype(np.float64)
        if self.spacing:
            values = low + values * self.spacing
            values = values if self._decimals > 15 else values.round(self._decimals)  # 0.15, not 0.15000000000000002
        elif self.logarithmic:
            values = np.where(values <= np.log(low), low, np.where(values >= np.log(high), high, np.exp(values)))
        if self.whole:
            return values.round().clip(low, high)
        cast = values.clip(low, high).astype(kind)
        outside = ((cast < low) | (cast > high)) & (low < high)
        return np.where(outside, np.nextafter(cast, (low / 2 + high / 2).astype(kind)), cast)

    def encode(self, values: Array) -> Array:
        """Invert `decode`. A value that the parameter cannot take gives a variable that the engine cannot take."""
        if self.spacing:
            steps = (values - self.ends[0]) / self.spacing
            miss = np.abs(steps - steps.round())
            blur = np.finfo(np.float32).eps * np.abs(values) / self.spacing
            on_step = miss <= np.minimum(1e-9 + blur, 0.25)
            # Text keeps few digits. A value that has many was run just there, even if that is close to a step.
            near = ~on_step & (miss <= np.minimum(_ON_STEP + blur, 0.25))
            on_step[near] = [float(f"{value:.{_TEXT_DIGITS}g}") == value for value in values[near].tolist()]
            return np.where(on_step & (not self.whole), steps.round(), steps)
        if not self.logarithmic:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((values <= 0) | (self.whole & (values % 1 > 0)), -np.inf, np.log(values))

    def describe(self) -> dict[str, Any]:
        low, high = (end[0] if (end == end[0]).all() else end.reshape(self.shape) for end in self.ends)
        step = None if self.step is None else float(self.step)
        given = {"low": low.tolist(), "high": high.tolist(), "log": self.log, "step": step, "shape": list(self.shape)}
        return {"kind": type(self).__name__, **given}

    @cached_property
    def _decimals(self) -> int:
        numbers = [self.spacing, *np.unique(self.ends[0]).tolist()]
        return max(-int(Decimal(repr(number)).as_tuple().exponent) for number in numbers)


class Real(_Range):
    """A real number from `low` to `high`, or an array of them.

    Args:
        low: The least value: a number, an array or a tensor. With tensors, the points are tensors.
        high: The greatest value. None or inf leaves either side open, and the run then needs `x0`.
        log: Search the logarithm, for a range of several decades. It needs `low > 0`.
        step: Allow only `low`, `low + step`, and so on.
        shape: Make it an array of this shape.
        when: Make it active only while other parameters have these values, as in `{"kernel": ["poly", "rbf"]}`.

    Raises:
        ValueError: The range is empty or NaN, or the options contradict each other.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(lambda p: abs(p["dose"] - 0.4), {"dose": bt.Real(0, 1, step=0.25)}, 5, seed=0).x
        {'dose': 0.5}
    """

    whole = False


class Integer(_Range):
    """A whole number from `low` to `high`, both included, or an array of them.

    Args:
        low: The least value: a number, an array or a tensor.
        high: The greatest value.
        log: Search the logarithm, for a range of several decades.
        step: Allow only `low`, `low + step`, and so on.
        shape: Make it an array of this shape.
        when: Make it active only while other parameters have these values, as in `{"kernel": ["poly", "rbf"]}`.

    Raises:
        ValueError: The range is open or holds no integer, or the options contradict each other.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(lambda p: abs(p["layers"] - 4), {"layers": bt.Integer(1, 9)}, 9, seed=0).x
        {'layers': 4}
    """

    whole = True


@dataclass(frozen=True, eq=False, repr=False)
class Buffer(Integer):
    """A tensor of integers or booleans in a start, such as a module's counter or mask. It is kept as it is."""

    dtype: str = field(default="int64", kw_only=True)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"dtype": self.dtype}


Parameter = Real | Integer | Choice


def from_description(description: dict[str, Any]) -> Parameter:
    given = {name: value for name, value in description.items() if name not in ("kind", "when")}
    if when := description.get("when"):
        given["when"] = {parent: list(map(from_json, values)) for parent, values in when.items()}
    if description["kind"] == "Choice":
        return Choice(list(map(from_json, given.pop("options"))), **given)
    return {"Real": Real, "Buffer": Buffer}.get(description["kind"], Integer)(**given)
