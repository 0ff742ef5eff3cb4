"""Reading `constraints=`: SciPy's objects and dicts."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse

from basso_torch.arrays import Array
from basso_torch.constraints.explicit import ExplicitConstraints, Nonlinear
from basso_torch.constraints.natural import NaturalUnits
from basso_torch.constraints.polytope import Contradiction, Polytope
from basso_torch.inputs.arguments import brief, function, one_of
from basso_torch.inputs.bounds import called
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.limits import check_size, listed
from basso_torch.inputs.numbers import as_array, is_boolean
from basso_torch.inputs.parameters import Integer
from basso_torch.modes import callers_modes


@dataclass(frozen=True)
class _Function:
    name: str
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    lower: Any
    upper: Any
    args: tuple[Any, ...] = ()
    strict: Any = False
    kind: str | None = None  # Of a dict.


@dataclass(frozen=True)
class Constraints:
    linear: Array  # (rows, variables + 2): coefficients in the user's units, then the lower and the upper limit.
    strict: Array  # (rows,): marks those with keep_feasible.
    functions: tuple[_Function, ...] = ()

    @classmethod
    def parse(cls, given: Any, domain: Domain) -> "Constraints | None":
        several = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
        every = listed("constraints", given, "constraints") if several else [] if given is None else [given]
        rows = [np.zeros((0, domain.variables + 2))]
        strict = [np.zeros(0, bool)]
        functions = []
        count = 0
        for place, each in enumerate(every):
            name = f"constraints[{place}]"
            if isinstance(each, optimize.LinearConstraint | optimize.Bounds):
                count += np.shape(each.A)[0] if hasattr(each, "A") else domain.variables
                check_size("constraints", count, "constraints")
                check_size("constraints", count * domain.variables, "coefficients")
                rows.append(_linear_rows(name, each, domain))
                strict.append(np.broadcast_to(each.keep_feasible, len(rows[-1])).astype(bool))
            else:
                functions.append(_function(name, each))
        return cls(np.concatenate(rows), np.concatenate(strict), tuple(functions)) if every else None

    def carried_over(self, old: Domain, new: Domain) -> "Constraints":
        """Return them for other bounds. A linear one follows its variables, by name or else by place."""
        names = [each.labels if old.labels and new.labels else range(each.variables) for each in (old, new)]
        places = {name: place for place, name in enumerate(names[1] or ())}
        linear = np.hstack([np.zeros((len(self.linear), new.variables)), self.linear[:, -2:]])
        for name, column in zip(names[0] or (), self.linear[:, :-2].T, strict=True):
            if name in places:
                linear[:, places[name]] = column
            elif column.any():
                raise ValueError(f"bounds lacks {name!r}, which a linear constraint weighs; pass constraints= too.")
        return replace(self, linear=linear)

    def on(self, domain: Domain, tolerance: float, pinned: Array | None = None) -> ExplicitConstraints:
        """Restate them in the variables that the engine searches. Others may be `pinned` to values, or NaN."""
        factor, offset, logarithmic = _units(domain)
        searched = domain.searched
        low, high = domain.usable
        whole = domain.integer | (logarithmic & domain.marked(lambda parameter: isinstance(parameter, Integer)))
        fixed = np.where(logarithmic, 0.0, offset + factor * low)
        if domain.layout is not None:
            fixed[:, logarithmic] = domain.layout.ends[0][logarithmic]
        if pinned is not None:
            fixed = np.where(np.isnan(pinned), fixed, pinned)
        fixed[:, searched] = offset[searched]
        matrix = self.linear[:, :-2]
        shift = fixed @ self.linear[:, :-2].T
        limits = self.linear[:, -2] - shift, self.linear[:, -1] - shift
        for region in _regions(domain):
            units = NaturalUnits(
                low[:, searched], high[:, searched], whole[searched], logarithmic[searched], region[..., searched]
            )
            try:
                linear = Polytope(
                    units, (matrix * factor)[:, searched], *limits, self.strict, np.abs(fixed) @ np.abs(matrix).T
                )
            except Contradiction as error:
                owner = f" of run {error.args[0]}" * (len(low) > 1)
            else:
                return ExplicitConstraints(units, linear, self._nonlinear(domain, units, factor), tolerance)
        raise ValueError(
            f"constraints: the linear ones contradict each other or the bounds{owner}, so no point is feasible; "
            "check their signs and limits."
        )

    def _nonlinear(self, domain: Domain, units: NaturalUnits, factor: Array) -> Nonlinear | None:
        if not self.functions:
            return None
        middle = units.variables(units.snapped(np.array([0]), (units.near_low[:1] + units.near_high[:1]) / 2))[0]
        callers = [_Caller(each, domain, middle) for each in self.functions]
        lower, upper, strict = np.hstack(
            [
                np.vstack([_limits(f.name, f.lower, f.upper, each.size), np.broadcast_to(f.strict, each.size)])
                for f, each in zip(self.functions, callers, strict=True)
            ]
        )

        def jacobian(run: int, x: Array) -> Array:
            return (np.concatenate([each.jacobian(run, x) for each in callers]) * factor)[:, domain.searched]

        return Nonlinear(
            lambda run, x: np.concatenate([each.values(run, x) for each in callers]),
            jacobian if all(f.jac for f in self.functions) else None,
            lower,
            upper,
            (strict > 0) & (lower < upper),
        )


class _Caller:
    """Calls a constraint as the objective is called. One that cannot take tensors is given arrays."""

    def __init__(self, constraint: _Function, domain: Domain, sample: Array) -> None:
        self._constraint = constraint
        self._domain = domain
        try:
            self.size = len(self.values(0, sample))
            if constraint.jac is not None and domain.tensor_device is not None:
                self.jacobian(0, sample)
        except (TypeError, AttributeError, RuntimeError, DeprecationWarning):
            if domain.tensor_device is None:
                raise
            self._domain = replace(domain, tensor_device=None)
            self.size = len(self.values(0, sample))

    def values(self, run: int, x: Array) -> Array:
        constraint = self._constraint
        values = as_array(f"{constraint.name}'s value", found := self._call(constraint.fun, run, x)).ravel()
        if not is_boolean(found):
            return values
        if constraint.kind == "ineq":  # True allows a point, where SciPy would take False for 0, and allow that too.
            parts = found if isinstance(found, list | tuple) else [found]
            marks = np.concatenate([np.full(as_array("value", part).size, is_boolean(part)) for part in parts])
            return np.where(marks, 2 * values - 1, values)
        lower, upper = _limits(constraint.name, constraint.lower, constraint.upper, len(values))
        if constraint.kind == "eq" or ((lower <= 0) & (upper >= 1)).any():
            raise ValueError(
                f"{constraint.name} returned {brief(found)}, and its limits do not say whether True allows a point; "
                "return a number, or use {'type': 'ineq', 'fun': ...}, where True does."
            )
        return values

    def jacobian(self, run: int, x: Array) -> Array:
        name = f"{self._constraint.name}'s jac"
        shape = (self.size, self._domain.variables)
        if (found := _dense(name, self._call(self._constraint.jac, run, x))).size != math.prod(shape):
            raise ValueError(f"{name} has shape {found.shape}; return {shape}, with a column for each variable.")
        return found.reshape(shape)

    def _call(self, function: Any, run: int, x: Array) -> Any:
        with callers_modes():
            point = self._domain.outward(torch.from_numpy(x.astype(self._domain.usable[0].dtype)), run)
            return function(point, *self._constraint.args)


def _regions(domain: Domain) -> Iterator[Array]:
    """Yield the box or, if that is huge, ever larger parts of it about the start: (2, runs, variables)."""
    ends = np.stack(domain.usable).astype(float)
    if domain.region is None:
        yield ends
        return
    for growth in (0, 1e2, 1e4, 1e7, 1e10):
        yield (domain.region + growth * domain.half_widths * np.array([-1, 1])[:, None, None]).clip(*ends)


def _units(domain: Domain) -> tuple[Array, Array, Array]:
    """Return a, b and marks of logarithms, each (variables,). The user's value is a * natural value + b."""
    factor = np.ones(domain.variables)
    offset = np.zeros(domain.variables)
    logarithmic = np.zeros(domain.variables, bool)
    for _, parameter, place in domain.layout.parts if domain.layout else ():
        if not isinstance(parameter, Choice):
            logarithmic[place] = parameter.logarithmic
            if parameter.spacing:
                factor[place] = parameter.spacing
                offset[place] = parameter.ends[0]
    return factor, offset, logarithmic


def _linear_rows(name: str, given: Any, domain: Domain) -> Array:
    check_size(f"{name}.A", math.prod(np.shape(getattr(given, "A", 0))), "coefficients")
    matrix = np.atleast_2d(_dense(f"{name}.A", given.A)) if hasattr(given, "A") else np.eye(domain.variables)
    if matrix.shape[1:] != (domain.variables,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name}.A={brief(matrix)} has shape {matrix.shape}; pass finite numbers in {domain.variables} columns."
        )
    for marks, kind in ((domain.choices, "a Choice"), (domain.marked(lambda p: bool(p.when)), "conditional")):
        for variable in np.flatnonzero(marks & matrix.any(0)).tolist():
            raise ValueError(f"{name} weighs {called(variable, domain.labels)}, which is {kind}; set its column to 0.")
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
        jac = given.jac if callable(given.jac) else None
        return _Function(name, given.fun, jac, given.lb, given.ub, strict=given.keep_feasible)
    if not isinstance(given, Mapping) or not {"type", "fun"} <= given.keys():
        raise ValueError(
            f"{name}={brief(given)} is not a constraint; pass a LinearConstraint, a NonlinearConstraint, or a dict "
            "with 'type' and 'fun'. For constraints that the objective returns, pass n_constraints."
        )
    one_of(f"{name}['type']", kind := str(given["type"]).lower(), ("eq", "ineq"))
    function(f"{name}['fun']", given["fun"])
    return _Function(
        name, given["fun"], given.get("jac"), 0, 0 if kind == "eq" else np.inf, tuple(given.get("args", ())), kind=kind
    )


def _dense(name: str, matrix: Any) -> Array:
    return as_array(name, matrix.toarray() if sparse.issparse(matrix) else matrix)
