"""Under noise: replicates of the recommendation, taken after it was chosen, so that their mean is no lucky draw."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.models.local_gp import LocalGP
from basso_torch.state.arrays import Array, between, to_host
from basso_torch.state.ledger import TOLD
from basso_torch.strategies.protocols import Recommendation
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.noise.mirrored import FEWEST_REPLICATES, MOST_REPLICATES, room
from basso_torch.strategies.zoom.planner import DONE, Duty
from basso_torch.strategies.zoom.vectors import TINY

INTERVAL = 12  # Replicates come again after this many times their number of evaluations.
KEPT = 4  # Earlier recommendations, of which one is preferred if it is clearly better,
CLEARLY = 2.0  # by so many standard errors.
_COVERED = 0.97725  # The normal distribution at two standard deviations.
_MODELLED = 200  # Points from which a run without replicates is judged.


class Replicates(Duty):
    def __init__(self, context: Context, recommended: Callable[[Cohort], Tensor]) -> None:
        super().__init__(context)
        self._recommended = recommended
        runs = context.space.runs
        self.first, self.count = np.zeros((runs, KEPT), np.int64), np.zeros((runs, KEPT), np.int64)  # Newest first.

    def due(self, runs: Array) -> Array:
        size, number, left = self._state.ledger.size[runs], self._number(runs), room(self._context, runs)
        regular = (size >= self.first[runs, 0] + (INTERVAL + 1) * number) & (left > 3 * number)
        return (regular | (left <= 0)) & (self._context.batching.spent[runs] > 0)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, size = cohort.runs, self._state.ledger.size[cohort.runs]
        left = self._state.budget[runs] - size
        count = np.where(room(self._context, runs) <= 0, left.clip(1), self._number(runs)).astype(np.int64)
        self.first[runs], self.count[runs] = (
            np.column_stack([new, old[runs, :-1]]) for new, old in ((size, self.first), (count, self.count))
        )
        return self._recommended(cohort)[:, None].expand(-1, count.max(), -1), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        return DONE

    def standing(self) -> tuple[Array, Array, Array]:
        row, value, _, violation = self._estimates(np.arange(len(self.first)))
        return np.where(row < 0, self._state.ledger.best.row, row), value, violation

    def recommendation(self, run: int) -> Recommendation | None:
        row, value, error, violation = (each[0] for each in self._estimates(np.array([run])))
        if row < 0:
            return self._from_model(run) if self._state.ledger.best.row[run] >= 0 else None
        return Recommendation(int(row), float(value), float(error), float(violation))

    def _number(self, runs: Array) -> Array:
        return between(self._state.ledger.size[runs] // 100, FEWEST_REPLICATES, MOST_REPLICATES)

    @np.errstate(all="ignore")
    def _estimates(self, runs: Array) -> tuple[Array, Array, Array, Array]:
        """Return the recommended row or -1, its mean, the standard error, and the violation of its mean constraints."""
        ledger, space, count = self._state.ledger, self._state.space, self.count[runs]
        place = np.arange(max(count.max(), 1))
        cells = runs[:, None, None], np.where(place < count[..., None], self.first[runs][..., None] + place, 0)
        if not ledger.size[runs].all():
            return np.full(len(runs), -1), *(np.full(len(runs), np.inf) for _ in range(3))  # type: ignore[return-value]
        scores = ledger.score[cells]
        told = (place < count[..., None]) & np.isfinite(scores) & np.isfinite(ledger.violation[cells])
        number = told.sum(-1)
        mean = np.where(told, scores, 0.0).sum(-1) / number
        variance = np.where(told, np.square(scores - mean[..., None]), 0.0).sum(-1) / (number - 1)
        # Widened by Student's t, so that two errors cover the truth as often as they would for a known variance.
        error = np.sqrt(variance / number) * special.stdtrit(number - 1, _COVERED) / 2
        constraints = np.where(told[..., None], ledger.constraints[cells], 0.0).sum(-2) / number[..., None]
        violation = np.maximum(constraints.max(-1, initial=0.0), ledger.breach[cells][..., 0])

        usable = number >= np.minimum(count, FEWEST_REPLICATES).clip(2)
        excess = np.where(usable, np.where(violation > space.tolerance, violation, 0.0), np.inf)
        usable &= excess == excess.min(1, keepdims=True)
        each, newest = np.arange(len(runs)), usable.argmax(1)
        clearly = mean + CLEARLY * error < (mean - CLEARLY * error)[each, newest, None]
        chosen = each, np.where((usable & clearly).any(1), (usable & clearly).argmax(1), newest)
        row = np.where(usable[chosen], cells[1][chosen][each, told[chosen].argmax(1)], -1)
        return row, *(np.where(row < 0, np.inf, array[chosen]) for array in (mean, error, violation))  # type: ignore[return-value]

    def _from_model(self, run: int) -> Recommendation:
        """Recommend the told point with the lowest posterior mean, among the neighbours of the lowest draw."""
        ledger, space, owner = self._state.ledger, self._state.space, np.array(run)
        rows = np.flatnonzero((ledger.status[run] == TOLD) & np.isfinite(ledger.score[run]))
        z = space.box[run].to_unit(ledger.at(owner, rows)) - space.box[run].to_unit(
            ledger.at(owner, ledger.best.row[owner])
        )
        distance, near = z.norm(dim=-1).topk(min(_MODELLED, len(rows)), largest=False)
        rows, z = rows[to_host(near)], (z[near] / distance.max().clamp_min(TINY))[None]
        scores, size = ledger.score[run, rows], ledger.score[run, rows].std()
        trials = np.array(np.meshgrid(np.geomspace(0.2, 5, 5), np.geomspace(1e-4, 10, 8))).reshape(2, 1, -1)
        y = space.tensor((scores - scores.mean()) / max(size, TINY))[None, :, None]
        model = LocalGP.fit(
            z,
            torch.ones_like(y[..., 0], dtype=torch.bool),
            y,
            space.tensor(trials[0]),
            space.tensor(trials[1]),
            compress=False,
        )
        mean = scores.mean() + size * to_host(model.mean(z))[0, :, 0]
        excess = ledger.infeasibility(owner, rows)
        best = np.lexsort((mean, excess))[0]
        # The lowest of many estimates is itself lucky, so the error of a single draw is counted too.
        variance = to_host(model.variance)[0, 0] * (
            to_host(model.uncertainty(z))[0, best]
            + trials[1, 0, to_host(model.chosen)[0]] / (z == z[:, best]).all(-1).sum().item()
        )
        error = size * np.sqrt(variance) if len(rows) > 2 else np.inf
        return Recommendation(
            int(rows[best]), float(mean[best]), float(error), float(ledger.violation[run, rows[best]])
        )
