"""A table of evaluations in the user's units: as it is told, and as a session holds it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.outcome import Outcome
from basso_torch.results.history import Variables
from basso_torch.runtime.session import Session


@dataclass(frozen=True)
class Evaluations:
    points: Array  # (q, variables), with choices as indices.
    outcome: Outcome
    labels: Any  # Of the rows, for messages.
    sources: Array | None = None  # Their names.
    outside: Array | None = None  # Marks those that need not lie in the problem,
    withdrawn: Array | None = None  # and those that count for nothing.
    excused: Array | None = None  # As in the ledger.
    rounds: Array | None = None
    numbers: Array | None = None  # Their places in the history, from 0. These never change.

    def marked(self, name: str) -> Array:
        marks = getattr(self, name)
        return np.zeros(len(self.points), bool) if marks is None else marks

    def only(self, among: Any) -> "Evaluations":
        return Evaluations(*(None if column is None else column[among] for column in vars(self).values()))  # type: ignore[arg-type]


def flat_points(session: Session, rows: Array, run: int = 0) -> Array:
    """Return the points of `rows` as `Evaluations` holds them."""
    if not len(rows):
        return np.zeros((0, session.domain.variables))
    return Variables(session.domain.layout, shape=session.domain.shape).flat(session.points(np.array(run), rows))


def evaluations_of(session: Session) -> Evaluations:
    """Return all that a single run holds, oldest first."""
    ledger = session.ledger
    outside = session.outside
    rows = session.ledger.history(0)
    outcome = ledger.outcome(0 * rows, rows)
    inside = np.zeros(len(rows), bool)
    points = flat_points(session, rows)
    outcome = replace(outcome, values=session.goal.sign * outcome.values)
    columns = [points, ledger.source[0, rows], inside, inside, ledger.excused[0, rows], ledger.round[0, rows]]
    numbers = ledger.turn[0, rows]
    if outside is not None:
        others = outside.points, outside.source, ~outside.withdrawn, outside.withdrawn, outside.excused, outside.round
        numbers, order = outside.order(numbers)
        columns = [np.concatenate(pair)[order] for pair in zip(columns, others, strict=True)]
        outcome = Outcome.joined([outcome, outside.outcome])[order]
    points, sources, *marks = columns
    sources = np.array(ledger.source_names, object)[sources]
    return replace(Evaluations(points, outcome, np.arange(len(points)), sources, *marks), numbers=numbers)
