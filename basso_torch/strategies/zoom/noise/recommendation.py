"""Under noise, the global model recommends a told point while nothing has been replicated."""

import numpy as np
import torch

from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.atlas import View

CAUTION = 0.5  # A recommendation is the lowest mean plus so many deviations.
MARGIN = 3.0  # Deviations by which its constraints should hold.
FEWEST, SURE = 3, 30  # Values below which no error is claimed, and at which it is widened by only a half.


def recommended(state: Runs, runs: Array, view: View) -> tuple[Array, Array]:
    """Return the told row to recommend, or -1, and (runs, 3): its value, its error and its violation."""
    warp = view.model.warp
    mean, deviation = view.predict(view.unit)
    levels = [view.by_run(warp.undone((mean + count * deviation).flatten(0, 1))) for count in (0, 2, -2)]
    shortfall = (MARGIN - view.margins(mean, deviation)).clamp_min_(0).sum(1)
    violation = torch.nn.functional.pad(levels[0][:, 1:], (0, 0, 0, 1)).amax(1)
    error = torch.maximum(levels[1] - levels[0], levels[0] - levels[2])[:, 0] / 2
    seen = view.by_run(view.model.data.seen)[:, 0]
    parts = [levels[0][:, 0], error, violation, shortfall, mean[:, 0] + CAUTION * deviation[:, 0], seen.double()]
    return _least_risky(state, runs, view, to_host(torch.stack(parts)))


def _least_risky(state: Runs, runs: Array, view: View, parts: Array) -> tuple[Array, Array]:
    ledger, space, (value, error, violation, shortfall, risk, seen) = state.ledger, state.space, parts
    breach, usable = ledger.breach[runs[:, None], view.rows], (seen > 0) & (view.rows >= 0)
    best = np.arange(len(runs)), np.lexsort((risk, shortfall, breach * (breach > space.tolerance), ~usable))[:, 0]
    count, scores = usable.sum(1), np.where(usable, ledger.score[runs[:, None], view.rows], np.nan)
    tied = np.fmin.reduce(scores, 1) == np.fmax.reduce(scores, 1)
    # The model's noise level is itself a guess, and the lowest of many estimates a lucky one.
    error = np.where((count < FEWEST) | (tied & (count < SURE)), np.inf, error[best] * (1 + SURE / 2 / count))
    estimates = np.column_stack([value[best], error, np.maximum(violation, breach)[best]])
    return np.where(usable[best], view.rows[best], -1), np.where(usable[best][:, None], estimates, np.inf)
