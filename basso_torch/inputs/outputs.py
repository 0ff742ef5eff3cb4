"""Reading what the objective returned, or what `tell` was given: values, constraints and residuals."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from basso_torch.arrays import Array, upload
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.bounds import Labels
from basso_torch.inputs.derivatives import read_jacobian
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.numbers import as_array, is_missing, real_parts, refuse_booleans
from basso_torch.inputs.points import count_points
from basso_torch.inputs.residuals import Blanks, flattened
from basso_torch.inputs.tables import (
    beside,
    columns_of,
    is_series,
    is_table,
    numbered,
    places_of,
    required_places,
    text_labels,
)

RETURNED = "The objective's value"


class Ambiguous(ValueError):
    """A square batch could be read by rows or by columns."""


class OutputReader:
    """Remembers the labels that it was first given, and whether the caller's lists hold rows or columns."""

    def __init__(self, goal: Goal, domain: Domain, labels: dict[str, Labels]) -> None:
        taken = domain.named
        self._domain = domain
        self._goal = goal
        self.blanks = Blanks(len(domain.low), goal.n_residuals)
        self.labels = labels
        self._in_columns = dict[tuple[str, type], bool]()
        self._usual = {
            "y": goal.value_labels(taken),
            "constraints": beside(numbered("g", goal.n_constraints), taken),
            "residuals": beside(numbered("r", goal.n_residuals), taken),
        }

    def left_out(self, run: int) -> int:
        return int(self.blanks.marks[run].sum())

    def returned(self, returned: Any, shape: tuple[int, ...]) -> Outcome:
        """Read what the objective returned for points of `shape`."""
        goal = self._goal
        if not goal.jac or is_missing(returned):
            return self._values(returned, shape)
        if not _is_pair(returned) or (goal.n_constraints and not (_is_pair(returned[0]) or is_missing(returned[0]))):
            value, gradient = ("residuals", "jacobian") if goal.n_residuals else ("value", "gradient")
            parts = f"({value}, g), ({gradient}, jacobian of g)" if goal.n_constraints else f"{value}, {gradient}"
            raise ValueError(f"{RETURNED} is {brief(returned)}; with jac=True, return ({parts}).")
        return self.with_jacobian(self._values(returned[0], shape), "The objective's gradient", returned[1], shape)

    def _values(self, returned: Any, shape: tuple[int, ...]) -> Outcome:
        goal = self._goal
        constraints = None
        if goal.n_constraints and not is_missing(returned):
            if not _is_pair(returned):
                raise ValueError(
                    f"{RETURNED} is {brief(returned)}; with n_constraints={goal.n_constraints}, return "
                    f"({'residuals' if goal.n_residuals else 'value'}, constraints)."
                )
            returned, constraints = returned
        elif type(returned) is tuple and len(returned) == 2 and goal.n_objectives == 1 and not goal.n_residuals:  # noqa: SIM102
            if shape[-1:] != (2,) and len(shape) < 2:
                raise ValueError(
                    f"{RETURNED} {brief(returned)} has shape (2,), but shape {shape} was expected: give values alone, "
                    "or pass n_constraints, n_objectives or n_residuals."
                )
        return self.read((RETURNED, "The objective's constraints"), returned, constraints, shape)

    def with_jacobian(self, outcome: Outcome, name: str, given: Any, shape: tuple[int, ...]) -> Outcome:
        if outcome.residuals.shape[1] > self._goal.n_residuals:
            raise ValueError("jac is not supported with complex residuals; return their real and imaginary parts.")
        if not np.isfinite(outcome.values).any():  # Whatever comes with a failure is of no use.
            return outcome
        count = self._goal.n_constraints
        normals = None
        if count and not is_missing(given):
            if not _is_pair(given):
                raise ValueError(
                    f"{name} is {brief(given)}; with n_constraints={count}, give (gradient, jacobian of g)."
                )
            given, normals = given[0], read_jacobian(f"{name}[1]", given[1], shape, self._domain, count)
        jacobian = read_jacobian(name, given, shape, self._domain, self._goal.n_residuals)
        if jacobian is None or (count and normals is None):
            return outcome
        if self._goal.n_residuals:
            # A residual such as 0 ** p has a NaN for its derivative of 0. If that is not 0, the values will show it.
            blank = jacobian.isnan()
            few = 2 * blank.any(2, keepdim=True).sum(1, keepdim=True) < self._goal.n_residuals
            jacobian = jacobian.masked_fill(blank & few, 0.0)
        if (marks := self.blanks.marks).any():
            jacobian = jacobian.masked_fill(
                upload(marks.repeat(len(jacobian) // len(marks), 0), jacobian.device)[..., None], 0.0
            )
        return replace(outcome, jacobian=jacobian if normals is None else torch.cat([jacobian, normals], 1))

    def read(self, names: tuple[str, str], y: Any, constraints: Any, shape: tuple[int, ...]) -> Outcome:
        goal = self._goal
        residuals = None
        if not math.prod(shape) and (y is None or not (count_points(y) or np.isscalar(y))):
            values = np.zeros((0, goal.n_objectives) if goal.n_objectives > 1 else 0)
            return Outcome.of(values, np.zeros((0, goal.n_constraints)), np.zeros((0, goal.n_residuals)))
        if goal.n_residuals:
            y, mask = flattened(names[0], y, shape, goal.n_residuals)
            residuals = self.blanks.applied(self._several("residuals", names[0], y, shape, goal.n_residuals), mask)
            values = goal.losses.total(residuals)
        elif goal.n_objectives > 1:
            values = self._several("y", names[0], y, shape, goal.n_objectives)
        else:
            values = values_from(names[0], self._by_label("y", names[0], y, shape, 1) if goal.names else y, shape)
        if not goal.n_constraints:
            return Outcome.of(values, None, residuals)
        refuse_booleans(names[1], constraints)
        return Outcome.of(
            values, self._several("constraints", names[1], constraints, shape, goal.n_constraints), residuals
        )

    def _several(self, kind: str, name: str, given: Any, shape: tuple[int, ...], count: int) -> Array:
        """Read `count` numbers for each point, as (points, count). A single missing value stands for all."""
        if is_missing(given) or (not math.prod(shape) and not np.size(given)):
            return np.full((math.prod(shape), count), np.nan)
        given = self._by_label(kind, name, given, shape, count)
        if isinstance(given, list | tuple) and shape and any(map(is_missing, given)) and len(given) == shape[0]:
            given = [np.full((*shape[1:], count), np.nan) if is_missing(each) and count > 1 else each for each in given]
        parts = real_parts(name, given) if kind == "residuals" else [as_array(name, given)]
        if (
            shape
            and count > 1
            and isinstance(given, list | tuple)
            and self._columns(kind, name, given, parts[0], shape, count)
        ):
            parts = [np.moveaxis(part.reshape(count, *shape), 0, -1) for part in parts]
        # Complex residuals count as their two parts, whether the count is of the numbers or of the parts.
        counts = (count,) if kind != "residuals" else (count, count / 2) if len(parts) > 1 else (count,)
        for each in counts:
            if _squeezed(parts[0].shape) == _squeezed((*shape, each)):
                return np.concatenate([part.reshape(math.prod(shape), -1) for part in parts], 1)
        option = {"y": "n_objectives", "constraints": "n_constraints", "residuals": "n_residuals"}[kind]
        raise ValueError(
            f"{name} has shape {parts[0].shape}, but shape {(*shape, count)} was expected: give {count} for each "
            f"point, as {option}={count} says."
        )

    def _columns(self, kind: str, name: str, given: Any, array: Array, shape: tuple[int, ...], count: int) -> bool:
        """Whether a list or a tuple holds a column for each output. A square one is read as the earlier ones were."""
        columns = len(given) == count and _squeezed(array.shape[1:]) == _squeezed(shape)
        habit = (kind, type(given))
        arrays = all(hasattr(each, "shape") for each in given)
        if not columns or _squeezed(array.shape) != _squeezed((*shape, count)):
            if array.ndim > 1:
                self._in_columns[habit] = columns
            return columns
        if math.prod(shape) == 1:
            if array.ndim > 1:
                self._in_columns[habit] = True
            return True
        if habit in self._in_columns:
            return self._in_columns[habit]
        if arrays == isinstance(given, tuple):  # As in `return weight, cost`, and in a matrix that is written out.
            return arrays
        raise Ambiguous(
            f"{name} is a {type(given).__name__} of shape {array.shape}, which could hold rows or columns; give an "
            "array with a row for each point, or a tuple of arrays that are its columns."
        )

    def _by_label(self, kind: str, name: str, given: Any, shape: tuple[int, ...], count: int) -> Any:
        """Put tables, series and dicts in the order of the known labels, or else of the first that were given."""
        labels = self.labels[kind] or (self._goal.names if kind == "y" else None)
        usual = self._usual[kind]
        if is_series(given) and math.prod(shape) == 1 and text_labels(given.index) and given.index.is_unique:
            given = given.to_dict() if count > 1 or labels else given
        if isinstance(given, list | tuple) and any(isinstance(each, Mapping) or is_series(each) for each in given):
            if len(given) == math.prod(shape) and not (isinstance(given, tuple) and is_series(given[0])):
                rows = (self._by_label(kind, name, each, (), count) for each in given)
                return np.stack([np.full(count, np.nan) if is_missing(row) else np.ravel(row) for row in rows])
            return given
        if is_table(given):
            given, self.labels[kind] = columns_of(name, given, count, labels, usual)
        elif isinstance(given, Mapping):
            keys = list(given)
            columns = list(given.values())
            if labels is None and len(keys) != count:
                raise ValueError(f"{name} has the keys {brief(keys)} for {count} outputs; give one for each.")
            labels = labels or (tuple(map(str, keys)) if None in places_of(name, usual, keys) else tuple(usual))
            places = required_places(name, labels, keys)
            read = (
                np.asarray(columns[i]) if np.iscomplexobj(_host(columns[i])) else as_array(name, columns[i])
                for i in places
            )
            given = np.stack(np.broadcast_arrays(*read), -1)
            self.labels[kind] = labels
        return given


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _host(value: Any) -> Any:
    return 0.0 if hasattr(value, "requires_grad") else value


def _squeezed(shape: tuple[float, ...]) -> list[float]:
    return [size for size in shape if size != 1]


def values_from(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """Read one value for each point, as (points,). None is a failure."""
    if values is None:
        return np.full(math.prod(shape), np.nan)
    array = as_array(name, values)
    if array.shape not in (shape, (*shape, 1)) and not array.size == math.prod(shape) == 1:
        hint = "one number" if not shape else "one value for each point, with points in rows"
        if array.size and not array.size % max(math.prod(shape), 1) and array.size > math.prod(shape):
            each = array.size // max(math.prod(shape), 1)
            hint += f". For a fit pass n_residuals={each}, and for trade-offs n_objectives={each}"
        raise ValueError(f"{name} has shape {array.shape}, but shape {shape} was expected: give {hint}.")
    return array.reshape(-1)
