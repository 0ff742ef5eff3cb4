"""What evaluations gave."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basso_torch.arrays import Array


@dataclass(frozen=True)
class Outcome:
    """The first axis of each array is the evaluation."""

    values: Array  # (n,), or (n, objectives).
    constraints: Array  # (n, m)
    residuals: Array  # (n, r). Complex ones are their real parts and then their imaginary parts.
    seconds: Array  # (n,), NaN where unknown.
    error: Array  # (n,): why it failed, as text, or None.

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
        columns = (nothing if each is None else each for each in (constraints, residuals))
        return cls(values, *columns, np.full(count, seconds), np.full(count, error, object))  # type: ignore[call-arg]

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        width = max(part.residuals.shape[1] for part in parts)
        rows = [vars(part) | {"residuals": with_width(part.residuals, width)} for part in parts]
        return cls(*(np.concatenate([row[name] for row in rows]) for name in rows[0]))

    def __getitem__(self, index: Any) -> "Outcome":
        return Outcome(*(column[index] for column in vars(self).values()))


def with_width(residuals: Array, width: int) -> Array:
    """Give real residuals (..., r) imaginary parts of 0, if others have turned out to be complex."""
    return residuals if residuals.shape[-1] >= width else np.concatenate([residuals, np.zeros_like(residuals)], -1)
