"""Loops that evaluate a round at a time, in this process or through a map function."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.domain import Points
from basso_torch.drivers.inputs.objective import RETURNED, values_from
from basso_torch.drivers.running.monitor import Monitor
from basso_torch.state.arrays import Array

Evaluate = Callable[[Any], Any]
Map = Callable[[Evaluate, Iterable[Any]], Iterable[Any]]


def _rounds(monitor: Monitor, batch_size: int | None) -> Iterator[tuple[Array, Array, Points]]:
    session = monitor.session
    while len(active := monitor.active()):
        # Batches end on multiples of their size, so that a resumed run first completes the batch it was in.
        count = None if batch_size is None else int(batch_size - session.ledger.told[active].min() % batch_size)
        runs, rows, points = session.ask(active, count)
        if len(runs):
            yield runs, rows, points
            monitor.end_round()


def evaluate_vectorized(monitor: Monitor, evaluate: Evaluate, batch_size: int | None) -> None:
    for runs, rows, points in _rounds(monitor, batch_size):
        monitor.tell(runs, rows, values_from(RETURNED, evaluate(points[0]), rows[0].shape))


def evaluate_batch(monitor: Monitor, evaluate: Evaluate, batch_size: int | None) -> None:
    """The objective gets all runs, since it may hold parameters for each. A stopped run repeats its best point."""
    session = monitor.session
    every = np.arange(len(session.seeds))
    for runs, rows, points in _rounds(monitor, batch_size):
        if len(runs) < len(every):
            padded = np.repeat(session.ledger.best.row.clip(0)[:, None], rows.shape[1], 1)
            padded[runs] = rows
            with session.exclusive:
                points = session.points(every[:, None], padded)
        monitor.tell(runs, rows, values_from(RETURNED, evaluate(points), (len(every), rows.shape[1]))[runs])


def evaluate_each(
    monitor: Monitor, evaluate: Evaluate, batch_size: int | None, apply: Map | None, as_rows: bool
) -> None:
    """Record each value as soon as it exists. Only a plain loop stops inside a round: a map may have run ahead."""
    for _, rows, points in _rounds(monitor, batch_size):
        tasks = separate(points[0], as_rows)
        if apply is not None:
            for row, value in zip(rows[0], apply(evaluate, tasks), strict=True):
                monitor.tell_one(row, value)
            continue
        for row, task in zip(rows[0], tasks, strict=True):
            monitor.tell_one(row, evaluate(task))
            if monitor.halted()[0]:
                break


def separate(points: Points, as_rows: bool) -> list[Points]:
    """Split (q, d) into points that share no memory: (d,), or (1, d) for a vectorized objective."""
    copies = [point.copy() if isinstance(point, np.ndarray) else point.clone() for point in points]
    return [point[None] for point in copies] if as_rows else copies
