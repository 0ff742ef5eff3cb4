"""What is asked of the objective: its direction, its noise and its constraints."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief, one_of, whole_number
from basso_torch.drivers.inputs.constraints import Constraints
from basso_torch.drivers.inputs.domain import Domain
from basso_torch.drivers.inputs.limits import check_size
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.state.space import Space


@dataclass(frozen=True)
class Goal:
    maximize: bool | list[bool] = False  # A list with several objectives.
    noisy: bool = False
    n_constraints: int = 0
    constraint_tol: float = 1e-6
    constraints: Constraints | None = None
    n_objectives: int = 1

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
    ) -> "Goal":
        one_of("noisy", noisy, (True, False))
        tolerance = as_array("constraint_tol", tol)
        if tolerance.shape or not 0 <= tolerance < math.inf:
            raise ValueError(f"constraint_tol={brief(tol)} is not valid; pass a number of at least 0.")
        check_size("n_constraints", count := whole_number("n_constraints", n_constraints, least=0), "constraints")
        check_size("n_objectives", objectives := whole_number("n_objectives", n_objectives), "objectives")
        if noisy and objectives > 1:
            raise ValueError(f"noisy=True cannot be honoured with n_objectives={objectives}; leave it out.")
        directions = list(maximize) if isinstance(maximize, list | tuple | np.ndarray) else [maximize] * objectives
        if len(directions) != objectives:
            raise ValueError(f"maximize={brief(maximize)} does not fit n_objectives={objectives}; pass one for each.")
        for direction in directions:
            one_of("maximize", direction, (True, False))
        maximize = list(map(bool, directions)) if objectives > 1 else bool(directions[0])
        return cls(maximize, bool(noisy), count, float(tolerance), Constraints.parse(constraints, domain), objectives)

    @cached_property
    def sign(self) -> Any:
        """The factor between the user's values and the engine's, which are minimized: a number, or (objectives,)."""
        return sign_of(self.maximize)

    def space(self, domain: Domain) -> Space:
        return replace(
            domain.space,
            objectives=self.n_objectives,
            constraints=self.n_constraints,
            known=None if self.constraints is None else self.constraints.on(domain, self.constraint_tol),
            tolerance=self.constraint_tol,
            noisy=self.noisy,
        )

    def describe(self) -> dict[str, Any]:
        plain = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "constraints"}
        return plain | {"nonlinear": 0 if self.constraints is None else len(self.constraints.functions)}


def sign_of(maximize: bool | list[bool]) -> Any:
    return np.where(maximize, -1.0, 1.0) if isinstance(maximize, list) else -1.0 if maximize else 1.0
