"""What is asked of the objective: its direction, its noise and its constraints."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.loss import LOSSES, Loss
from basso_torch.core.space import Space
from basso_torch.extras import require
from basso_torch.inputs.arguments import brief, one_of, whole_number
from basso_torch.inputs.constraints import Constraints
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.tables import beside, numbered


@dataclass(frozen=True)
class Goal:
    maximize: bool | list[bool] = False  # A list with several objectives.
    noisy: bool = False
    n_constraints: int = 0
    constraint_tol: float = 1e-6
    constraints: Constraints | None = None
    n_objectives: int = 1
    names: tuple[str, ...] | None = None  # Of the objectives.
    n_residuals: int = 0
    loss: str = "linear"
    f_scale: float = 1.0
    spread: Array | None = None  # As in `Space`.
    jac: bool = False
    absolute_sigma: bool = False

    @classmethod
    def parse(
        cls,
        domain: Domain,
        maximize: Any,
        noisy: Any,
        n_constraints: Any,
        tol: Any,
        constraints: Any,
        n_objectives: Any,
        fit: tuple[Any, Any, Any],
        absolute_sigma: Any,
        jac: bool,
        spread: Array | None,
    ) -> "Goal":
        one_of("noisy", noisy, (True, False))
        tolerance = as_array("constraint_tol", tol)
        if tolerance.shape or not 0 <= tolerance < math.inf:
            raise ValueError(f"constraint_tol={brief(tol)} is not valid; pass a number of at least 0.")
        check_size("n_constraints", count := whole_number("n_constraints", n_constraints, least=0), "constraints")
        check_size("n_objectives", objectives := whole_number("n_objectives", n_objectives), "objectives")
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
        for direction in directions:
            one_of("maximize", direction, (True, False))
        maximize = list(map(bool, directions)) if objectives > 1 else bool(directions[0])
        if objectives > 1:
            require("moocore")  # Now, and not after an evaluation has been paid for.
        known = Constraints.parse(constraints, domain)
        residuals = _fit(*fit, maximize)
        one_of("absolute_sigma", absolute_sigma, (True, False))
        if absolute_sigma and not residuals[0]:
            raise ValueError(
                "absolute_sigma=True needs residuals; return them from the objective, and pass n_residuals."
            )
        others = {"noisy=True": noisy, f"n_objectives={objectives}": objectives > 1}
        for other in (name for name, given in others.items() if given and jac):
            raise ValueError(f"jac is not supported with {other}; leave either out.")
        problem = maximize, bool(noisy), count, float(tolerance), known, objectives, names
        return cls(*problem, *residuals, spread, jac, bool(absolute_sigma))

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


def _fit(n_residuals: Any, loss: Any, f_scale: Any, maximize: Any) -> tuple[int, str, float]:
    count = 0 if n_residuals is None else whole_number("n_residuals", n_residuals, least=0)
    check_size("n_residuals", count, "residuals")
    one_of("loss", loss, tuple(LOSSES))
    if (scale := as_array("f_scale", f_scale)).shape or not 0 < scale < math.inf:
        raise ValueError(f"f_scale={brief(f_scale)} is not valid; pass a positive number.")
    if not count and (loss != "linear" or scale != 1):
        option = f"loss={loss!r}" if loss != "linear" else f"f_scale={brief(f_scale)}"
        raise ValueError(f"{option} needs residuals; return them from the objective, and pass n_residuals.")
    if count and maximize is not False:
        option = "n_objectives" if isinstance(maximize, list) else "maximize"
        raise ValueError(f"n_residuals={count} does not go with {option}, since a fit minimizes one sum; drop either.")
    return count, loss, float(scale)


def value_labels(names: tuple[str, ...] | None, objectives: int, taken: tuple[str, ...]) -> list[str]:
    """Return the headings of the values, in a table whose parameters have `taken` theirs."""
    return beside(names or (("y",) if objectives == 1 else numbered("y", objectives)), taken)


def sign_of(maximize: bool | list[bool]) -> Any:
    return np.where(maximize, -1.0, 1.0) if isinstance(maximize, list) else -1.0 if maximize else 1.0
