"""Carrying all evaluations of a run over to a changed problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief
from basso_torch.drivers.inputs.choice import Choice
from basso_torch.drivers.inputs.domain import Domain
from basso_torch.drivers.inputs.layout import ABSENT, Layout
from basso_torch.drivers.inputs.numbers import as_array, is_missing
from basso_torch.drivers.running.matching import expect
from basso_torch.drivers.running.report import history_of
from basso_torch.drivers.running.session import Session
from basso_torch.drivers.running.telling import Evaluations, enter
from basso_torch.state.arrays import Array
from basso_torch.state.ledger import ASKED

_RUN = np.zeros(1, np.int64)


def carry_over(old: Session, new: Session, fill: Mapping[Any, Any]) -> None:
    with old.exclusive:
        history = history_of(old, 0)
    with new.exclusive:
        points, layout = _restated(history.x, old.domain, new.domain, fill)
        if count := len(points):
            values, constraints = as_array("y", history.y), as_array("constraints", history.constraints)
            told = Evaluations(points, values, constraints, np.arange(count), history.source, np.ones(count, bool))
            enter(new, told, layout)
        pending = _restated(
            old.points(np.array(0), np.flatnonzero(old.ledger.status[0] == ASKED)), old.domain, new.domain, fill
        )[0]
        for point in pending[~new.domain.outside(pending).any(1)]:
            expect(new, point[None])
        new.engine.rounds[:], new.warned_of_noise = old.engine.rounds, old.warned_of_noise
        if points.shape[1] == old.domain.variables:
            new.labels["x"] = old.labels["x"]
        new.labels["constraints"] = old.labels["constraints"]
        _start_near_the_best(new)


def _start_near_the_best(session: Session) -> None:
    """If the best point so far is outside, its nearest point in the problem is the likeliest good start."""
    if (hints := session.engine.runs.hints) is None or session.goal.n_objectives > 1:
        return
    feasible = hints.outputs[:, 1:].max(1, initial=0.0) <= session.goal.constraint_tol
    if (better := feasible & (hints.outputs[:, 0] < session.ledger.best.score[0])).any():
        space = session.engine.runs.space
        session.engine.start(_RUN, space.box.from_unit(space.tensor(hints.unit[better][:1, :-1].clip(0, 1))))


def _restated(points: Any, old: Domain, new: Domain, fill: Mapping[Any, Any]) -> tuple[Array, Layout | None]:
    """Return `points` of the old problem as (q, variables) of the new, and a layout that has all their options."""
    if isinstance(points, dict) != bool(new.layout and new.layout.names):
        kind = "a dict with the parameters' names" if isinstance(points, dict) else "a list or an array"
        raise ValueError(f"bounds is of another kind than before; pass {kind}, so that the variables can be matched.")
    if isinstance(points, dict):
        assert new.layout is not None
        return _by_name(points, new.layout, fill)
    flat, names = as_array("x", points), [domain.labels or range(domain.variables) for domain in (old, new)]
    if not (old.labels and new.labels):
        names = [range(old.variables), range(new.variables)]
        if new.variables < old.variables:
            raise ValueError(
                f"bounds has {new.variables} variables, not {old.variables}; fix one with low == high, or name them."
            )
    columns = dict(zip(names[0], flat.T, strict=True))
    _check_fill(fill, [name for name in names[1] if name not in columns], [], len(flat))
    filled = (
        columns[name] if name in columns else np.full(len(flat), as_array("fill", fill.get(name))) for name in names[1]
    )
    return np.column_stack(list(filled)), new.layout


def _by_name(points: dict[str, Any], layout: Layout, fill: Mapping[Any, Any]) -> tuple[Array, Layout]:
    count, by_name = len(next(iter(points.values()))), {name: parameter for name, parameter, _ in layout.parts}
    added = [name for name in by_name if name not in points]
    _check_fill(fill, [name for name in added if not by_name[name].when], list(by_name), count)
    columns = {name: points[name] for name in by_name if name in points}
    for name, given in fill.items():
        shape, unordered = (count, *by_name[name].shape), isinstance(by_name[name], Choice)
        column = np.empty(shape, object if unordered else float)
        if unordered and not by_name[name].shape:
            column.fill(given)
        else:
            column[...] = given if unordered else as_array(f"fill[{name!r}]", given)
        if name in points:  # It fills the rows in which the parameter was inactive.
            held = np.asarray(points[name]) if unordered else as_array(name, points[name])
            column = np.where(np.frompyfunc(is_missing, 1, 1)(held).astype(bool), column, held)
        columns[name] = column
    for name, column in columns.items():
        if tuple(column.shape[1:]) != by_name[name].shape:
            raise ValueError(
                f"bounds[{name!r}] has shape {by_name[name].shape}, not {tuple(column.shape[1:])}; give it a new name."
            )
    options = {
        name: np.asarray(column).ravel().tolist()
        for name, column in columns.items()
        if isinstance(by_name[name], Choice)
    }
    layout = layout.with_options(options)
    if not count:
        return np.zeros((0, layout.size)), layout
    return layout.flatten("x", [columns.get(name, ABSENT) for name in by_name]), layout


def _check_fill(fill: Mapping[Any, Any], needed: list[Any], allowed: list[Any], count: int) -> None:
    if unknown := [name for name in fill if name not in needed + allowed]:
        raise ValueError(f"fill names {brief(unknown)}, which is no new parameter; drop it, or add it to bounds.")
    if count and (missing := [name for name in needed if name not in fill]):
        raise ValueError(
            f"fill lacks {brief(missing)}; say what a new parameter was in the evaluations so far, "
            f"as in fill={{{missing[0]!r}: 0}}."
        )
