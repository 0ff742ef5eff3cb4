"""Conditional parameters: reading `when=`, and which variables it leaves active at a point."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.drivers.inputs.arguments import brief
from basso_torch.drivers.inputs.choice import Choice
from basso_torch.drivers.inputs.limits import listed
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.inputs.parameters import Parameter
from basso_torch.state.arrays import Array, upload

Part = tuple[Any, Parameter, slice]  # A parameter with its name, or None, and its place among the variables.


@dataclass(frozen=True)
class Condition:
    child: slice
    parent: int
    values: list[Any]
    cells: Array  # (2, values): the ends of the parent variable's range for each value.


def read_conditions(parts: Sequence[Part]) -> list[Condition]:
    """Return all conditions, with those of a parent before those of its children."""
    by_name, conditions = {name: (parameter, place) for name, parameter, place in parts}, {}
    for name, parameter, place in parts:
        if parameter.when is None:
            continue
        if name is None or not isinstance(parameter.when, Mapping):
            raise ValueError(
                f"when={brief(parameter.when)} is not valid; pass a dict as bounds, and map its names to values."
            )
        for parent in parameter.when.keys() - by_name.keys():
            raise ValueError(f"bounds[{name!r}] has when={{{parent!r}: ...}}; name one of {brief(list(by_name))}.")
        conditions[name] = [
            _condition(f"bounds[{name!r}]", place, parent, *by_name[parent], given)
            for parent, given in parameter.when.items()
        ]
    try:
        order = graphlib.TopologicalSorter({name: by_name[name][0].when or () for name in conditions}).static_order()
        return [condition for name in order for condition in conditions.get(name, ())]
    except graphlib.CycleError as error:
        raise ValueError(f"bounds has a cycle of when=, through {error.args[1]}; drop one of them.") from None


def active(conditions: Sequence[Condition], variables: Tensor) -> Tensor:
    """Mark the active entries of `variables` (..., variables)."""
    marks = torch.ones_like(variables, dtype=torch.bool)
    for condition in conditions:
        parent, (low, high) = slice(condition.parent, condition.parent + 1), upload(condition.cells, variables.device)
        met = ((variables[..., parent] >= low) & (variables[..., parent] < high)).any(-1, keepdim=True)
        marks[..., condition.child] &= met & marks[..., parent]
    return marks


def _condition(owner: str, child: slice, name: str, parent: Parameter, place: slice, given: Any) -> Condition:
    if parent.shape or not (isinstance(parent, Choice) or parent.whole or parent.spacing):
        raise ValueError(f"{owner} depends on {name!r}, {parent!r}; name a single Choice, Integer or Real with a step.")
    single = isinstance(given, str) or not isinstance(given, Iterable)
    single |= isinstance(parent, Choice) and parent.index(given, loosely=False) >= 0
    values = [given] if single else listed(f"{owner}.when", given, "options")
    if isinstance(parent, Choice):
        variables = np.array([parent.index(value, loosely=False) for value in values], float)
    else:
        variables = parent.encode(as_array(f"{owner}.when", values))
    low, high, integer = parent.variables()
    valid = (variables >= low) & (variables <= high) & ((variables % 1 == 0) | (not integer))
    if not len(values) or not valid.all():
        raise ValueError(f"{owner} has when={{{name!r}: {brief(given)}}}; pass one or more values of {parent!r}.")
    halves = np.array([[-0.5], [0.5]])
    return Condition(child, place.start, values, variables + halves if integer else np.log(np.exp(variables) + halves))
