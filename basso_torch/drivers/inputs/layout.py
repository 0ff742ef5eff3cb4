"""Several parameters side by side: the flat vector that the engine searches, and the point that the user sees."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.drivers.inputs.arguments import brief
from basso_torch.drivers.inputs.numbers import as_array, is_missing
from basso_torch.drivers.inputs.parameters import Choice, Integer, Parameter, Real, from_description
from basso_torch.state.arrays import Array, to_host, upload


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
        return [{"name": name} | parameter.describe() for name, parameter, _ in self.parts]

    @cached_property
    def parts(self) -> list[tuple[Any, Parameter, slice]]:
        """Each parameter with its name, or None, and its place among the variables."""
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

    def owner(self, variable: int) -> tuple[Any, Parameter, slice]:
        return next(part for part in self.parts if variable < part[2].stop)

    def decode(self, variables: Tensor, device: torch.device | None) -> Any:
        """Return the user's points for `variables` (..., variables): of tensors on `device`, or else of arrays."""
        lead, found = variables.shape[:-1], []
        host = to_host(variables) if device is None or not all(map(_is_plain, self.parameters)) else np.zeros(0)
        for _, parameter, place in self.parts:
            values: Any
            if _is_plain(parameter):
                values = host[..., place] if device is None else variables[..., place].to(device)
            else:
                values = parameter.decode(host[..., place], host.dtype)
                if isinstance(parameter, Integer):
                    values = values.astype(np.int64 if self.names else host.dtype)
                if device is not None and not isinstance(parameter, Choice):
                    values = upload(values, device)
            found.append(values)
        if self.names is None:
            return np.concatenate(found, -1) if device is None else torch.cat(found, -1)
        shaped = (values.reshape((*lead, *p.shape)) for values, p in zip(found, self.parameters, strict=True))
        return dict(zip(self.names, map(_plain_if_single, shaped), strict=True))

    def encode(self, flat: Array) -> Array:
        """Return the variables for `flat` (q, variables): points in the user's units, with choices as indices."""
        parts = (flat[:, at] if isinstance(p, Choice) else p.encode(flat[:, at]) for _, p, at in self.parts)
        return np.concatenate(list(parts), 1)

    def flatten(self, name: str, columns: Sequence[Any]) -> Array:
        """Return (q, variables) in the user's units, from the values of each parameter at one point or at q."""
        blocks = [block.reshape(-1, math.prod(p.shape)) for p, block in self._blocks(name, columns)]
        if len(set(map(len, blocks))) > 1:
            counts = dict(zip(self.names or (), map(len, blocks), strict=True))
            raise ValueError(f"{name} has unequal numbers of points, {brief(counts)}; pass as many for each name.")
        return np.concatenate(blocks, 1)

    def _blocks(self, name: str, columns: Sequence[Any]) -> Iterator[tuple[Parameter, Array]]:
        for (key, parameter, _), column in zip(self.parts, columns, strict=True):
            label = f"{name}[{key!r}]"
            block = (
                option_indices(label, parameter, column) if isinstance(parameter, Choice) else as_array(label, column)
            )
            if block.size and parameter.shape not in (block.shape, block.shape[1:]):
                raise ValueError(
                    f"{label} has shape {block.shape}; pass {parameter.shape}, with a first axis for several points."
                )
            yield parameter, block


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
    return isinstance(parameter, Real) and not parameter.log and parameter.step is None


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
