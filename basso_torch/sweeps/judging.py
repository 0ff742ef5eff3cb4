"""Scoring a finished run for a sweep. Variants and baselines go through the same code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basso_torch.api.optimizer import Optimizer
from basso_torch.arrays import Array, upload
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.arguments import read_jac
from basso_torch.inputs.autograd import with_derivatives
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.objective import bind
from basso_torch.results.result import Result

FRESH = 32  # Evaluations of an answer under noise. Their mean has about a sixth of the noise.
# The options that say what the problem is.
_OF_THE_PROBLEM = (
    "integrality",
    "maximize",
    "noisy",
    "n_constraints",
    "constraints",
    "constraint_tol",
    "n_residuals",
    "loss",
    "f_scale",
)


class Judge:
    """Reads an objective's values as a run does. The objective maps a tensor (q, d), and `bounds` is (2, d)."""

    def __init__(self, objective: Callable[..., Any], bounds: Any, options: dict[str, Any], dtype: str) -> None:
        problem = {name: options[name] for name in options.keys() & _OF_THE_PROBLEM}
        jac = options.get("jac")
        box = as_array("bounds", bounds).T
        self.optimizer = Optimizer(box, "fast", seed=0, dtype=dtype, jac=read_jac("jac", jac), **problem)
        self.session = self.optimizer._session
        self._device = bounds.device
        differentiated = with_derivatives(objective, jac, self.session.goal, 1, [])
        self._evaluate = bind(differentiated, options.get("args", ()), options.get("on_error", "raise"))

    def inside(self, points: Array) -> Array:
        """Return the nearest points (q, d) of the box."""
        domain = self.session.domain
        low, high = domain.usable
        return np.where(domain.integer, points.round(), points).astype(low.dtype).clip(low, high)

    def outcome(self, points: Array) -> Outcome:
        returned, _, raised = self._evaluate(upload(points.copy(), self._device))
        outcome = self.session.reader.returned(returned, (len(points),))
        outcome.error[:] = raised[0] if isinstance(raised, tuple) else None
        return outcome

    def fresh_value(self, answer: Array) -> float | None:
        """Return the mean of new evaluations at `answer` (d,), or None if they fail or show it to be infeasible."""
        goal = self.session.goal
        explicit = self.session.engine.runs.space.explicit
        searched = answer[None, self.session.domain.searched].astype(float)
        if explicit is not None and explicit.violation(np.zeros(1, np.int64), searched)[0] > goal.constraint_tol:
            return None
        outcome = self.outcome(np.tile(self.inside(answer[None]), (FRESH, 1)))
        usable = np.isfinite(outcome.values) & ~np.isnan(outcome.constraints).any(1)
        if not usable.any():
            return None
        constraints = outcome.constraints[usable]
        lowest = constraints.mean(0) - 2 * constraints.std(0) / usable.sum() ** 0.5
        return None if (lowest > goal.constraint_tol).any() else float(outcome.values[usable].mean())


def stored(result: Result, judge: Callable[[], Judge]) -> dict[str, Any]:
    """Return a run as a sweep's file holds it."""
    history = result.history
    x = as_array("x", result.x)
    best = history.best_so_far()
    estimate = None
    if history.noisy:
        # A lucky draw is no achievement, so a curve never passes the score of its answer, and ends at it.
        estimate = judge().fresh_value(x) if np.isfinite(x).all() else None
        worse = np.minimum if history.maximize else np.maximum
        best = np.full_like(best, np.nan) if estimate is None else np.append(worse(best[:-1], estimate), estimate)
    improved = np.flatnonzero(np.isfinite(best) & np.append(True, best[1:] != best[:-1]))
    return {
        "seed": result.seed,
        "nfev": result.nfev,
        "nfail": result.nfail,
        "rounds": int(history.round.max(initial=0)),
        "x": x.tolist() if len(improved) else None,
        "estimate": estimate,
        "improved_at": history.evaluation[improved].tolist(),
        "improved_in": history.round[improved].tolist(),
        "improved_to": best[improved].tolist(),
    }
