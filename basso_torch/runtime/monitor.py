"""Step 4: when each run stops. The callback and the progress bar watch from here too."""

import inspect
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief, function
from basso_torch.inputs.numbers import for_each_run
from basso_torch.inputs.objective import Call
from basso_torch.runtime.partition import Intermediate, partition_of
from basso_torch.runtime.session import Session

Callback = Callable[..., Any]


def progress_bar(progress: bool | None, total: float | None, unit: str, initial: int = 0) -> Any:
    """Return a tqdm bar, or None. By default there is one in terminals and notebooks, and none in pipes."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not progress:
        return None
    from tqdm import tqdm

    return tqdm(total=total, initial=initial, unit=unit, dynamic_ncols=True, smoothing=0.05)


class Monitor:
    def __init__(self, runs: int, target: Any, time_limit: Any, callback: Callback | None, batched: bool) -> None:
        self._target = None if target is None else for_each_run("target", target, runs)
        self._nobody = np.zeros(runs, bool)
        self._time_limit = np.inf if time_limit is None else for_each_run("time_limit", time_limit, 1)[0]
        if self._time_limit <= 0:
            raise ValueError(f"time_limit={brief(time_limit)} is not valid; pass a positive number of seconds.")
        if callback is not None:
            function("callback", callback)
        self._callback = callback
        self._batched = batched
        self._wants_result = callback is not None and _parameters(callback) == ["intermediate_result"]
        self._callback_stopped = False
        self._bar: Any = None
        self._warned: set[str] = set()  # Types of exception.
        self.after_tell: Callable[[], None] = lambda: None

    def start(self, session: Session, progress: bool | None) -> None:
        self.session = session
        self._deadline = time.monotonic() + self._time_limit
        total = session.budget.sum()
        self._bar = progress_bar(
            progress,
            int(total) if np.isfinite(total) else None,
            " evaluations",
            session.evaluations.sum(),
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def halted(self) -> Array:
        """Whether each run was stopped by anything but its budget or its box."""
        stopped = self._on_target() | (self._callback_stopped or self.seconds_left() <= 0)
        return stopped if self.session.progress.patience is None else stopped | self.session.progress.converged()

    def active(self) -> Array:
        """Return the runs that should be given more points."""
        return ((self.session.remaining() > 0) & ~self.halted()).nonzero()[0]

    def tell(
        self, run: Array, rows: Array, call: Call, shape: tuple[int, ...] | None = None, real: Array | None = None
    ) -> None:
        """Record a call for points of `shape`, which share its time. Those at the flat places `real` are `rows`."""
        returned, seconds, raised = call
        if isinstance(raised, StopIteration):
            raise raised
        outcome = self.session.reader.returned(returned, rows.shape if shape is None else shape)
        outcome.notes["seconds"][:] = seconds / len(outcome.values)
        outcome.error[:] = raised and raised[0]
        self.session.record(run, rows, outcome if real is None else outcome[real])
        self.after_tell()
        if self._bar is not None:
            self._bar.set_postfix_str(self._summary(), refresh=False)
            self._bar.update(len(rows))
        if raised and raised[1] and (kind := raised[0].partition(":")[0]) not in self._warned:
            self._warned.add(kind)
            message = f"The objective raised {kind}, which counts as a failed evaluation. Later ones are only counted."
            warnings.warn(f"{message}\n{raised[1]}", RuntimeWarning, 2)

    def tell_one(self, row: int, call: Call) -> None:
        self.tell(np.zeros(1, np.int64), np.array([row]), call, ())

    def end_round(self) -> None:
        """Call back as SciPy would: with a result if it names `intermediate_result`, else with the best point."""
        if self._callback is None or self._callback_stopped:
            return
        state = Intermediate(self._state())
        state.watch(self._partition)
        try:
            answer = self._callback(intermediate_result=state) if self._wants_result else self._callback(state.x)
            self._callback_stopped = answer is True or answer is np.True_
        except StopIteration:
            self._callback_stopped = True
        finally:
            state.watch(None)  # Later, it would show another moment.

    def _partition(self) -> Any:
        session = self.session
        runs = np.arange(len(session.seeds))
        with session.exclusive:
            session.engine.runs.locate_new(runs)
            partitions = [partition_of(session, run, session.ledger.history(run)) for run in runs.tolist()]
        return partitions if self._batched else partitions[0]

    def _state(self) -> dict[str, Any]:
        session = self.session
        standing = self.session.engine.search.standing()
        told = session.evaluations
        sign = session.goal.sign
        counts = {"nfev": told, "nit": session.engine.rounds, "constr_violation": standing.violation}
        state: dict[str, Any] = {
            name: array.copy() if self._batched else array.item() for name, array in counts.items()
        }
        which: Any = slice(None) if self._batched else 0
        if session.goal.n_objectives == 1:
            x = session.points(np.asarray(np.arange(len(told))[which]), np.asarray(standing.row.clip(0)[which]))
            return {"x": x, "fun": sign * standing.value if self._batched else sign * standing.value.item()} | state
        fronts = list(map(session.engine.search.front, range(len(told))))
        x = [session.points(np.array(run), front.row) for run, front in enumerate(fronts)][which]
        return {"x": x, "fun": [sign * front.value for front in fronts][which]} | state

    def endings(self) -> list[str]:
        stop = "callback" if self._callback_stopped else "time_limit"
        natural = (stop if ending == "running" else ending for ending in self.session.natural_endings())
        return ["target" if met else ending for met, ending in zip(self._on_target(), natural, strict=True)]

    def _on_target(self) -> Array:
        if self._target is None:
            return self._nobody
        # Under noise, a lucky mean must not end the run.
        goal = self.session.goal
        best = self.session.engine.search.standing()
        return (best.value + 2 * best.error <= goal.sign * self._target) & (best.violation <= goal.constraint_tol)

    def _summary(self) -> str:
        goal = self.session.goal
        best = self.session.engine.search.standing()
        if not (feasible := best.violation <= goal.constraint_tol).any():
            return f"infeasible, violation={best.violation.min():.3g}"
        if goal.n_objectives > 1:
            return f"front={len(self.session.engine.runs.fronts.rows(0))} points"
        return f"best={goal.sign * best.value[feasible].min():.6g}"


def _parameters(callback: Callback) -> list[str]:
    try:
        return list(inspect.signature(callback).parameters)
    except ValueError:  # Some built-ins have no signature.
        return []
