"""The paper's full quadratic on all variables, as a trust-region search: docs/algorithm.md, "The quadratic"."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import along_axes
from basso_torch.auto.methods.quadratic.dual import Centred
from basso_torch.auto.methods.quadratic.interpolation import Interpolation
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report, faded
from basso_torch.auto.trust_region import POOR, TrustRegion
from basso_torch.numerics.subproblem.free import free_step

BLOCKS = 16  # A pass over the axes has so many, so that the search moves as often.
# The fewest probes and the most steps of a cycle. Further steps gain only along constraints.
FREE_CYCLE, CONSTRAINED_CYCLE = (6, 1), (3, 10)
STEP_WORK = 30_000  # Steps are fewer where d² times their number would pass this.
FIRST_RADIUS = 2.0  # Over the spacing.
YOUNG = 2.0  # Passes before the model knows curvatures.
TRUSTED = 1 / 3  # The recent step ratio is mostly above this on smooth objectives, and below it on kinked ones.
SIDE = 4.0  # No coordinate of a constrained step is over this many times its even share of the radius.
BEHIND = 3.0  # Sweeps of its own gains by which it may trail the iterate.
WIDEST = 0.1  # The spacing. It follows how far a coordinate moves in a pass, by at most a factor of 2 in an epoch.
SMALLEST = 1e-10  # The spacing at which it has converged.
PROBES, STEP = range(2)  # The stages.


class InterpolatingQuadratic(Move):
    """A cycle probes the next block of axes at the iterate, and then takes steps for as long as they pay."""

    name = "quadratic"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        dim = context.dim
        probes, steps = CONSTRAINED_CYCLE if space.constrained else FREE_CYCLE
        self._block = max(probes, dim // BLOCKS)
        self._most_steps = min(max(STEP_WORK // dim**2, 1), steps)
        self.points = Interpolation(context, self.name)
        self.step = space.zeros(1, dim)
        self.order = np.zeros((runs, dim), np.int64)
        self.probed = np.zeros(runs, np.int64)
        self.sign = np.ones((runs, dim))
        self.region = TrustRegion(context)
        self.spacing = np.ones(runs)  # Of the probes. Like the radius, it is in the model's scales.
        self.rate = np.zeros(runs)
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
        self.region.reset(runs, FIRST_RADIUS * self.spacing[runs])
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
        self.region.start(runs)
        self.won[runs] = False
        if (needy := (self.points.base_row[runs] < 0) | (self._context.batching.width[runs] > 1)).any():
            self._prepare(subset.only(needy))

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        width = self._context.batching.width[subset.runs]
        if stage == STEP:
            return self._stepped(subset), np.ones(len(runs), np.int64)
        # A wide caller gets the step with the probes, and whole batches.
        count = np.minimum(self._context.batching.filled(runs, self._block + (width > 1)), self._context.dim)
        points = self._probes(subset, count)
        if (width > 1).any():
            points[:, :1] = torch.where(subset.column(width > 1)[..., None], self._stepped(subset), points[:, :1])
        return points, count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array:
        runs = subset.runs
        wide = self._context.batching.width[subset.runs] > 1
        if (stepped := wide | (stage == STEP)).any():
            self._judge(runs[stepped], rows[stepped, 0], values[stepped, 0])
        going = ~wide & self.region.may_go_on(runs, self._most_steps, self.rate[runs])
        if going.any():
            self._prepare(subset.only(going))
        going &= self.region.pays(runs, self._centre(runs), np.where(self.rate[runs] > 0, self.rate[runs], np.inf))
        self._end_cycle(runs[~going])
        return np.where(going, STEP, DONE)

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

    def _centre(self, runs: Array) -> Array:
        """Under constraints the merit keeps changing, and only the iterate follows it."""
        return self._iterate.row(runs) if self._state.space.constrained else self.reached[runs]

    def _probes(self, subset: RunSubset, count: Array) -> Tensor:
        """Step along the next axes, each the other way than last time."""
        runs = subset.runs
        dim = self._context.dim
        box = subset.box
        turn, place = np.divmod(self.probed[runs, None] + np.arange(count.max()), dim)
        chosen = np.take_along_axis(self.order[runs], place, 1)
        size = np.take_along_axis(self.sign[runs], chosen, 1) * (-1.0) ** turn * self.spacing[runs, None]
        size /= 1 + np.arange(count.max()) // (2 * dim)
        self.probed[runs] += count
        point = subset.point(self._centre(runs))
        axis = subset.tensor(chosen)
        at = box.to_unit(point).gather(1, axis)
        step = self.points.scale[subset.index][:, 0].gather(1, axis)
        step = step.mul_(subset.tensor(size))
        step = step.abs().clamp_max_(0.4).maximum(subset.resolution().gather(1, axis)).copysign_(step)
        unit = torch.where((at + step - 0.5).abs() > 0.5, at - step, at + step).clamp_(0, 1)
        return along_axes(point, axis, box.along(axis).from_unit(unit))

    def _stepped(self, subset: RunSubset) -> Tensor:
        point = subset.point(self.region.centre_row[subset.runs, None])
        step = self.step[subset.index]
        return torch.where(step == 0, point, subset.from_unit((subset.box[:, None].to_unit(point) + step).clamp_(0, 1)))

    def _prepare(self, subset: RunSubset) -> None:
        """Bring the model up to date, and find the next step."""
        runs = subset.runs
        points = self.points
        region = self.region
        row = self._centre(subset.runs)
        points.update(subset, row, self.spacing[runs], region.multipliers[runs])
        change = clip(np.nan_to_num(points.pace[runs] / self.spacing[runs], nan=1.0), 0.5, 2.0)
        self.spacing[runs] = np.minimum(self.spacing[runs] * change, WIDEST)
        points.pace[runs] = np.nan
        lengths = points.lengths(subset)
        limits = replace(
            region.limits(subset, row, points.scale[subset.index], points.length[runs]), side=SIDE, ball=True
        )
        values, mixed = subset.tensor(
            np.stack([self._state.ledger.outputs(runs, row)[:, 1:], points.mixed[runs]])[:, :, None]
        )
        with points.model(subset) as quadratic:
            model = Centred(quadratic, (subset.unit(row[:, None]) - points.base[subset.index]) / lengths, values, mixed)
            step = region.solve(subset, model, limits, lambda: free_step(model, limits))
        region.expect(runs, row, step, limits)
        self.step[subset.index] = step.z * lengths

    def _judge(self, runs: Array, rows: Array, values: Array) -> None:
        region = self.region
        long = ~region.restoring[runs] & (region.length[runs] * region.radius[runs] > self.spacing[runs] / 2)
        self.won[runs] |= long & (region.judge(runs, rows, values, least=self.spacing[runs]) > POOR)

    def _end_cycle(self, runs: Array) -> None:
        """Halve the spacing once steps no longer than it have failed while half of the axes were probed."""
        stuck = ~self.won[runs] & (
            (self.region.radius[runs] <= 1.01 * self.spacing[runs]) | (self.region.steps[runs] == 0)
        )
        share = np.maximum(self._block, self._context.batching.room[runs]) / self._context.dim
        self.stuck[runs] = np.maximum(self.stuck[runs] + np.where(stuck, share, -share), 0)
        finer = runs[self.stuck[runs] > 0.5]
        self.spacing[finer] /= 2
        self.stuck[finer] = 0
        self.region.radius[finer] = np.maximum(self.spacing[finer], self.region.radius[finer] / 2)
