"""What evaluations gave."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, upload


@dataclass(frozen=True)
class Outcome:
    """The first axis of each array is the evaluation."""

    values: Array  # (n,), or (n, objectives).
    constraints: Array  # (n, m)
    residuals: Array  # (n, r). Complex ones are their real parts and then their imaginary parts.
    seconds: Array  # (n,), NaN where unknown.
    error: Array  # (n,): why it failed, as text, or None.
    jacobian: Tensor | None = None  # (n, (1 or r) + m, variables), in the user's units. It is never stored.

    @classmethod
    def of(
        cls,
        values: Array,
        constraints: Array | None = None,
        residuals: Array | None = None,
        seconds: Array | float = np.nan,
        error: Array | str | None = None,
    ) -> "Outcome":
        nothing = np.zeros((len(values), 0))
        count = len(values)
        constraints = nothing if constraints is None else constraints
        residuals = nothing if residuals is None else residuals
        return cls(values, constraints, residuals, np.full(count, seconds), np.full(count, error, object))

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        width = max(part.residuals.shape[1] for part in parts)
        rows = [part.columns() | {"residuals": with_width(part.residuals, width)} for part in parts]
        return cls(**{name: np.concatenate([row[name] for row in rows]) for name in rows[0]}, jacobian=None)

    def __getitem__(self, index: Any) -> "Outcome":
        jacobian = None
        if self.jacobian is not None:
            jacobian = self.jacobian[upload(np.arange(len(self.values))[index], self.jacobian.device)]
        return Outcome(**{name: column[index] for name, column in self.columns().items()}, jacobian=jacobian)

    def columns(self) -> dict[str, Any]:
        """Return all that is stored."""
        return {name: column for name, column in vars(self).items() if name != "jacobian"}


def with_width(residuals: Array, width: int) -> Array:
    """Give real residuals (..., r) imaginary parts of 0, if others have turned out to be complex."""
    return residuals if residuals.shape[-1] >= width else np.concatenate([residuals, np.zeros_like(residuals)], -1)


def error_types(causes: Iterable[str | None]) -> Counter[str]:
    """Count the failures with a known cause by its type."""
    return Counter(cause.partition(":")[0] for cause in causes if cause)
