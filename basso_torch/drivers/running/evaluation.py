"""Loops that evaluate a round at a time, in this process or through a map function."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.domain import Points
from basso_torch.drivers.inputs.layout import point_at
from basso_torch.drivers.inputs.objective import outcome_from
from basso_torch.drivers.running.monitor import Monitor
from basso_torch.drivers.running.session import Session
from basso_torch.state.arrays import Array

Evaluate = Callable[[Any], Any]
Map = Callable[[Evaluate, Iterable[Any]], Iterable[Any]]
_ONLY_RUN = np.array(0)


def _rounds(monitor: Monitor, batch_size: int | None) -> Iterator[tuple[Array, Array]]:
    session = monitor.session
    while len(active := monitor.active()):
        # Batches end on multiples of their size, so that a resumed run first completes the batch it was in.
        count = None if batch_size is None else int(batch_size - session.ledger.told[active].min() % batch_size)
        runs, rows = session.ask(active, count)
        if len(runs):
            yield runs, rows
            monitor.end_round()


def evaluate_vectorized(monitor: Monitor, evaluate: Evaluate, batch_size: int | None) -> None:
    session = monitor.session
    for runs, (rows,) in _rounds(monitor, batch_size):
        returned = evaluate(session.points(_ONLY_RUN, rows))
        monitor.tell(runs.repeat(len(rows)), rows, *outcome_from(returned, rows.shape, session.goal))


def evaluate_batch(monitor: Monitor, evaluate: Evaluate, batch_size: int | None) -> None:
    """The objective gets all runs, since it may hold parameters for each. A stopped run repeats its best point."""
    session = monitor.session
    every = np.arange(len(session.seeds))
    for runs, rows in _rounds(monitor, batch_size):
        padded = np.repeat(session.ledger.best.row.clip(0)[:, None], rows.shape[1], 1)
        padded[runs] = rows
        returned = evaluate(session.points(every[:, None], padded))
        values, constraints = outcome_from(returned, padded.shape, session.goal)
        constraints = None if constraints is None else constraints[runs].reshape(rows.size, -1)
        monitor.tell(
            runs.repeat(rows.shape[1]), rows.ravel(), values[runs].reshape(rows.size, *values.shape[2:]), constraints
        )


def evaluate_each(
    monitor: Monitor, evaluate: Evaluate, batch_size: int | None, apply: Map | None, as_rows: bool
) -> None:
    """Record each value as soon as it exists. Only a plain loop stops inside a round: a map may have run ahead."""
    for _, (rows,) in _rounds(monitor, batch_size):
        tasks = separate(monitor.session, rows, as_rows)
        if apply is not None:
            for row, value in zip(rows, apply(evaluate, tasks), strict=True):
                monitor.tell_one(row, value)
            continue
        for row, task in zip(rows, tasks, strict=True):
            monitor.tell_one(row, evaluate(task))
            if monitor.halted()[0]:
                break


def separate(session: Session, rows: Array, as_rows: bool) -> list[Points]:
    """Return points of the one run that share no memory: each (d,), or (1, d) for a vectorized objective."""
    if session.domain.space.conditions is not None and not as_rows:  # Only a single point lacks what is inactive.
        return [session.points(_ONLY_RUN, np.array(row)) for row in rows]
    points = session.points(_ONLY_RUN, rows)
    return [point_at(points, slice(place, place + 1) if as_rows else place) for place in range(len(rows))]
