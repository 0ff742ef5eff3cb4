"""What is asked of the objective: its direction, its noise and its constraints."""

import math
from dataclasses import dataclass, replace
from typing import Any

from basso_torch.drivers.inputs.arguments import brief, one_of, whole_number
from basso_torch.drivers.inputs.constraints import Constraints
from basso_torch.drivers.inputs.domain import Domain
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.state.space import Space


@dataclass(frozen=True)
class Goal:
    maximize: bool = False
    noisy: bool = False
    n_constraints: int = 0
    constraint_tol: float = 1e-6
    constraints: Constraints | None = None

    @classmethod
    def parse(
        cls, domain: Domain, maximize: Any, noisy: Any, n_constraints: Any, constraint_tol: Any, constraints: Any
    ) -> "Goal":
        one_of("maximize", maximize, (True, False))
        one_of("noisy", noisy, (True, False))
        tolerance = as_array("constraint_tol", constraint_tol)
        if tolerance.shape or not 0 <= tolerance < math.inf:
            raise ValueError(f"constraint_tol={brief(constraint_tol)} is not valid; pass a number of at least 0.")
        count = whole_number("n_constraints", n_constraints, least=0)
        return cls(bool(maximize), bool(noisy), count, float(tolerance), Constraints.parse(constraints, domain))

    @property
    def sign(self) -> float:
        """The factor between the user's values and the engine's, which are minimized."""
        return -1.0 if self.maximize else 1.0

    def space(self, domain: Domain) -> Space:
        known = None if self.constraints is None else self.constraints.on(domain, self.constraint_tol)
        return replace(
            domain.space, constraints=self.n_constraints, known=known, tolerance=self.constraint_tol, noisy=self.noisy
        )

    def describe(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "constraints"}
        return plain | {"nonlinear": 0 if self.constraints is None else len(self.constraints.functions)}
