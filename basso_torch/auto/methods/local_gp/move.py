"""The moves on a local Gaussian process: on all variables while they are few, and else on those of the focus."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.focus import MOST_FOCUSED
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import root_mean_square
from basso_torch.auto.methods.local_gp.neighbourhood import model_size
from basso_torch.auto.methods.local_gp.steps import Feed, GPSteps
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report
from basso_torch.numerics.gp.step import Known

JUMP = 10.0  # Radii.
FIRST_REACH = 0.75  # The first trust radius, over that of the search.
_LONGEST_MEMORY = 20_000  # Rows that one step searches for neighbours.


class ModelMove(Move):
    waits_for_all = False

    def __init__(self, context: Context, size: int) -> None:
        super().__init__(context)
        self.steps = GPSteps(context, size, sees_copies=size == context.dim)

    def reset(self, subset: RunSubset) -> None:
        self.steps.reset(subset, FIRST_REACH * self._iterate.radius[subset.runs])
        self._forget(subset.runs)

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        row = self._iterate.row(subset.runs)
        if (woken := self.steps.converged(runs)).any():
            self.reset(subset.only(woken))
        if len(self._context.window.choices):
            self._forget(runs[~subset.same_choices(row, self.steps.region.centre_row[runs, None])[:, 0]])
        super().start(subset)

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        self.steps.learn(subset.runs, rows, values)
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """A step that fails still teaches the model, so until it has converged it expects to gain."""
        return Report(gain, cost, np.inf, self.steps.converged(runs), radius=self.steps.region.radius[runs])

    def _forget(self, runs: Array) -> None:
        self.steps.points.forget(runs)


class LocalGP(ModelMove):
    """Takes the nearest points of the ledger, whoever proposed them."""

    name = "model"
    holds_cursors = ("cursor",)

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.dim)
        self.cursor = np.zeros(context.space.runs, np.int64)  # The first row that the region has not seen.

    def reset(self, subset: RunSubset) -> None:
        if (active := self._active(subset)) is not None:
            self.steps.live[subset.runs] = to_host(active.sum(-1))[:, 0].clip(1)
        super().reset(subset)

    def start(self, subset: RunSubset) -> None:
        """A region that was fitted to one basin, or to other options, says nothing about the next."""
        runs = subset.runs
        row = self._iterate.row(subset.runs)
        last = self.steps.region.centre_row[subset.runs]
        ledger = self._state.ledger
        if (taken_over := (row != last) & (ledger.source[runs, row] != ledger.source_number(self.name))).any():
            jump = to_host(root_mean_square(subset.unit(row) - subset.unit(last)))[:, 0]
            taken_over &= (jump > JUMP * self.steps.region.radius[runs]) | (self._state.space.conditions is not None)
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
        unit, count = self.steps.propose(subset, feed)
        self.cursor[runs] = size
        return subset.from_unit(unit), count

    def _forget(self, runs: Array) -> None:
        super()._forget(runs)
        self.cursor[runs] = (self._state.ledger.size[runs] - _LONGEST_MEMORY).clip(0)


class SparseGP(ModelMove):
    """Takes only its own points, since others may differ in variables that it does not see."""

    name = "sparse-model"
    serves_all = False
    serves_few = True
    holds_rows = ("rows",)

    def __init__(self, context: Context) -> None:
        super().__init__(context, MOST_FOCUSED)
        most = int(model_size(np.array(MOST_FOCUSED)))
        self.rows = np.full((context.space.runs, most), -1, np.int64)  # Of its last round.

    def reset(self, subset: RunSubset) -> None:
        self.steps.live[subset.runs] = self._context.focus.found[subset.runs].clip(1)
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
        proposed, count = self.steps.propose(subset, Feed(row, places[:, 0], rows, places[:, 1:], known, resolution))
        moved = subset.tensor(focus.marks(runs))[:, None]
        return torch.where(moved, subset.from_unit(widened(proposed)), subset.point(row)[:, None]), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        self.rows[subset.runs] = -1
        self.rows[subset.runs, : rows.shape[1]] = np.where(np.isnan(values), -1, rows)
        return super().learn(subset, stage, rows, values)

    def _forget(self, runs: Array) -> None:
        super()._forget(runs)
        self.rows[runs] = -1
