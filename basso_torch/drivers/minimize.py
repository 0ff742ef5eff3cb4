"""`minimize` and `minimize_batch`."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief, listing_options, memory_of, one_of, seed_from, whole_number
from basso_torch.drivers.inputs.domain import Domain
from basso_torch.drivers.inputs.objective import Objective, bind
from basso_torch.drivers.result import Result
from basso_torch.drivers.running import evaluation
from basso_torch.drivers.running import workers as parallel
from basso_torch.drivers.running.monitor import Callback, Monitor
from basso_torch.drivers.running.session import Session, bytes_needed, check_memory
from basso_torch.drivers.storage.checkpoint import Autosave, Checkpoint, PathLike
from basso_torch.state.arrays import Array
from basso_torch.strategies.variants import Variant, resolve


@listing_options
def minimize(
    fun: Objective,
    bounds: Any,
    budget: float | None = None,
    *,
    variant: str | Variant = "auto",
    seed: int | np.random.Generator | None = None,
    x0: Any = None,
    args: Any = (),
    integrality: Any = None,
    vectorized: bool = False,
    batch_size: int | None = None,
    workers: Any = 1,
    device: Any = None,
    dtype: Any = None,
    target: float | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    on_error: str = "raise",
    progress: bool | None = None,
) -> Result:
    """Minimize `fun` over a box.

    Args:
        fun: `fun(x, *args)` maps a point (d,) to a number or, if `vectorized`, points (q, d) to (q,).
            NaN, inf and None are failed evaluations.
        bounds: (low, high) pairs, an array or `scipy.optimize.Bounds`, for NumPy points; a tensor, for tensors.
        budget: The number of points to evaluate, over all resumes. Optional if something else ends the run.
        variant: "auto", one of the paper's "Aa" to "Cd", or a `Variant`.
        seed: Repeats a run. If None, one is drawn and reported in the result.
        x0: A point to evaluate first.
        args: Further arguments of `fun`.
        integrality: Marks the integer variables.
        vectorized: Whether `fun` takes points in rows.
        batch_size: Points in each round; by default as many as suit the method.
        workers: A number of processes (-1 for all cores), a map function, or a `concurrent.futures` executor.
        device: Where the search runs; by default where the bounds are.
        dtype: Of the points: float64, the default, or float32.
        target: Stop at a value this low.
        time_limit: Stop after this many seconds.
        callback: Called after each round as `callback(intermediate_result)` or `callback(xk)`. It stops the run by
            raising StopIteration or returning True.
        checkpoint: A file that is kept current, and from which the run resumes if it exists.
        on_error: "raise" lets an exception of `fun` through, with the partial result as its `.result`;
            "skip" counts it as a failed evaluation.
        progress: Whether to show a bar; by default in terminals and notebooks.
    """
    evaluate, size = bind(fun, args, on_error), _batch_size(batch_size)
    monitor = Monitor(1, target, time_limit, callback, batched=False)
    domain = Domain.parse(bounds, integrality, device, dtype)
    session = _open(domain, variant, [seed_from("seed", seed)], budget, x0, (target, time_limit, callback))

    with ExitStack() as cleanup:
        if not (hasattr(workers, "submit") or callable(workers)):
            count = (
                (os.cpu_count() or 1) if workers == -1 else whole_number("workers", 1 if workers is None else workers)
            )
            workers = cleanup.enter_context(closing(parallel.Processes(count))) if count > 1 else None
        if workers is not None:
            evaluate = parallel.sendable(evaluate)
        if isinstance(workers, parallel.Processes):
            parallel.check_sendable(evaluate)

        def loop() -> None:
            if hasattr(workers, "submit"):
                parallel.evaluate_on(monitor, evaluate, workers, size, vectorized)
            elif workers is None and vectorized:
                evaluation.evaluate_vectorized(monitor, evaluate, size)
            else:
                evaluation.evaluate_each(monitor, evaluate, size, workers, vectorized)

        return _drive(session, monitor, loop, checkpoint, seed is not None, progress, lambda results: results[0])


@listing_options
def minimize_batch(
    fun: Objective,
    bounds: Any,
    budget: Any = None,
    *,
    seeds: Iterable[int],
    variant: str | Variant = "auto",
    x0: Any = None,
    args: Any = (),
    integrality: Any = None,
    batch_size: int | None = None,
    device: Any = None,
    dtype: Any = None,
    target: Any = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    on_error: str = "raise",
    progress: bool | None = None,
) -> list[Result]:
    """Make an independent run for each of `seeds`, in lock step, and return their results.

    `fun` maps (runs, q, d) to (runs, q). It always gets every run, in order; a run that has stopped repeats its best
    point, and those values are ignored. `bounds`, `budget`, `x0` and `target` may have a first axis of runs. The
    callback sees the best points and values of all runs. The other arguments are those of `minimize`.
    """
    listed = [seed_from("seeds", seed) for seed in seeds] if isinstance(seeds, Iterable) else []
    if not listed:
        raise ValueError(f"seeds={brief(seeds)} is not valid; pass one seed for each run, such as range(8).")
    evaluate, size = bind(fun, args, on_error), _batch_size(batch_size)
    monitor = Monitor(len(listed), target, time_limit, callback, batched=True)
    domain = Domain.parse(bounds, integrality, device, dtype, runs=len(listed))
    session = _open(domain, variant, listed, budget, x0, (target, time_limit, callback))
    return _drive(
        session, monitor, lambda: evaluation.evaluate_batch(monitor, evaluate, size), checkpoint, True, progress, list
    )


def _batch_size(batch_size: Any) -> int | None:
    return None if batch_size is None else whole_number("batch_size", batch_size)


def _open(
    domain: Domain, variant: str | Variant, seeds: list[int], budget: Any, x0: Any, other_stops: tuple[Any, ...]
) -> Session:
    variant, open_ended = resolve(variant), any(stop is not None for stop in other_stops)
    if budget is None and not open_ended:
        raise ValueError("budget=None would never end the run; pass a budget, a target, a time_limit or a callback.")
    budgets = _budgets(budget, len(seeds))
    # With another way to stop, a budget may be a bound that is never meant to be reached.
    check_memory(domain, variant, 0 if open_ended else budgets.max())
    session = Session(domain, variant, seeds, budgets)
    if x0 is not None:
        session.start_at(x0)
    return session


def _budgets(budget: Any, runs: int) -> Array:
    if budget is None:
        return np.full(runs, np.inf)
    if runs > 1 and np.shape(budget) == (runs,):
        return np.array([whole_number("budget", each) for each in np.asarray(budget)], float)
    return np.full(runs, float(whole_number("budget", budget)))


def _drive(
    session: Session,
    monitor: Monitor,
    loop: Callable[[], None],
    path: PathLike | None,
    seeds_given: bool,
    progress: bool | None,
    present: Callable[[list[Result]], Any],
) -> Any:
    one_of("progress", progress, (None, True, False))
    checkpoint = None if path is None else Checkpoint(path)
    if checkpoint is not None and checkpoint.path.exists():
        session = checkpoint.resume(session, seeds_given)
    _reserve(session)
    runs = range(len(session.seeds))
    try:
        with ExitStack() as cleanup:
            cleanup.enter_context(session.exclusive.watching_interrupts())
            if checkpoint is not None:
                monitor.after_tell = cleanup.enter_context(Autosave(checkpoint, session)).tick
            monitor.start(session, progress)
            cleanup.callback(monitor.close)
            loop()
    except BaseException as error:
        vars(error)["result"] = present([session.result(run, "interrupted", final=True) for run in runs])
        raise
    return present([session.result(run, monitor.ending(run), final=True) for run in runs])


def _reserve(session: Session) -> None:
    """Allocate the ledger once where the budget allows, since growing it needs the old and the new copy at once."""
    space, budget = session.domain.space, session.budget.max()
    if bytes_needed(session.engine.variant, space.runs, space.dim, budget) < memory_of(session.domain.device) / 2:
        # Points are planned past the budget: up to a gradient, or the top-ups of one branching.
        session.ledger.reserve(int(1.25 * budget) + min(2 * space.dim, 2048) + 32)
