"""The ratio test and the radius (Nocedal and Wright 2006, algorithm 4.1). Arrays are (runs,) or (runs, constraints)."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, Stateful, clip, to_host_together
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.parameters import (
    CLOSER,
    CORRECTIONS,
    FAIR_SHRINK,
    GOOD,
    GROW,
    MARGIN,
    POOR,
    RATIO_MEMORY,
    RESTORATIONS,
    RESTORING_MARGIN,
    SHRINK,
    SHRINK_INSIDE,
    WEIGHT_GROWTH,
)
from basso_torch.numerics.linear_algebra import norm
from basso_torch.numerics.subproblem.constrained import Limits, Model, Step, constrained_step


def log_room(centre: Tensor, least: Tensor) -> Tensor:
    """Return the log distances of `centre` (runs, 1, d) from the nearer bounds, less their mean.

    A design's constraints are steepest where a size nears its bound, so steps there should be short in proportion. That
    is affine scaling (Coleman and Li 1996).
    """
    room = (centre.minimum(1 - centre) + least).log_()
    return room - room.mean(-1, keepdim=True)


class TrustRegion(Stateful):
    holds_rows = ("centre_row",)

    def __init__(self, context: Context, weight_growth: float = WEIGHT_GROWTH) -> None:
        runs = context.space.runs
        constraints = context.space.constraints
        self._context = context
        self._ledger = context.runs.ledger
        self._merit = context.merit
        self._weight_growth = weight_growth
        self.radius = np.ones(runs)  # In the owner's lengths.
        self.hits = np.zeros(runs)  # The recent step ratio, between 0 and 1.
        # In this cycle.
        self.steps = np.zeros(runs, np.int64)
        self.restorations = np.zeros(runs, np.int64)
        self.restoring = np.zeros(runs, bool)  # The next step only goes back inside the constraints.
        self.correcting = np.zeros(runs, bool)  # The next step corrects the last.
        self.corrections = np.zeros(runs, np.int64)
        self.miss = np.zeros(runs)  # What the constraints' errors cost the last step.
        # Of that step: where it starts, its length in radii, and what the model expects of the merit and the outputs.
        self.centre_row = np.zeros(runs, np.int64)
        self.length = np.zeros(runs)
        self.predicted = np.zeros(runs)
        self.expected = np.zeros((runs, 1 + constraints))
        self.multipliers, self.error_rate = np.zeros((2, runs, constraints))  # An error rate is for a unit of length.

    def reset(self, runs: Array, radius: Array) -> None:
        self.radius[runs] = radius
        self.hits[runs] = 0.5
        self.multipliers[runs] = self.error_rate[runs] = 0

    def start(self, runs: Array) -> None:
        self.steps[runs] = self.corrections[runs] = self.restorations[runs] = 0
        self.restoring[runs] = self.correcting[runs] = False

    def limits(self, subset: RunSubset, row: Array, scales: Tensor | float, unit: Array | float = 1.0) -> Limits:
        """Return the limits of a step from `row`, for a model whose lengths are `unit` times `scales` (runs, 1, d)."""
        box = subset.box
        centre = subset.unit(row[:, None])
        lengths = scales * subset.column(unit * np.ones(len(row)))[..., None]
        resolution = None if box.integer is None else (box.resolution * box.integer)[:, None]
        edge = 0.0 if resolution is None else resolution / 2
        low = ((edge - centre) / lengths).clamp_max_(0)
        high = ((1 - edge - centre) / lengths).clamp_min_(0)
        radius = subset.column(self.radius[subset.runs] / unit)[..., None]
        exact = None
        if self._context.space.explicit is not None:
            _, values, gradients = subset.explicit_constraints(centre[:, 0])
            rows = gradients * lengths

            def exact(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
                return z, values[:, None].baddbmm(z, rows.mT), rows

        return Limits(low, high, radius, None if resolution is None else resolution / lengths, exact)

    def solve(
        self,
        subset: RunSubset,
        model: Model,
        limits: Limits,
        free: Callable[[], Step] | None = None,
        units: Tensor | None = None,
    ) -> Step:
        """Return the next step: `free`, unless there are constraints. The outputs are in `units` (runs, 1, 1 + m)."""
        if free is not None and not self._context.space.constrained:
            return free()
        runs = subset.runs
        margin = self.radius[runs] * np.where(self.restoring[runs], RESTORING_MARGIN, MARGIN)
        hosted = self.error_rate[runs] * margin[:, None], self._merit.weights[runs, :-1], self.multipliers[runs]
        error_rate, weights, multipliers = subset.tensor(np.stack(hosted)[:, :, None])
        if units is not None:
            exchange = units[..., 1:] / units[..., :1]
            error_rate = error_rate / units[..., 1:]
            weights = weights * exchange
            multipliers = multipliers * exchange
        restoring = subset.column(self.restoring[runs])[..., None]
        return constrained_step(model, limits, error_rate / limits.radius, weights, multipliers, restoring)

    def expect(
        self, runs: Array, row: Array, step: Step, limits: Limits, facts: dict[str, Tensor] | None = None
    ) -> dict[str, Array]:
        """Note what `step` promises, in the outputs' own units. Further `facts` are read in the same wait."""
        wanted = {"length": (norm(step.z) / limits.radius)[:, 0, 0], "reduction": step.reduction, **(facts or {})}
        if step.multipliers is not None and step.outputs is not None:
            wanted |= {"multipliers": step.multipliers[:, 0], "outputs": step.outputs[:, 0]}
            wanted["side"] = (step.z.abs().amax(2, keepdim=True) / limits.radius)[:, 0, 0] / min(
                1.0, limits.side / step.z.shape[2] ** 0.5
            )
        read = dict(zip(wanted, to_host_together(list(wanted.values())), strict=True))
        self.centre_row[runs] = row
        self.length[runs] = read["length"]
        self.predicted[runs] = read["reduction"]
        if "outputs" in read:
            free = ~self.restoring[runs] & np.isfinite(read["outputs"]).all(1)
            found = read["multipliers"]
            self.multipliers[runs[free]] = np.nan_to_num(found[free], posinf=0.0)
            self.expected[runs] = read["outputs"]
            self._merit.follow(runs[free], found[free], self._weight_growth)
            relief = self._ledger.outputs(runs, row)[:, 1:].clip(0) - read["outputs"][:, 1:].clip(0)
            self.predicted[runs] = (relief * self._merit.weights[runs, :-1]).sum(1) - read["outputs"][:, 0]
            if not limits.ball:
                self.length[runs] = read["side"]
        return read

    def judge(
        self, runs: Array, rows: Array, values: Array, pace: Array | float = 1.0, least: Array | float = 0.0
    ) -> Array:
        """Resize the region by the step ratio, and return that. A lower `pace` slows the shrinking."""
        length = self.length[runs]
        free = ~self.restoring[runs]
        predicted = self.predicted[runs].clip(TINY)
        ratio = (self._merit(runs, self.centre_row[runs]) - values) / predicted
        judged = free & ~np.isnan(ratio)
        if self._context.space.constraints:
            judged &= ~self._can_correct(runs, rows, ratio, predicted)
        good = clip(GROW * length, 1 / GROW, GROW)
        fair = clip(GROW * length, FAIR_SHRINK, 1.0)
        poor = np.where(length > 0.5, SHRINK, SHRINK_INSIDE)
        factor = np.select([~judged, ratio > GOOD, ratio > POOR * (pace == 1)], [1.0, good, fair], poor)
        self.resize(runs, np.where(factor < 1, factor**pace, factor), least)
        self.hits[runs] += RATIO_MEMORY * judged * (clip(np.nan_to_num(ratio), 0.0, 1.0) - self.hits[runs])
        self.steps[runs] += free
        self.restorations[runs] += ~free
        return ratio

    def resize(self, runs: Array, factor: Array | float = 1.0, least: Array | float = 0.0) -> None:
        self.radius[runs] = np.maximum(self.radius[runs] * factor, least)

    def may_go_on(self, runs: Array, most_steps: int, rate: Array) -> Array:
        """Decide what a further step would be for, and return whether there may be one."""
        room = self.steps[runs] < most_steps
        self.correcting[runs] &= room
        if self._context.space.constraints:
            # A run can be stopped at any time, so it should have a feasible point that is nearly as good.
            ledger = self._ledger
            row = self._context.iterate.row(runs)
            best = self._ledger.best.row[runs]
            gap = self._merit(runs, best) - self._context.iterate.value(runs)
            behind = (ledger.infeasibility(runs, row) > 0) & ((ledger.infeasibility(runs, best) > 0) | (gap > rate / 2))
            self.restoring[runs] = (
                behind & ~self.correcting[runs] & (self.restorations[runs] < RESTORATIONS) & (self.steps[runs] > 0)
            )
        return room | self.restoring[runs]

    def _can_correct(self, runs: Array, rows: Array, ratio: Array, predicted: Array) -> Array:
        """Whether a step fell short only because the constraints curved, which the model has now seen."""
        errors = self._ledger.outputs(runs, rows) - self.expected[runs]
        errors[:, 0] -= self._ledger.score[runs, self.centre_row[runs]]
        seen = np.abs(errors[:, 1:]) / (self.length[runs] * self.radius[runs])[:, None]
        self.error_rate[runs] += np.where(np.isfinite(seen), RATIO_MEMORY * (seen - self.error_rate[runs]), 0.0)
        # To first order, going back onto the constraints changes the objective by the multipliers times the errors.
        hoped = 1 - (errors[:, 0] + (errors[:, 1:] * self.multipliers[runs]).sum(1)) / predicted
        miss = (np.abs(errors[:, 1:]) * self._merit.weights[runs, :-1]).sum(1)
        closer = (self.corrections[runs] == 0) | (miss < CLOSER * self.miss[runs])
        can = (self._ledger.infeasibility(runs, rows) > 0) & (ratio < GOOD) & (hoped > POOR) & closer
        can &= (self.corrections[runs] < CORRECTIONS) & ~self.restoring[runs]
        self.correcting[runs] = can
        self.corrections[runs] = can * (self.corrections[runs] + 1)
        self.miss[runs] = miss
        return can
