"""What the ledger holds for each row beside its point. A new column is declared here, and nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.space import Space

# A row is PLANNED, then ASKED, then TOLD. A VOID row is padding, or a point for which a rounded copy was told.
VOID, PLANNED, ASKED, TOLD = range(4)
UNLOCATED = -1


@dataclass(frozen=True)
class Column:
    dtype: type
    blank: float  # It stands in a row that has no entry, and in all rows of a file from before the column.
    # A derived column is not saved. A note is a number that comes with an `Outcome`, and that no search reads.
    kind: Literal["saved", "derived", "note"] = "saved"
    shape: Callable[[Space], tuple[int, ...]] = lambda space: ()  # Of an entry.

    def blanks(self, space: Space, *rows: int) -> Array:
        return np.full((*rows, *self.shape(space)), self.blank, self.dtype)


def _column(*arguments: Any, **options: Any) -> Any:
    """A ledger has the array under the same name."""
    return Column(*arguments, **options)


class Columns:
    """Arrays are (runs, rows, ...)."""

    status: Array = _column(np.int8, VOID)
    # As told, but negated where it is maximized.
    value: Array = _column(float, np.nan, shape=lambda space: (space.objectives,) if space.objectives > 1 else ())
    constraints: Array = _column(float, np.nan, shape=lambda space: (space.constraints,))
    residuals: Array = _column(float, np.nan, shape=lambda space: (space.residuals,))
    error: Array = _column(np.int64, 0)  # Why it failed, as a place among the ledger's causes.
    seconds: Array = _column(float, np.nan, "note")
    offers: Array = _column(np.int8, 0)  # How often the point was handed out: 0, 1, or 2 for more.
    round: Array = _column(np.int64, 0)  # The call that last handed it out, from 1.
    turn: Array = _column(np.int64, -1)  # Its place in the history.
    subregion: Array = _column(np.int64, UNLOCATED)
    source: Array = _column(np.int16, 0)  # What proposed the point, as a place in `source_names`.
    explicit_violation: Array = _column(float, 0.0)  # The largest violation of an explicit constraint,
    excused: Array = _column(float, 0.0)  # less this much of it, which the rounding of an asked point added.
    violation: Array = _column(float, 0.0, "derived")  # The largest of any constraint; inf if one has no value.
    score: Array = _column(float, np.nan, "derived")  # What searches see: inf for a failure, NaN while unknown.


COLUMNS = {name: column for name, column in vars(Columns).items() if isinstance(column, Column)}
SAVED = [name for name, column in COLUMNS.items() if column.kind != "derived"]
NOTES = [name for name, column in COLUMNS.items() if column.kind == "note"]
