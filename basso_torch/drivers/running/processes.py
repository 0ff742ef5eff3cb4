"""Worker processes of our own, which can be replaced when they die and stopped when they hang."""

import os
import signal
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from basso_torch.drivers.inputs.objective import Evaluate
from basso_torch.drivers.running.resources import usable_cores


class Processes:
    """Each is in a pool of its own: a death in a shared pool would fail every task in it."""

    def __init__(self, count: int, timeout: float | None = None) -> None:
        self._max_workers, self.timeout = count, timeout
        self._workers: list[_Worker] = []

    def submit(self, evaluate: Evaluate, point: Any) -> Future[Any]:
        from loky import BrokenProcessPool

        for worker in [worker for worker in self._workers if worker.task.done()]:
            try:
                return worker.submit(evaluate, point)
            except BrokenProcessPool:
                self._dismiss(worker)
        self._workers.append(_Worker(evaluate, max(1, usable_cores() // self._max_workers), self.timeout is not None))
        return self._workers[-1].submit(evaluate, point)

    def stop_overdue(self) -> dict[Future[Any], float]:
        """Kill the workers whose evaluations have run too long, and return those with their seconds."""
        late = [worker for worker in self._workers if self.timeout is not None and worker.seconds() > self.timeout]
        stopped = {worker.task: worker.seconds() for worker in late}
        for worker in late:
            self._dismiss(worker)
        return stopped

    def close(self) -> None:
        for worker in self._workers:
            worker.close(kill=not worker.task.done())

    def _dismiss(self, worker: "_Worker") -> None:
        self._workers.remove(worker)
        worker.close(kill=True)


class _Worker:
    def __init__(self, evaluate: Evaluate, threads: int, own_group: bool) -> None:
        from loky import ProcessPoolExecutor

        names = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
        self._pool = ProcessPoolExecutor(1, env={name: os.environ.get(name, str(threads)) for name in names})
        self._own_group, self._since = own_group and hasattr(os, "setsid"), 0.0
        # Receiving the objective imports its modules, which should not count against its first evaluation.
        self.task = self._ready = self._pool.submit(_settler(), evaluate, os.getpid(), self._own_group)
        self._ready.add_done_callback(self._start_clock)

    def submit(self, evaluate: Evaluate, point: Any) -> Future[Any]:
        self.task = self._pool.submit(evaluate, point)
        self._start_clock()
        return self.task

    def seconds(self) -> float:
        """Return how long its evaluation has been running."""
        return time.monotonic() - self._since if self._since and not self.task.done() else 0.0

    def close(self, kill: bool) -> None:
        group = self._ready.result() if self._own_group and self._ready.done() and not self._ready.exception() else None
        self._pool.shutdown(kill_workers=kill)  # Which also kills the descendants that it can trace.
        if kill and group is not None:
            with suppress(OSError):
                os.killpg(group, signal.SIGKILL)

    def _start_clock(self, *_: Any) -> None:
        self._since = time.monotonic() if self._ready.done() else 0.0


def _settler() -> Callable[..., int]:
    """Return a worker's first task. Being a closure, it is sent by value, and the worker need not import torch."""

    def settle(evaluate: Any, parent: int, own_group: bool) -> int:
        import multiprocessing
        import threading

        def end_with_the_parent() -> None:
            # Windows keeps a dead parent's number, so there its handle is asked.
            handle = multiprocessing.parent_process() if os.name == "nt" else None
            while os.getppid() == parent if handle is None else handle.is_alive():
                time.sleep(0.25)
            if own_group:
                os.killpg(0, signal.SIGKILL)
            os._exit(1)

        if own_group:
            os.setsid()
        threading.Thread(target=end_with_the_parent, daemon=True).start()
        return os.getpid()

    return settle
