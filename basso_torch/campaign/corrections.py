"""`withdraw` and `replace=True`: finding the evaluations that are meant, and changing those in place."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.campaign.amendment import amend
from basso_torch.campaign.evaluations import Evaluations, evaluations_of, flat_points
from basso_torch.campaign.exports import read_numbers
from basso_torch.campaign.naming import NONE, Names, agree, named
from basso_torch.campaign.telling import enter
from basso_torch.core.columns import VOID
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.layout import Layout
from basso_torch.inputs.points import read_points
from basso_torch.runtime.session import Session

_SAME_VALUE = 1e-11  # Relative. A value that has only been through a CSV file is no correction.
_DROPPED = "names an evaluation that keep={} has dropped, so it can no longer be changed; leave that row out"


def withdraw(session: Session, given: Any) -> None:
    """Make the `given` points count for nothing. If a row is refused, nothing changes."""
    sheet = read_points("points", given, replace(session.domain, layout=session.known_layout), session.labels["x"])
    filled = np.asarray(~np.isnan(sheet.points).all(1))
    points = sheet.points[filled]
    labels = (np.arange(len(filled)) if sheet.rows is None else sheet.rows)[filled]
    numbers = read_numbers(session, given)
    numbers = None if numbers is None else numbers[filled]
    held = evaluations_of(session)
    pending = session.pending_rows()
    count = len(held.points)
    names, places = _find(session, "points", points, labels, numbers, held, pending)

    live = np.flatnonzero(~held.marked("withdrawn"))
    members = _by_key(live, names.of_stored[live])
    copies = _by_key(range(len(pending)), names.of_stored[count:])
    awaited = set(copies)
    leaving = np.zeros(count, bool)
    cancelled = []
    for place, group, label in zip(places, names.of_given, labels, strict=True):
        if place != NONE and not held.marked("withdrawn")[place]:
            leaving[place] = True
        elif place == NONE and group in awaited:  # Of a point that is also told, a pending copy goes and values stay.
            cancelled += [copies[group].popleft()] if copies[group] else []
        elif place == NONE and group in members:
            leaving[list(members[group])] = True
            members[group].clear()
        else:
            raise ValueError(
                f"points, row {label}: it is neither pending nor told, or is withdrawn already; pass points as they "
                "were asked or told."
            )
    if cancelled:
        _cancel(session, pending[np.sort(cancelled)])
        held = evaluations_of(session)
    if leaving.any():
        changed = np.append(leaving, np.zeros(len(held.points) - count, bool))
        amend(session, held, held.outcome, held.marked("withdrawn") | changed, changed, session.known_layout)


def correct(session: Session, told: Evaluations, layout: Layout | None, is_export: bool) -> None:
    """Let `told` take the place of the earlier values of its points. A point that has none is told as usual."""
    held = evaluations_of(session)
    names, places = _find(session, "x", told.points, told.labels, told.numbers, held, session.pending_rows(), told)
    numbered = places != NONE
    moved = np.flatnonzero(numbered)
    moved = moved[~agree(session.domain, told.points[moved], held.points[places[moved]], exact=True).all(1)]
    exempt = (told.marked("outside") | told.marked("withdrawn"))[moved]
    session.domain.check_inside("x", told.points[moved], 0 * moved, exempt, np.asarray(told.labels)[moved])
    _pair(names, places, told, held, is_export)
    surplus = _surplus(session, names, places, numbered, told, held)
    enter(session, told.only(places == NONE), layout)  # This may refuse a row, so it comes before any change.

    rows = np.flatnonzero(places != NONE)
    held = evaluations_of(session)
    withdrawn = held.marked("withdrawn").copy()
    withdrawn[surplus] = True
    if told.withdrawn is not None:
        withdrawn[places[rows]] = told.withdrawn[rows]
    rows = rows[~_same_outcomes(told.outcome[rows], held.outcome[places[rows]])]
    changed = withdrawn != held.marked("withdrawn")
    changed[places[rows]] = changed[places[moved]] = True
    if changed.any():
        source = np.arange(len(held.points))
        source[places[rows]] = len(source) + rows
        outcome = Outcome.joined([held.outcome, told.outcome])[source]
        for name, note in outcome.notes.items():
            np.copyto(note, held.outcome.notes[name], where=np.isnan(note))
        points = held.points.copy()
        points[places[moved]] = told.points[moved]
        amend(session, replace(held, points=points), outcome, withdrawn, changed, layout, places[moved])
    if told.outcome.jacobian is not None:
        _offer_jacobians(session, told, places)


def _find(
    session: Session,
    name: str,
    points: Array,
    labels: Any,
    numbers: Array | None,
    held: Evaluations,
    pending: Array,
    told: Evaluations | None = None,
) -> tuple[Names, Array]:
    """Match `points` to those that are held or pending. Also return the places in `held` that their numbers settle."""
    assert held.numbers is not None and held.rounds is not None
    stored = np.vstack([held.points, flat_points(session, pending)])
    places = np.full(len(points), NONE)
    dropped = np.zeros(len(points), bool)
    if numbers is not None:
        rows = np.flatnonzero(np.isin(numbers, held.numbers))
        found = held.numbers.searchsorted(numbers[rows])
        agreeing = agree(session.domain, points[rows], stored[found])
        fits = agreeing.all(1) if told is None else _are_ours(agreeing, told.only(rows), held.only(found))
        found, first = np.unique(found[fits], return_index=True)
        places[rows[fits][first]] = found
        dropped = ~np.isin(numbers, held.numbers) & (numbers >= 0) & (numbers < session.numbered)
    own = np.append(held.rounds > 0, np.ones(len(pending), bool))
    names = named(session.domain, points, stored, places, own)
    for row, rivals in names.rivals.items():
        shown = ", ".join(
            f"{f'evaluation {held.numbers[place] + 1}' if place < len(held.points) else 'a pending point'} at "
            f"{brief(stored[place].tolist())}"
            for place in rivals[:4]
        )
        raise ValueError(
            f"{name}, row {labels[row]}: to its digits it could be {shown}{' and more' * (len(rivals) > 4)}; give "
            "more digits, or pass its row of history.to_pandas(), which has its number."
        )
    if session.ledger.dropped[0, 0]:
        run = np.zeros(len(points), np.int64)
        inward = session.domain.inward(np.nan_to_num(session.domain.encode(points)), run)
        dropped |= np.isin(session.ledger.fingerprints(run, inward), session.ledger.spent)
        for row in np.flatnonzero(dropped & (names.of_given == NONE)).tolist():
            raise ValueError(f"{name}, row {labels[row]}: it {_DROPPED.format(session.keep)}.")
    return names, places


def _are_ours(agreeing: Array, told: Evaluations, held: Evaluations) -> Array:
    """Mark the rows that are the evaluations whose numbers they have. The column may be the user's, or another run's.

    A row whose settings were corrected is known by the rest of it, or by the other rows of its sheet.
    """
    whole = agreeing.all(1)
    value = _same_outcomes(told.outcome, held.outcome)
    source = told.sources is not None and told.sources == held.sources
    alike = agreeing.any(1) | (agreeing.shape[1] == 1) | source
    mostly = 2 * agreeing.sum(1) >= agreeing.shape[1]
    sheet = 2 * (whole & value).sum() >= len(agreeing)
    return np.asarray(whole | value & alike | (mostly | value) & sheet | mostly & source & (agreeing.shape[1] > 1))


def _pair(names: Names, places: Array, told: Evaluations, held: Evaluations, is_export: bool) -> None:
    """Fill in `places` for the rows that no number settles: each takes one evaluation of its point, if any is left."""
    count = len(held.points)
    groups = names.of_given, names.of_stored[:count]
    marks = told.marked("withdrawn"), held.marked("withdrawn")
    values = _value_keys(told), _value_keys(held)
    live = np.bincount(groups[1][~marks[1]], minlength=len(names.of_stored) + 1)[groups[0]]
    wanted = np.bincount(groups[0] + 1)[groups[0] + 1]
    # A sheet that lists a withdrawn value again does not bring it back.
    listing = is_export | ((live > 0) & (wanted > live))
    every = np.ones(len(places), bool)
    for allowed, columns in (
        (every, (groups, values, marks)),
        (listing, (groups, values)),
        (every, (groups, marks)),
        (marks[0], (groups,)),
    ):
        given, stored = (list(zip(*(column[side] for column in columns), strict=True)) for side in (0, 1))
        free = np.setdiff1d(np.arange(count), places)
        members = _by_key(free, [stored[place] for place in free])
        for row in np.flatnonzero(allowed & (places == NONE)):
            if members.get(given[row]):
                places[row] = members[given[row]].popleft()


def _surplus(
    session: Session, names: Names, places: Array, numbered: Array, told: Evaluations, held: Evaluations
) -> Array:
    """Return the places of the earlier values that the sheet replaces without having a row for them.

    A row without a number speaks for its whole point. One with a number only undoes its having been told twice.
    """
    count = len(held.points)
    groups = names.of_stored[:count]
    live = ~held.marked("withdrawn")
    left = np.setdiff1d(np.flatnonzero(live), places)
    rows = np.flatnonzero(places != NONE)
    rows = rows[live[places[rows]] & ~told.marked("withdrawn")[rows]]
    whole = np.isin(groups[left], groups[places[rows[~numbered[rows]]]])

    keys = list(zip(groups, _value_keys(held), strict=True))
    rows = rows[numbered[rows] & _same_outcomes(told.outcome[rows], held.outcome[places[rows]])]
    firsts = {keys[place]: place for place in places[rows]}
    assert held.rounds is not None
    twice = np.array([firsts.get(keys[place], count) < place for place in left], bool) & (held.rounds[left] == 0)
    by_chance = session.goal.noisy and len({keys[place][1] for place in left[twice]}) <= 2  # As outcomes of 0 or 1.
    return left[whole | (twice & (not by_chance))]


def _cancel(session: Session, rows: Array) -> None:
    """Withdraw pending rows. The search takes them for failures, so it does not wait for them."""
    ledger = session.ledger
    blank = ledger.outcome(0 * rows, rows)
    sources = np.array(ledger.source_names, object)[ledger.source[0, rows]]
    marks = np.ones(len(rows), bool)
    taken = Evaluations(flat_points(session, rows), blank, rows, sources, withdrawn=marks, rounds=ledger.round[0, rows])
    session.record(0 * rows, rows, blank, VOID)
    enter(session, taken, session.known_layout)


def _offer_jacobians(session: Session, told: Evaluations, places: Array) -> None:
    """Only the derivatives at the best point are kept, so only those can be corrected."""
    best = session.ledger.best.row[:1]
    numbers = evaluations_of(session).numbers
    assert numbers is not None
    rows = np.flatnonzero(places != NONE)
    if best[0] >= 0 and len(rows := rows[numbers[places[rows]] == session.numbers(best)[0]]):
        jacobian = session.by_variables(0 * best, best, told.outcome[rows])
        session.engine.runs.best_jacobian.offer(best, 0 * best, best, jacobian)


def _by_key(places: Iterable[int], keys: Iterable[Hashable]) -> dict[Any, deque[int]]:
    members: dict[Any, deque[int]] = defaultdict(deque)
    for place, key in zip(places, keys, strict=True):
        members[key].append(place)
    return dict(members)


def _value_keys(evaluations: Evaluations) -> list[str]:
    values = evaluations.outcome.values
    return [" ".join(f"{each:.10g}" for each in row) for row in (values if values.ndim > 1 else values[:, None])]


def _same_outcomes(first: Outcome, second: Outcome) -> Array:
    both = Outcome.joined([first, second])
    numbers = np.column_stack([both.values, both.constraints, both.residuals])
    old, new = np.split(numbers, 2)
    return np.asarray(np.isclose(old, new, rtol=_SAME_VALUE, atol=0, equal_nan=True).all(1))
