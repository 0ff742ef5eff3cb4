"""Worker processes of our own, which can be replaced when they die and stopped when they hang."""

import os
import pickle
import signal
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from basso_torch.inputs.objective import Evaluate
from basso_torch.inputs.resources import usable_cores
from basso_torch.runtime.sending import Sendable


class Processes:
    """Each is in a pool of its own: a death in a shared pool would fail every task in it."""

    def __init__(self, objective: Sendable, count: int, timeout: float | None = None) -> None:
        self._objective = objective
        self._max_workers = count
        self.timeout = timeout
        self._threads = max(1, usable_cores() // count)
        self._workers: list[_Worker] = []

    def submit(self, evaluate: Evaluate, point: Any) -> Future[Any]:
        from loky import BrokenProcessPool

        for worker in [worker for worker in self._workers if worker.task.done()]:
            try:
                return worker.submit(evaluate, point)
            except BrokenProcessPool:
                self._dismiss(worker)
        self._workers.append(_Worker(self._objective, self._threads, self.timeout is not None))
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
    def __init__(self, objective: Sendable, threads: int, timed: bool) -> None:
        from loky import ProcessPoolExecutor

        names = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
        environment = {name: os.environ.get(name, str(threads)) for name in names}
        self._timed = timed
        self._own_group = timed and hasattr(os, "setsid")
        self._since = 0.0
        # loky replaces a process whose memory has grown, as it does when CUDA starts. An initializer sets up each.
        arguments = objective.pickled, os.getpid(), self._own_group
        self._pool = ProcessPoolExecutor(1, env=environment, initializer=_settler(), initargs=arguments)

    def submit(self, evaluate: Evaluate, point: Any) -> Future[Any]:
        if self._timed:
            # A process that starts imports the objective's modules, which should not count against an evaluation.
            self._since = 0.0
            self._pool.submit(os.getpid).add_done_callback(self._start_clock)
        self.task = self._pool.submit(evaluate, point)
        return self.task

    def seconds(self) -> float:
        """Return how long its evaluation has been running."""
        return time.monotonic() - self._since if self._since and not self.task.done() else 0.0

    def close(self, kill: bool) -> None:
        groups = list(self._pool._processes or ()) if kill and self._own_group else []
        self._pool.shutdown(kill_workers=kill)  # Which also kills the descendants that it can trace.
        for group in groups:
            with suppress(OSError):
                os.killpg(group, signal.SIGKILL)

    def _start_clock(self, _: Future[Any]) -> None:
        self._since = time.monotonic()


def _settler() -> Callable[..., None]:
    """Return a worker's initializer. Being a closure, it is sent by value, and the worker need not import torch."""

    def settle(pickled: bytes, parent: int, own_group: bool) -> None:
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
        with suppress(Exception):  # If it cannot be loaded, its first evaluation raises the cause in the parent.
            pickle.loads(pickled)()

    return settle
