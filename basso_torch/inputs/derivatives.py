"""Reading gradients and Jacobians, and converting them between the user's units and the engine's variables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from basso_torch.arrays import Array, to_host, upload
from basso_torch.core.protocols import Doubt
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.bounds import called
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.numbers import as_array, is_missing
from basso_torch.inputs.parameters import Real
from basso_torch.inputs.tables import is_series, is_table, places_of, text_labels


def read_jacobian(name: str, given: Any, shape: tuple[int, ...], domain: Domain, residuals: int) -> Tensor | None:
    """Return (points, outputs, variables) on the search's device, for points of `shape`."""
    if is_missing(given):
        return None
    lead = (*shape, residuals) if residuals else shape
    layout = domain.layout
    labelled = isinstance(given, Mapping) or is_table(given) or (is_series(given) and text_labels(given.index))
    if isinstance(given, list | tuple) and given and all(isinstance(each, Mapping) for each in given):
        rows = [read_jacobian(f"{name}[{row}]", each, (), domain, residuals) for row, each in enumerate(given)]
        return _block(name, torch.stack(rows).flatten(0, 2), (math.prod(lead),), (domain.variables,), domain).view(  # type: ignore[arg-type]
            math.prod(shape), max(residuals, 1), domain.variables
        )
    if labelled and ((layout is not None and layout.names) or domain.labels):
        keys = list(given.keys())
        parts = (
            layout.parts
            if layout is not None and layout.names
            else [(each, Real(0, 1), None) for each in domain.labels or ()]
        )
        blocks = []
        for (key, parameter, _), place in zip(
            parts, places_of(name, [part[0] or "" for part in parts], keys), strict=True
        ):
            needed = isinstance(parameter, Real) and parameter.step is None
            if place is None and needed and not parameter.when:
                raise ValueError(
                    f"{name} has the keys {brief(keys)}, and lacks {key!r}; give one for each real parameter."
                )
            part = None if place is None or not needed else given[keys[place]]
            if part is None:  # So is the `grad` of a tensor that was not used.
                part = np.zeros((*lead, *parameter.shape))
            block = _block(f"{name}[{key!r}]", part, lead, parameter.shape, domain)
            blocks.append(block.nan_to_num(0.0) if parameter.when else block)
        flat = torch.cat(blocks, 1)
    else:
        flat = _block(name, given, lead, domain.shape or (domain.variables,), domain)
    return flat.reshape(math.prod(shape), max(residuals, 1), domain.variables)


def by_variables(jacobian: Tensor | None, points: Tensor, domain: Domain, goal: Goal) -> Tensor:
    """Convert derivatives at the engine's `points` (points, d) to (points, outputs, d), in the minimized sign."""
    if jacobian is None:
        return points.new_full((len(points), goal.differentiated, points.shape[1]), torch.nan, dtype=torch.float64)
    if len(domain.searched) < domain.variables:
        jacobian = jacobian.index_select(2, upload(domain.searched, domain.device))
    return jacobian * _factors(points, domain, goal)


def by_values(jacobian: Tensor, points: Tensor, domain: Domain, goal: Goal) -> Array:
    """Undo `by_variables`, on the host. A variable that is fixed gets 0."""
    whole = np.zeros((*jacobian.shape[:2], domain.variables))
    whole[..., domain.searched] = to_host(jacobian / _factors(points, domain, goal))
    return whole


def explained(doubt: Doubt, domain: Domain, goal: Goal) -> str:
    """Say what is wrong with the derivatives, and what to do."""
    if doubt.kind == "missing":
        return (
            "The derivatives are NaN or missing at the best point, so no descent can go on. Autograd gives NaN for a "
            "power or a root of 0, even in the unused branch of a where; keep 0 out of those, or leave jac out."
        )
    if doubt.variables is not None:
        names = [called(int(variable), domain.labels) for variable in domain.searched[doubt.variables[:5]]]
        return (
            f"The values change with {' or '.join(names)}, but the derivatives by that are 0. Look for item(), "
            "detach() or rounding on its way to the value, or leave jac out."
        )
    what = "The values change"
    if doubt.output:
        returned = doubt.output <= goal.n_constraints
        what = f"The returned constraint {doubt.output - 1} changes" if returned else "One of the constraints changes"
    return (
        f"{what} about {doubt.factor:.2g} times as much as jac says. Check its sign, its scale and its order, for "
        "example with scipy.optimize.check_grad, or leave jac out."
    )


def _factors(points: Tensor, domain: Domain, goal: Goal) -> Tensor | float:
    logarithmic = domain.marked(lambda each: not isinstance(each, Choice) and each.logarithmic)[domain.searched]
    signs = goal.sign
    if goal.maximize and goal.n_constraints:
        signs = upload(np.append(-1.0, np.ones(goal.n_constraints))[:, None], domain.device)
    if not logarithmic.any():
        return signs
    return signs * torch.where(upload(logarithmic, domain.device), points.double().exp(), 1.0)[:, None]


def _filled(parts: Sequence[Any]) -> list[Array]:
    """Make sparse parts dense. None is 0, as in the `grad` of a tensor that was not used."""
    dense = [part.toarray() if sparse.issparse(part) else part for part in parts]
    shape = next((np.shape(part) for part in dense if part is not None), ())
    return [np.zeros(shape) if part is None else part for part in dense]


def _block(name: str, given: Any, lead: tuple[int, ...], own: tuple[int, ...], domain: Domain) -> Tensor:
    """Return (points and outputs, entries), for a part of shape `own` at each."""
    if sparse.issparse(given):
        given = given.toarray()
    elif isinstance(given, list | tuple) and any(each is None or sparse.issparse(each) for each in given):
        given = _filled(given)
    if torch.is_tensor(given) and not given.is_complex():
        block = given.detach().to_dense().to(domain.device).double()
    else:
        block = upload(np.array(as_array(name, given)), domain.device)
    expected = (*lead, *own)
    if [size for size in block.shape if size != 1] != [size for size in expected if size != 1]:
        raise ValueError(
            f"{name} has shape {tuple(block.shape)}, but shape {expected} was expected: give one entry per variable."
        )
    return block.reshape(math.prod(lead), math.prod(own))
