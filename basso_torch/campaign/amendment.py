"""Changing evaluations in place. Each keeps its number, its round and its source."""

from dataclasses import replace

import numpy as np

from basso_torch.arrays import Array
from basso_torch.campaign.evaluations import Evaluations
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.layout import Layout
from basso_torch.runtime.outside import Outside
from basso_torch.runtime.session import Session


def amend(
    session: Session,
    held: Evaluations,
    outcome: Outcome,
    withdrawn: Array,
    changed: Array,
    layout: Layout | None,
    moved: Array | None = None,
) -> None:
    """Give all that the run holds, `held`, this `outcome` and these marks. Only the `changed` ones differ.

    Those at the places `moved` have other points than before, and so get new rows.
    """
    assert held.numbers is not None and held.sources is not None
    assert held.rounds is not None and held.excused is not None
    ledger = session.ledger
    domain = session.domain
    was_inside = ~held.marked("outside") & ~held.marked("withdrawn")
    inside = was_inside & ~withdrawn
    new = held.marked("withdrawn") | np.isin(np.arange(len(inside)), [] if moved is None else moved)
    inside &= ~new
    returning = np.flatnonzero(new & ~withdrawn)
    points = held.points[returning]
    returning = returning[~domain.outside(points).any(1) & ~domain.has_idle_values(points)]
    inside[returning] = True
    sources = np.array([ledger.source_number(name) for name in held.sources], np.int64)

    rows = np.full(len(inside), -1)
    rows[was_inside] = ledger.history(0)
    if len(returning):
        run = 0 * returning
        rows[returning] = session.engine.adopt(run, domain.inward(domain.encode(held.points[returning]), run))
        for column, kept in ((ledger.source, sources), (ledger.round, held.rounds), (ledger.excused, held.excused)):
            column[0, rows[returning]] = kept[returning]
    if (rewritten := changed & inside).any():
        part = outcome[rewritten]
        ledger.error[0, rows[rewritten]] = 0
        ledger.tell(0 * rows[rewritten], rows[rewritten], replace(part, values=session.goal.sign * part.values))

    away = ~inside
    # The ledger counts only its own rows. `Outside.order` turns that count into the lasting number.
    ledger.turn[0, rows[inside]] = held.numbers[inside] - held.numbers[away].searchsorted(held.numbers[inside])
    ledger.told[0] = ledger.dropped[0, 0] + inside.sum()
    columns = (held.points, held.numbers, sources, withdrawn, held.excused, held.rounds)
    session.set_outside(Outside(layout, outcome[away], *(column[away] for column in columns)) if away.any() else None)
    if (changed & (inside | was_inside)).any():
        session.engine.restart(rows[inside], rows[changed & inside])
        session.progress.replay()
