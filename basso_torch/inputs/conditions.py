"""Conditional parameters: reading `when=`, and which variables it leaves active at a point."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, upload
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.limits import listed
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.parameters import Parameter

Part = tuple[Any, Parameter, slice]  # A parameter with its name, or None, and its place among the variables.


@dataclass(frozen=True)
class Condition:
    child: slice
    parent: int
    values: list[Any]
    cells: Array  # (2, values): the ends of the parent variable's range for each value.


def read_conditions(parts: Sequence[Part]) -> list[Condition]:
    """Return all conditions, with those of a parent before those of its children."""
    by_name = {name: (parameter, place) for name, parameter, place in parts}
    conditions = {}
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


@dataclass(frozen=True)
class Level:
    """The conditions whose parents are settled by earlier levels, as arrays, so that all are judged at once."""

    parents: Array  # (cells,)
    cells: Array  # (2, cells)
    owner: Array  # (cells,): the condition of each.
    children: Array  # (2, links): a condition, and a variable that it governs.


def in_levels(conditions: Sequence[Condition]) -> list[Level]:
    depth = dict[int, int]()
    groups = dict[int, list[Condition]]()
    for each in conditions:
        level = depth.get(each.parent, 0)
        groups.setdefault(level, []).append(each)
        depth[each.child.start] = max(depth.get(each.child.start, 0), level + 1)
    levels = []
    for _, group in sorted(groups.items()):
        owner = np.repeat(np.arange(len(group)), [each.cells.shape[1] for each in group])
        links = [
            (place, child) for place, each in enumerate(group) for child in range(each.child.start, each.child.stop)
        ]
        parents = np.array([each.parent for each in group])[owner]
        cells = np.hstack([each.cells for each in group])
        levels.append(Level(parents, cells, owner, np.array(links).T.copy()))
    return levels


def active(levels: Sequence[Level], variables: Tensor) -> Tensor:
    """Mark the active entries of `variables` (..., variables)."""
    unmet = torch.zeros_like(variables)
    for level in levels:
        parents, (low, high), owner, (condition, child) = (
            upload(each, variables.device) for each in vars(level).values()
        )
        values = variables.index_select(-1, parents)
        hits = (values >= low) & (values < high) & (unmet.index_select(-1, parents) == 0)
        met = unmet.new_zeros((*unmet.shape[:-1], int(level.owner[-1]) + 1)).index_add_(-1, owner, hits.to(unmet.dtype))
        unmet.index_add_(-1, child, (met == 0).index_select(-1, condition).to(unmet.dtype))
    return unmet == 0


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
