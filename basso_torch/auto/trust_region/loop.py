"""The cycle of every trust-region method. A method says what it has seen, and only this loop changes the radius."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.move import Move
from basso_torch.auto.parameters import LONGER, REOPENED, WEIGHT_GROWTH
from basso_torch.auto.planner import DONE
from basso_torch.auto.trust_region.region import TrustRegion
from basso_torch.auto.trust_region.restoration import Restoration
from basso_torch.auto.trust_region.subproblem import Subproblem

FIRST, STEP = range(2)  # The stages: a round of probes, which may begin with a step, and then single steps.


class Verdict(NamedTuple):
    """What a cycle has shown of the region, beyond its step ratios."""

    shrink: Array | float = 1.0  # The factor by which the model needs to look closer.
    stalled: Array | bool = False  # The model sees no way on, so the radius says nothing of the next cycle.


class TrustRegionMove(Move):
    """A method's `plan` takes its steps from the `subproblem`, and notes in `rungs` how many open its first round."""

    ladder: tuple[float, ...] = (1.0,)  # The multiples of the step that those are.
    weight_growth = WEIGHT_GROWTH

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.region = TrustRegion(runs)
        self.restoration = Restoration(context)
        self.subproblem = Subproblem(context, self.region, self.restoration, self.weight_growth)
        self.rungs = np.zeros(runs, np.int64)
        self.steps = np.zeros(runs, np.int64)  # In this cycle, but for those that restore.
        self.stalled = np.zeros(runs, bool)

    @abstractmethod
    def first_radius(self, runs: Array) -> Array: ...

    def least_radius(self, runs: Array) -> Array | float:
        return 0.0

    def pace(self, runs: Array, values: Array) -> Array | float:
        """Return the power of the usual factor by which a failed step shrinks the region: its share of the blame."""
        return 1.0

    def excuses(self, runs: Array, rows: Array, ratio: Array) -> Array | bool:
        """Mark the steps that are not judged, since they will be taken again."""
        return False

    def update_by_step(self, subset: RunSubset, rows: Array, values: Array, ratio: Array, length: Array) -> None:
        """Take in a step of this `length`, with any other rungs: (runs, rungs)."""

    def after_round(self, subset: RunSubset, stage: int, rows: Array, values: Array, ratio: Array) -> Array:
        """Take in the whole round, and mark the runs that take a further step. Without a step, `ratio` is inf."""
        return np.zeros(len(rows), bool)

    def end_cycle(self, runs: Array, values: Array) -> Verdict:
        """`values` are those of the last round."""
        return Verdict()

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.region.reset(runs, self.first_radius(runs))
        self.subproblem.reset(runs)
        self.stalled[runs] = False

    def take_back_failures(self, runs: Array) -> None:
        """They have turned out to be noise, so the region is no smaller than at first."""
        self.region.resize(runs, 1.0, self.first_radius(runs))

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.region.resize(runs, 1.0, REOPENED * self.stalled[runs])
        self.restoration.start(runs)
        self.steps[runs] = 0

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array:
        runs = subset.runs
        ratio = np.full(len(runs), np.inf)
        if (stepped := (self.rungs[runs] > 0) | (stage == STEP)).any():
            part = subset if stepped.all() else subset.only(stepped)
            ratio[stepped] = self._judge(part, rows[stepped], values[stepped])
        going = self.after_round(subset, stage, rows, values, ratio)
        if len(ended := runs[~going]):
            shrink, self.stalled[ended] = self.end_cycle(ended, values[~going])
            self.region.resize(ended, shrink, self.least_radius(ended))
        return np.where(going, STEP, DONE)

    def _judge(self, subset: RunSubset, rows: Array, values: Array) -> Array:
        """Resize the region by the round's first point, which is the step. Return its ratio."""
        runs = subset.runs
        length = self.subproblem.length[runs]
        distance = length * self.region.radius[runs]
        ratio = self.subproblem.ratio(runs, rows[:, 0], values[:, 0])
        restoring = self.restoration.active[runs]
        judged = np.where(restoring, np.nan, ratio)
        judged = np.where(self.excuses(runs, rows[:, 0], judged), np.nan, judged)
        factor = self.region.judge(runs, judged, length, self.pace(runs, values))
        if self.rungs[runs].max() > 1:
            factor[self._longer_rung_won(runs, values)] *= LONGER
        self.region.resize(runs, factor, self.least_radius(runs))
        self.steps[runs] += ~restoring
        rungs = max(len(self.ladder), 1)
        self.update_by_step(subset, rows[:, :rungs], values[:, :rungs], ratio, distance)
        return ratio

    def _longer_rung_won(self, runs: Array, values: Array) -> Array:
        best = np.fmin(values, np.inf).argmin(1)
        longer = (best < self.rungs[runs]) & (np.take(self.ladder, best, mode="clip") > 1)
        return np.asarray(longer & (np.fmin.reduce(values, 1) < self._merit(runs, self.subproblem.centre_row[runs])))
