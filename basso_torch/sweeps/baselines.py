"""Outside solvers in a sweep: their evaluations are counted, and judged as ours are."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from basso_torch.api.optimizer import Optimizer
from basso_torch.arrays import Array
from basso_torch.campaign.evaluations import Evaluations
from basso_torch.campaign.telling import enter
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.objective import bind
from basso_torch.results.result import Result

Baseline = Callable[..., Any]
# The options that say what the problem is.
_OF_THE_PROBLEM = (
    "integrality",
    "maximize",
    "n_constraints",
    "constraints",
    "constraint_tol",
    "n_residuals",
    "loss",
    "f_scale",
)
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


def run_baseline(
    solver: Baseline, objective: Callable[..., Any], bounds: torch.Tensor, budget: int, seed: int, x0: Any, options: Any
) -> Result:
    """`objective` maps a tensor (q, d) as a vectorized one does, and `bounds` is (2, d)."""
    low, high = as_array("bounds", bounds)
    judge = Optimizer(
        np.column_stack([low, high]), "Aa", seed=0, **{k: options[k] for k in options.keys() & _OF_THE_PROBLEM}
    )
    session = judge._session
    width = options.get("batch_size") or budget
    evaluate = bind(objective, options.get("args", ()), options.get("on_error", "raise"))
    points = list[Array]()
    outcomes = list[Any]()
    rounds = [0]

    def fun(x: Any) -> Any:
        if not (left := budget + 1 - len(rounds)):
            raise _Spent
        given = as_array("The baseline's point", x)
        if given.ndim not in (1, 2) or given.shape[-1] != len(low) or np.isnan(given).any():
            raise ValueError(
                f"The baseline's point has shape {given.shape} or NaN; pass ({len(low)},) or (q, {len(low)})."
            )
        rows = np.atleast_2d(given)[:left]
        rows = np.where(session.domain.integer, rows.round(), rows).clip(*(end[0] for end in session.domain.usable))
        outcome = session.reader.returned(evaluate(torch.from_numpy(rows.copy()).to(bounds))[0], (len(rows),))
        points.append(rows)
        outcomes.append(outcome)
        rounds.extend((rounds[-1] + 1 + np.arange(len(rows)) // width).tolist())
        if len(rows) < len(np.atleast_2d(given)):
            raise _Spent
        parts = [
            outcome.residuals if session.goal.n_residuals else session.goal.sign * outcome.values,
            outcome.constraints,
        ]
        parts = [part.copy() if given.ndim == 2 else part[0] for part in parts]
        return tuple(parts) if session.goal.n_constraints else parts[0]

    start = (low + high) / 2 if x0 is None else as_array("x0", x0)
    with suppress(_Spent):
        solver(fun, np.column_stack([low, high]), budget, seed, **{"x0": start} if _takes_start(solver) else {})
    if not points:
        raise ValueError("The baseline evaluated no point; it has to call the function that it is given.")
    outcome = Outcome.joined(outcomes)
    x = np.concatenate(points)
    with session.exclusive, warnings.catch_warnings(action="ignore"):
        enter(session, Evaluations(x, outcome, np.arange(len(x))), None)
    result = judge.result()
    return Result(result | {"seed": seed, "history": replace(result.history, round=np.array(rounds[1:]))})


def _takes_start(solver: Baseline) -> bool:
    return "x0" in inspect.signature(solver).parameters
