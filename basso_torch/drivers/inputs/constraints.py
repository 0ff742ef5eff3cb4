"""Reading `constraints=`: SciPy's objects and dicts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse

from basso_torch.drivers.inputs.arguments import brief, function, one_of
from basso_torch.drivers.inputs.bounds import called
from basso_torch.drivers.inputs.domain import Domain
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.inputs.parameters import Choice
from basso_torch.state.arrays import Array
from basso_torch.state.known import Contradiction, KnownConstraints, Nonlinear


@dataclass(frozen=True)
class _Function:
    name: str
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    lower: Any
    upper: Any
    args: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Constraints:
    linear: Array  # (rows, variables + 2): coefficients in the user's units, then the lower and the upper limit.
    functions: tuple[_Function, ...] = ()

    @classmethod
    def parse(cls, given: Any, domain: Domain) -> "Constraints | None":
        several = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
        listed = list(given) if several else [] if given is None else [given]
        rows, functions = [np.zeros((0, domain.variables + 2))], []
        for place, each in enumerate(listed):
            name = f"constraints[{place}]"
            if isinstance(each, optimize.LinearConstraint | optimize.Bounds):
                rows.append(_linear_rows(name, each, domain))
            else:
                functions.append(_function(name, each))
        return cls(np.concatenate(rows), tuple(functions)) if listed else None

    def on(self, domain: Domain, tolerance: float) -> KnownConstraints:
        """Restate the constraints in the variables that the engine searches."""
        matrix, lower, upper = self.linear[:, :-2], self.linear[:, -2], self.linear[:, -1]
        slope, offset = _affine_units(domain)
        curved = (matrix[:, np.isnan(slope)] != 0).any(1)  # A row with a logarithmic parameter is not linear in it.
        slope = np.nan_to_num(slope)
        fixed = offset + slope * np.where(np.isin(np.arange(len(slope)), domain.searched), 0, domain.usable[0])
        shift = fixed @ matrix[~curved].T
        linear = (matrix[~curved] * slope)[:, domain.searched], lower[~curved] - shift, upper[~curved] - shift
        low, high = (end[:, domain.searched] for end in domain.usable)
        nonlinear = self._nonlinear(domain, self.linear[curved]) if self.functions or curved.any() else None
        try:
            return KnownConstraints(low, high, domain.integer[domain.searched], linear, nonlinear, tolerance)
        except Contradiction as error:
            owner = f" of run {error.args[0]}" * (len(low) > 1)
            raise ValueError(
                f"constraints: the linear ones contradict each other or the bounds{owner}, so no point is feasible; "
                "check their signs and limits."
            ) from None

    def _nonlinear(self, domain: Domain, curved: Array) -> Nonlinear:
        layout = domain.layout

        def whole(run: int, x: Array) -> Array:
            variables = domain.usable[0][run].astype(float)
            variables[domain.searched] = x
            return variables

        def parts(run: int, x: Array) -> list[Array]:
            point: Any = whole(run, x) if layout is None else layout.decode(torch.from_numpy(whole(run, x)), None)
            found = [as_array(f"{f.name}'s value", f.fun(point.copy(), *f.args)).ravel() for f in self.functions]
            if layout is not None and len(curved):
                flat = layout.flatten("x", list(point.values()))[0] if layout.names else point
                found.append(curved[:, :-2] @ flat)
            return found

        def jacobian(run: int, x: Array) -> Array:
            blocks = [f.jac(whole(run, x), *f.args) for f in self.functions if f.jac is not None]
            rows = [_dense("A constraint's jac", block).reshape(-1, domain.variables) for block in blocks]
            return np.concatenate(rows)[:, domain.searched]

        limits = [(f.name, f.lower, f.upper) for f in self.functions] + [("", *curved[:, -2:].T)] * (len(curved) > 0)
        middle = (domain.low[0] / 2 + domain.high[0] / 2)[domain.searched]
        sample = parts(0, np.where(domain.integer[domain.searched], middle.round(), middle))
        lower, upper = np.hstack(
            [_limits(name, low, high, len(part)) for (name, low, high), part in zip(limits, sample, strict=True)]
        )
        exact = layout is None and all(f.jac is not None for f in self.functions)
        return Nonlinear(lambda run, x: np.concatenate(parts(run, x)), jacobian if exact else None, lower, upper)


def _affine_units(domain: Domain) -> tuple[Array, Array]:
    """Return a and b, (variables,), such that the user's value is a * variable + b. `a` is NaN for a logarithm."""
    slope, offset = np.ones(domain.variables), np.zeros(domain.variables)
    for _, parameter, place in domain.layout.parts if domain.layout else ():
        if not isinstance(parameter, Choice) and parameter.logarithmic:
            slope[place] = np.nan
        elif not isinstance(parameter, Choice) and parameter.spacing:
            slope[place], offset[place] = parameter.spacing, parameter.ends[0]
    return slope, offset


def _linear_rows(name: str, given: Any, domain: Domain) -> Array:
    matrix = np.atleast_2d(_dense(f"{name}.A", given.A)) if hasattr(given, "A") else np.eye(domain.variables)
    if matrix.shape[1:] != (domain.variables,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name}.A={brief(matrix)} has shape {matrix.shape}; pass finite numbers in {domain.variables} columns."
        )
    for variable in np.flatnonzero(domain.choices & matrix.any(0)).tolist():
        raise ValueError(f"{name} weighs {called(variable, domain.labels)}, which is a Choice; set its column to 0.")
    return np.column_stack([matrix, *_limits(name, given.lb, given.ub, len(matrix))])


def _limits(name: str, lower: Any, upper: Any, rows: int) -> Array:
    ends = [as_array(f"{name}'s limits", end).ravel() for end in (lower, upper)]
    if any(len(end) not in (1, rows) or np.isnan(end).any() for end in ends):
        raise ValueError(
            f"{name} has the limits {brief(lower)} and {brief(upper)}; pass one number or {rows} for each."
        )
    limits = np.stack([np.broadcast_to(end, rows) for end in ends])
    if (limits[0] > limits[1]).any():
        raise ValueError(f"{name} has lb={brief(lower)} above ub={brief(upper)}, a contradiction; swap them.")
    return limits


def _function(name: str, given: Any) -> _Function:
    if isinstance(given, optimize.NonlinearConstraint):
        return _Function(name, given.fun, given.jac if callable(given.jac) else None, given.lb, given.ub)
    if not isinstance(given, Mapping) or not {"type", "fun"} <= given.keys() <= {"type", "fun", "jac", "args"}:
        raise ValueError(
            f"{name}={brief(given)} is not a constraint; pass a LinearConstraint, a NonlinearConstraint, or a dict "
            "with 'type' and 'fun'. For constraints that the objective returns, pass n_constraints."
        )
    one_of(f"{name}['type']", kind := str(given["type"]).lower(), ("eq", "ineq"))
    function(f"{name}['fun']", given["fun"])
    return _Function(
        name, given["fun"], given.get("jac"), 0, 0 if kind == "eq" else np.inf, tuple(given.get("args", ()))
    )


def _dense(name: str, matrix: Any) -> Array:
    return as_array(name, matrix.toarray() if sparse.issparse(matrix) else matrix)
