"""The moves on a local Gaussian process: on all variables while they are few, and else on those of the focus."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.focus import MOST_FOCUSED
from basso_torch.auto.context.merit import ROUNDING
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import root_mean_square
from basso_torch.auto.methods.local_gp.neighbourhood import model_size
from basso_torch.auto.methods.local_gp.steps import LADDER, Feed, GPSteps
from basso_torch.auto.scheduler import Report
from basso_torch.auto.trust_region.loop import TrustRegionMove, Verdict
from basso_torch.numerics.gp.step import Known

JUMP = 10.0  # Radii.
FIRST_REACH = 0.75  # The first trust radius, over that of the search.
# Times √(3 / k): how much a failed step shrinks the region, beside one on a model that is sure of its gradient.
PACE = 0.27
PACE_POWER = 0.7  # Of a round's size, by which that rises. Rounds are few, so each must shrink the region more.
SHRINK, SHRINK_AT_MINIMUM = 0.83, 0.44  # After a probe that failed, and once the model's minimum is reached.
SMALLEST = 1e-10  # The region's size, in the cube, at which a search has converged.
PATIENCE = 2  # It also has after this many times k + 3 evaluations without gain.
_LONGEST_MEMORY = 20_000  # Rows that one step searches for neighbours.


class ModelMove(TrustRegionMove):
    """A cycle is one round, from a new fit."""

    round = "stream"
    ladder = LADDER
    weight_growth = 1.5  # The model rounds off a kink, and there finds multipliers without bound.

    def __init__(self, context: Context, size: int) -> None:
        super().__init__(context)
        self.model = GPSteps(context, size, self.subproblem)
        self.idle = np.zeros(context.space.runs, np.int64)  # Evaluations since its last gain.

    def reset(self, subset: RunSubset) -> None:
        super().reset(subset)
        self.model.reset(subset)
        self.idle[subset.runs] = 0
        self._forget(subset.runs)

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.reached[runs] = row = self._iterate.row(runs)
        if (woken := self._converged(runs)).any():
            self.reset(subset.only(woken))
        if len(self._context.window.choices):
            self._forget(runs[~subset.same_choices(row, self.subproblem.centre_row[runs, None])[:, 0]])
        super().start(subset)
        self.restoration.in_turn(runs, self.model.steps[runs])

    def first_radius(self, runs: Array) -> Array:
        return FIRST_REACH * self._iterate.radius[runs]

    def pace(self, runs: Array, values: Array) -> Array:
        """In many dimensions one point says little, since the model is short of points in most directions."""
        live = self.model.live[runs]
        return PACE * np.sqrt(3 / live) * np.minimum((~np.isnan(values)).sum(1), 2 * live) ** PACE_POWER

    def end_cycle(self, runs: Array, values: Array) -> Verdict:
        model = self.model
        stepped = self.rungs[runs] > 0
        centre = self._merit(runs, self.subproblem.centre_row[runs])
        model.failures[runs] = np.where(stepped & (values[:, 0] < centre), 0, model.failures[runs] + model.ready[runs])
        gained = centre - np.fmin.reduce(values, 1) > ROUNDING * np.abs(centre)
        self.idle[runs] = np.where(gained, 0, self.idle[runs] + (~np.isnan(values)).sum(1))
        failed = ~stepped & np.isinf(values[:, 0])
        return Verdict(SHRINK**failed * SHRINK_AT_MINIMUM ** model.at_minimum[runs])

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """A step that fails still teaches the model, so until it has converged it expects to gain."""
        return Report(gain, cost, np.inf, self._converged(runs), radius=self._extent(runs))

    def _propose(self, subset: RunSubset, feed: Feed) -> tuple[Tensor, Array]:
        points, count, self.rungs[subset.runs] = self.model.propose(subset, feed, self.region.radius[subset.runs])
        return points, count

    def _extent(self, runs: Array) -> Array:
        """Return the root mean square of a coordinate on the region's edge."""
        return self.region.radius[runs] * self.model.stretch[runs]

    def _converged(self, runs: Array) -> Array:
        return (self._extent(runs) < SMALLEST) | (self.idle[runs] > PATIENCE * (self.model.live[runs] + 3))

    def _forget(self, runs: Array) -> None:
        self.model.points.forget(runs)


class LocalGP(ModelMove):
    """Takes the nearest points of the ledger, whoever proposed them."""

    name = "model"
    holds_cursors = ("cursor",)

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.dim)
        self.cursor = np.zeros(context.space.runs, np.int64)  # The first row that the region has not seen.

    def reset(self, subset: RunSubset) -> None:
        if (active := self._active(subset)) is not None:
            self.model.live[subset.runs] = to_host(active.sum(-1))[:, 0].clip(1)
        super().reset(subset)

    def start(self, subset: RunSubset) -> None:
        """A region that was fitted to one basin, or to other options, says nothing about the next."""
        runs = subset.runs
        row = self._iterate.row(subset.runs)
        last = self.subproblem.centre_row[subset.runs]
        ledger = self._state.ledger
        if (taken_over := (row != last) & (ledger.source[runs, row] != ledger.source_number(self.name))).any():
            jump = to_host(root_mean_square(subset.unit(row) - subset.unit(last)))[:, 0]
            taken_over &= (jump > JUMP * self._extent(runs)) | (self._state.space.conditions is not None)
            if taken_over.any():
                self.reset(subset.only(taken_over))
        super().start(subset)

    def _active(self, subset: RunSubset) -> Tensor | None:
        """Mark the variables, (runs, 1, dim), that are active at the iterate. There is at least one."""
        if (conditions := self._state.space.conditions) is None:
            return None
        point = self._state.ledger.at(subset.runs[:, None], self._iterate.row(subset.runs)[:, None].clip(0))
        active = self._context.window.ordered(conditions.active(point))
        active[..., :1] |= ~active.any(-1, keepdim=True)
        return active

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        size = self._state.ledger.size[subset.runs]
        row = self._iterate.row(runs)
        rows = self.cursor[runs, None] + np.arange((size - self.cursor[runs]).max())
        rows = np.where(rows < size[:, None], rows, -1)
        if len(self._context.window.choices):
            rows = np.where(subset.same_choices(row, rows.clip(0)), rows, -1)
        places = subset.unit(np.column_stack([row, rows.clip(0)]))
        known = None if self._state.space.explicit is None else subset.explicit_constraints
        resolution = None if subset.box.integer is None else subset.box.resolution * subset.box.integer
        feed = Feed(row, places[:, 0], rows, places[:, 1:], known, resolution, self._active(subset))
        unit, count = self._propose(subset, feed)
        self.cursor[runs] = size
        return subset.from_unit(unit), count

    def _forget(self, runs: Array) -> None:
        super()._forget(runs)
        self.cursor[runs] = (self._state.ledger.size[runs] - _LONGEST_MEMORY).clip(0)


class SparseGP(ModelMove):
    """Takes only its own points, since others may differ in variables that it does not see."""

    name = "sparse-model"
    holds_rows = ("rows",)

    def __init__(self, context: Context) -> None:
        super().__init__(context, MOST_FOCUSED)
        most = int(model_size(np.array(MOST_FOCUSED)))
        self.rows = np.full((context.space.runs, most), -1, np.int64)  # Of its last round.

    def reset(self, subset: RunSubset) -> None:
        self.model.live[subset.runs] = self._context.focus.found[subset.runs].clip(1)
        super().reset(subset)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        focus = self._context.focus
        row = self._iterate.row(subset.runs)
        rows = self.rows[runs, : np.nonzero(self.rows[runs] >= 0)[1].max(initial=-1) + 1]
        is_real = np.arange(MOST_FOCUSED) < focus.found[runs, None]
        real = subset.tensor(is_real)[:, None]
        active = subset.tensor(focus.variables[runs])[:, None]
        target = active.masked_fill(~real, self._context.dim)  # Padding is written to a spare column.
        unit = subset.unit(np.column_stack([row, rows.clip(0)]))

        def narrowed(points: Tensor, padding: float) -> Tensor:
            return points.take_along_dim(active, 2).masked_fill_(~real, padding)

        def widened(places: Tensor) -> Tensor:
            whole = torch.nn.functional.pad(unit[:, :1], (0, 1)).repeat(1, places.shape[1], 1)
            return whole.scatter_(2, target.expand_as(places), places)[..., :-1]

        def on_the_focus(place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            allowed, values, gradients = subset.explicit_constraints(widened(place[:, None])[:, 0])
            return narrowed(allowed[:, None], 0.5)[:, 0], values, narrowed(gradients, 0.0)

        box = subset.box
        places = narrowed(unit, 0.5)
        known: Known | None = None if self._state.space.explicit is None else on_the_focus
        resolution = None if box.integer is None else narrowed((box.resolution * box.integer)[:, None], 0.0)[:, 0]
        proposed, count = self._propose(subset, Feed(row, places[:, 0], rows, places[:, 1:], known, resolution))
        moved = subset.tensor(focus.marks(runs))[:, None]
        return torch.where(moved, subset.from_unit(widened(proposed)), subset.point(row)[:, None]), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array:
        self.rows[subset.runs] = -1
        self.rows[subset.runs, : rows.shape[1]] = np.where(np.isnan(values), -1, rows)
        return super().learn(subset, stage, rows, values)

    def _forget(self, runs: Array) -> None:
        super()._forget(runs)
        self.rows[runs] = -1
