"""What evaluations gave."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, upload
from basso_torch.core.columns import COLUMNS, NOTES


@dataclass(frozen=True)
class Outcome:
    """The first axis of each array is the evaluation."""

    values: Array  # (n,), or (n, objectives).
    constraints: Array  # (n, m)
    residuals: Array  # (n, r). Complex ones are their real parts and then their imaginary parts.
    error: Array  # (n,): why it failed, as text, or None.
    notes: dict[str, Array]  # (n,) for each of the `NOTES`.
    jacobian: Tensor | None = None  # (n, (1 or r) + m, variables), in the user's units. It is never stored.

    @classmethod
    def of(cls, values: Array, constraints: Array | None = None, residuals: Array | None = None) -> "Outcome":
        given = {"values": values, "constraints": constraints, "residuals": residuals}
        return cls.from_columns({name: column for name, column in given.items() if column is not None})

    @classmethod
    def from_columns(cls, columns: Mapping[str, Array], jacobian: Tensor | None = None) -> "Outcome":
        """Invert `columns`. Any but the values may be missing, and is then blank."""
        count = len(columns["values"])
        nothing = np.zeros((count, 0))
        error = columns["error"] if "error" in columns else np.full(count, None, object)
        notes = {name: columns[name] if name in columns else np.full(count, COLUMNS[name].blank) for name in NOTES}
        outputs = columns["values"], columns.get("constraints", nothing), columns.get("residuals", nothing)
        return cls(*outputs, error, notes, jacobian)

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        width = max(part.residuals.shape[1] for part in parts)
        rows = [part.columns() | {"residuals": with_width(part.residuals, width)} for part in parts]
        return cls.from_columns({name: np.concatenate([row[name] for row in rows]) for name in rows[0]})

    def __getitem__(self, index: Any) -> "Outcome":
        jacobian = None
        if self.jacobian is not None:
            jacobian = self.jacobian[upload(np.arange(len(self.values))[index], self.jacobian.device)]
        return Outcome.from_columns({name: column[index] for name, column in self.columns().items()}, jacobian)

    def columns(self) -> dict[str, Array]:
        """Return all that is stored."""
        outputs = {"values": self.values, "constraints": self.constraints, "residuals": self.residuals}
        return outputs | {"error": self.error} | self.notes


def with_width(residuals: Array, width: int) -> Array:
    """Give real residuals (..., r) imaginary parts of 0, if others have turned out to be complex."""
    return residuals if residuals.shape[-1] >= width else np.concatenate([residuals, np.zeros_like(residuals)], -1)


def error_types(causes: Iterable[str | None]) -> Counter[str]:
    """Count the failures with a known cause by its type."""
    return Counter(cause.partition(":")[0] for cause in causes if cause)
