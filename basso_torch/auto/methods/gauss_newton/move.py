"""The move of fits: trust-region steps on a linear model of each residual. See docs/algorithm.md, "Fits"."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import along_axes
from basso_torch.auto.methods.gauss_newton.jacobian import Jacobian
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report
from basso_torch.auto.trust_region import POOR, TrustRegion
from basso_torch.numerics.subproblem.free import free_step

BLOCKS, FEWEST = 10, 12  # A pass over the axes has so many blocks, of at least so many probes.
FIRST_RADIUS = 0.25  # Of a step's coordinates, over that of the search.
# The probes' width over the radius, and its floor. When steps fail on fresh gradients, the residuals may be rough, and
# the next probes are wider.
WIDTH, NARROWEST, WIDENING = 1e-3, 3e-8, 30.0
MOST_STEPS = 30  # In a cycle.
LADDER = np.array([1.0, 0.5, 0.2, 0.05])  # The shares of a step that a wide round tries at once.
SETTLED = 1e-10  # Fresh gradients that promise less than this share of the value have found a minimum.
FRESH = 0.1  # Gradients are fresh within this share of the radius from where they were measured,
STALE_PACE = 0.5  # and otherwise a failed step shrinks the region only by this power of the usual.
WILD = 1e3  # A step that loses so many times what it promised is no secant worth keeping.
PROBES, STEP = range(2)  # The stages.


class GaussNewton(Move):
    """A cycle probes the next block of axes, and then steps for as long as that pays. It needs no whole Jacobian."""

    name = "gauss-newton"
    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        dim = context.dim
        self._block = min(max(FEWEST, -(-dim // BLOCKS)), dim)
        self.jacobian = Jacobian(context)
        self.region = TrustRegion(context)
        self.step = space.zeros(1, dim)
        self.row = np.zeros(runs, np.int64)  # The centre.
        self.age = np.zeros((runs, dim))  # How far the centre has gone since each axis was probed; inf before that.
        self.turn = np.zeros((runs, dim))  # Axes are probed in this order.
        # Of the round that is out.
        self.axes = np.zeros((runs, dim), np.int64)
        self.rungs = np.zeros(runs, np.int64)
        # At the start of the cycle, and over the last one.
        self.value = np.zeros(runs)
        self.rate = np.zeros(runs)
        self.failures = np.zeros(runs, np.int64)
        self.settled = np.zeros(runs, bool)

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        dim = self._context.dim
        self.jacobian.reset(subset)
        self.region.reset(runs, FIRST_RADIUS * self._iterate.radius[runs] * dim**0.5)
        self.age[runs] = np.inf
        self.turn[runs] = self._state.streams.uniform(runs, dim)
        self.row[runs] = -1
        self.failures[runs] = 0
        self.settled[runs] = False
        self.rate[runs] = 0.0

    def start(self, subset: RunSubset) -> None:
        super().start(subset)
        runs = subset.runs
        row = self._iterate.row(subset.runs)
        if len(self._context.window.choices):
            self.age[runs[~subset.same_choices(row, self.row[runs, None].clip(0))[:, 0]]] = np.inf
        ledger = self._state.ledger
        foreign = (row != self.row[runs]) & (ledger.source[runs, row] != ledger.source_number(self.name))
        self.age[runs] += (foreign * self.region.radius[runs])[:, None]
        woken = runs[self.settled[runs]]
        self.region.radius[woken] = np.maximum(self.region.radius[woken], 1e-3)
        self.row[runs] = row
        self.value[runs] = self._merit(runs, row)
        self.settled[runs] = False
        self.region.start(runs)
        self.rungs[runs] = len(LADDER) * (self._context.batching.width[runs] > len(LADDER))
        self.rungs[runs] *= np.isfinite(self.age[runs]).any(1)
        if self.rungs[runs].any():
            self._prepare(subset.only(self.rungs[runs] > 0))

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        rungs = self.rungs[subset.runs]
        batching = self._context.batching
        if stage == STEP:
            return self._stepped(subset, LADDER[:1]), np.ones(len(runs), np.int64)
        block = np.where(batching.width[runs] > 1, batching.filled(runs, self._block + rungs) - rungs, self._block)
        count = np.minimum(np.maximum(block, batching.width[runs] - rungs), self._context.dim)
        if not rungs.any():
            return self._probes(subset, subset.point(self.row[runs]), count), count
        # A wide round takes a step, and measures the gradients there at once.
        steps = self._stepped(subset, LADDER)
        stepping = subset.column(rungs > 0)
        probes = self._probes(subset, torch.where(stepping, steps[:, 0], subset.point(self.row[runs])), count)
        return torch.where(
            stepping[..., None], torch.cat([steps, probes], 1), torch.cat([probes, steps], 1)
        ), count + rungs

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array | int:
        runs = subset.runs
        region = self.region
        rungs = self.rungs[subset.runs]
        base = np.where(rungs > 0, rows[:, 0], self.row[runs])
        ratio = np.full(len(runs), np.inf)
        if (stepped := (rungs > 0) | (stage == STEP)).any():
            ratio[stepped] = self._judge(
                subset.only(stepped), rows[stepped, : len(LADDER)], values[stepped, : len(LADDER)]
            )
        if stage == PROBES:
            self._take_probes(subset, base, rows, values)
        going = (rungs == 0) & region.may_go_on(runs, MOST_STEPS, self.rate[runs]) & ~np.isnan(ratio)
        if going.any():
            self._prepare(subset.only(going))
        fresh = self._fresh(runs)
        value = self._merit(runs, self.row[runs])
        self.settled[runs] |= going & fresh & ~(region.predicted[runs] > SETTLED * np.abs(value))
        # By the marginal value theorem, a further step must promise the mean gain, in logarithms, of this cycle.
        mean = np.log(self.value[runs] / value) / (self._block + region.steps[runs])
        promise = -np.log1p(-np.minimum(region.predicted[runs] / value, 0.999)) * clip(ratio, POOR, 1.0)
        retry = fresh & (self.failures[runs] % 4 != 3) & (value >= self.value[runs])
        pays = ((promise > mean) & (region.hits[runs] > POOR)) | (region.steps[runs] == 0) | retry
        going &= (pays | region.restoring[runs]) & (region.length[runs] > 0)
        return np.where(going & ~self.settled[runs], STEP, DONE)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Its model says how much is left to gain."""
        self.rate[runs] = gain / cost
        radius = self.region.radius[runs]
        over = self.settled[runs] | (radius < NARROWEST**1.5)
        self.settled[runs] = over
        claim = np.where(self.failures[runs] < 8, np.inf, 0.0)
        return Report(gain, cost, claim, over, radius=radius / self._context.dim**0.5)

    def _fresh(self, runs: Array) -> Array:
        """Whether all gradients were measured so near that only the radius can be to blame for a failed step."""
        return self.age[runs].max(1) <= FRESH * self.region.radius[runs]

    def _probes(self, subset: RunSubset, point: Tensor, count: Array) -> Tensor:
        runs = subset.runs
        box = subset.box
        radius = self.region.radius[subset.runs] / self._context.dim**0.5
        self.axes[runs] = order = self.turn[runs].argsort(kind="stable")
        width = np.maximum(WIDTH * radius, NARROWEST) * WIDENING ** (self.failures[runs] // 3 % 4)
        width = np.minimum(np.maximum(radius, 1e-3) if self._state.space.noisy else width, 0.1)
        axis = subset.tensor(order[:, : count.max()])
        offset = subset.resolution(differences=True).maximum(subset.column(width))
        at = box.to_unit(point).gather(1, axis)
        offset = offset.gather(1, axis)
        # Each pass goes the other way, in case that side works.
        offset *= subset.tensor((-1.0) ** np.floor(np.take_along_axis(self.turn[runs], order[:, : count.max()], 1)))
        unit = torch.where((at + offset - 0.5).abs() > 0.5, at - offset, at + offset).clamp_(0, 1)
        return along_axes(point, axis, box.along(axis).from_unit(unit))

    def _take_probes(self, subset: RunSubset, base: Array, rows: Array, values: Array) -> None:
        runs = subset.runs
        rungs = self.rungs[subset.runs, None]
        place = np.arange(min(rows.shape[1] - rungs.min(), self._context.dim)) + rungs
        rows, values = (np.take_along_axis(each, place.clip(max=each.shape[1] - 1), 1) for each in (rows, values))
        sent = (place - rungs < place.shape[1]) & ~np.isnan(values)
        axes = self.axes[runs, : place.shape[1]]
        usable = sent & np.isfinite(values + self._merit(runs, base)[:, None])
        self.jacobian.probed(subset, base, rows, axes, usable)
        self.turn[runs[sent.nonzero()[0]], axes[sent]] += 1
        away = (base != self.row[runs]) * self.region.radius[runs]
        self.age[runs[usable.nonzero()[0]], axes[usable]] = away[usable.nonzero()[0]]

    def _stepped(self, subset: RunSubset, shares: Array) -> Tensor:
        point = subset.point(self.row[subset.runs, None])
        step = self.step[subset.index] * subset.tensor(shares[:, None])
        return torch.where(step == 0, point, subset.from_unit((subset.box[:, None].to_unit(point) + step).clamp_(0, 1)))

    def _prepare(self, subset: RunSubset) -> None:
        runs = subset.runs
        region = self.region
        row = self.row[subset.runs]
        known = np.isfinite(self.age[runs])
        model = self.jacobian.model(subset, row, known)
        limits = region.limits(subset, row, self._iterate.shape)
        shape = self._iterate.shape
        free = subset.tensor(known[:, None])
        model = replace(model, gradients=model.gradients * shape, hessian=model.hessian * (shape * shape[:, None]))
        limits = replace(limits, low=limits.low * free, high=limits.high * free, side=4.0, ball=True)
        step = region.solve(subset, model, limits, lambda: free_step(model, limits, explicit=True))
        region.expect(runs, row, step, limits)
        self.step[subset.index] = step.z * shape

    def _judge(self, subset: RunSubset, rows: Array, values: Array) -> Array:
        """Take in a step, or a ladder of them. Gradients that are old take most of the blame for a failure."""
        runs = subset.runs
        region = self.region
        fresh = self._fresh(subset.runs)
        length = region.length[runs] * region.radius[runs]
        ratio = region.judge(runs, rows[:, 0], values[:, 0], np.where(fresh, 1.0, STALE_PACE))
        if (seen := np.isfinite(values[:, 0]) & (ratio > -WILD)).any():
            self.jacobian.stepped(subset.only(seen), self.row[runs[seen]], rows[seen, 0])
        best = np.fmin(values, np.inf).argmin(1)
        lower = values[np.arange(len(runs)), best] < self._merit(runs, self.row[runs])
        self.row[runs[lower]] = rows[lower, best[lower]]
        self.age[runs] += (lower * length * LADDER[best])[:, None]
        self.failures[runs] = np.where(ratio > POOR, 0, self.failures[runs] + fresh)
        return ratio
