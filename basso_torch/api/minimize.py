"""`minimize` and `minimize_batch`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from basso_torch.api.report import reports, rescued
from basso_torch.arrays import Array
from basso_torch.checkpoint.autosave import Autosave
from basso_torch.checkpoint.contents import Checkpoint, PathLike
from basso_torch.inputs.arguments import brief, listing_options, one_of, seed_from, whole_number
from basso_torch.inputs.autograd import with_derivatives
from basso_torch.inputs.limits import listed
from basso_torch.inputs.objective import Objective, bind
from basso_torch.inputs.problem import read_problem
from basso_torch.results.result import Result
from basso_torch.results.stacked import Results
from basso_torch.runtime import serial
from basso_torch.runtime import workers as parallel
from basso_torch.runtime.monitor import Callback, Monitor
from basso_torch.runtime.partition import idle_rule
from basso_torch.runtime.patience import Patience
from basso_torch.runtime.sending import Sendable
from basso_torch.runtime.session import Session
from basso_torch.variants import Variant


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
    maximize: bool | Sequence[bool] | Mapping[str, bool] = False,
    n_objectives: int = 1,
    noisy: bool = False,
    n_constraints: int = 0,
    constraints: Any = None,
    constraint_tol: float = 1e-6,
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
    n_residuals: int | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    sigma0: Any = None,
    keep: int | None = None,
    patience: int | str | None = None,
    tol: float | None = None,
    timeout: float | None = None,
    jac: Any = None,
    absolute_sigma: bool = False,
) -> Result:
    """Search for the global minimum of `fun`, within a budget of evaluations.

    The default needs no derivatives and no tuning. Pass `jac` if you have gradients, `n_residuals` if you fit a model
    to data, and `batch_size` if you can evaluate many points at once.

    Args:
        fun: `fun(x, *args)` maps a point (d,) to a number or, if `vectorized`, points (q, d) to (q,).
            NaN, inf and None are failed evaluations.
        bounds: (low, high) pairs, an array or `scipy.optimize.Bounds`, for NumPy points; a tensor, for tensors;
            or a dict from names to pairs, `Real`, `Integer` and `Choice`, for points that are dicts. None, or None
            or inf for one side, leaves the search open there, and needs `x0`.
        budget: The number of points to evaluate, over all resumes. Optional if something else ends the run.
        variant: "auto"; "fast", for cheap objectives; one of the paper's "Aa" to "Cd"; or a `Variant`.
        seed: Repeats a run. If None, one is drawn and reported in the result.
        x0: A point to evaluate first or, with `bounds`, several in rows. Without `noisy`, the result is never worse.
        args: Further arguments of `fun`.
        integrality: Marks the integer variables.
        maximize: Seek the highest value. Everything that is passed or returned keeps the sign of `fun`.
        n_objectives: How many values `fun` returns. With several, `maximize` may list a direction for each, or map
            their names to directions, and the result holds the front.
        noisy: Whether values are random. The result is then a recommendation, with an estimate of its true value.
        n_constraints: How many constraints `fun` returns, as `(value, g)`. They hold where g <= 0.
        constraints: SciPy's constraints, for those that cost nothing to compute.
        constraint_tol: The violation up to which a constraint holds.
        vectorized: Whether `fun` takes points in rows.
        batch_size: Points in each round; by default as many as suit the method.
        workers: A number of processes (-1 for all cores), a map function, an executor, a pool or a Dask client.
        device: Where the search runs; by default where the bounds are.
        dtype: Of the points: float64, the default, or float32.
        target: Stop at a feasible value this good.
        time_limit: Stop after this many seconds.
        callback: Called after each round as `callback(intermediate_result)` or `callback(xk)`. It stops the run by
            raising StopIteration or returning True. During the call, `intermediate_result.partition` can be read.
        checkpoint: A file that is kept current, and from which the run resumes if it exists.
        on_error: "raise" lets an exception of `fun` through, with the partial result as its `.result`;
            "skip" counts it as a failed evaluation.
        progress: Whether to show a bar; by default in terminals and notebooks.
        n_residuals: How many residuals `fun` returns in place of a value. Their sum of squares is minimized.
        loss: "linear", or a robust loss of the residuals: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of residual at which a robust loss bends, as in `scipy.optimize.least_squares`.
        sigma0: The first spread about `x0`, in the user's units: a number, or one for each variable or name.
        keep: Hold only so many evaluations, in memory and in the checkpoint: the records, the best and the latest.
        patience: Stop after so many evaluations in a row have gained no more than `tol`, or "auto".
        tol: The gain that `patience` ignores; by default 0. Alone, it implies patience="auto".
        timeout: Seconds after which an evaluation is stopped and counts as failed. It then runs in a worker process.
        jac: True if `fun` returns `(value, gradient)`; a function `jac(x, *args)`; or "autograd", for a function that
            is written in torch. With `n_residuals` the derivatives are the Jacobian, (n_residuals, d). With
            `n_constraints` they are a pair, so `fun` returns `((value, g), (gradient, jacobian))`.
        absolute_sigma: The residuals are in units of their known standard deviations, as in `curve_fit`.

    Returns:
        The best point `x`, its value `fun`, why the run ended, and every evaluation. See `Result`.

    Raises:
        ValueError: An argument is not valid, or `fun` returned the wrong shape. The message names the fix.
        TypeError: An argument is of the wrong kind, or is not known.
        MemoryError: The run would not fit in memory. This is raised before the first evaluation.
        CheckpointError: The `checkpoint` is damaged, or belongs to another problem.

    Notes:
        An exception of `fun`, or Ctrl-C, reaches the caller with the partial result as its attribute `result`.

        Points are in rows where `fun` is vectorized. SciPy's `differential_evolution` uses columns.

    References:
        P. Maneekul, Z. B. Zabinsky and G. Pedrielli, Branching Adaptive Surrogate Search Optimization (BASSO),
        arXiv 2504.18002, 2025.

    Examples:
        >>> import basso_torch as bt
        >>> def valley(x):
        ...     return (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2
        >>> result = bt.minimize(valley, [(-5, 5), (-5, 5)], budget=80, seed=0)
        >>> result.x.round(2), result.nfev
        (array([1., 1.]), 80)

        A function that is written in torch can be differentiated, and with a start it needs no bounds:

        >>> import torch
        >>> result = bt.minimize(valley, None, 80, x0=torch.zeros(2), jac="autograd", seed=0)
        >>> result.fun < 1e-10
        True
    """
    given = dict(locals())
    size = _batch_size(batch_size)
    monitor = Monitor(1, target, time_limit, callback, batched=False)
    session = _open(given, [seed_from("seed", seed)], size)
    objective = with_derivatives(fun, jac, session.goal, int(vectorized), session.domain.options)
    evaluate = Sendable(bind(objective, args, on_error))

    with ExitStack() as cleanup:
        workers = parallel.read_workers(workers, evaluate, timeout, cleanup)

        def loop() -> None:
            if hasattr(workers, "submit"):
                parallel.evaluate_on(monitor, evaluate, workers, size, vectorized)
            elif workers is None and vectorized:
                serial.evaluate_vectorized(monitor, evaluate, size)
            else:
                serial.evaluate_each(monitor, evaluate, size, workers, vectorized)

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
    maximize: bool | Sequence[bool] | Mapping[str, bool] = False,
    n_objectives: int = 1,
    noisy: bool = False,
    n_constraints: int = 0,
    constraints: Any = None,
    constraint_tol: float = 1e-6,
    batch_size: int | None = None,
    device: Any = None,
    dtype: Any = None,
    target: Any = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    on_error: str = "raise",
    progress: bool | None = None,
    n_residuals: int | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    sigma0: Any = None,
    keep: int | None = None,
    patience: int | str | None = None,
    tol: float | None = None,
    timeout: float | None = None,
    jac: Any = None,
    absolute_sigma: bool = False,
) -> Results:
    """Make an independent run for each of `seeds`, all in lockstep, with one call of `fun` for each round.

    The keywords that are not listed here are those of `minimize`, but `timeout` is refused.

    Args:
        fun: Maps points (runs, q, d) to values (runs, q). It always gets every run, in order. A run that has stopped
            repeats its best point, and those values are ignored.
        bounds: As in `minimize`, or with a first axis of runs. So may `budget`, `x0` and `target` have, so
            several starts for each run are (runs, starts, d).
        budget: The number of points to evaluate in each run.
        sigma0: As in `minimize`, or one for each run, as (runs, 1) or (runs, d).
        seeds: One seed for each run.
        callback: It sees the best points and values of all runs.

    Returns:
        A list with a `Result` for each seed, in order. Its own `x` and `fun` are theirs, stacked. See `Results`.

    Raises:
        ValueError: An argument is not valid, or `fun` returned the wrong shape.
        MemoryError: The runs would not fit in memory.
        CheckpointError: The `checkpoint` is damaged, or belongs to another problem.

    Examples:
        >>> import numpy as np
        >>> import basso_torch as bt
        >>> centres = np.array([-0.5, 0.0, 0.5])[:, None, None]
        >>> results = bt.minimize_batch(lambda x: ((x - centres) ** 2).sum(-1), [(-1, 1)] * 2, 30, seeds=range(3))
        >>> [round(float(result.x[0]), 2) + 0 for result in results]
        [-0.5, 0.0, 0.5]
        >>> results.x.shape, results.fun.shape
        ((3, 2), (3,))
    """
    given = dict(locals())
    if timeout is not None:
        raise ValueError(f"timeout={brief(timeout)} cannot be enforced on a call for all runs; use minimize for each.")
    seeds_given = listed("seeds", seeds, "runs") if isinstance(seeds, Iterable) else []
    if not (every := [seed_from("seeds", seed) for seed in seeds_given]):
        raise ValueError(f"seeds={brief(seeds)} is not valid; pass one seed for each run, such as range(8).")
    size = _batch_size(batch_size)
    monitor = Monitor(len(every), target, time_limit, callback, batched=True)
    session = _open(given, every, size, runs=len(every))
    evaluate = bind(with_derivatives(fun, jac, session.goal, 2, session.domain.options), args, on_error)
    loop = partial(serial.evaluate_batch, monitor, evaluate, size)
    return _drive(session, monitor, loop, checkpoint, True, progress, lambda results: results)


def _batch_size(batch_size: Any) -> int | None:
    return None if batch_size is None else whole_number("batch_size", batch_size)


def _open(given: Mapping[str, Any], seeds: list[int], batch_size: int | None, runs: int | None = None) -> Session:
    """Read the arguments that are `given` by name, and queue the starts."""
    domain, goal, variant = read_problem(given, runs)
    budget = given["budget"]
    patience = Patience.parse(given["patience"], given["tol"], goal.n_objectives)
    open_ended = patience is not None or any(given[stop] is not None for stop in ("target", "time_limit", "callback"))
    if budget is None and not open_ended:
        raise ValueError(
            "budget=None would never end the run; pass a budget, a target, a time_limit, a patience or a callback."
        )
    if given["target"] is not None and goal.n_objectives > 1:
        raise ValueError(f"target={brief(given['target'])} is not supported with several objectives; use a callback.")
    budgets = _budgets(budget, len(seeds))
    session = Session(domain, goal, variant, seeds, given["keep"], patience)
    session.budget = budgets
    width = int(min(batch_size or 0, budgets.max()))
    session.check_memory(width, width)
    try:
        session.check_memory(budgets.max(), width)
    except MemoryError:
        # With another way to stop, a budget may be a bound that is never meant to be reached.
        if not open_ended:
            raise
        session.ledger.expected = session.engine.runs.partition.expected = 0
    if given["x0"] is not None:
        session.start_at(given["x0"])
    return session


def _budgets(budget: Any, runs: int) -> Array:
    if budget is None:
        return np.full(runs, np.inf)
    if runs > 1 and np.shape(budget) == (runs,):
        return np.array([whole_number("budget", each) for each in budget], float)
    return np.full(runs, float(whole_number("budget", budget)))


def _drive(
    session: Session,
    monitor: Monitor,
    loop: Callable[[], None],
    path: PathLike | Checkpoint | None,
    seeds_given: bool,
    progress: bool | None,
    present: Callable[[Results], Any],
) -> Any:
    one_of("progress", progress, (None, True, False))
    checkpoint = path if path is None or isinstance(path, Checkpoint) else Checkpoint(path)
    if checkpoint is not None and checkpoint.path.exists():
        session = checkpoint.resume(session, seeds_given)
    try:
        with ExitStack() as cleanup:
            cleanup.enter_context(session.exclusive.watching_interrupts())
            if checkpoint is not None:
                monitor.after_tell = cleanup.enter_context(Autosave(checkpoint, session)).check
            monitor.start(session, progress)
            cleanup.callback(monitor.close)
            loop()
        _warn_of_idle_rule(session)
        return present(reports(session, monitor.endings(), final=True))
    except BaseException as error:
        vars(error)["result"] = present(rescued(session))
        raise


def _warn_of_idle_rule(session: Session) -> None:
    """Each result's message says so too. The paper's own rules have no weights on a plateau, which is no mistake."""
    remarks = [idle_rule(session, run) for run in range(len(session.seeds))]
    if all(remarks) and not getattr(session.variant.rule, "__module__", "").startswith("basso_torch."):
        warnings.warn(remarks[0], stacklevel=5)
