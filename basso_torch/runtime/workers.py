"""Parallel evaluation. A worker gets a new point the moment it is free, so none waits for another."""

import pickle
import time
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from multiprocessing.pool import Pool
from typing import Any

import numpy as np

from basso_torch.core.forgetting import Renumbering
from basso_torch.inputs.arguments import brief, whole_number
from basso_torch.inputs.numbers import for_each_run
from basso_torch.inputs.objective import Evaluate
from basso_torch.inputs.resources import usable_cores
from basso_torch.runtime.monitor import Monitor
from basso_torch.runtime.processes import Processes
from basso_torch.runtime.sending import ByKey, Sendable
from basso_torch.runtime.serial import separate

_WATCH_SECONDS = 0.2
_GRACE_SECONDS, _GRACE_FACTOR = 5.0, 3.0  # How long a stopped run waits for evaluations that are under way.


class WorkerDied(RuntimeError):
    pass


class _PoolExecutor:
    """A `multiprocessing.Pool` as an executor. A pool never answers for a worker that dies, so they are watched."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._max_workers = getattr(pool, "_processes", None)
        self._workers = set[Any]()
        self.check()

    def submit(self, evaluate: Evaluate, point: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        self._pool.apply_async(evaluate, (point,), callback=future.set_result, error_callback=future.set_exception)
        self.check()
        return future

    def map(self, evaluate: Evaluate, points: Iterable[Any]) -> Iterator[Any]:
        for future in [self.submit(evaluate, point) for point in points]:
            while not wait([future], _WATCH_SECONDS).done:
                self.check()
            yield future.result()

    def check(self) -> None:
        self._workers |= set(getattr(self._pool, "_pool", ()))
        if code := next(filter(None, (getattr(worker, "exitcode", None) for worker in self._workers)), None):
            raise WorkerDied(
                f"A worker of the pool died with exit code {code}. With workers=n, dead ones are replaced."
            )
        self._workers = {worker for worker in self._workers if worker.is_alive() or getattr(worker, "exitcode", 0)}


class _DaskExecutor:
    """A Dask client, whose own futures are of another kind, and whose workers come and go."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.submit = client.get_executor(pure=False).submit
        self._counted = (-np.inf, 0)

    @property
    def _max_workers(self) -> int:
        if time.monotonic() > self._counted[0] + _WATCH_SECONDS:
            self._counted = time.monotonic(), sum(self._client.nthreads().values())
        return max(self._counted[1], 1)


def read_workers(workers: Any, objective: Sendable, timeout: Any, cleanup: ExitStack) -> Any:
    """Return an executor, a map function, or None for this process."""
    if timeout is not None:
        if not 0 < (seconds := for_each_run("timeout", timeout, 1)[0]) < np.inf or isinstance(timeout, bool):
            raise ValueError(f"timeout={brief(timeout)} is not valid; pass a positive number of seconds.")
        if callable(workers) or any(hasattr(workers, name) for name in ("submit", "apply_async")):
            raise ValueError(
                f"timeout={brief(timeout)} cannot be enforced on workers={brief(workers)}, whose tasks are not ours to "
                "stop; pass a number as workers, or limit the time inside the objective."
            )
        timeout = float(seconds)
    if hasattr(workers, "get_executor"):
        return _DaskExecutor(workers)
    if hasattr(workers, "apply_async"):
        return _PoolExecutor(workers)
    if isinstance(pool := getattr(workers, "__self__", None), Pool) and workers.__name__ in ("map", "imap"):
        return _PoolExecutor(pool).map
    if hasattr(workers, "submit") or callable(workers):
        return workers
    count = usable_cores() if workers == -1 else whole_number("workers", 1 if workers is None else workers)
    if count == 1 and not timeout:
        return None
    processes = Processes(objective, count, timeout)
    _check_sendable(objective, timeout)
    return cleanup.enter_context(closing(processes))


def _check_sendable(objective: Sendable, timeout: Any) -> None:
    try:
        pickle.dumps(objective)
    except Exception as error:
        raise TypeError(
            f"fun or args cannot be sent to worker processes ({error}). Create such objects inside the function, "
            + ("or pass workers=concurrent.futures.ThreadPoolExecutor(n)." if timeout is None else "or drop timeout.")
        ) from error


def evaluate_on(monitor: Monitor, objective: Sendable, executor: Any, width: int | None, as_rows: bool) -> None:
    """Keep `width` evaluations under way on `executor`, by default one for each of its workers."""
    flight = _Flight(monitor, objective, executor)
    monitor.session.after_renumbering = flight.renumber
    try:
        while True:
            room = (width or getattr(executor, "_max_workers", None) or usable_cores()) - len(flight)
            if room > 0 and len(active := monitor.active()):
                runs, rows = monitor.session.ask(active, room)
                if len(runs):
                    flight.launch(rows[0], separate(monitor.session, rows[0], as_rows))
            if not len(flight) or monitor.halted()[0]:
                break
            if flight.collect(min(monitor.seconds_left(), _WATCH_SECONDS)):
                monitor.end_round()
            elif isinstance(executor, _PoolExecutor):
                executor.check()
    except KeyboardInterrupt:
        flight.land(0.0)
        raise
    except Exception:
        flight.land(flight.grace())
        raise
    flight.land(flight.grace())


class _Flight:
    """The evaluations that are under way."""

    def __init__(self, monitor: Monitor, objective: Sendable, executor: Any) -> None:
        self.tasks: dict[Future[Any], tuple[int, Any, float]] = {}  # The row, its point, and when it was sent.
        self._waiting: deque[tuple[int, Any]] = deque()  # Rows and points for which no process of ours is free.
        self._monitor = monitor
        self._objective = objective
        self._executor = executor
        self._own = executor if isinstance(executor, Processes) else None
        self._longest = 0.0
        self._deaths = 0
        self._returned = 0

    def __len__(self) -> int:
        return len(self.tasks) + len(self._waiting)

    def launch(self, rows: Any, points: list[Any]) -> None:
        self._waiting.extend(zip(rows, points, strict=True))
        while self._waiting and (self._own is None or len(self.tasks) < self._own._max_workers):
            self._submit(ByKey(self._objective), *self._waiting.popleft())

    def _submit(self, evaluate: Evaluate, row: int, point: Any) -> None:
        self.tasks[self._executor.submit(evaluate, point)] = row, point, time.monotonic()

    def renumber(self, renumbering: Renumbering) -> None:
        def new(row: int) -> int:
            return int(renumbering.before[0, row])

        self.tasks = {future: (new(row), point, sent) for future, (row, point, sent) in self.tasks.items()}
        self._waiting = deque((new(row), point) for row, point in self._waiting)

    def collect(self, timeout: float) -> bool:
        """Wait for at least one evaluation, record all that are done or overdue, and say whether there were any."""
        self.launch([], [])
        done = wait(self.tasks, max(timeout, 0), FIRST_COMPLETED).done
        recorded = False
        for future in [future for future in self.tasks if future in done]:
            if future.exception() is None and future.result() is None:  # Its worker does not hold the objective yet.
                self._submit(self._objective, *self.tasks.pop(future)[:2])
            else:
                self._record(future)
                recorded = True
        return self._stop_overdue() or recorded

    def grace(self) -> float:
        return max(_GRACE_SECONDS, _GRACE_FACTOR * self._longest)

    def land(self, timeout: float) -> None:
        """Keep what the remaining evaluations return within `timeout`: it has been paid for."""
        # Dask would cancel a task that is running, and lose its value.
        dask = isinstance(self._executor, _DaskExecutor)
        end = time.monotonic() + timeout
        running = [future for future in self.tasks if dask or not future.cancel()]
        while (left := end - time.monotonic()) > 0 and wait(running, min(left, _WATCH_SECONDS)).not_done:
            self._stop_overdue()
        for future in list(self.tasks):
            future.cancel()
            if _has_value(future):
                self._record(future)

    def _stop_overdue(self) -> bool:
        stopped = {} if self._own is None else self._own.stop_overdue()
        for future, seconds in stopped.items():
            if future in self.tasks and _has_value(future):
                self._record(future)  # It finished just in time.
            elif future in self.tasks:
                cause = f"TimeoutError: it was stopped at its timeout of {self._executor.timeout:g} seconds"
                self._monitor.tell_one(self.tasks.pop(future)[0], (None, seconds, (cause, "")))
        return bool(stopped)

    def _record(self, future: Future[Any]) -> None:
        row, _, sent = self.tasks.pop(future)
        self._longest = max(self._longest, time.monotonic() - sent)
        if self._own is not None and type(future.exception()).__name__ == "TerminatedWorkerError":
            self._note_death()
            self._monitor.tell_one(row, (None, time.monotonic() - sent, ("WorkerDied: its process ended", "")))
        else:
            self._monitor.tell_one(row, future.result())
            self._returned += 1

    def _note_death(self) -> None:
        self._deaths += 1
        if not self._returned and self._deaths > max(4, 2 * self._executor._max_workers):
            raise WorkerDied("Every worker process dies before it returns a value. Run with workers=1 to see why.")
        if self._deaths == 1:
            warnings.warn(
                "A worker process died. Its point counts as failed, and the worker is replaced.", RuntimeWarning, 2
            )


def _has_value(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None and future.result() is not None
