"""What `tell` is given: points, values and constraints, apart or in one table."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.campaign.evaluations import Evaluations
from basso_torch.campaign.exports import Export, read_export, read_numbers
from basso_torch.campaign.matching import record
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.layout import Layout
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.points import count_points, read_points
from basso_torch.inputs.tables import in_order_of, is_series, is_table, places_of
from basso_torch.runtime.outside import Outside
from basso_torch.runtime.session import Session

NOT_GIVEN: Any = object()
_AT_ONCE = 2**19  # Numbers. Matching points takes many copies of them.


def read_told(
    session: Session, x: Any, y: Any, constraints: Any, keep_outside: bool, jac: Any
) -> tuple[Evaluations, Layout | None]:
    """Return the evaluations, and the layout that has the options which their indices stand for."""
    domain = session.domain
    check_size("x", rows := count_points(x), "rows")
    if rows > domain.variables:  # Otherwise it may be a single point.
        session.check_memory(session.ledger.told[0] + rows)
    export = read_export(session, x, constraints is NOT_GIVEN) if y is NOT_GIVEN else Export(y)
    constraints = constraints if export.constraints is None else export.constraints
    layout = session.known_layout
    if (
        layout is not None
        and layout.names
        and (keep_outside or export.outside is not None or export.withdrawn is not None)
    ):
        marks = [each for each in (export.outside, export.withdrawn) if each is not None]
        domain = replace(
            domain, layout=(layout := layout.with_options(_cells(x if keep_outside else x[sum(marks) > 0], layout)))
        )
    sheet = read_points("x", x, domain, session.labels["x"])
    shape = sheet.points.shape[:1]
    outcome = read_outcome(
        session, export.y, constraints, shape[0], sheet.rows, None if y is NOT_GIVEN and jac is NOT_GIVEN else jac
    )
    values = outcome.values if outcome.values.ndim > 1 else outcome.values[:, None]
    if export.error is not None:
        outcome = replace(outcome, error=np.where(np.isfinite(values).all(1), None, export.error))  # type: ignore[call-overload]
    outcome = replace(outcome, notes=outcome.notes | export.notes)
    outside = export.outside
    labels = np.arange(shape[0]) if sheet.rows is None else sheet.rows
    if keep_outside:
        complete = np.isnan(domain.encode(sheet.points)).sum(1) == 0
        outside = complete if outside is None else outside | complete
    session.labels["x"] = sheet.labels
    told = Evaluations(sheet.points, outcome, labels, export.sources, outside, export.withdrawn)
    told = replace(told, numbers=read_numbers(session, x))
    filled = ~(np.isnan(sheet.points).all(1) & np.isnan(values).all(1))  # Sheets have empty rows.
    return told if filled.all() else told.only(filled), layout


def read_outcome(
    session: Session, y: Any, constraints: Any, points: int, labels: Any = None, jac: Any = None
) -> Outcome:
    """Read the values of so many `points`, whose rows have these `labels`."""
    count = session.goal.n_constraints
    if not count and constraints is not NOT_GIVEN and constraints is not None and np.size(constraints):
        raise ValueError(f"constraints={brief(constraints)} was not expected; make the Optimizer with n_constraints.")
    given = None if constraints is NOT_GIVEN or not points else in_order_of("constraints", constraints, labels)
    outcome = session.reader.read(("y", "constraints"), in_order_of("y", y, labels), given, (points,))
    if count and constraints is NOT_GIVEN and np.isfinite(outcome.values).any():
        raise ValueError(f"constraints is missing; with n_constraints={count}, call tell(x, y, constraints=g).")
    if not session.goal.jac and jac is not NOT_GIVEN and jac is not None:
        raise ValueError(f"jac={brief(jac)} was not expected; make the Optimizer with jac=True.")
    if session.goal.jac and jac is NOT_GIVEN and np.isfinite(outcome.values).any():
        raise ValueError("jac is missing; call tell(x, y, jac=gradients), or pass jac=None for points that have none.")
    if not session.goal.jac:
        return outcome
    return session.reader.with_jacobian(outcome, "jac", in_order_of("jac", jac, labels), (points,))


def enter(session: Session, told: Evaluations, layout: Layout | None) -> int:
    """Add evaluations to the history, in order. Return how many of them repeat an earlier one, value and all."""
    ledger = session.ledger
    domain = session.domain
    count = len(told.points)
    first = session.numbered
    size = max(_AT_ONCE // domain.variables, 1)
    parts = [slice(start, start + size) for start in range(0, count, size)]
    beyond = np.concatenate([domain.outside(told.points[part]).any(1) for part in parts] or [np.zeros(0, bool)])
    withdrawn = np.zeros(count, bool) if told.withdrawn is None else told.withdrawn
    away = (
        withdrawn
        if told.outside is None
        else withdrawn | (told.outside & (beyond | domain.has_idle_values(told.points)))
    )
    inside = told.only(~away) if away.any() else told
    repeats = 0
    if (beyond & ~away).any():
        if not (ledger.pending + ledger.queued).any():
            wrong = told.only(beyond & ~away)
            domain.check_inside("x", wrong.points, np.zeros(len(wrong.points), np.int64), False, wrong.labels)
        parts = [slice(None)]  # A refusal must come before anything is recorded.
    ledger.reserve(ledger.size[0] + len(inside.points))
    for block in parts:
        if len((rows := inside.only(block)).points):
            repeats += record(session, rows)
    if away.any():
        part = told.only(away)
        sources = np.array(
            [ledger.source_number(name) for name in (["told"] * away.sum() if part.sources is None else part.sources)]
        )
        excused = np.zeros(away.sum()) if part.excused is None else part.excused
        rounds = np.zeros(away.sum(), np.int64) if part.rounds is None else part.rounds
        numbers = first + np.flatnonzero(away)
        outcome = replace(part.outcome, jacobian=None)
        session.set_aside(Outside(layout, outcome, part.points, numbers, sources, withdrawn[away], excused, rounds))
    return repeats


def warn_of_repeats(repeats: int, told: Evaluations, x: Any) -> None:
    if repeats > 1 or (repeats == len(told.points) == 1 and is_table(x)):
        warnings.warn(
            f"{repeats} of these {len(told.points)} rows were told before, with the same values, and now count twice. "
            "Tell only the new rows of a sheet, or pass replace=True, which also undoes this.",
            stacklevel=3,
        )


def _cells(points: Any, layout: Layout) -> dict[str, Any]:
    """Return what stands under each parameter's name or its entries' labels, in points of any labelled kind."""
    if isinstance(points, list | tuple):
        rows = [_cells(each, layout) for each in points if isinstance(each, Mapping)]
        return {name: [cell for row in rows for cell in row[name]] for name in layout.names or ()}
    if not (is_table(points) or is_series(points) or isinstance(points, Mapping)):
        return {}
    keys = list(points.keys())
    columns = [column for _, column in points.items()]
    by_name, by_label = (places_of("x", wanted or (), keys) for wanted in (layout.names, layout.labels))

    def listed(column: Any) -> Array:
        several = isinstance(column, list | np.ndarray) or is_series(column)
        return np.asarray(column, object).ravel() if several else np.fromiter([column], object)

    return {
        name: [cell for place in {own, *by_label[at]} - {None} for cell in listed(columns[place])]  # type: ignore[index]
        for (name, _, at), own in zip(layout.parts, by_name, strict=True)
    }
