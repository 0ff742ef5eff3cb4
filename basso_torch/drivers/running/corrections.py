"""`withdraw` and `replace=True`. A search has learned from the old values, so it restarts from the corrected ones."""

from dataclasses import replace

import numpy as np

from basso_torch.drivers.inputs.layout import Layout
from basso_torch.drivers.inputs.points import Sheet
from basso_torch.drivers.running.evaluations import Evaluations, evaluations_of, flat_points
from basso_torch.drivers.running.revision import rebuilt
from basso_torch.drivers.running.session import Session
from basso_torch.drivers.running.telling import enter
from basso_torch.state.arrays import Array
from basso_torch.state.ledger import VOID
from basso_torch.state.outcome import Outcome

_NEAR = 1e-3  # In widths of the box: how far a point may be from the one that it names, after a trip through a sheet.


def withdrawn(session: Session, sheet: Sheet) -> Session:
    """Return a session in which the points count for nothing. It is the same one if they were all pending."""
    held, rows, ledger = evaluations_of(session), session.pending_rows(), session.ledger
    assert held.withdrawn is not None
    pending, gone = flat_points(session, rows), np.zeros(len(held.points) + len(rows), bool)
    candidates, usable = np.vstack([held.points, pending]), np.append(~held.withdrawn, np.ones(len(rows), bool))
    for place, point in enumerate(sheet.points):
        if not len(same := _same(session, point, candidates, usable)):
            raise ValueError(
                f"points, row {place if sheet.rows is None else sheet.rows[place]}: it is neither pending nor told; "
                "pass points as they were asked or told."
            )
        # Of a point that is both, as a replicate may be, one pending copy goes, and the values stay.
        gone[same if same[-1] < len(held.points) else same[(same >= len(held.points)) & ~gone[same]][:1]] = True
    told, rows, pending = gone[: len(held.points)], rows[gone[len(held.points) :]], pending[gone[len(held.points) :]]
    if len(rows):
        blank, names = ledger.outcome(0 * rows, rows), np.array(ledger.source_names, object)[ledger.source[0, rows]]
        session.record(0 * rows, rows, blank, VOID)
        marks = np.ones(len(rows), bool)
        enter(session, Evaluations(pending, blank, rows, names, withdrawn=marks), session.known_layout)
    if not told.any():
        return session
    held = evaluations_of(session)
    marks = np.append(held.withdrawn[: len(told)] | told, np.ones(len(rows), bool))  # type: ignore[index]
    return rebuilt(session, session.like(), replace(held, withdrawn=marks), session.known_layout)


def replaced(session: Session, told: Evaluations, layout: Layout | None) -> Session:
    """Return a session in which `told` takes the place of the earlier values of its points.

    Earlier values beyond the number of new ones are withdrawn. A point that has none is told as usual.
    """
    held, pending = evaluations_of(session), flat_points(session, session.pending_rows())
    assert held.withdrawn is not None
    count, usable = len(held.points), np.append(~held.withdrawn, np.ones(len(pending), bool))
    candidates, source = np.vstack([held.points, pending]), np.arange(count)
    named, new = np.zeros(count, bool), np.ones(len(told.points), bool)
    for place, point in enumerate(told.points):
        same = _same(session, point, candidates, usable)
        named[same := same[same < count]] = True
        if len(free := same[source[same] < count]):
            source[free[0]], new[place] = count + place, False
    if not new.all():
        outcome = Outcome.joined([held.outcome, told.outcome])[source]
        marks = held.withdrawn | (named & (source < count))
        session = rebuilt(session, session.like(), replace(held, outcome=outcome, withdrawn=marks), layout)
    enter(session, told.only(new), layout)
    return session


@np.errstate(all="ignore")
def _same(session: Session, point: Array, candidates: Array, usable: Array) -> Array:
    """Return the places of the `usable` candidates that equal the one nearest to `point`, if that is near."""
    domain = session.domain
    own, others = domain.encode(point[None]) / 2, domain.encode(candidates) / 2
    half_width = np.where(domain.integer, 1.0, domain.high[0] / 2 - domain.low[0] / 2)
    gaps = np.where((own == others) | (np.isnan(own) & np.isnan(others)), 0.0, np.abs(own - others) / half_width)
    gaps = np.where(usable, np.nan_to_num(gaps, nan=np.inf).max(1), np.inf)
    return np.flatnonzero((gaps == gaps.min(initial=np.inf)) & (gaps <= _NEAR))
