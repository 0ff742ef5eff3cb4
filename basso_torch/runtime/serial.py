"""Loops that evaluate a round at a time, in this process or through a map function."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from basso_torch.arrays import Array, to_host
from basso_torch.inputs.domain import Points
from basso_torch.inputs.layout import point_at
from basso_torch.inputs.objective import Call, Evaluate
from basso_torch.inputs.outputs import Ambiguous
from basso_torch.runtime.monitor import Monitor
from basso_torch.runtime.session import Session

Map = Callable[[Evaluate, Iterable[Any]], Iterable[Any]]
_ONLY_RUN = np.array(0)


def _rounds(
    monitor: Monitor, batch_size: int | None, wanted: Callable[[], int | None] = lambda: None
) -> Iterator[tuple[Array, Array]]:
    """Without a `batch_size`, `wanted` may set the size of a round."""
    session = monitor.session
    while len(active := monitor.active()):
        # Batches end on multiples of their size, so that a resumed run first completes the batch it was in.
        count = wanted() if batch_size is None else int(batch_size - session.ledger.told[active].min() % batch_size)
        runs, rows = session.ask(active, count)
        if len(runs):
            yield runs, rows
            monitor.end_round()


def evaluate_vectorized(monitor: Monitor, evaluate: Evaluate, batch_size: int | None) -> None:
    session = monitor.session
    # One number for one point may be a sum over the whole round. The next round shows that, if it has two points.
    scalar = False

    def wanted() -> int | None:
        return 2 if scalar else None

    for runs, (rows,) in _rounds(monitor, batch_size, wanted):
        call = evaluate(session.points(_ONLY_RUN, rows))
        scalar = session.ledger.calls[0] == 1 and _is_scalar(call[0])
        try:
            monitor.tell(runs.repeat(len(rows)), rows, call)
        except Ambiguous:
            if not session.remaining()[0] or not len((more := session.ask(runs, 1))[0]):
                raise
            _tell_after_one_more(monitor, rows, call, more[1][0], evaluate(session.points(_ONLY_RUN, more[1][0])))


def _is_scalar(returned: Any) -> bool:
    value = returned[0] if isinstance(returned, tuple) and returned else returned
    return isinstance(value, float | int) or getattr(value, "shape", None) == ()


def _tell_after_one_more(monitor: Monitor, rows: Array, call: Call, row: Array, single: Call) -> None:
    """A single point shows whether the objective's lists hold rows or columns."""
    monitor.session.reader.returned(single[0], (1,))
    monitor.tell(0 * rows, rows, call)
    monitor.tell(0 * row, row, single)


def evaluate_batch(monitor: Monitor, evaluate: Evaluate, batch_size: int | None) -> None:
    """The objective gets all runs, since it may hold parameters for each. A stopped run repeats its best point."""
    session = monitor.session
    every = np.arange(len(session.seeds))
    for runs, rows in _rounds(monitor, batch_size):
        padded = np.repeat(session.ledger.best.row.clip(0)[:, None], rows.shape[1], 1)
        padded[runs] = rows
        call = evaluate(session.points(every[:, None], padded))
        real = np.arange(padded.size).reshape(padded.shape)[runs].ravel()
        monitor.tell(runs.repeat(rows.shape[1]), rows.ravel(), call, padded.shape, real)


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
    points = session.points(_ONLY_RUN, rows)
    domain = session.domain
    if domain.layout is not None and domain.layout.conditions and not as_rows:  # A single point lacks what is inactive.
        return domain.layout.singles(
            points, domain.layout.active(to_host(domain.whole(session.ledger.at(_ONLY_RUN, rows))))
        )
    return [point_at(points, slice(place, place + 1) if as_rows else place) for place in range(len(rows))]
