"""`ask(fixed=...)` and `ask(among=...)`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.campaign.evaluations import flat_points
from basso_torch.campaign.matching import expect
from basso_torch.campaign.naming import last_bits_of, named
from basso_torch.core.columns import ASKED, TOLD
from basso_torch.core.protocols import Request
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Points
from basso_torch.inputs.layout import option_indices
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.points import count_points, read_points
from basso_torch.inputs.spread import variables_called
from basso_torch.inputs.tables import is_series, is_table
from basso_torch.runtime.session import Session

_MOST_MISSES = 20  # Draws in a row without a new point, after which none is taken to be left.


def ask_among(session: Session, count: int, table: Any, fixed: Any) -> tuple[Any, Array]:
    """Return the best rows of `table` as they were given, and their rows in the ledger."""
    domain = session.domain
    known = session.engine.runs.space.explicit
    session.require("among", table)
    check_size("among", count_points(table), "rows")
    if not (is_table(table) or isinstance(table, list | tuple | Mapping | np.ndarray | Tensor)):
        raise TypeError(f"among={brief(table)} is not a table; pass a DataFrame, a list of dicts or an array.")
    sheet = read_points("among", table, domain, session.labels["x"])
    if len(sheet.points) != count_points(table):
        raise ValueError(f"among={brief(table)} is a single point; pass a table with a point in each row.")
    run = np.zeros(len(sheet.points), np.int64)
    empty = np.asarray(np.isnan(sheet.points).all(1))  # Sheets have empty rows.
    domain.check_inside("among", sheet.points, run, empty, sheet.rows)
    pool = domain.inward(np.nan_to_num(domain.encode(sheet.points)), run)
    usable = ~empty & ~_evaluated(session, sheet.points, pool)
    if fixed is not None:
        values = _read_fixed(session, fixed)
        held = np.flatnonzero(~np.isnan(values))
        slack = np.maximum(last_bits_of(domain, sheet.points), last_bits_of(domain, values))
        usable &= (np.abs(sheet.points - values) <= slack)[:, held].all(1)
    usable[usable] = _new(session, pool[domain.space.tensor(np.flatnonzero(usable))], replicates=False)
    if known is not None and usable.any():
        usable[usable] = known.violation(run[usable], to_host(pool.double())[usable]) <= session.goal.constraint_tol
    places = np.flatnonzero(usable)
    rows = run[:0]
    if count and len(places):
        pool = pool[domain.space.tensor(places)]
        chosen = session.engine.choose(count, Request(pool))
        keys, wanted = (session.ledger.fingerprints(run[: len(each)], each) for each in (pool, chosen))
        places = places[keys.argsort()[np.sort(keys).searchsorted(wanted)]]
        rows = expect(session, chosen, "among")
    session.labels["x"] = sheet.labels
    places = places[: len(rows)]
    return _rows_of(table, places), rows


def ask_fixed(session: Session, count: int, fixed: Any) -> tuple[Points, Array]:
    domain = session.domain
    goal = session.goal
    space = session.engine.runs.space
    session.require("fixed", fixed)
    values = _read_fixed(session, fixed)
    held = ~np.isnan(values)
    plain = replace(domain, layout=domain.layout and domain.layout.unconditional())
    variables = plain.encode(values[None])
    pinned = replace(domain, low=np.where(held, variables, domain.low), high=np.where(held, variables, domain.high))
    known = None
    if goal.constraints is not None:
        try:
            known = goal.constraints.on(pinned, goal.constraint_tol, values)
        except ValueError as error:
            raise ValueError(f"fixed={brief(fixed)} leaves no point that meets the constraints; change it.") from error

    def admit(points: Tensor) -> Tensor:
        run = np.zeros(len(points), np.int64)
        free = pinned.inward(to_host(domain.whole(points).double()), run)
        if known is not None:
            free = pinned.space.box.snap(space.tensor(known.restore(run, to_host(free.double()).copy())))
        points = domain.inward(to_host(pinned.whole(free).double()), run)
        usable = _new(session, points, replicates=space.noisy)
        if space.explicit is not None:
            usable &= space.explicit.allows(run, to_host(points.double()))
        return points[space.tensor(np.flatnonzero(usable))]

    exact = np.where(held, pinned.usable[0][0], np.nan)[domain.searched]
    session.correct_scales(np.zeros(1, np.int64))
    rows = np.zeros(0, np.int64)
    misses = 0
    while len(rows) < count and misses < _MOST_MISSES:
        chosen = session.engine.choose(count - len(rows), Request(admit=admit, pinned=exact))
        new = np.flatnonzero(_new(session, chosen, space.noisy))
        misses = 0 if len(new) else misses + 1
        if len(new):
            session.ledger.calls -= len(rows) > 0  # All parts are one round.
            rows = np.append(rows, expect(session, chosen[space.tensor(new)], "fixed"))
    # A logarithm does not come back to the last bit.
    flat = flat_points(session, rows)
    return domain.arranged(np.where(held & ~np.isnan(flat), values, flat)), rows


def _evaluated(session: Session, catalogue: Array, pool: Tensor) -> Array:
    """Mark the rows of a `catalogue` that were told as rounded copies, or whose evaluations `keep` has dropped."""
    ledger = session.ledger
    keys = ledger.fingerprints(np.zeros(len(pool), np.int64), pool)
    marks = np.isin(keys, ledger.spent)
    rows = ledger.history(0)
    rows = rows[ledger.from_the_user(0 * rows, rows) & (ledger.round[0, rows] == 0)]
    rows = rows[~np.isin(ledger.fingerprints(0 * rows, ledger.at(0 * rows, rows)), keys)]
    if len(rows):
        names = named(session.domain, flat_points(session, rows), catalogue)
        marks |= np.isin(names.of_stored, names.of_given)
    return marks


def _new(session: Session, points: Tensor, replicates: bool) -> Array:
    """Mark the first of each of `points` that is not yet told or pending. With `replicates`, those count too."""
    ledger = session.ledger
    run = np.zeros(len(points), np.int64)
    first = np.zeros(len(points), bool)
    first[np.unique(ledger.fingerprints(run, points), return_index=True)[1]] = True
    if replicates or not ledger.size[0]:
        return first
    rows = ledger.find(run, points)
    return first & (
        (rows < 0) | ~(np.isin(ledger.status[0, rows], (ASKED, TOLD)) | np.isin(rows, session.pending_rows()))
    )


def _read_fixed(session: Session, fixed: Any) -> Array:
    """Return (variables,) in the user's units, with NaN for those that are free."""
    domain = session.domain
    layout = session.domain.layout
    if not (isinstance(fixed, Mapping) or is_series(fixed)):
        raise TypeError(f"fixed={brief(fixed)} is not valid; pass a dict from names, or indices, to values.")
    labelled = domain if domain.labels else replace(domain, labels=session.labels["x"])
    values = np.full(domain.variables, np.nan)
    plain = replace(domain, layout=layout and layout.unconditional())
    for name, value in fixed.items():
        place, shape = variables_called("fixed", name, labelled)
        parameter = layout and layout.owner(place.start)[1]
        label = f"fixed[{name!r}]"
        given = option_indices(label, parameter, value) if isinstance(parameter, Choice) else as_array(label, value)
        if given.shape in ((), shape):
            values[place] = given.ravel()
        if given.shape not in ((), shape) or plain.outside(values[None])[0, place].any():
            allowed = parameter or (domain.low[0, place.start].item(), domain.high[0, place.start].item())
            raise ValueError(
                f"{label}={brief(value)} is not a value of {allowed!r}; correct it, or widen the bounds with revised()."
            )
    return values


def _rows_of(table: Any, places: Array) -> Any:
    if isinstance(table, Mapping):
        return {name: _rows_of(column, places) for name, column in table.items()}
    if isinstance(table, list | tuple):
        return [table[place] for place in places]
    return (
        table.iloc[places]
        if hasattr(table, "iloc")
        else table[torch.from_numpy(places) if torch.is_tensor(table) else places]
    )
