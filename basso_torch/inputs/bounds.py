"""Reading bounds that are plain numbers: pairs, arrays, tensors, tables or SciPy's."""

from collections.abc import Iterator, MappingView
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.limits import check_size, listed
from basso_torch.inputs.numbers import as_array, closed
from basso_torch.inputs.tables import is_table, labelled_bounds, text_labels

Labels = tuple[str, ...] | None


def sized(bounds: Any) -> Any:
    """Turn `zip`, `dict.values()` and generators into a list, and refuse far too many variables before reading them."""
    if isinstance(bounds, Iterator | MappingView):
        bounds = listed("bounds", bounds, "variables")  # type: ignore[arg-type]
    if isinstance(bounds, list | tuple):
        count = max([len(bounds), *(len(each) for each in bounds[:1] if isinstance(each, list | tuple))])
    else:
        count = max(getattr(getattr(bounds, "lb", bounds), "shape", ()), default=0)
    check_size("bounds", count, "variables")
    return bounds


def read_bounds(bounds: Any, runs: int | None) -> tuple[Array, Array, Labels]:
    """Return lows and highs, (runs, variables), and the variables' labels if a table gave any."""
    labels = None
    ends = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") and hasattr(bounds, "ub") else None
    if is_table(bounds) and (stated := labelled_bounds(bounds)) is not None:
        ends = stated[:2]
        labels = stated[2]
    if ends is not None:
        array = np.stack(np.broadcast_arrays(*np.atleast_1d(*(as_array("bounds", end) for end in ends))), -1)
    else:
        array = as_array("bounds", bounds)
    if array.ndim == 2:
        check_size("bounds, over all runs,", array.size // 2 * (runs or 1), "coefficients")
        array = np.broadcast_to(array, (runs or 1, *array.shape))
    elif runs is None:
        array = array.reshape(-1)
    if array.ndim != 3 or len(array) != (runs or 1) or 2 not in array.shape[1:] or not array.size:
        raise ValueError(
            f"bounds={brief(bounds)} is not a box; pass (low, high) for each of d variables, as shape (d, 2) or (2, d)"
            + (f", with an optional first axis of {runs} runs." if runs else ".")
        )
    as_rows = array.shape[2] != 2 or (array.shape[1] == 2 and isinstance(bounds, Tensor))
    if is_table(bounds) and ends is None:
        labels = text_labels(bounds.columns if as_rows else bounds.index)
    low, high = np.moveaxis(array, 1 if as_rows else 2, 0).copy()
    if np.isnan(array).any() and not is_table(bounds):
        given = np.array(bounds if ends is None else np.stack(np.broadcast_arrays(*np.atleast_1d(*ends)), -1), object)
        none_low, none_high = np.moveaxis(np.broadcast_to(np.equal(given, None), array.shape), 1 if as_rows else 2, 0)  # type: ignore[call-overload]
        low[none_low] = -np.inf
        high[none_high] = np.inf
    blank = np.isnan(low) | np.isnan(high) | (low == np.inf) | (high == -np.inf)
    refuse(low, high, labels, blank, "is not finite; give it two finite bounds, or None for a side that is open")
    if array.shape[1:] == (2, 2) and ends is None and (low >= high).any():
        other_low, other_high = np.moveaxis(array, 2 if as_rows else 1, 0)
        reading = "a tensor is read as BoTorch's [lows, highs]" if as_rows else "this is read as (low, high) pairs"
        ambiguous = (low >= high) & (other_low < other_high).all()
        hint = "transpose the bounds, or say which are which with scipy.optimize.Bounds(lows, highs)"
        refuse(low, high, labels, ambiguous, f"is fixed or crossed, but not if transposed. At 2 x 2 {reading}; {hint}")
    refuse(low, high, labels, low > high, "has low > high; swap them")
    return closed(low), closed(high), labels


def read_integrality(integrality: Any, variables: int) -> Array:
    mask = as_array("integrality", False if integrality is None else integrality)
    if mask.shape not in ((), (1,), (variables,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"integrality={brief(integrality)} is not a mask; pass one boolean, or {variables} of them.")
    return np.broadcast_to(mask, (variables,)).astype(bool)


def called(variable: int, labels: Labels) -> str:
    return f"variable {variable}" if labels is None else f"variable {labels[variable]!r}"


def refuse(low: Array, high: Array, labels: Labels, wrong: Array, fault: str) -> None:
    if wrong.any():
        run, variable = np.argwhere(wrong)[0]
        owner = called(variable, labels) + f" of run {run}" * (len(low) > 1)
        raise ValueError(f"bounds: {owner}, ({low[run, variable]}, {high[run, variable]}), {fault}.")
