"""Outside solvers in a sweep: their evaluations are counted and recorded as ours are."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array, to_host
from basso_torch.campaign.evaluations import Evaluations
from basso_torch.campaign.telling import enter
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.numbers import as_array
from basso_torch.results.result import Result
from basso_torch.sweeps.judging import Judge

Baseline = Callable[..., Any]
_STOPS = ("target", "time_limit", "patience", "tol")


class _Spent(BaseException):
    """Not an Exception, since some solvers catch those."""


def check_baseline(label: str, solver: Baseline, options: Any, has_start: bool) -> None:
    try:
        inspect.signature(solver).bind(*range(4), **{"x0": None} if has_start or _takes_start(solver) else {})
    except TypeError:
        wanted = "fun, bounds, budget, seed" + ", x0" * has_start
        raise TypeError(
            f"variants[{label!r}] is not a solver that fits this sweep; define it as solve({wanted})."
        ) from None
    for name in options.keys() & _STOPS:
        raise ValueError(f"{name}={options[name]!r} is not supported by the baseline {label!r}; leave either out.")


def run_baseline(solver: Baseline, judge: Judge, budget: int, seed: int, x0: Any, width: int) -> Result:
    """A call for more than `width` points counts as several rounds."""
    session = judge.session
    box = np.column_stack([session.domain.low[0], session.domain.high[0]])
    points = list[Array]()
    outcomes = list[Outcome]()
    rounds = [0]

    def fun(x: Any) -> Any:
        if not (left := budget + 1 - len(rounds)):
            raise _Spent
        given = as_array("The baseline's point", x)
        if given.ndim not in (1, 2) or given.shape[-1] != len(box) or np.isnan(given).any():
            raise ValueError(
                f"The baseline's point has shape {given.shape} or NaN; pass ({len(box)},) or (q, {len(box)})."
            )
        rows = judge.inside(np.atleast_2d(given)[:left])
        outcome = judge.outcome(rows)
        points.append(rows)
        outcomes.append(replace(outcome, jacobian=None))
        rounds.extend((rounds[-1] + 1 + np.arange(len(rows)) // width).tolist())
        if len(rows) < len(np.atleast_2d(given)):
            raise _Spent
        parts = [part.copy() if given.ndim == 2 else part[0] for part in _returned(judge, outcome)]
        if len(parts) == 4:
            return tuple(parts[:2]), tuple(parts[2:])
        return tuple(parts) if len(parts) > 1 else parts[0]

    answer: Any = None
    start = box.mean(1) if x0 is None else as_array("x0", x0)
    if start.size != len(box):
        raise ValueError(f"x0 has the shape {start.shape}, and a baseline takes one start; pass one point.")
    with suppress(_Spent):
        answer = solver(fun, box.copy(), budget, seed, **{"x0": start} if _takes_start(solver) else {})
    if not points:
        raise ValueError("The baseline evaluated no point; it has to call the function that it is given.")
    x = np.concatenate(points).astype(float)
    with session.exclusive, warnings.catch_warnings(action="ignore"):
        enter(session, Evaluations(x, Outcome.joined(outcomes), np.arange(len(x))), None)
    result = judge.optimizer.result()
    result.update(seed=seed, history=replace(result.history, round=np.array(rounds[1:])))
    answer = getattr(answer, "x", answer)
    if session.goal.noisy and (hasattr(answer, "shape") or isinstance(answer, list | tuple)):
        with suppress(ValueError):  # It may return anything else in place of a point.
            result["x"] = judge.inside(as_array("The baseline's answer", answer).reshape(1, len(box)))[0]
    return result


def _returned(judge: Judge, outcome: Outcome) -> list[Array]:
    """Return what a baseline gets: values to minimize or residuals, and then any constraints or derivatives."""
    goal = judge.session.goal
    first = outcome.residuals if goal.n_residuals else goal.sign * outcome.values
    if not goal.jac:
        return [first, outcome.constraints] if goal.n_constraints else [first]
    shape = len(first), goal.differentiated, judge.session.domain.variables
    jacobian = np.full(shape, np.nan) if outcome.jacobian is None else to_host(outcome.jacobian)
    own, normals = np.split(jacobian, [max(goal.n_residuals, 1)], 1)
    gradient = own if goal.n_residuals else goal.sign * own[:, 0]
    return [first, outcome.constraints, gradient, normals] if goal.n_constraints else [first, gradient]


def _takes_start(solver: Baseline) -> bool:
    return "x0" in inspect.signature(solver).parameters
