"""What the steps under noise share: mirrored probes, and the average of their centres (docs/algorithm.md, "Noise")."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import root_mean_square
from basso_torch.auto.move import Move, Report
from basso_torch.numerics.metric import stretches

SIGNAL = 5.0  # Times (d² / n)^(1/3): how many noise levels the probes should rise above the centre.
RADII = (1e-9, 0.25)
SLOPED = 8.0  # Pairs that differ so many times more than they rise, and than the noise, lie on a long slope.
TRAVEL = 0.15  # Of the distance from the user's start: the probes may always be this wide.
RECENCY = 5.0  # The average weighs the t-th centre as t to this power (Shamir and Zhang 2013).
METRIC_DIM = 64  # Up to so many variables, a long run can learn a metric.
LONGEST = 0.3  # The metric stretches no probe beyond this share of the box.
CONDITION = 10.0  # Of the Hessian in one change of the metric. It is far less sure than without noise.
MEMORY = 5  # Rounds over which the noise level is averaged.
INSIDE = 0.003  # Aim inside the constraints by this share of their variation, or by half their noise.
REPLICATES = 2  # Of the centre in each round, for the noise level.


class Mirrored(Move):
    """Keeps its probes wide enough for the signal to show, and recommends the average of its centres."""

    round = "elastic"
    averages_noise = True
    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.centre = context.space.zeros(context.dim)
        self.row = np.zeros(runs, np.int64)  # The iterate as it left it.
        self.favoured = np.zeros(runs, bool)  # A feasible centre has been seen.
        self.metric = context.space.zeros(*[context.dim * (context.dim <= METRIC_DIM)] * 2)
        self.radius = np.zeros(runs)
        self.rise = np.zeros(runs)
        self.rounds = np.zeros(runs)
        self.limits = np.zeros((runs, context.space.constraints))  # The constraints at the centre,
        self.scatter = np.zeros((runs, context.space.constraints))  # and the variances of their noise.

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.radius[runs] = self._iterate.radius[runs]
        self.rounds[runs] = 0
        self.metric[subset.index] = torch.diag_embed(self._iterate.shape[subset.index][:, : self.metric.shape[1]])

    def start(self, subset: RunSubset) -> None:
        """Go on from the iterate at first, and if another move has won it."""
        runs = subset.runs
        estimate = self._context.estimate
        if (new := (self.rounds[runs] == 0) | (self._iterate.row(runs) != self.row[runs])).any():
            part = subset.only(new)
            estimate.favourite[part.index] = self.centre[part.index] = part.unit(self._iterate.row(part.runs))
            estimate.centres[part.runs] = 0

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        return Report(gain, cost, radius=self.radius[runs])

    def pairs(self, runs: Array, usual: Array | int, others: int = REPLICATES) -> Array:
        """Return how many mirrored pairs a round takes, to fill the caller's batches and leave some at the end."""
        batching = self._context.batching
        left = self._context.estimate.evaluations_left(runs) - 1
        # A round that is too narrow for a few pairs is joined to the next.
        filled = np.where(
            batching.width[runs] > 1, batching.filled(runs, others + 2 * np.minimum(usual, 6)), 2 * usual + others
        )
        return np.minimum((filled - others) // 2, left // 2 + 1).clip(1).astype(np.int64)

    def frame(self, subset: RunSubset) -> Tensor:
        """Return the map, (runs, d, d), from unit vectors to the probes' steps."""
        return self.metric[subset.index] * subset.column(self.radius[subset.runs] * self._context.dim**0.5)[..., None]

    def stretch(self, subset: RunSubset, curvatures: Tensor, axes: Tensor, rate: float) -> None:
        """Adapt the metric to `curvatures` (runs, d) along `axes` (runs, d, d), which are columns."""
        if self._context.settings.metric:
            turned = self.metric[subset.index] @ axes
            longest = subset.column(LONGEST / self.radius[subset.runs])
            factors = stretches(curvatures, turned.norm(dim=1), rate, CONDITION, longest=longest)
            self.metric[subset.index] = turned * factors.nan_to_num_(1.0)[:, None] @ axes.mT

    def mirrored(self, subset: RunSubset, middle: Tensor, steps: Tensor, pairs: Array) -> tuple[Tensor, Array]:
        """Return the centre's replicates, and `middle` (runs, d) plus and minus each of `steps` (runs, q, d)."""
        if (box := subset.box).integer is not None:  # A step of under 1 must still change an integer now and then.
            steps = (
                steps
                + (self._state.uniform(subset.runs, *steps.shape[1:]) - 0.5)
                * (1.5 * box.resolution * box.integer)[:, None]
            )
        around = torch.stack([steps, -steps], 2).flatten(1, 2).add_(middle[:, None])
        unit = torch.cat([self.centre[subset.index][:, None].expand(-1, REPLICATES, -1), around], 1)
        return subset.from_unit(unit.clamp_(0, 1)), REPLICATES + 2 * pairs

    def observe(self, subset: RunSubset, rows: Array, values: Array, pace: Array) -> Array:
        """Update the noise level and the radius, by `pace` of a full change. Return the outputs (runs, q, 1 + m)."""
        runs = subset.runs
        ledger = self._state.ledger
        context = self._context
        outputs = ledger.outputs(runs[:, None], rows)
        outputs = np.where(np.isfinite(values)[..., None], outputs, np.nan)
        centre = _mean(outputs[:, :REPLICATES])
        new = np.maximum(1 / (self.rounds[runs] + 1), 1 / MEMORY)
        variances = np.square(outputs[:, 0] - outputs[:, 1]) / 2
        context.estimate.variance[runs] = blend(context.estimate.variance[runs], variances[:, 0], new)
        self.scatter[runs] = blend(self.scatter[runs], variances[:, 1:], new[:, None])
        self.limits[runs] = np.where(np.isnan(centre[:, 1:]), self.limits[runs], centre[:, 1:])
        # On a gradient or a saddle the probes may not rise on average, but they still differ.
        rises = outputs[:, REPLICATES:, 0] - centre[:, :1]
        self.rise[runs] = blend(
            self.rise[runs], np.maximum(_mean(rises), 0.5 * _mean(np.abs(rises))), np.maximum(new, 2 / MEMORY)
        )
        wanted = (
            SIGNAL
            * (context.focus.size(runs) ** 2 / ledger.told[runs]) ** (1 / 3)
            * np.sqrt(context.estimate.variance[runs])
        )
        # The rise goes with the square of the radius, and a round goes half the way. Failures call for a smaller one.
        ratio = np.where(np.isinf(values).sum(1) > np.isfinite(values).sum(1), 0.0, wanted / self.rise[runs])
        factor = clip(np.nan_to_num(ratio, nan=np.inf), 0.3, 2.0) ** (pace / 4)
        # No step is longer than the probes, so narrower ones would never reach the foot of a long slope.
        noise = np.sqrt(context.estimate.variance[runs])
        sloped = _mean(np.abs(rises)) > SLOPED * np.maximum(np.abs(_mean(rises)), noise)
        sloped &= ratio > 0
        factor = np.where(sloped, 2.0**pace, factor)
        radius = clip(self.radius[runs] * factor, RADII[0], np.where(sloped, RADII[1], self._widest(runs)))
        self.rise[runs] *= np.square(radius / self.radius[runs])
        self.radius[runs] = radius
        self.rounds[runs] = self.rounds[runs] + 1
        return outputs

    def _widest(self, runs: Array) -> Array:
        """Where the objective levels off, no width makes the probes rise enough. A user's first spread says where.

        It gives way as the centre travels, in case it was too small.
        """
        if not (local := self._iterate.local[runs]).any():
            return np.full(len(runs), RADII[1])
        subset = RunSubset(self._context, runs)
        travelled = to_host(
            root_mean_square((self.centre[subset.index] - subset.unit(0 * runs)) / self._iterate.shape[subset.index])
        )
        return np.where(local, np.maximum(self._iterate.radius[runs], TRAVEL * travelled[:, 0]), np.inf).clip(
            max=RADII[1]
        )

    def advance(self, subset: RunSubset, rows: Array, values: Array, centre: Tensor) -> None:
        """Go to `centre` (runs, d), or back to the iterate from a centre that failed."""
        runs = subset.runs
        index = subset.index
        context = self._context
        ledger = self._state.ledger
        works = np.isfinite(values[:, :REPLICATES]).sum(1) > 0
        holds = (self.limits[runs] <= self._state.space.tolerance).all(1) & (
            ledger.explicit_violation[runs, rows[:, 0]] <= self._state.space.tolerance
        )
        context.iterate.set(runs[works], rows[works, np.isfinite(values[works, :REPLICATES]).argmax(1)])
        estimate = context.estimate
        self.row[runs] = context.iterate.row(runs)
        estimate.level[runs[works]] = _mean(np.where(np.isinf(values), np.nan, values)[works, :REPLICATES])
        estimate.centres[runs] += 1
        weight = np.minimum((RECENCY + 1) / (estimate.centres[runs] + RECENCY), 1.0) * works
        # An average is feasible only if its parts are, so under constraints it takes centres that were seen to be.
        if self._state.space.constrained:
            weight = np.where(self.favoured[runs], weight * holds, works)
            self.favoured[runs] |= holds & works
        fresh = self.centre[index] if self._state.space.constrained else centre
        estimate.favourite[index] = estimate.favourite[index].lerp(fresh, subset.column(weight.astype(float)))
        if not works.all():
            centre = torch.where(subset.column(works), centre, subset.unit(context.iterate.row(runs)))
        self.centre[index] = centre if self._state.space.explicit is None else subset.explicit_constraints(centre)[0]


def _mean(values: Array) -> Array:
    """Average over the second axis, without the NaNs."""
    return np.nansum(values, 1) / (~np.isnan(values)).sum(1)


def blend(old: Array, new: Array, weight: Array) -> Array:
    return np.where(np.isfinite(new), old + weight * (new - old), old)
