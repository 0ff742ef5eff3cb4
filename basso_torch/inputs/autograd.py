"""An objective that returns its derivatives too, from `jac=callable` or `jac="autograd"`."""

import copy
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.inputs.arguments import brief
from basso_torch.inputs.objective import BadObjective, Objective

_CUT = (
    "jac='autograd' finds no path from the point to the objective's value{}. Compute the value with torch alone, "
    "without detach(), item() or NumPy; or pass jac=True and return the gradient yourself."
)


def read_jac(jac: Any) -> bool:
    """Return whether there are derivatives."""
    flag = jac is None or isinstance(jac, bool | np.bool_)
    if not (flag or callable(jac) or (isinstance(jac, str) and jac == "autograd")):
        raise ValueError(f"jac={brief(jac)} is not valid; pass True, a function or 'autograd', or leave it out.")
    return bool(jac) if flag else True


def with_derivatives(fun: Objective, jac: Any, residuals: int, axes: int, options: Collection[str | None]) -> Objective:
    """Points come with so many leading `axes`. `options` names the parameters that are passed on as they are."""
    if not callable(fun) or not read_jac(jac) or isinstance(jac, bool | np.bool_):
        return fun
    if callable(jac):
        return lambda x, *args: (fun(copy.deepcopy(x), *args), jac(x, *args))  # An objective may overwrite its point.
    return _Differentiated(fun, residuals, axes, options)


class _Differentiated:
    def __init__(self, fun: Objective, residuals: int, axes: int, options: Collection[str | None]) -> None:
        self._axes = axes
        self._options = options
        self._fun = fun
        self._residuals = residuals
        self._has_worked = False

    def __call__(self, x: Any, *args: Any) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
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
            try:
                value = self._fun(point if isinstance(x, dict) else point[None], *args)
            except RuntimeError as error:
                if "requires grad" in str(error) and "numpy" in str(error):
                    raise BadObjective(_CUT.format(", since it goes through NumPy")) from error
                raise
            parts = self._derivatives(value, list(leaves.values())) if getattr(value, "requires_grad", False) else None
        if parts is None:
            if not self._has_worked and value is not None and torch.as_tensor(value).isfinite().any():
                raise BadObjective(_CUT.format(f", which is {brief(value)}"))
            return value, None
        self._has_worked = True
        return value, dict(zip(leaves, parts, strict=True)) if isinstance(x, dict) else parts[0]

    def _derivatives(self, value: Tensor, leaves: list[Tensor]) -> list[Tensor] | None:
        """Points do not affect each other, so the gradient of a sum over them holds each one's own."""
        weights = torch.ones_like(value, requires_grad=self._residuals > 0)
        found = torch.autograd.grad(value, leaves, weights, create_graph=self._residuals > 0, allow_unused=True)
        if all(part is None for part in found):
            return None
        parts = [torch.zeros_like(leaf) if part is None else part for part, leaf in zip(found, leaves, strict=True)]
        if not self._residuals:
            return parts
        axes = self._axes
        points = leaves[0].shape[:axes].numel()
        if value.numel() != points * self._residuals or value.is_complex():
            return parts  # Whoever reads the value will name its fault.
        flat = torch.cat([part.reshape(points, -1) for part in parts], 1)
        jacobian = self._jacobian(value, weights, flat, leaves, points)
        blocks = jacobian.split([part.numel() // points for part in parts], 2)
        return [
            block.reshape(*leaf.shape[:axes], self._residuals, *leaf.shape[axes:])
            for block, leaf in zip(blocks, leaves, strict=True)
        ]

    def _jacobian(self, value: Tensor, weights: Tensor, flat: Tensor, leaves: list[Tensor], points: int) -> Tensor:
        """Return (points, residuals, variables), by a pass for each variable or each residual, whichever are fewer.

        `flat` (points, variables) is linear in the `weights`, and its derivative by them is a column of the Jacobian.
        """
        if flat.shape[1] < self._residuals and flat.requires_grad:
            with suppress(RuntimeError):  # Some operators have no second derivative.
                columns = (torch.autograd.grad(each, weights, retain_graph=True)[0] for each in flat.sum(0))
                return torch.stack([column.reshape(points, -1) for column in columns], 2)
        rows = []
        for total in value.reshape(points, -1).sum(0):
            parts = torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)
            rows.append(torch.cat([part.reshape(points, -1) for part in parts], 1))
        return torch.stack(rows, 1)


def _leaf(part: Any) -> Any:
    """Return numbers as a tensor of their own, which records its graph if they are real."""
    if isinstance(part, float):
        part = np.array(part)
    if isinstance(part, np.ndarray) and part.dtype.kind in "fi":
        part = torch.from_numpy(part)
    return part.detach().clone().requires_grad_(part.is_floating_point()) if torch.is_tensor(part) else part
