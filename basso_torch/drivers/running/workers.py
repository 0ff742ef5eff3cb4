"""Parallel evaluation. A worker gets a new point the moment it is free, so none waits for another."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from multiprocessing.pool import Pool
from typing import Any

from basso_torch.drivers.inputs.arguments import whole_number
from basso_torch.drivers.running.evaluation import Evaluate, separate
from basso_torch.drivers.running.monitor import Monitor
from basso_torch.drivers.running.resources import usable_cores

_WATCH_SECONDS = 0.2
_GRACE_SECONDS, _GRACE_FACTOR = 5.0, 3.0  # How long a stopped run waits for evaluations that are under way.


class WorkerDied(RuntimeError):
    pass


class Processes:
    """Worker processes, each in a pool of its own: a death in a shared pool would fail every task in it."""

    def __init__(self, count: int) -> None:
        self._max_workers = count
        self._pools: dict[Any, Future[Any] | None] = {}

    def submit(self, evaluate: Evaluate, point: Any) -> Future[Any]:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        for pool in [pool for pool, task in self._pools.items() if task is None or task.done()]:
            try:
                self._pools[pool] = future = pool.submit(evaluate, point)
                return future
            except BrokenProcessPool:
                del self._pools[pool]
                pool.shutdown(kill_workers=True)
        threads = str(max(1, usable_cores() // self._max_workers))
        limits = {
            name: os.environ.get(name, threads)
            for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
        }
        pool = ProcessPoolExecutor(1, env=limits)
        self._pools[pool] = future = pool.submit(evaluate, point)
        return future

    def close(self) -> None:
        for pool, task in self._pools.items():
            pool.shutdown(kill_workers=task is not None and not task.done())


class _PoolExecutor:
    """A `multiprocessing.Pool` as an executor. A pool never answers for a worker that dies, so they are watched."""

    def __init__(self, pool: Any) -> None:
        self._pool, self._max_workers, self._workers = pool, getattr(pool, "_processes", None), set[Any]()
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


def read_workers(workers: Any, cleanup: ExitStack) -> Any:
    """Return an executor, a map function, or None for this process."""
    if hasattr(workers, "get_executor"):  # A Dask client, whose own futures are of another kind.
        executor = workers.get_executor(pure=False)
        executor._max_workers = sum(workers.nthreads().values())
        return executor
    if hasattr(workers, "apply_async"):
        return _PoolExecutor(workers)
    if isinstance(pool := getattr(workers, "__self__", None), Pool) and workers.__name__ in ("map", "imap"):
        return _PoolExecutor(pool).map
    if hasattr(workers, "submit") or callable(workers):
        return workers
    count = usable_cores() if workers == -1 else whole_number("workers", 1 if workers is None else workers)
    return cleanup.enter_context(closing(Processes(count))) if count > 1 else None


def sendable(evaluate: Evaluate) -> Evaluate:
    """Make a function picklable by value, so that lambdas and notebook functions reach any kind of process."""
    from loky import wrap_non_picklable_objects

    return wrap_non_picklable_objects(evaluate, keep_wrapper=False)


def check_sendable(evaluate: Evaluate) -> None:
    import pickle

    try:
        pickle.dumps(evaluate)
    except Exception as error:
        raise TypeError(
            f"fun or args cannot be sent to worker processes ({error}). Create such objects inside the function, "
            "or pass workers=concurrent.futures.ThreadPoolExecutor(n)."
        ) from error


def evaluate_on(monitor: Monitor, evaluate: Evaluate, executor: Any, width: int | None, as_rows: bool) -> None:
    """Keep `width` evaluations under way on `executor`, by default one for each of its workers."""
    width = width or getattr(executor, "_max_workers", None) or usable_cores()
    flight = _Flight(monitor, lambda point: executor.submit(evaluate, point), isinstance(executor, Processes), width)
    try:
        while True:
            if len(flight.tasks) < width and len(active := monitor.active()):
                runs, rows = monitor.session.ask(active, width - len(flight.tasks))
                if len(runs):
                    flight.launch(rows[0], separate(monitor.session, rows[0], as_rows))
            if not flight.tasks or monitor.halted()[0]:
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

    def __init__(self, monitor: Monitor, submit: Callable[[Any], Future[Any]], replaceable: bool, width: int) -> None:
        self.tasks: dict[Future[Any], tuple[int, float]] = {}  # The row, and when it was sent.
        self._monitor, self._submit, self._replaceable, self._width = monitor, submit, replaceable, width
        self._longest, self._deaths, self._returned = 0.0, 0, 0

    def launch(self, rows: Any, points: list[Any]) -> None:
        for row, point in zip(rows, points, strict=True):
            self.tasks[self._submit(point)] = row, time.monotonic()

    def collect(self, timeout: float) -> bool:
        """Wait for at least one evaluation, record all that are done, and say whether there were any."""
        done = wait(self.tasks, max(timeout, 0), FIRST_COMPLETED).done
        for future in [future for future in self.tasks if future in done]:
            self._record(future)
        return bool(done)

    def grace(self) -> float:
        return max(_GRACE_SECONDS, _GRACE_FACTOR * self._longest)

    def land(self, timeout: float) -> None:
        """Keep what the remaining evaluations return within `timeout`: it has been paid for."""
        wait([future for future in self.tasks if not future.cancel()], timeout)
        for future in list(self.tasks):
            if future.done() and not future.cancelled() and future.exception() is None:
                self._record(future)

    def _record(self, future: Future[Any]) -> None:
        row, sent = self.tasks.pop(future)
        self._longest = max(self._longest, time.monotonic() - sent)
        if self._replaceable and type(future.exception()).__name__ == "TerminatedWorkerError":
            self._note_death()
            self._monitor.tell_one(row, None)
        else:
            self._monitor.tell_one(row, future.result())
            self._returned += 1

    def _note_death(self) -> None:
        self._deaths += 1
        if not self._returned and self._deaths > max(4, 2 * self._width):
            raise WorkerDied("Every worker process dies before it returns a value. Run with workers=1 to see why.")
        if self._deaths == 1:
            warnings.warn(
                "A worker process died. Its point counts as failed, and the worker is replaced.", RuntimeWarning, 2
            )
