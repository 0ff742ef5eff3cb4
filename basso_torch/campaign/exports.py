"""Reading a whole table, such as that of `History.to_pandas`, which `tell` was given alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.columns import NOTES
from basso_torch.inputs.numbers import as_array, is_missing
from basso_torch.inputs.tables import beside, is_series, is_table, misreading, numbered, places_of, required_places
from basso_torch.runtime.session import Session

_MOST_SOURCES = 100  # A column with more kinds of entry is the user's own.
_YES = ("true", "1", "1.0", "yes", "y", "x")
_NO = ("false", "0", "0.0", "no", "n", "")


@dataclass(frozen=True)
class Export:
    """The columns beside the points. Any that the table lacks is None."""

    y: Any
    constraints: Any = None
    sources: Array | None = None
    outside: Array | None = None
    withdrawn: Array | None = None
    error: Array | None = None
    notes: dict[str, Array] = field(default_factory=dict)


def read_export(session: Session, table: Any, with_constraints: bool) -> Export:
    if not is_table(table):
        raise TypeError("y is missing; call tell(x, y), or pass a whole table such as that of history.to_pandas().")
    goal = session.goal
    taken = session.domain.named
    own = table.loc[:, ~table.columns.isin(taken)]

    def column(name: str) -> Any:
        place = places_of("x", beside([name], [*taken, *(goal.names or ())]), own.columns)[0]
        return None if place is None else own.iloc[:, place]

    def required(labels: Any, known: Any, hint: str) -> Any:
        labels = known if known and None not in places_of("x", known, own.columns) else labels
        return own.iloc[:, required_places("x", labels, own.columns, misreading(table, tuple(labels)) or hint)]

    outside, withdrawn, feasible = (_marks(column(name)) for name in ("outside", "withdrawn", "feasible"))
    count = goal.n_residuals
    labels = session.labels
    surplus = {
        "n_constraints": f"g{goal.n_constraints}",
        "n_objectives": f"y{goal.n_objectives}",
        "n_residuals": f"r{count}" if count else None,
    }
    for option, name in surplus.items():
        if name is not None and column(name) is not None:
            raise ValueError(
                f"x has the column {name!r}, which {option}={getattr(goal, option)} leaves no place for; make the "
                f"Optimizer with the {option} of the run that wrote it, or drop that column."
            )
    # A run that has set rows aside marks those as infeasible in its own exports.
    if feasible is not None and not session.engine.runs.space.constrained and session.outside is None:
        excused = sum(
            (marks for marks in (outside, withdrawn) if marks is not None), column("feasible").isna().to_numpy()
        )
        if (wrong := ~feasible & ~excused).any():
            raise ValueError(
                f"x, row {table.index[wrong.argmax()]}: the column 'feasible' marks it as infeasible, and the "
                "Optimizer has no constraints; make it with constraints= or n_constraints=, or drop that column."
            )

    if count:
        hint = "pass the residuals as y, or name their columns so."
        y = required(beside(numbered("r", count), taken), labels["residuals"], hint)
        if column("i0") is not None:
            y = as_array("x", y) + 1j * as_array("x", required(beside(numbered("i", count), taken), None, hint))
        y = _masked(y, column("y"))
    else:
        y = required(goal.value_labels(taken), labels["y"], "pass the values as y, or name their columns so.")
    constraints = None
    if with_constraints and goal.n_constraints:
        hint = "pass constraints=, or name their columns so."
        constraints = required(beside(numbered("g", goal.n_constraints), taken), labels["constraints"], hint).to_numpy()
    error = column("error")
    notes = {name: column(name) for name in NOTES}
    return Export(
        y.to_numpy() if is_table(y) and (y.dtypes != object).all() else y,  # noqa: E721
        constraints,
        _sources(column("source")),
        outside,
        withdrawn,
        None
        if error is None
        else np.array([e if isinstance(e, str) and not is_missing(e) else None for e in error], object),
        {name: note.to_numpy(float) for name, note in notes.items() if note is not None and note.dtype == float},
    )


def _masked(residuals: Any, values: Any) -> Any:
    """Blank residuals beside a value were masked, since an evaluation that failed has none."""
    if values is None:
        return residuals
    numbers = residuals if np.iscomplexobj(residuals) else as_array("x", residuals)
    blank = np.isnan(numbers) & np.isfinite([_number(cell, np.nan) for cell in values])[:, None]
    return np.ma.MaskedArray(numbers, blank) if blank.any() else residuals


def read_numbers(session: Session, table: Any) -> Array | None:
    """Return the places in the history, from 0, that the label `evaluation` gives its rows; -1 for none."""
    name = beside(["evaluation"], [*session.domain.named, *(session.goal.names or ())])
    cells = _cells_called(name, table)
    if cells is None:
        return None
    numbers = np.array([_number(cell, 0.0) for cell in np.asarray(cells, object).ravel()])
    return np.where((numbers >= 1) & (numbers < 2**53) & (numbers == numbers.round()), numbers, 0).astype(np.int64) - 1


def _cells_called(name: list[str], points: Any) -> Any:
    """Return what stands under the one label in `name`, in points of any labelled kind, or None."""
    if isinstance(points, list | tuple):
        cells = [_cells_called(name, each) if isinstance(each, Mapping) or is_series(each) else None for each in points]
        return cells if any(cell is not None for cell in cells) else None
    if not (is_table(points) or is_series(points) or isinstance(points, Mapping)):
        return None
    if (place := places_of("x", name, list(points.keys()))[0]) is not None:
        return [column for _, column in points.items()][place]
    return points.index if is_table(points) and points.index.name == name[0] else None


def _number(cell: Any, otherwise: float) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return otherwise


def _marks(column: Any) -> Array | None:
    if column is None:
        return None
    words = ["" if is_missing(cell) else str(cell).strip().lower() for cell in column]
    for row, cell, word in zip(column.index, column, words, strict=True):
        if word not in _YES + _NO:
            raise ValueError(
                f"x, row {row}: the column {column.name!r} has the mark {cell!r}, which is not known; write True or "
                "False, or 1 or 0."
            )
    return np.array([word in _YES for word in words], bool)


def _sources(column: Any) -> Array | None:
    if column is None:
        return None
    names = [" ".join(each.split()) if isinstance(each, str) else "" for each in column]
    return np.array([name or "told" for name in names], object) if len(set(names)) <= _MOST_SOURCES else None
