"""The paper's full quadratic on all variables, as a trust-region search: docs/algorithm.md, "The quadratic"."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.probes import axis_probes
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.quadratic.dual import Centred
from basso_torch.auto.methods.quadratic.interpolation import Interpolation
from basso_torch.auto.parameters import BEHIND, POOR
from basso_torch.auto.scheduler import Report, faded
from basso_torch.auto.trust_region.loop import Verdict
from basso_torch.auto.trust_region.probing import LocalModel, ProbingMove

BLOCKS = 16  # A pass over the axes has so many, so that the search moves as often.
# The fewest probes and the most steps of a cycle. Further steps gain only along constraints.
FREE_CYCLE, CONSTRAINED_CYCLE = (6, 1), (3, 10)
STEP_WORK = 30_000  # Steps are fewer where d² times their number would pass this.
FIRST_RADIUS = 2.0  # Over the spacing.
YOUNG = 2.0  # Passes before the model knows curvatures.
TRUSTED = 1 / 3  # The recent step ratio is mostly above this on smooth objectives, and below it on kinked ones.
WIDEST = 0.1  # The spacing. It follows how far a coordinate moves in a pass, by at most a factor of 2 in an epoch.
SMALLEST = 1e-10  # The spacing at which it has converged.


class InterpolatingQuadratic(ProbingMove):
    """A cycle probes the next block of axes at the iterate, and then takes steps for as long as they pay."""

    name = "quadratic"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        dim = context.dim
        probes, steps = CONSTRAINED_CYCLE if space.constrained else FREE_CYCLE
        self._block = max(probes, dim // BLOCKS)
        self.most_steps = min(max(STEP_WORK // dim**2, 1), steps)
        self.points = Interpolation(context, self.name)
        self.order = np.zeros((runs, dim), np.int64)
        self.probed = np.zeros(runs, np.int64)
        self.sign = np.ones((runs, dim))
        self.spacing = np.ones(runs)  # Of the probes. Like the radius, it is in the model's scales.
        self.stuck = np.zeros(runs)
        self.won = np.zeros(runs, bool)

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.points.reset(subset)
        self.reached[runs] = -1
        draws = self._state.streams.uniform(runs, 2 * self._context.dim).reshape(len(runs), 2, -1)
        self.order[runs] = draws[:, 0].argsort()
        self.sign[runs] = np.sign(draws[:, 1] - 0.5)
        self.spacing[runs] = self._iterate.narrow_radius(runs)
        super().reset(subset)
        self.probed[runs] = self.rate[runs] = self.stuck[runs] = 0

    def start(self, subset: RunSubset) -> None:
        """Keep to its own path, whose gradients it knows, unless that trails by more than it can soon make up."""
        runs = subset.runs
        if len(woken := runs[self.spacing[runs] <= SMALLEST]):
            self.reset(RunSubset(self._context, woken))
        young = self.probed[runs] < YOUNG * self._context.dim
        joining = (
            (self.reached[runs] < 0)
            | self._state.space.constrained
            | ~(young | (self._lag(runs) <= BEHIND * self.rate[runs]))
        )
        joining |= self._state.ledger.source[runs, self._iterate.row(runs)] == self._state.ledger.source_number("told")
        self.reached[runs[joining]] = self._iterate.row(runs[joining])
        self.won[runs] = False
        if (blank := self.points.base_row[runs] < 0).any():
            self._update(subset.only(blank), self.centre(runs[blank]))
        super().start(subset)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        young = self.probed[runs] < YOUNG * self._context.dim
        # Where its steps come true, its gains will grow as it learns the curvature.
        chance = np.minimum(self.region.hits[runs] / TRUSTED, 1) ** 3
        radius = self.region.radius[runs] / self._context.dim**0.5
        return Report(
            gain,
            cost,
            np.where(young | (self.rate[runs] > 0), np.inf, 0.0),
            self.spacing[runs] <= SMALLEST,
            chance,
            radius=radius,
        )

    def centre(self, runs: Array) -> Array:
        """Under constraints the merit keeps changing, and only the iterate follows it."""
        return self._iterate.row(runs) if self._state.space.constrained else self.reached[runs]

    def probes(self, subset: RunSubset) -> tuple[Tensor, Array]:
        """Step along the next axes, each the other way than last time."""
        runs = subset.runs
        dim = self._context.dim
        rungs = self.rungs[runs]
        count = np.minimum(self._context.batching.filled(runs, self._block + rungs) - rungs, dim)
        turn, place = np.divmod(self.probed[runs, None] + np.arange(count.max()), dim)
        self.probed[runs] += count
        chosen = np.take_along_axis(self.order[runs], place, 1)
        size = np.take_along_axis(self.sign[runs], chosen, 1) * (-1.0) ** turn * self.spacing[runs, None]
        axes = subset.tensor(chosen)
        offsets = self.points.scale[subset.index][:, 0].gather(1, axes).mul_(subset.tensor(size)).clamp_(-0.4, 0.4)
        return axis_probes(subset.box, subset.point(self.centre(runs)), axes, offsets, subset.resolution()), count

    @contextmanager
    def model(self, subset: RunSubset, centre: Array) -> Iterator[LocalModel]:
        runs = subset.runs
        points = self.points
        self._update(subset, centre)
        z = (subset.unit(centre[:, None]) - points.base[subset.index]) / points.lengths(subset)
        constraints = self._state.ledger.outputs(runs, centre)[:, 1:]
        constraints, mixed = subset.tensor(np.stack([constraints, points.mixed[runs]])[:, :, None])
        with points.model(subset) as dual:
            yield LocalModel(Centred(dual, z, constraints, mixed), points.scale[subset.index], points.length[runs])

    def first_radius(self, runs: Array) -> Array:
        return FIRST_RADIUS * self.spacing[runs]

    def least_radius(self, runs: Array) -> Array:
        return self.spacing[runs]

    def update_by_step(self, subset: RunSubset, rows: Array, values: Array, ratio: Array, length: Array) -> None:
        runs = subset.runs
        self.won[runs] |= ~self.restoration.active[runs] & (length > self.spacing[runs] / 2) & (ratio > POOR)

    def end_cycle(self, runs: Array, values: Array) -> Verdict:
        """Halve the spacing once steps no longer than it have failed while half of the axes were probed."""
        stuck = ~self.won[runs] & ((self.region.radius[runs] <= 1.01 * self.spacing[runs]) | (self.steps[runs] == 0))
        share = np.maximum(self._block, self._context.batching.room[runs]) / self._context.dim
        self.stuck[runs] = np.maximum(self.stuck[runs] + np.where(stuck, share, -share), 0)
        finer = self.stuck[runs] > 0.5
        shrink = np.where(finer, 0.5, 1.0)
        self.spacing[runs] *= shrink
        self.stuck[runs] *= ~finer
        return Verdict(shrink)

    def _update(self, subset: RunSubset, centre: Array) -> None:
        """Take in all new points, whoever proposed them."""
        runs = subset.runs
        points = self.points
        points.update(subset, centre, self.spacing[runs], self.subproblem.multipliers[runs])
        change = clip(np.nan_to_num(points.pace[runs] / self.spacing[runs], nan=1.0), 0.5, 2.0)
        self.spacing[runs] = np.minimum(self.spacing[runs] * change, WIDEST)
        points.pace[runs] = np.nan
