"""The points that a trust region keeps in sight: the nearest ones in its metric."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, clip
from basso_torch.auto.context.subset import RunSubset
from basso_torch.core.columns import VOID
from basso_torch.core.regions import PENALTY_JUMP
from basso_torch.core.runs import Runs
from basso_torch.numerics.gp.step import Region

# Points in a model. A fit is cubic in them, and beyond about 90, four for each coordinate do as well as eight.
FEWEST, PLENTY, MOST_POINTS = 15, 90, 200


def model_size(coordinates: Array) -> Array:
    """Return how many points a model takes: twice what fixes a quadratic, while that is affordable."""
    affordable = np.minimum(8 * (coordinates + 1), clip(4 * (coordinates + 1), PLENTY, MOST_POINTS))
    return clip((coordinates + 1) * (coordinates + 2), FEWEST, affordable)


@dataclass(frozen=True)
class Neighbours:
    """Nearest first, from the centre on."""

    z: Tensor  # (runs, n, k)
    distance: Tensor  # (runs, n); inf for padding.
    outputs: Tensor  # (runs, n, 1 + m): the rise above the centre, and the constraints. NaN while unknown.
    order: Tensor  # (runs, n): their places among the `candidates`.
    candidates: Array  # Rows, or -1.
    present: Array  # (runs,): how many candidates have not failed,
    known: Array  # and how many of those have their value.


class Neighbourhood(Stateful):
    """Keeps a few more points than a model takes, so that a step need only look at those and the new ones."""

    holds_rows = ("rows",)

    def __init__(self, state: Runs, size: int, sees_copies: bool) -> None:
        """With `sees_copies`, it is fed the rounded copy of a point too, which then replaces the point."""
        self._ledger = state.ledger
        self._state = state
        self._sees_copies = sees_copies
        kept = int(model_size(np.array(size))) + size
        self.rows = np.full((state.space.runs, kept), -1, np.int64)
        self.places = state.space.zeros(kept, size)

    def forget(self, runs: Array) -> None:
        self.rows[runs] = -1

    def nearest(self, subset: RunSubset, region: Region, centre_row: Array, rows: Array, places: Tensor) -> Neighbours:
        """Sort the kept points and the new `rows` (runs, n), at `places` (runs, n, k). Call `keep` afterwards."""
        rows = np.concatenate([centre_row[:, None], self.rows[subset.runs], rows], 1)
        places = torch.cat([region.centre, self.places[subset.index], places], 1)
        outputs, rows = self._outputs(subset.runs, rows)
        z = region.to_local(places)
        present = (rows >= 0).sum(1)
        distance = torch.linalg.vector_norm(z, dim=-1).masked_fill_(subset.tensor(rows < 0), torch.inf)
        distance, order = distance.topk(min(self.rows.shape[1], present.max()), largest=False)
        index = order[..., None]
        self.places[subset.index, : order.shape[1]] = places.take_along_dim(index, 1)
        z = z.take_along_dim(index, 1).masked_fill_(distance.isinf()[..., None], 0.0)
        known = np.isfinite(outputs[..., 0]).sum(1)
        return Neighbours(z, distance, subset.tensor(outputs).take_along_dim(index, 1), order, rows, present, known)

    def keep(self, runs: Array, near: Neighbours, order: Array) -> None:
        """Take `near.order`, which the caller reads along with other things, so that the host waits only once."""
        self.rows[runs] = -1
        self.rows[runs, : order.shape[1]] = np.take_along_axis(near.candidates, order.astype(np.int64), 1)

    def _outputs(self, runs: Array, rows: Array) -> tuple[Array, Array]:
        """Return the outputs, and `rows` with -1 for failures, penalties and whatever else no model should see."""
        ledger = self._ledger
        cells = (runs[:, None], rows)
        scores = ledger.score[cells]
        rises = scores - scores[:, :1]
        sizes = np.sort(np.where((rows >= 0) & (rises != 0), np.abs(rises), np.nan), 1)
        typical = np.maximum(sizes[np.arange(len(runs)), np.isfinite(sizes).sum(1) // 2], np.abs(scores[:, 0]))
        dropped = np.isinf(rises) | (rises > PENALTY_JUMP * typical[:, None]) | np.isinf(ledger.violation[cells])
        dropped |= (rows < 0) | (rows == rows[:, :1])
        if self._sees_copies and self._state.rounded[0]:
            dropped |= ledger.status[cells] == VOID
        dropped[:, 0] = False
        outputs = ledger.outputs(*cells)
        outputs[..., 0] = rises
        return np.where(dropped[..., None], np.nan, outputs), np.where(dropped, -1, rows)
