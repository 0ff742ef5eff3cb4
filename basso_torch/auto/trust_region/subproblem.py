"""A step on a model within the region and the constraints, and what that model expects of it."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host_together
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.parameters import MARGIN, RATIO_MEMORY, RESTORING_MARGIN
from basso_torch.auto.trust_region.region import TrustRegion
from basso_torch.auto.trust_region.restoration import Restoration
from basso_torch.numerics.linear_algebra import norm
from basso_torch.numerics.subproblem.constrained import Limits, Model, Step, constrained_step


def log_room(centre: Tensor, least: Tensor) -> Tensor:
    """Return the log distances of `centre` (runs, 1, d) from the nearer bounds, less their mean.

    A design's constraints are steepest where a size nears its bound, so steps there should be short in proportion. That
    is affine scaling (Coleman and Li 1996).
    """
    room = (centre.minimum(1 - centre) + least).log_()
    return room - room.mean(-1, keepdim=True)


class Subproblem(Stateful):
    holds_rows = ("centre_row",)

    def __init__(self, context: Context, region: TrustRegion, restoration: Restoration, weight_growth: float) -> None:
        runs = context.space.runs
        constraints = context.space.constraints
        self._context = context
        self._ledger = context.runs.ledger
        self._merit = context.merit
        self._region = region
        self._restoration = restoration
        self._weight_growth = weight_growth
        # Of the last step: its start, its length in radii, and what the model expects of the merit and the outputs.
        self.centre_row = np.zeros(runs, np.int64)
        self.length = np.zeros(runs)
        self.predicted = np.zeros(runs)
        self.expected = np.zeros((runs, 1 + constraints))
        self.multipliers = np.zeros((runs, constraints))
        self.error_rate = np.zeros((runs, constraints))  # The model's recent error, for a unit of length.

    def reset(self, runs: Array) -> None:
        self.multipliers[runs] = self.error_rate[runs] = 0

    def limits(self, subset: RunSubset, row: Array, scales: Tensor | float, unit: Array | float = 1.0) -> Limits:
        """Return the limits of a step from `row`, for a model whose lengths are `unit` times `scales` (runs, 1, d)."""
        box = subset.box
        centre = subset.unit(row[:, None])
        lengths = scales * subset.column(unit * np.ones(len(row)))[..., None]
        resolution = None if box.integer is None else (box.resolution * box.integer)[:, None]
        edge = 0.0 if resolution is None else resolution / 2
        low = ((edge - centre) / lengths).clamp_max_(0)
        high = ((1 - edge - centre) / lengths).clamp_min_(0)
        radius = subset.column(self._region.radius[subset.runs] / unit)[..., None]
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
        margin = self._region.radius[runs] * np.where(self.restoring(runs), RESTORING_MARGIN, MARGIN)
        hosted = self.error_rate[runs] * margin[:, None], self._merit.weights[runs, :-1], self.multipliers[runs]
        error_rate, weights, multipliers = subset.tensor(np.stack(hosted)[:, :, None])
        if units is not None:
            exchange = units[..., 1:] / units[..., :1]
            error_rate = error_rate / units[..., 1:]
            weights = weights * exchange
            multipliers = multipliers * exchange
        restoring = subset.column(self.restoring(runs))[..., None]
        return constrained_step(model, limits, error_rate / limits.radius, weights, multipliers, restoring)

    def expect(
        self, runs: Array, row: Array, step: Step, limits: Limits, facts: dict[str, Tensor] | None = None
    ) -> dict[str, Array]:
        """Note what `step` promises, in the outputs' own units. Further `facts` are read in the same wait."""
        wanted = {"length": (norm(step.z) / limits.radius)[:, 0, 0], "reduction": step.reduction, **(facts or {})}
        if step.multipliers is not None and step.outputs is not None:
            wanted |= {"multipliers": step.multipliers[:, 0], "outputs": step.outputs[:, 0]}
            half_side = limits.radius * min(1.0, limits.side / step.z.shape[2] ** 0.5)
            wanted["side"] = (step.z.abs().amax(2, keepdim=True) / half_side)[:, 0, 0]
        read = dict(zip(wanted, to_host_together(list(wanted.values())), strict=True))
        self.centre_row[runs] = row
        self.length[runs] = read["length"]
        self.predicted[runs] = read["reduction"]
        if "outputs" in read:
            free = ~self.restoring(runs) & np.isfinite(read["outputs"]).all(1)
            found = read["multipliers"]
            self.multipliers[runs[free]] = np.nan_to_num(found[free], posinf=0.0)
            self.expected[runs] = read["outputs"]
            self._merit.follow(runs[free], found[free], self._weight_growth)
            relief = self._ledger.outputs(runs, row)[:, 1:].clip(0) - read["outputs"][:, 1:].clip(0)
            self.predicted[runs] = (relief * self._merit.weights[runs, :-1]).sum(1) - read["outputs"][:, 0]
            if not limits.ball:
                self.length[runs] = read["side"]
        return read

    def restoring(self, runs: Array) -> Array:
        return self._restoration.active[runs]

    def promise(self, runs: Array) -> Array:
        """Return the expected reduction, as a divisor."""
        return self.predicted[runs].clip(TINY)

    def errors(self, runs: Array, rows: Array) -> Array:
        """Return by how much the outputs at `rows`, (runs, 1 + m), exceed what was expected."""
        errors = self._ledger.outputs(runs, rows) - self.expected[runs]
        errors[:, 0] -= self._ledger.score[runs, self.centre_row[runs]]
        return errors

    def ratio(self, runs: Array, rows: Array, values: Array) -> Array:
        """Take in the step, and return the reduction that came over the one that was expected."""
        if self._context.space.constraints:
            length = self.length[runs] * self._region.radius[runs]
            seen = np.abs(self.errors(runs, rows)[:, 1:]) / length[:, None]
            self.error_rate[runs] += np.where(np.isfinite(seen), RATIO_MEMORY * (seen - self.error_rate[runs]), 0.0)
        return (self._merit(runs, self.centre_row[runs]) - values) / self.promise(runs)
