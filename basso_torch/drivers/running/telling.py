"""What `tell` is given: points, values and constraints, apart or in one exported history."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief
from basso_torch.drivers.inputs.limits import check_size
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.inputs.objective import several_from, values_from
from basso_torch.drivers.inputs.points import count_points, read_points
from basso_torch.drivers.inputs.tables import (
    beside,
    columns_of,
    in_order_of,
    is_table,
    numbered,
    required_places,
    value_labels,
)
from basso_torch.drivers.running.matching import record
from basso_torch.drivers.running.outside import Outside
from basso_torch.drivers.running.session import Session
from basso_torch.state.arrays import Array

NOT_GIVEN: Any = object()
_MOST_SOURCES = 100  # A column with more kinds of entry is the user's own.


@dataclass(frozen=True)
class Evaluations:
    points: Array  # (q, variables), in the user's units and with choices as indices.
    values: Array
    constraints: Array  # (q, m)
    labels: Any  # Of the rows, for messages.
    sources: Array | None = None  # Their names.
    outside: Array | None = None  # Marks those that need not lie in the problem.

    def only(self, among: Array) -> "Evaluations":
        return Evaluations(*(None if column is None else column[among] for column in vars(self).values()))  # type: ignore[arg-type]


def tell(session: Session, x: Any, y: Any, constraints: Any) -> None:
    domain, goal, labels, count = session.domain, session.goal, dict(session.labels), session.goal.n_constraints
    check_size("x", rows := count_points(x), "rows")
    if rows > domain.variables:  # Otherwise it may be a single point.
        session.check_memory(session.ledger.told[0] + rows)
    sources = outside = None
    if y is NOT_GIVEN:
        y, constraints, sources, outside = _exported(session, x, constraints)
        if outside is not None and domain.layout is not None and domain.layout.names:
            layout = (domain.layout if session.outside is None else session.outside.layout) or domain.layout
            cells = {
                name: x.loc[outside, list(domain.named[at])].to_numpy(object).ravel() for name, _, at in layout.parts
            }
            domain = replace(domain, layout=layout.with_options(cells))
    sheet = read_points("x", x, domain, labels["x"])
    labels["x"], shape = sheet.labels, sheet.points.shape[:1]
    values, limits = values_from("y", in_order_of("y", y, sheet.rows), shape, goal.n_objectives), np.zeros((*shape, 0))
    if count and shape[0]:
        if constraints is NOT_GIVEN and np.isfinite(values).any():
            raise ValueError(f"constraints is missing; with n_constraints={count}, call tell(x, y, constraints=g).")
        given = None if constraints is NOT_GIVEN else in_order_of("constraints", constraints, sheet.rows)
        if is_table(given):
            usual = beside(numbered("g", count), domain.named)
            given, labels["constraints"] = columns_of("constraints", given, count, labels["constraints"], usual)
        limits = several_from("constraints", given, shape, count)
    elif constraints is not NOT_GIVEN and constraints is not None and np.size(constraints):
        raise ValueError(f"constraints={brief(constraints)} was not expected; make the Optimizer with n_constraints.")
    told = Evaluations(
        sheet.points, values, limits, np.arange(shape[0]) if sheet.rows is None else sheet.rows, sources, outside
    )
    filled = ~np.isnan(np.column_stack([sheet.points, values])).all(1)  # Sheets have empty rows.
    if filled.any():
        with session.exclusive:
            enter(session, told.only(filled), domain.layout)
            session.labels = labels
        session.warn_of_replicates()


def enter(session: Session, told: Evaluations, layout: Any) -> None:
    """Add evaluations to the history, in order. `layout` has the options that their indices stand for."""
    ledger, first = session.ledger, session.ledger.told[0] + len(session.outside or ())
    away = np.zeros(len(told.points), bool)
    if told.outside is not None:
        away = told.outside & session.domain.outside(told.points).any(1)
    sources = None if told.sources is None else np.array([ledger.source_number(name) for name in told.sources])
    if not away.all():
        inside = told.only(~away) if away.any() else told
        rows = record(session, inside.points, inside.values, inside.constraints, inside.labels)
        if sources is not None:
            ledger.source[0, rows] = sources[~away]
    if away.any():
        part, names = told.only(away), np.full(len(away), ledger.source_number("told")) if sources is None else sources
        session.set_aside(
            Outside(layout, part.points, part.values, part.constraints, first + np.flatnonzero(away), names[away])
        )


def _exported(session: Session, table: Any, constraints: Any) -> tuple[Any, Any, Array | None, Array | None]:
    """Return the values, constraints, sources and marks of outside rows in a table of `History.to_pandas`."""
    if not is_table(table):
        raise TypeError("y is missing; call tell(x, y), or pass a whole table such as that of history.to_pandas().")
    goal, taken = session.goal, session.domain.named
    own = table.loc[:, ~table.columns.isin(taken)]
    hint = "pass the values as y, or name their columns so."
    values = own.iloc[:, required_places("x", beside(value_labels(goal.n_objectives), taken), own.columns, hint)]
    if constraints is NOT_GIVEN and goal.n_constraints:
        wanted, hint = beside(numbered("g", goal.n_constraints), taken), "pass constraints=, or name their columns so."
        constraints = as_array("constraints", own.iloc[:, required_places("x", wanted, own.columns, hint)])
    source, outside = (own.get(name) for name in beside(["source", "outside"], taken))
    if source is not None:
        names = [" ".join(each.split()) if isinstance(each, str) else "" for each in source]
        source = np.array([name or "told" for name in names], object) if len(set(names)) <= _MOST_SOURCES else None
    return (
        values,
        constraints,
        source,
        None if outside is None else np.asarray(outside.astype(str).str.lower() == "true"),
    )
