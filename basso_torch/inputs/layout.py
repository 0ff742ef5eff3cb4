"""Several parameters side by side: the flat vector that the engine searches, and the point that the user sees."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, handed_to, to_host
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice, to_json
from basso_torch.inputs.conditions import Condition, Level, Part, active, in_levels, read_conditions
from basso_torch.inputs.numbers import as_array, is_missing
from basso_torch.inputs.parameters import Buffer, Integer, Parameter, Real, from_description

ABSENT: Any = object()


@dataclass(frozen=True)
class Layout:
    """With `names`, a point is a dict. Without, it is an array of all entries, in the parameters' own units."""

    parameters: tuple[Parameter, ...]
    names: tuple[str, ...] | None

    @classmethod
    def parse(cls, bounds: Any) -> "Layout | None":
        """Read a mapping, or a list that holds a parameter. Any other bounds give None."""
        if isinstance(bounds, Mapping):
            if not bounds or not all(isinstance(name, str) for name in bounds):
                raise ValueError(f"bounds={brief(bounds)} is not valid; map at least one name, as text, to its range.")
            return cls(tuple(_parameter(name, given) for name, given in bounds.items()), tuple(bounds))
        if not isinstance(bounds, list | tuple) or not any(isinstance(given, Parameter) for given in bounds):
            return None
        for place, given in enumerate(bounds):
            if isinstance(given, Choice):
                raise ValueError(f"bounds[{place}]={given!r} cannot be part of an array; pass a dict as bounds.")
        return cls(tuple(_parameter(place, given) for place, given in enumerate(bounds)), None)

    @classmethod
    def from_description(cls, description: list[dict[str, Any]]) -> "Layout":
        names = tuple(each["name"] for each in description)
        parameters = (from_description({k: v for k, v in each.items() if k != "name"}) for each in description)
        return cls(tuple(parameters), None if names[0] is None else names)

    def describe(self) -> list[dict[str, Any]]:
        described = [{"name": name, "when": {}} | parameter.describe() for name, parameter, _ in self.parts]
        starts = {place.start: index for index, (_, _, place) in enumerate(self.parts)}
        for each in self.conditions:
            values = list(map(to_json, each.values))
            described[starts[each.child.start]]["when"][self.parts[starts[each.parent]][0]] = values
        return described

    def unconditional(self) -> "Layout":
        return Layout(tuple(replace(parameter, when=None) for parameter in self.parameters), self.names)

    def with_options(self, columns: Mapping[str, Any]) -> "Layout":
        """Return it with whatever further options occur in `columns`, by name, after its own."""
        parameters = list(self.parameters)
        for place, (name, parameter, _) in enumerate(self.parts):
            if isinstance(parameter, Choice):
                for cell in columns.get(name, ()):
                    if parameter.index(cell) < 0 and not is_missing(cell):
                        # A column of whole numbers that has a blank is read as floats.
                        whole = isinstance(cell, float) and cell % 1 == 0 and float not in map(type, parameter.options)
                        cell = int(cell) if whole else cell
                        parameters[place] = parameter = replace(parameter, options=(*parameter.options, cell))
        return Layout(tuple(parameters), self.names)

    @cached_property
    def conditions(self) -> list[Condition]:
        return read_conditions(self.parts)

    @cached_property
    def levels(self) -> list[Level]:
        return in_levels(self.conditions)

    def active(self, variables: Array) -> Array:
        return active(self.levels, torch.from_numpy(np.array(variables))).numpy()

    @cached_property
    def resting(self) -> Array:
        """The values that variables are given while they are inactive, so that equal points are equal."""
        low, high, integer = self.variables
        middle = np.where(integer, np.floor(low / 2 + high / 2), low / 2 + high / 2)
        whole = self.marked(lambda parameter: isinstance(parameter, Integer) and parameter.logarithmic)
        middle[whole] = np.log(np.exp(middle[whole]).round())
        return middle

    @cached_property
    def ends(self) -> Array:
        """The lowest and highest values, (2, variables), in the user's units and with choices as indices."""
        return np.hstack([p.variables()[:2] if isinstance(p, Choice) else p.ends for p in self.parameters])

    @cached_property
    def parts(self) -> list[Part]:
        ends = itertools.pairwise(itertools.accumulate((math.prod(p.shape) for p in self.parameters), initial=0))
        names = self.names or (None,) * len(self.parameters)
        return [(name, p, slice(*place)) for name, p, place in zip(names, self.parameters, ends, strict=True)]

    @property
    def size(self) -> int:
        return self.parts[-1][2].stop

    @cached_property
    def labels(self) -> tuple[str, ...] | None:
        """A name for each variable, such as `rate` or `weights[2,0]`."""
        if self.names is None:
            return None
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name, parameter, _ in self.parts
            for index in np.ndindex(parameter.shape)
        )

    @cached_property
    def variables(self) -> tuple[Array, Array, Array]:
        """The variables' lows, highs and integrality, each (variables,)."""
        lows, highs, integers = zip(*(parameter.variables() for parameter in self.parameters), strict=True)
        return np.concatenate(lows), np.concatenate(highs), np.repeat(integers, list(map(len, lows)))

    def marked(self, test: Any) -> Array:
        """Return `test(parameter)` for each variable."""
        return np.repeat([test(p) for p in self.parameters], [math.prod(p.shape) for p in self.parameters])

    def owner(self, variable: int) -> Part:
        return next(part for part in self.parts if variable < part[2].stop)

    def decode(self, variables: Tensor, device: torch.device | None) -> Any:
        """Return the user's points for `variables` (..., variables): of tensors on `device`, or else of arrays."""
        host = to_host(variables) if device is None or not all(map(_is_plain, self.parameters)) else np.zeros(0)
        marks = self.active(host) if self.conditions else None
        blocks = []
        for _, parameter, place in self.parts:
            block: Any = variables[..., place] if _is_plain(parameter) and device is not None else host[..., place]
            if not _is_plain(parameter) and not isinstance(parameter, Choice):
                block = parameter.decode(block, host.dtype)
            blocks.append(np.where(marks[..., place], block, np.nan) if marks is not None and parameter.when else block)
        return self._arranged(blocks, np.float32 if variables.dtype == torch.float32 else np.float64, device)

    def singles(self, points: dict[str, Any], marks: Array) -> list[dict[str, Any]]:
        """Split a batch of named points, whose active variables are `marks` (q, variables). Each lacks the others."""
        found: list[dict[str, Any]] = [{} for _ in marks]
        for name, parameter, place in self.parts:
            rows = np.flatnonzero(marks[:, place.start])
            column = points[name]
            if len(rows):
                column = column[rows]
                if isinstance(parameter, Integer):
                    column = column.long() if isinstance(column, Tensor) else column.astype(np.int64)
                plain = isinstance(column, np.ndarray) and column.ndim == 1
                values = column.tolist() if plain else [point_at(column, row) for row in range(len(rows))]
                for row, value in zip(rows.tolist(), values, strict=True):
                    found[row][name] = value
        return found

    def arranged(self, flat: Array, kind: Any, device: torch.device | None) -> Any:
        """Undo `flatten`."""
        blocks = [flat[..., at].astype(kind if isinstance(p, Real) else float) for _, p, at in self.parts]
        return self._arranged(blocks, kind, device)

    def encode(self, flat: Array) -> Array:
        """Return the variables for `flat` (q, variables): points in the user's units, with choices as indices."""
        parts = (flat[:, at] if isinstance(p, Choice) else p.encode(flat[:, at]) for _, p, at in self.parts)
        variables = np.concatenate(list(parts), 1)
        return np.where(self.active(variables), variables, self.resting) if self.conditions else variables

    def flatten(self, name: str, columns: Sequence[Any]) -> Array:
        """Return (q, variables) in the user's units, from the values of each parameter at one point or at q.

        What is inactive becomes NaN, and its column may be ABSENT.
        """
        blocks = {key: block.reshape(-1, math.prod(p.shape)) for key, p, block in self._blocks(name, columns)}
        if len(set(map(len, blocks.values()))) > 1:
            counts = {key: len(block) for key, block in blocks.items()}
            raise ValueError(f"{name} has unequal numbers of points, {brief(counts)}; pass as many for each name.")
        flat = np.full((max(map(len, blocks.values())), self.size), np.nan)
        for key, _, place in self.parts:
            flat[:, place] = blocks.get(key, np.nan)
        return np.where(self.active(self.encode(flat)), flat, np.nan) if self.conditions else flat

    def _arranged(self, blocks: list[Any], kind: Any, device: torch.device | None) -> Any:
        """Return points from the values (..., size) of each parameter. A single point lacks what is inactive."""
        lead = blocks[0].shape[:-1]
        found = {}
        for place, ((name, parameter, _), block) in enumerate(zip(self.parts, blocks, strict=True)):
            if parameter.when and not lead and np.isnan(block).all():
                continue
            if isinstance(parameter, Choice):
                block = parameter.decode(block)
            elif isinstance(block, np.ndarray):
                if isinstance(parameter, Integer) and not (parameter.when and lead) and (block % 1 == 0).all():
                    block = block.astype(np.int64 if self.names else kind)
                block = block if device is None else handed_to(device, np.ascontiguousarray(block))
                if isinstance(parameter, Buffer) and device is not None:
                    block = block.to(getattr(torch, parameter.dtype))
            else:
                block = block.to(device)
            found[place if name is None else name] = (
                block if name is None else _plain_if_single(block.reshape((*lead, *parameter.shape)))
            )
        if self.names is None:
            return np.concatenate(list(found.values()), -1) if device is None else torch.cat(list(found.values()), -1)
        return found

    def _blocks(self, name: str, columns: Sequence[Any]) -> Iterator[tuple[Any, Parameter, Array]]:
        for (key, parameter, _), column in zip(self.parts, columns, strict=True):
            if column is ABSENT:
                continue
            label = f"{name}[{key!r}]"
            block = (
                option_indices(label, parameter, column) if isinstance(parameter, Choice) else as_array(label, column)
            )
            if block.size and parameter.shape not in (block.shape, block.shape[1:]):
                raise ValueError(
                    f"{label} has shape {block.shape}; pass {parameter.shape}, with a first axis for several points."
                )
            yield key, parameter, block


def option_indices(name: str, choice: Choice, cells: Any) -> Array:
    """Return the index of one option, or of each in nested lists; NaN where a cell is blank."""
    several = isinstance(cells, np.ndarray) and cells.ndim > 0 or hasattr(cells, "iloc")  # noqa: RUF021
    if not several and (index := choice.index(cells[()] if isinstance(cells, np.ndarray) else cells)) >= 0:
        return np.array(float(index))
    if several or isinstance(cells, list | tuple):
        rows = cells.index if hasattr(cells, "iloc") else range(len(cells))
        return np.array([option_indices(f"{name}, row {r}", choice, c) for r, c in zip(rows, cells, strict=True)])
    if is_missing(cells):
        return np.array(np.nan)
    raise ValueError(f"{name} is {brief(cells)}, which is not in {choice!r}; correct or drop that row.")


def point_at(points: Any, index: Any) -> Any:
    """Index the leading axes of points of any kind, and copy, so that the parts share no memory."""
    if isinstance(points, dict):
        return {name: _plain_if_single(point_at(values, index)) for name, values in points.items()}
    picked = points[index] if isinstance(points, Tensor) else points[index, ...]
    return picked.clone() if isinstance(picked, Tensor) else picked.copy()


def _plain_if_single(values: Any) -> Any:
    return values.item() if isinstance(values, np.ndarray) and not values.ndim else values


def _is_plain(parameter: Parameter) -> bool:
    return isinstance(parameter, Real) and not parameter.log and parameter.step is None and not parameter.when


def _parameter(name: Any, given: Any) -> Parameter:
    if isinstance(given, Parameter):
        return given
    try:
        low, high = given
        return Real(low, high)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds[{name!r}]={brief(given)} is not a range ({str(error).rstrip('.')}); "
            "pass (low, high), bt.Real, bt.Integer or bt.Choice."
        ) from None
