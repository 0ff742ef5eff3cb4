"""Reading numbers from whatever holds them. Every kind of missing value becomes NaN here, and only here."""

import datetime
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.limits import check_size, length

OPEN = 1e150  # Stands for an infinite bound. Its square is finite.
_PLAIN = {float, int, bool, np.float64}
_SHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")


class _Unreadable(ValueError):
    def __init__(self, place: int, cell: Any) -> None:
        self.place = place
        self.cell = cell


def as_array(name: str, value: Any) -> Array:
    """Convert a tensor, array, table or nested list to float64.

    None, masked entries, pandas' NA, blank durations, blank cells and a spreadsheet's errors become NaN. Durations are
    in seconds.
    """
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if type(value) not in _PLAIN:
        check_size(name, length(value), "rows")
        check_size(name, math.prod(shape) if isinstance(shape := getattr(value, "shape", ()), tuple) else 0, "numbers")
    try:
        return _floats(value)
    except _Unreadable as fault:
        where = np.unravel_index(fault.place, np.shape(value) or (1,))
        row = value.index[where[0]] if hasattr(value, "iloc") else where[0]
        column = f", column {value.columns[where[1]]!r}" if hasattr(value, "columns") else ""
        cause = f"row {row}{column} holds {brief(fault.cell)}"
        commas = isinstance(fault.cell, str) and "," in fault.cell
        fix = "read decimal commas with decimal=',', or thousands with thousands=','" if commas else "pass numbers"
    except (TypeError, ValueError) as error:
        cause = str(error)
        fix = "pass numbers"
    raise ValueError(f"{name}={brief(value)} is not an array of real numbers ({cause}); {fix}.")


def closed(bound: Array) -> Array:
    return np.where(np.isinf(bound), np.copysign(OPEN, bound), bound)


def for_each_run(name: str, value: Any, runs: int) -> Array:
    """Spread one number, or one for each run, to (runs,)."""
    array = as_array(name, value)
    if array.shape not in ((), (runs,)) or np.isnan(array).any():
        raise ValueError(f"{name}={brief(value)} is not valid; pass a number{f', or {runs} of them' * (runs > 1)}.")
    return np.broadcast_to(array, (runs,))


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating | np.timedelta64):
        return bool(cell != cell)
    return cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")


def is_boolean(value: Any) -> bool:
    """Whether any part of a number, an array, a table or a nested list is True or False."""
    if isinstance(value, list | tuple | Mapping):
        return any(map(is_boolean, value.values() if isinstance(value, Mapping) else value))
    kinds = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", type(value).__name__)]
    if any(getattr(kind, "kind", None) == "O" for kind in kinds):  # As a column of True and False is beside a blank.
        return any(isinstance(cell, bool | np.bool_) for cell in np.asarray(value, object).flat)
    return any(getattr(kind, "kind", kind) in ("b", "bool", torch.bool) for kind in kinds)


def refuse_booleans(name: str, constraints: Any) -> None:
    if is_boolean(constraints):
        raise ValueError(
            f"{name} {brief(constraints)} hold True or False, which could mean kept or broken; give numbers that are "
            "at most 0 where a constraint holds, such as -1 and 1."
        )


def real_parts(name: str, value: Any) -> list[Array]:
    """Return `as_array` alone or, for complex numbers, of their real and of their imaginary parts."""
    if isinstance(value, torch.Tensor):
        return [as_array(name, part) for part in ((value.real, value.imag) if value.is_complex() else [value])]
    try:
        return [as_array(name, value)]
    except ValueError:
        with suppress(TypeError, ValueError, RuntimeError):
            if np.iscomplexobj(numbers := np.ma.asarray(value)):
                return [as_array(name, numbers.real), as_array(name, numbers.imag)]
        raise


def _floats(value: Any) -> Array:
    if isinstance(value, torch.Tensor):
        if value.is_complex():
            raise TypeError(f"dtype {value.dtype}")
        return value.detach().cpu().double().numpy(force=True)  # Not every device has float64.
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _floats(np.asarray(np.ma.getdata(value))))
    if isinstance(value, list | tuple | range) and not set(map(type, value)) <= _PLAIN:
        if any(isinstance(item, str) for item in value):
            return _floats(np.array(value, object))
        try:
            return np.array([_floats(item) for item in value])
        except _Unreadable as fault:
            raise TypeError(f"it holds {brief(fault.cell)}") from None
    array = np.asarray(value)
    if array.dtype.kind in "cSUM":
        raise TypeError(f"dtype {array.dtype}")
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind == "O":
        return np.array([_cell(*each) for each in enumerate(array.flat)], np.float64).reshape(array.shape)
    return array.astype(np.float64, copy=False)


def _cell(place: int, cell: Any) -> float:
    if is_missing(cell) or (isinstance(cell, str) and cell.strip() in _SHEET_ERRORS):
        return np.nan
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(seconds=1)
    if isinstance(cell, np.timedelta64):
        return cell / np.timedelta64(1, "s")
    try:
        return float(cell)
    except (TypeError, ValueError):
        raise _Unreadable(place, cell) from None
