"""An objective that returns its derivatives too, from `jac=callable` or `jac="autograd"`."""

import copy
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.inputs.arguments import brief
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.numbers import is_missing
from basso_torch.inputs.objective import BadObjective, Objective

_CUT = (
    "jac='autograd' finds no path from the point to the objective's {}. Compute that with torch alone, "
    "without detach(), item() or NumPy; or pass jac=True and return the gradient yourself."
)


def with_derivatives(fun: Objective, jac: Any, goal: Goal, axes: int, options: Collection[str | None]) -> Objective:
    """Points come with so many leading `axes`. `options` names the parameters that are passed on as they are."""
    if not callable(fun) or not goal.jac or isinstance(jac, bool | np.bool_):
        return fun
    if callable(jac):
        return lambda x, *args: (fun(copy.deepcopy(x), *args), jac(x, *args))  # An objective may overwrite its point.
    return _Differentiated(fun, goal.n_residuals, goal.n_constraints, axes, options)


class _Differentiated:
    def __init__(
        self, fun: Objective, residuals: int, constraints: int, axes: int, options: Collection[str | None]
    ) -> None:
        self._axes = axes
        self._options = options
        self._fun = fun
        self._outputs = [_Output("value", residuals)] + [_Output("constraints", constraints)] * (constraints > 0)
        self._has_worked = self._eager = False
        self._by_columns = True

    def __call__(self, x: Any, *args: Any) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            try:
                with torch.compiler.set_stance("force_eager") if self._eager else nullcontext():
                    return self._evaluated(x, args)
            except RuntimeError as error:
                if "requires grad" in str(error) and "numpy" in str(error):
                    raise BadObjective(_CUT.format("value, since it goes through NumPy")) from error
                if self._eager or "donated buffers" not in str(error):
                    raise
        # A compiled model that has had a backward pass allows only one for each call, and a Jacobian takes several.
        self._eager = True
        return self(x, *args)

    def _evaluated(self, x: Any, args: tuple[Any, ...]) -> Any:
        given = {
            name: part if name in self._options else _leaf(part)
            for name, part in (x if isinstance(x, dict) else {None: x}).items()
        }
        leaves = {
            name: part
            for name, part in given.items()
            if name not in self._options and getattr(part, "requires_grad", False)
        }
        # The objective gets copies, which it may overwrite.
        point = given | {name: leaf.clone() for name, leaf in leaves.items()}
        returned = self._fun(point if isinstance(x, dict) else point[None], *args)
        several = len(self._outputs) > 1
        if is_missing(returned) or (several and not (isinstance(returned, tuple | list) and len(returned) == 2)):
            return returned, None
        if not leaves:
            raise BadObjective(_CUT.format("value, since no parameter is real"))
        shape = next(iter(leaves.values())).shape[: self._axes]
        parts = returned if several else [returned]
        tables = [output.table(part, shape) for output, part in zip(self._outputs, parts, strict=True)]
        if any(table is None for table in tables):
            return returned, None  # Whoever reads it will name its fault.
        jacobian = self._jacobian(tables, list(leaves.values()))  # type: ignore[arg-type]
        if jacobian is None:
            return returned, None
        values = []
        derivatives = []
        blocks = jacobian.split([max(output.count, 1) for output in self._outputs], 1)
        for output, table, block in zip(self._outputs, tables, blocks, strict=True):
            lead = (*shape, output.count) if output.count else shape
            values.append(table.reshape(lead))  # type: ignore[union-attr]
            columns = block.split([leaf.numel() // len(block) for leaf in leaves.values()], 2)
            named = {
                name: part.reshape((*lead, *leaf.shape[self._axes :]))
                for (name, leaf), part in zip(leaves.items(), columns, strict=True)
            }
            derivatives.append(named if isinstance(x, dict) else named[None])
        return (tuple(values), tuple(derivatives)) if several else (values[0], derivatives[0])

    def _jacobian(self, tables: list[Tensor], leaves: list[Tensor]) -> Tensor | None:
        """Return (points, outputs, variables), by a pass for each variable or each output, whichever are fewer.

        Points do not affect each other, so the gradient of a sum over them holds each one's own.
        """
        for output, table in zip(self._outputs, tables, strict=True):
            if not table.requires_grad:
                self._require_path(output.name, table)
                return None
        table = torch.cat(tables, 1)
        points, count = table.shape
        if self._by_columns and sum(leaf.numel() for leaf in leaves) < points * count:
            if (jacobian := _by_columns(table, leaves)) is not None:
                self._has_worked = True
                return jacobian
            self._by_columns = False
        rows = [torch.autograd.grad(total, leaves, retain_graph=count > 1, allow_unused=True) for total in table.sum(0)]
        if all(part is None for part in rows[0]):
            self._require_path("value", table)
            return None
        self._has_worked = True
        return torch.stack([_flat(row, leaves, points) for row in rows], 1)

    def _require_path(self, name: str, table: Tensor) -> None:
        """Once it has worked, a constant is a penalty."""
        if not self._has_worked and table.isfinite().any():
            raise BadObjective(_CUT.format(f"{name}, which is {brief(table.squeeze())}"))


class _Output:
    """Joins the value, the residuals or the constraints into one tensor, without cutting their graph."""

    def __init__(self, name: str, count: int) -> None:
        self.name = name
        self.count = count  # 0 for a single value.
        self._keys: list[Any] | None = None
        self._in_rows: bool | None = None  # Whether a list has held an entry for each point.

    def table(self, given: Any, shape: torch.Size) -> Tensor | None:
        """Return (points, outputs), or None if the sizes do not fit."""
        points = shape.numel()
        count = max(self.count, 1)
        if isinstance(given, Mapping):
            self._keys = self._keys or list(given)
            given = tuple(given.get(key) for key in self._keys)
        try:
            parts = [torch.as_tensor(part) for part in (given if isinstance(given, list | tuple) else [given])]
        except (TypeError, ValueError, RuntimeError):
            return None
        if sum(part.numel() for part in parts) != points * count or any(part.is_complex() for part in parts):
            return None
        in_columns = all(part.shape[: len(shape)] == shape for part in parts) or points == 1
        in_rows = points > 1 and len(parts) == shape[0] and len({part.shape for part in parts}) == 1
        if in_rows != in_columns:
            self._in_rows = in_rows if len(parts) > 1 else self._in_rows
        elif not in_rows:
            return None
        elif self._in_rows is None and isinstance(given, list) and len(parts) > 1:
            raise BadObjective(
                f"The objective's {self.name} is a square list, which could hold rows or columns; return a tensor "
                "with a row for each point, or a tuple of its columns."
            )
        if self._in_rows and in_rows:
            return torch.stack(parts).reshape(points, count)
        return torch.cat([part.reshape(points, -1) for part in parts], 1)


def _by_columns(table: Tensor, leaves: list[Tensor]) -> Tensor | None:
    """A reverse product is linear in its weights, and its derivative by those is a column of the Jacobian.

    That takes second derivatives of the operators. Some have none, and some silently give 0, so the product checks it.
    """
    points, count = table.shape
    unequal = 2 + torch.arange(count, dtype=table.dtype, device=table.device).sin()
    weights = unequal.repeat(points, 1).requires_grad_()
    with suppress(RuntimeError):
        parts = torch.autograd.grad(table, leaves, weights, create_graph=True, allow_unused=True)
        product = _flat(parts, leaves, points)
        columns = [torch.autograd.grad(each, weights, retain_graph=True)[0] for each in product.sum(0)]
        jacobian = torch.stack(columns, 2)
        terms = weights.detach()[..., None] * jacobian
        # Operators in between may round to float32.
        if not ((terms.sum(1) - product).abs() > 1e-4 * terms.abs().sum(1)).any():
            return jacobian
    return None


def _flat(parts: tuple[Tensor | None, ...], leaves: list[Tensor], points: int) -> Tensor:
    """Return derivatives by the `leaves` as (points, variables)."""
    filled = (torch.zeros_like(leaf) if part is None else part for part, leaf in zip(parts, leaves, strict=True))
    return torch.cat([part.reshape(points, -1) for part in filled], 1)


def _leaf(part: Any) -> Any:
    """Return numbers as a tensor of their own, which records its graph if they are real."""
    if isinstance(part, float):
        part = np.array(part)
    if isinstance(part, np.ndarray) and part.dtype.kind in "fi":
        part = torch.from_numpy(part)
    return part.detach().clone().requires_grad_(part.is_floating_point()) if torch.is_tensor(part) else part
