"""Carrying all evaluations of a run over to a changed problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.campaign.evaluations import Evaluations, evaluations_of, flat_points
from basso_torch.campaign.matching import expect
from basso_torch.campaign.telling import enter
from basso_torch.core.protocols import Request
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.layout import Layout
from basso_torch.inputs.numbers import as_array
from basso_torch.runtime.session import Session

_RUN = np.zeros(1, np.int64)


def carry_over(old: Session, new: Session, fill: Mapping[Any, Any]) -> None:
    with old.exclusive:
        held = evaluations_of(old)
        pending = flat_points(old, old.pending_rows())
    count = len(held.points)
    points, layout = _restated(np.vstack([held.points, pending]), count, old, new.domain, fill)
    with new.exclusive:
        _fill(old, new, replace(held, points=points[:count], outside=np.ones(count, bool)), layout, points[count:])
        _start_well(new)


def best_start(old: Session, new: Domain, fill: Mapping[Any, Any]) -> Array:
    """Return the best point so far, (1, variables) of the `new` problem, about which to search its open ranges."""
    if not old.ledger.size[0]:
        raise ValueError(
            "bounds has an open side, and the run has no point to search about; make a new Optimizer with x0."
        )
    return _restated(flat_points(old, old.ledger.best.row.clip(0)), 1, old, new, fill)[0]


def _fill(old: Session, new: Session, held: Evaluations, layout: Layout | None, pending: Array) -> None:
    """Fill a fresh session with the evaluations `held`, and with all else that the old one knew."""
    domain = new.domain
    new.ledger.dropped[:] = old.ledger.dropped
    new.ledger.dropped_errors = [each.copy() for each in old.ledger.dropped_errors]
    new.ledger.spent = old.ledger.spent
    new.ledger.gone[:] = old.ledger.gone
    new.ledger.told += old.ledger.dropped[:, 0]
    enter(new, held, layout)
    if len(pending := pending[~domain.outside(pending).any(1)]):
        expect(new, domain.inward(domain.encode(pending), np.zeros(len(pending), np.int64)))
    new.engine.rounds[:] = old.engine.rounds
    new.warned_of_noise = old.warned_of_noise
    same_variables = domain.variables == old.domain.variables
    new.labels |= {kind: labels for kind, labels in old.labels.items() if kind != "x" or same_variables}
    new.progress.replay()


def _start_well(session: Session) -> None:
    """If the best point so far is outside, its nearest point in the problem is the likeliest good start.

    Where a variable is pinned to a new value, as it may be each day, only a model knows what carries over.
    """
    state = session.engine.runs
    search = session.engine.search
    if (hints := state.hints) is None or session.goal.n_objectives > 1:
        return
    feasible = hints.outputs[:, 1:].max(1, initial=0.0) <= session.goal.constraint_tol
    if len(np.unique(hints.unit[:, -1])) > 1 and not session.ledger.told[0] and "fixed" in search.supports:
        session.engine.start(_RUN, search.choose(1, Request(admit=lambda x: state.admitted(_RUN.repeat(len(x)), x))))
    elif (better := feasible & (hints.outputs[:, 0] < session.ledger.best.score[0])).any():
        session.engine.start(_RUN, state.region.from_unit(state.space.tensor(hints.unit[better][:1, :-1].clip(0, 1))))


def _restated(
    flat: Array, told: int, session: Session, new: Domain, fill: Mapping[Any, Any]
) -> tuple[Array, Layout | None]:
    """Return the points of the old problem as (q, variables) of the new, and a layout that has all their options.

    The first `told` have values, and so may not be lost.
    """
    old = session.domain
    named = bool(session.domain.named)
    if named != bool(new.named):
        kind = "a dict with the parameters' names" if named else "a list or an array"
        raise ValueError(f"bounds is of another kind than before; pass {kind}, so that the variables can be matched.")
    if named:
        assert new.layout is not None and session.known_layout is not None
        return _by_name(flat, told, session.known_layout, new.layout, fill)
    names = [domain.labels or range(domain.variables) for domain in (old, new)]
    if not (old.labels and new.labels):
        names = [range(old.variables), range(new.variables)]
        if new.variables < old.variables:
            raise ValueError(
                f"bounds has {new.variables} variables, not {old.variables}; fix one with low == high, or name them."
            )
    columns = dict(zip(names[0], flat.T, strict=True))
    added = [name for name in names[1] if name not in columns]
    _check_fill(fill, added, [name for name in added if name not in fill and len(flat)])
    filled = (
        columns[name] if name in columns else np.full(len(flat), as_array("fill", fill.get(name))) for name in names[1]
    )
    return np.column_stack(list(filled)), new.layout


def _by_name(flat: Array, told: int, old: Layout, new: Layout, fill: Mapping[Any, Any]) -> tuple[Array, Layout]:
    """A row keeps every value that it was run with. `fill` gives those that it lacks, where they are now active."""
    _check_fill(fill, list(new.names or ()), [])
    before = {name: (p, flat[:, at]) for name, p, at in old.parts}
    blocks = []
    parameters = list[Any]()
    for name, parameter, at in new.parts:
        was, block = before.get(name, (parameter, np.full((len(flat), at.stop - at.start), np.nan)))
        if was.shape != parameter.shape:
            raise ValueError(f"bounds[{name!r}] has shape {parameter.shape}, not {was.shape}; give it a new name.")
        known = ~np.isnan(block)
        moved = np.full(block.shape, np.nan)
        cells = was.decode(block[known]).tolist() if isinstance(was, Choice) else block[known].tolist()
        parameter, moved[known] = _numbers(f"bounds[{name!r}]", parameter, cells)
        blocks.append(moved)
        parameters.append(parameter)
    filled = [block.copy() for block in blocks]
    for place, name in enumerate(new.names or ()):
        if name in fill:
            parameter = parameters[place]
            cells = (
                np.broadcast_to(np.asarray(fill[name], object), parameter.shape).ravel().tolist()
                if parameter.shape
                else [fill[name]]
            )
            parameters[place], value = _numbers(f"fill[{name!r}]", parameter, cells)
            filled[place] = np.where(np.isnan(blocks[place]), value, blocks[place])
    layout = Layout(tuple(parameters), new.names)
    given = np.hstack(filled)
    active = layout.active(layout.unconditional().encode(given))
    points = np.where(active, given, np.hstack(blocks))
    lacking = np.flatnonzero((np.isnan(points) & active)[:told].any(0))
    _check_fill({}, [], list(dict.fromkeys(layout.owner(variable)[0] for variable in lacking.tolist())))
    return points, layout


def _numbers(name: str, parameter: Any, cells: list[Any]) -> tuple[Any, Array]:
    """Return the parameter with whatever further options `cells` have, and the cells as numbers."""
    if not isinstance(parameter, Choice):
        return parameter, as_array(name, cells)
    for cell in cells:
        if parameter.index(cell, loosely=cell is not None) < 0:
            parameter = replace(parameter, options=(*parameter.options, cell))
    return parameter, np.array([parameter.index(cell) for cell in cells], float)


def _check_fill(fill: Mapping[Any, Any], allowed: list[Any], missing: list[Any]) -> None:
    if unknown := [name for name in fill if name not in allowed]:
        raise ValueError(f"fill names {brief(unknown)}, which is no new parameter; drop it, or add it to bounds.")
    if missing:
        raise ValueError(
            f"fill lacks {brief(missing)}; say what a new or newly active parameter was in the evaluations so far, "
            f"as in fill={{{missing[0]!r}: 0}}."
        )
