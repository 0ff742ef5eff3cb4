"""Under noise, the global model recommends told points: one while nothing has been replicated, or a front."""

import numpy as np
import torch

from basso_torch.arrays import Array, to_host
from basso_torch.auto.global_model.model import View
from basso_torch.core.front import nondominated
from basso_torch.core.protocols import Standing
from basso_torch.core.runs import Runs

CAUTION = 0.5  # A recommendation is the lowest mean plus so many deviations.
MARGIN = 3.0  # Deviations by which its constraints should hold.
FEWEST, SURE = 3, 30  # Values below which no error is claimed, and at which it is widened by only a half.


def recommended(state: Runs, runs: Array, view: View) -> tuple[Array, Array]:
    """Return the told row to recommend, or -1, and (runs, 3): its value, its error and its violation."""
    level, error, margins = view.estimates()
    mean, deviation = view.predict(view.unit)
    violation = torch.nn.functional.pad(level[:, 1:], (0, 0, 0, 1)).amax(1)
    shortfall = (MARGIN - margins).clamp_min_(0).sum(1)
    seen = view.by_run(view.model.data.seen)[:, 0]
    parts = [level[:, 0], error[:, 0], violation, shortfall, mean[:, 0] + CAUTION * deviation[:, 0], seen.double()]
    return _least_risky(state, runs, view, to_host(torch.stack(parts)))


def estimated_fronts(state: Runs, runs: Array, view: View) -> list[Standing]:
    """Return the told points whose estimates no others dominate, among the least infeasible."""
    objectives = state.space.objectives
    fronts = []
    level, error, _ = view.estimates()
    estimates = to_host(torch.stack([level, error, view.by_run(view.model.data.seen).double()], 1))
    for run, rows, (value, errors, seen) in zip(runs, view.rows, estimates.swapaxes(2, 3), strict=True):
        violation = np.maximum(value[:, objectives:].max(1, initial=0.0), state.ledger.explicit_violation[run, rows])
        usable = np.flatnonzero((seen[:, 0] > 0) & (rows >= 0))
        excess = np.where(violation > state.space.tolerance, violation, 0.0)[usable]
        chosen = usable[excess == excess.min(initial=np.inf)]
        chosen = chosen[nondominated(value[chosen, :objectives])]
        chosen = chosen[value[chosen, 0].argsort(kind="stable")]
        errors = errors[chosen, :objectives] * (1 + SURE / 2 / len(usable) if len(usable) >= FEWEST else np.inf)
        fronts.append(Standing(rows[chosen], value[chosen, :objectives], errors, violation[chosen]))
    return fronts


def _least_risky(state: Runs, runs: Array, view: View, parts: Array) -> tuple[Array, Array]:
    ledger = state.ledger
    space = state.space
    value, error, violation, shortfall, risk, seen = parts
    explicit = ledger.explicit_violation[runs[:, None], view.rows]
    usable = (seen > 0) & (view.rows >= 0)
    best = np.arange(len(runs)), np.lexsort((risk, shortfall, explicit * (explicit > space.tolerance), ~usable))[:, 0]
    count = usable.sum(1)
    scores = np.where(usable, ledger.score[runs[:, None], view.rows], np.nan)
    tied = np.fmin.reduce(scores, 1) == np.fmax.reduce(scores, 1)
    # The model's noise level is itself a guess, and the lowest of many estimates a lucky one.
    error = np.where((count < FEWEST) | (tied & (count < SURE)), np.inf, error[best] * (1 + SURE / 2 / count))
    estimates = np.column_stack([value[best], error, np.maximum(violation, explicit)[best]])
    return np.where(usable[best], view.rows[best], -1), np.where(usable[best][:, None], estimates, np.inf)
