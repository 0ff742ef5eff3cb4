"""Calling the user's objective, and reading what it returns."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import as_array, function, one_of
from basso_torch.state.arrays import Array

Objective = Callable[..., Any]
RETURNED = "The objective's value"


def bind(fun: Objective, args: Any, on_error: str) -> Callable[[Any], Any]:
    """Return `fun` as a function of the points alone, which gives None for an exception that is to be skipped."""
    function("fun", fun)
    one_of("on_error", on_error, ("raise", "skip"))
    extra = args if isinstance(args, tuple) else (args,)

    # A closure is sent to a worker process by value, which spares the worker from importing torch.
    def evaluate(points: Any) -> Any:
        try:
            values = fun(points, *extra)
        except Exception:
            if on_error == "raise":
                raise
            return None
        return values.detach() if hasattr(values, "requires_grad") else values

    return evaluate


def values_from(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """Read values as float64 of `shape`, allowing a trailing axis of length 1. None is a failure."""
    if values is None:
        return np.full(shape, np.nan)
    array = as_array(name, values)
    if array.shape not in (shape, (*shape, 1)) and not array.size == math.prod(shape) == 1:
        hint = "one number" if not shape else "one value for each point, with points in rows"
        raise ValueError(f"{name} has shape {array.shape}, but shape {shape} was expected: give {hint}.")
    return array.reshape(shape)
