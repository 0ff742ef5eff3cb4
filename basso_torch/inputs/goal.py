"""What is asked of the objective: its direction, its noise and its constraints."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.loss import LOSSES, Loss
from basso_torch.core.space import Space
from basso_torch.extras import require
from basso_torch.inputs.arguments import brief, flag, one_of, read_jac, whole_number
from basso_torch.inputs.constraints import Constraints
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.tables import beside, numbered


def _count(name: str, value: Any, least: int = 0) -> int:
    count = whole_number(name, value, least)
    check_size(name, count, name.removeprefix("n_"))
    return count


def _size(name: str, value: Any, positive: bool = False) -> float:
    size = as_array(name, value)
    if size.shape or not 0 <= size < math.inf or (positive and size == 0):
        wanted = "a positive number" if positive else "a number of at least 0"
        raise ValueError(f"{name}={brief(value)} is not valid; pass {wanted}.")
    return float(size)


def _option(default: Any, read: Callable[[str, Any], Any], needs_residuals: bool = False) -> Any:
    """Declare a keyword of the entry points. `read` checks it, and a checkpoint that lacks it has the `default`."""
    return field(default=default, metadata={"read": read, "needs_residuals": needs_residuals})


@dataclass(frozen=True, kw_only=True)
class Goal:
    noisy: bool = _option(False, flag)
    jac: bool = _option(False, read_jac)
    n_objectives: int = _option(1, partial(_count, least=1))
    n_constraints: int = _option(0, _count)
    constraint_tol: float = _option(1e-6, _size)
    n_residuals: int = _option(0, lambda name, value: 0 if value is None else _count(name, value))
    loss: str = _option("linear", partial(one_of, choices=tuple(LOSSES)), needs_residuals=True)
    f_scale: float = _option(1.0, partial(_size, positive=True), needs_residuals=True)
    absolute_sigma: bool = _option(False, flag, needs_residuals=True)

    # These are read together with the domain.
    maximize: bool | list[bool] = False  # A list with several objectives.
    names: tuple[str, ...] | None = None  # Of the objectives.
    constraints: Constraints | None = None
    spread: Array | None = None  # As in `Space`.

    @classmethod
    def parse(cls, given: Mapping[str, Any], domain: Domain, spread: Array | None) -> "Goal":
        """Read the arguments of an entry point, which are `given` by name."""
        options = {
            each.name: each.metadata["read"](each.name, given[each.name]) for each in fields(cls) if each.metadata
        }
        options |= _directions(given["maximize"], options["n_objectives"], domain)
        goal = cls(**options, constraints=Constraints.parse(given["constraints"], domain), spread=spread)
        goal._check_together()
        return goal

    @classmethod
    def restored(cls, described: Mapping[str, Any], constraints: Constraints | None, spread: Array | None) -> "Goal":
        """Invert `describe`."""
        options = {name: value for name, value in described.items() if name != "nonlinear"}
        options["names"] = options["names"] and tuple(options["names"])
        return cls(**options, constraints=constraints, spread=spread)

    @cached_property
    def losses(self) -> Loss:
        return Loss(self.loss, self.f_scale)

    @property
    def differentiated(self) -> int:
        """Count the rows of a point's derivatives: the value's or the residuals', and then the constraints'."""
        return max(self.n_residuals, 1) + self.n_constraints

    def value_labels(self, taken: tuple[str, ...]) -> list[str]:
        return value_labels(self.names, self.n_objectives, taken)

    @cached_property
    def sign(self) -> Any:
        """The factor between the user's values and the engine's, which are minimized: a number, or (objectives,)."""
        return sign_of(self.maximize)

    def space(self, domain: Domain) -> Space:
        return replace(
            domain.space,
            objectives=self.n_objectives,
            constraints=self.n_constraints,
            explicit=None if self.constraints is None else self.constraints.on(domain, self.constraint_tol),
            tolerance=self.constraint_tol,
            noisy=self.noisy,
            residuals=self.n_residuals,
            loss=self.losses,
            spread=self.spread,
            gradients=self.jac,
        )

    def describe(self) -> dict[str, Any]:
        plain = {
            each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("constraints", "spread")
        }
        plain["names"] = self.names and list(self.names)
        return plain | {"nonlinear": 0 if self.constraints is None else len(self.constraints.functions)}

    def _check_together(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if each.metadata.get("needs_residuals") and value != each.default and not self.n_residuals:
                fix = "return them from the objective, and pass n_residuals"
                raise ValueError(f"{each.name}={brief(value)} needs residuals; {fix}.")
        if self.n_residuals and self.maximize is not False:
            other = "n_objectives" if self.n_objectives > 1 else "maximize"
            raise ValueError(
                f"n_residuals={self.n_residuals} does not go with {other}, since a fit minimizes one sum; drop either."
            )
        if self.jac and (self.noisy or self.n_objectives > 1):
            other = "noisy=True" if self.noisy else f"n_objectives={self.n_objectives}"
            raise ValueError(f"jac is not supported with {other}; leave either out.")
        if self.n_objectives > 1:
            require("moocore")  # Now, and not after an evaluation has been paid for.


def _directions(maximize: Any, objectives: int, domain: Domain) -> dict[str, Any]:
    """Return the fields that `maximize` sets. As a dict, it also names and counts the objectives."""
    names = tuple(maximize) if isinstance(maximize, Mapping) else None
    if names is not None:
        if not names or not all(isinstance(name, str) for name in names) or set(names) & set(domain.named):
            raise ValueError(
                f"maximize={brief(maximize)} is not valid; name each objective as text, unlike any parameter."
            )
        maximize = list(maximize.values())
        objectives = len(names) if objectives == 1 else objectives
        check_size("maximize", objectives, "objectives")
    directions = list(maximize) if isinstance(maximize, list | tuple | np.ndarray) else [maximize] * objectives
    if len(directions) != objectives:
        raise ValueError(f"maximize={brief(maximize)} does not fit n_objectives={objectives}; pass one for each.")
    directions = [flag("maximize", direction) for direction in directions]
    return {"maximize": directions if objectives > 1 else directions[0], "names": names, "n_objectives": objectives}


def value_labels(names: tuple[str, ...] | None, objectives: int, taken: tuple[str, ...]) -> list[str]:
    """Return the headings of the values, in a table whose parameters have `taken` theirs."""
    return beside(names or (("y",) if objectives == 1 else numbered("y", objectives)), taken)


def sign_of(maximize: bool | list[bool]) -> Any:
    return np.where(maximize, -1.0, 1.0) if isinstance(maximize, list) else -1.0 if maximize else 1.0
