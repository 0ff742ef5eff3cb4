"""Calling the user's objective, and reading what it returns."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief, function, one_of
from basso_torch.drivers.inputs.goal import Goal
from basso_torch.drivers.inputs.numbers import as_array, is_missing
from basso_torch.state.arrays import Array

Objective = Callable[..., Any]
RETURNED = "The objective's value"


def bind(fun: Objective, args: Any, on_error: str) -> Callable[[Any], Any]:
    """Return `fun` as a function of the points alone, which gives None for an exception that is to be skipped."""
    function("fun", fun)
    one_of("on_error", on_error, ("raise", "skip"))
    extra = args if isinstance(args, tuple) else (args,)

    # A closure is sent to a worker process by value, which spares the worker from importing torch.
    def detached(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(detached, value))
        return value.detach() if hasattr(value, "requires_grad") else value

    def evaluate(points: Any) -> Any:
        try:
            return detached(fun(points, *extra))
        except Exception:
            if on_error == "raise":
                raise
            return None

    return evaluate


def values_from(name: str, values: Any, shape: tuple[int, ...], objectives: int = 1) -> Array:
    """Read values as float64 of `shape`, with a last axis for several `objectives`. None is a failure."""
    if objectives > 1:
        return several_from(name, values, shape, objectives)
    if values is None:
        return np.full(shape, np.nan)
    array = as_array(name, values)
    if array.shape not in (shape, (*shape, 1)) and not array.size == math.prod(shape) == 1:
        hint = "one number" if not shape else "one value for each point, with points in rows"
        raise ValueError(f"{name} has shape {array.shape}, but shape {shape} was expected: give {hint}.")
    return array.reshape(shape)


def several_from(name: str, given: Any, shape: tuple[int, ...], count: int) -> Array:
    """Read `count` numbers for each point as (*shape, count). A single missing value stands for all."""
    wanted = (*shape, count)
    if is_missing(given):
        return np.full(wanted, np.nan)
    array = as_array(name, given)
    if [size for size in array.shape if size != 1] != [size for size in wanted if size != 1]:
        raise ValueError(
            f"{name} has shape {array.shape}, but shape {wanted} was expected: give {count} for each point."
        )
    return array.reshape(wanted)


def outcome_from(returned: Any, shape: tuple[int, ...], goal: Goal) -> tuple[Array, Array | None]:
    """Read what the objective returned for points of `shape`: the values and, if it has any, the constraints."""
    count, objectives, constraints = goal.n_constraints, goal.n_objectives, None
    if count:
        if not is_missing(returned) and (not isinstance(returned, tuple | list) or len(returned) != 2):
            raise ValueError(
                f"{RETURNED} is {brief(returned)}; with n_constraints={count}, return (value, constraints)."
            )
        returned, given = (None, None) if is_missing(returned) else returned
        constraints = several_from("The objective's constraints", given, shape, count)
    elif type(returned) is tuple and len(returned) == 2 and objectives == 1 and shape[-1:] != (2,) and len(shape) < 2:
        raise ValueError(
            f"{RETURNED} {brief(returned)} has shape (2,), but shape {shape} was expected: give values alone, or pass "
            "n_constraints or n_objectives."
        )
    if type(returned) is tuple and len(returned) == objectives > 1 and shape:  # As in `return weight, cost`.
        return np.stack([values_from(RETURNED, each, shape) for each in returned], -1), constraints
    return values_from(RETURNED, returned, shape, objectives), constraints
