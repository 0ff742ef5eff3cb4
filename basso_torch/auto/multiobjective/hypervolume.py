"""The volume that a front leaves undominated, as boxes, and the expected gain in it. All objectives are minimized."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.arrays import Array, upload
from basso_torch.auto.global_model.acquisition import Utility
from basso_torch.auto.global_model.model import View
from basso_torch.auto.noise.recommendation import estimated_fronts
from basso_torch.core.runs import Runs
from basso_torch.numerics.gp.anisotropic import Warp

BEYOND = 0.15  # The reference lies so many spans past the worst of the front, so that its ends are worth extending.
FAR, FAR_EVERY = 3.0, 4  # Now and then it lies further, since a broken front may go on beyond a gap.
MOST_POINTS = (200, 200, 80, 60, 25)  # Of a front that is cut into boxes, by objectives; fewer for any more.
OUTCOMES = np.linspace(-4, 4, 17)  # In deviations.
CHANCES = np.diff(special.ndtr(np.r_[-np.inf, OUTCOMES[1:] / 2 + OUTCOMES[:-1] / 2, np.inf]))


def spans(values: Array, front: Array) -> tuple[Array, Array]:
    """Return the ideal point and the extent of `front`, both (k,). Where it has none, that of all `values` serves."""
    extent = np.ptp(front, axis=0)
    whole = np.quantile(values, 0.5, axis=0, method="higher") - values.min(0)
    extent = np.where((extent > 0) & (len(front) > front.shape[1]), extent, np.maximum(whole, extent))
    return front.min(0), np.where(extent > 0, extent, np.maximum(np.abs(front[0]), 1e-150))


def thinned(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(np.int64)]


def hypervolume_gain(state: Runs, runs: Array, view: View) -> Utility:
    """Return the expected gain in the volume that each run's front dominates, times the chance of being feasible."""
    ledger = state.ledger
    objectives = state.space.objectives
    if state.space.noisy:
        fronts = [(each.value, each.violation) for each in estimated_fronts(state, runs, view)]
    else:
        cells = ((run, state.fronts.rows(run)) for run in runs)
        fronts = [(ledger.value[cell], ledger.violation[cell]) for cell in cells]
    gains = [_gain(state, run, *front) for run, front in zip(runs, fronts, strict=True)]
    knee, width = (view.by_run(each)[:, :objectives, None] for each in vars(view.model.warp).values())
    levels = state.space.tensor(OUTCOMES)
    chances = state.space.tensor(CHANCES)

    def utility(unit: Tensor) -> Tensor:
        mean, deviation = view.predict(unit)
        outcomes = Warp(knee, width).undone(mean[:, :objectives, :, None] + deviation[:, :objectives, :, None] * levels)
        found = torch.stack([gain(each, chances) for gain, each in zip(gains, outcomes, strict=True)])
        # Where nothing is expected, uncertainty decides.
        return found.log_().maximum(deviation.log().sum(1) - 600) + view.log_chance(unit, mean, deviation)

    return utility


def _gain(state: Runs, run: int, front: Array, violation: Array) -> "ExpectedGain":
    ledger = state.ledger
    objectives = state.space.objectives
    values = ledger.value[run][np.isfinite(ledger.score[run])]
    ideal, span = spans(values, front if len(front) else values)
    front = front[violation <= state.space.tolerance]
    most = MOST_POINTS[objectives - 1] if objectives <= len(MOST_POINTS) else max(60 // objectives, 4)
    reference = ideal + (1 + BEYOND) * span if len(front) else values.max(0) + span
    if ledger.told[run] % FAR_EVERY == 0:
        reference = np.maximum(reference, np.minimum(values.max(0), ideal + FAR * span))
    return ExpectedGain(thinned(front, most), reference, state.space.device)


def free_boxes(front: Array, reference: Array) -> tuple[Array, Array, Array]:
    """Cut what lies below `reference` (k,) and is not dominated by `front` (p, k) into boxes.

    Returns the `levels` (k, p + 2) of each objective, from -inf on, and among them the lows and highs (boxes, k).
    """
    count, objectives = front.shape
    levels = np.column_stack([np.full(objectives, -np.inf), np.sort(np.minimum(front, reference), 0).T, reference])
    low = np.zeros((1, objectives), np.int64)
    high = np.full((1, objectives), count + 1)
    ranks = front.argsort(0, kind="stable").argsort(0) + 1
    for point in ranks[ranks[:, 0].argsort()]:
        cut = (high > point).all(1)
        lows = [low[~cut]]
        highs = [high[~cut]]
        rest_low = low[cut]
        rest_high = high[cut]
        for axis in range(objectives):
            below = rest_low[:, axis] < point[axis]
            lows.append(rest_low[below])
            highs.append(np.where(np.arange(objectives) == axis, point, rest_high[below]))
            rest_low[below, axis] = point[axis]
        low = np.concatenate(lows)
        high = np.concatenate(highs)
    return levels, low, high


class ExpectedGain:
    """The expected improvement of the hypervolume, for independent objectives (Emmerich and others 2006)."""

    def __init__(self, front: Array, reference: Array, device: torch.device) -> None:
        levels, low, high = free_boxes(front, reference)
        self._levels, self._low, self._high = (upload(each.copy(), device) for each in (levels, low.T, high.T))

    def __call__(self, outcomes: Tensor, weights: Tensor) -> Tensor:
        """Return (q,) for the `outcomes` (k, q, s) of each objective, whose chances are `weights` (s,)."""
        below = (self._levels[:, :, None, None] - outcomes[:, None]).clamp_min_(0) @ weights  # (k, levels, q)
        gain = torch.ones_like(below[0, :1])
        for part, low, high in zip(below, self._low, self._high, strict=True):
            gain = gain * (part.index_select(0, high) - part.index_select(0, low))
        return gain.sum(0)
