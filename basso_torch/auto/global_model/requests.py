"""Points under a caller's limits: rows of a catalogue, or given values of some variables.

No local search can keep to those, so a global model of all evaluations picks them. It keeps no state between calls.
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.global_model.acquisition import (
    LEADERS,
    Utility,
    apart,
    design_size,
    expected_improvement,
    scattered,
)
from basso_torch.auto.global_model.model import GlobalModel, View
from basso_torch.auto.multiobjective.hypervolume import hypervolume_gain
from basso_torch.core.columns import VOID
from basso_torch.core.protocols import Request
from basso_torch.numerics.gp.kriging import squared_distances

DRAWN = 256  # Candidates, where there is no catalogue,
SPREADS = (0.1, 0.05, 0.02, 0.005)  # and how far each refinement scatters more of them.
MOST_SPREAD = 12  # Points that are merely far apart. In a catalogue, many descriptors are no reason to wait longer.
AT_ONCE = 4096  # Candidates that the model scores.
_RUN = np.zeros(1, np.int64)


def requested(context: Context, count: int, request: Request) -> Tensor:
    state = context.runs
    space = context.space
    subset = RunSubset(context, _RUN)
    box = state.region
    ledger = state.ledger
    pool = request.pool

    def allowed(unit: Tensor) -> Tensor:
        return request.admit(box.from_unit(unit[0]))

    if pool is None:
        pool = allowed(state.uniform(_RUN, max(DRAWN, 2 * count), space.dim))
    values = np.isfinite(ledger.score[0]).sum() + (0 if state.hints is None else len(state.hints.unit))
    if not len(pool) or values < min(design_size(space.dim + (state.hints is not None)), MOST_SPREAD):
        return pool[_far_apart(subset, box.to_unit(pool), min(count, len(pool)))]

    view = GlobalModel(state, context.merit, thins=False).view(_RUN, keep=False)
    if request.pool is None:
        pool = torch.cat([pool, allowed(view.unit.clamp(0, 1))])
    utility = _utility(context, view, None if request.pool is not None else box.to_unit(pool)[None])

    def scored(points: Tensor) -> Tensor:
        parts = [utility(box.to_unit(part)[None])[0] for part in points.split(AT_ONCE)]
        return torch.cat(parts).nan_to_num_(-1e300, neginf=-1e300)

    acquisition = scored(pool)
    for spread in SPREADS if request.pool is None else ():
        leaders = box.to_unit(pool[acquisition.topk(min(LEADERS, len(pool))).indices])
        if len(new := allowed(scattered(subset, leaders[None], spread))):
            pool = torch.cat([pool, new])
            acquisition = torch.cat([acquisition, scored(new)])
    acquisition, best = acquisition.topk(min(len(pool), max(8 * count, 1024)))
    places = apart(view, box.to_unit(pool[best])[None], acquisition[None], min(count, len(best)), not space.noisy)
    return pool[best[places[0]]]


def _utility(context: Context, view: View, allowed: Tensor | None) -> Utility:
    if context.space.objectives > 1 and context.runs.ledger.best.row[0] >= 0:
        return hypervolume_gain(context.runs, _RUN, view)
    return expected_improvement(view, context.space.noisy, allowed)


def _far_apart(subset: RunSubset, pool: Tensor, count: int) -> Tensor:
    """Return places in `pool` (n, d). Each is the furthest of a few from all earlier points, so few are outliers."""
    state = subset.state
    ledger = subset.state.ledger
    rows = np.flatnonzero(ledger.status[0] != VOID)[-1024:]
    earlier = state.region.to_unit(ledger.at(np.array(0), rows))
    if state.hints is not None:
        earlier = torch.cat([earlier, subset.tensor(state.hints.unit[:, :-1])])
    picks = []
    for few in state.uniform(_RUN, len(pool))[0].argsort()[: 8 * count].tensor_split(count) if count else ():
        gaps = squared_distances(pool[few][None], torch.cat([earlier, pool[few[:1]] + 1e3])[None])[0].amin(1)
        picks.append(few[gaps.argmax(0, keepdim=True)])
        earlier = torch.cat([earlier[-1024:], pool[picks[-1]]])
    return torch.cat(picks) if picks else subset.tensor(_RUN[:0])
