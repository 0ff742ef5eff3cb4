"""`withdraw` and `replace=True`. A search has learned from the old values, so it restarts from the corrected ones."""

from dataclasses import replace

import numpy as np

from basso_torch.arrays import Array
from basso_torch.campaign.evaluations import Evaluations, evaluations_of, flat_points
from basso_torch.campaign.revision import rebuilt
from basso_torch.campaign.telling import enter
from basso_torch.core.ledger import VOID
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.layout import Layout
from basso_torch.inputs.points import Sheet
from basso_torch.runtime.session import Session

_NEAR = 1e-3  # In widths of the box: how far a point may be from the one that it names, after a trip through a sheet.


def withdrawn(session: Session, sheet: Sheet) -> Session:
    """Return a session in which the points count for nothing. It is the same one if they were all pending."""
    held = evaluations_of(session)
    rows = session.pending_rows()
    ledger = session.ledger
    assert held.withdrawn is not None
    pending = flat_points(session, rows)
    gone = np.zeros(len(held.points) + len(rows), bool)
    candidates = np.vstack([held.points, pending])
    usable = np.append(~held.withdrawn, np.ones(len(rows), bool))
    for place, point in enumerate(sheet.points):
        if not len(same := _same(session, point, candidates, usable)):
            raise ValueError(
                f"points, row {place if sheet.rows is None else sheet.rows[place]}: it is neither pending nor told; "
                "pass points as they were asked or told."
            )
        # Of a point that is both, as a replicate may be, one pending copy goes, and the values stay.
        gone[same if same[-1] < len(held.points) else same[(same >= len(held.points)) & ~gone[same]][:1]] = True
    told = gone[: len(held.points)]
    rows = rows[gone[len(held.points) :]]
    pending = pending[gone[len(held.points) :]]
    if len(rows):
        blank = ledger.outcome(0 * rows, rows)
        names = np.array(ledger.source_names, object)[ledger.source[0, rows]]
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
    held = evaluations_of(session)
    pending = flat_points(session, session.pending_rows())
    assert held.withdrawn is not None
    count = len(held.points)
    usable = np.append(~held.withdrawn, np.ones(len(pending), bool))
    candidates = np.vstack([held.points, pending])
    source = np.arange(count)
    named = np.zeros(count, bool)
    new = np.ones(len(told.points), bool)
    for place, point in enumerate(told.points):
        same = _same(session, point, candidates, usable)
        named[same := same[same < count]] = True
        if len(free := same[source[same] < count]):
            source[free[0]] = count + place
            new[place] = False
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
    own = domain.encode(point[None]) / 2
    others = domain.encode(candidates) / 2
    half_width = np.where(domain.integer, 1.0, domain.high[0] / 2 - domain.low[0] / 2)
    gaps = np.where((own == others) | (np.isnan(own) & np.isnan(others)), 0.0, np.abs(own - others) / half_width)
    gaps = np.where(usable, np.nan_to_num(gaps, nan=np.inf).max(1), np.inf)
    return np.flatnonzero((gaps == gaps.min(initial=np.inf)) & (gaps <= _NEAR))
