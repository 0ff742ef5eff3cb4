"""A trust-region search on a local Gaussian process, in a metric that it learns: docs/algorithm.md, "The local model".

It works in the unit cube of k coordinates. The move that owns it says what they stand for, and feeds it points.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.local_gp import JITTER, LocalGP
from basso_torch.models.local_step import Known, Region, Step, eigen, least_known, minimize_constrained, minimize_mean
from basso_torch.state.arrays import Array, Stateful, between, to_host
from basso_torch.state.ledger import VOID
from basso_torch.state.regions import PENALTY_JUMP
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.context import Cohort, Context

FARTHEST = 300.0  # In trust radii. Points beyond only strain the model.
NEAR = 2.5  # With fewer than k + 2 points this near, a failed step blames the points and not the radius.
SHORTEST = 1e-3  # A shorter step says that the model's minimum is reached.
SMALLEST = 1e-10  # The radius at which a search has converged.
LENGTHSCALES = (0.3, 100.0)  # In trust radii.
LENGTH_CHANGE = 1.7  # Each step also tries a lengthscale this many times longer or shorter.
METRIC_RATE = 0.9  # Over √k: the power of the Hessian by which one step changes the metric.
FLATTEST = 300.0  # One step takes no curvature as more than this many times below the greatest.
LONGEST = 0.5  # Over √k: the longest axis of the region, in widths of the cube.
FREE_STEPS = 250  # After every so many steps, each proposes one point more. This bounds the time of long runs.
DESIGN, STEP, GEOMETRY = range(3)  # What the first point of a round is for.


@dataclass(frozen=True)
class Neighbours:
    region: Region
    z: Tensor  # (runs, n, k), nearest first.
    distance: Tensor  # (runs, n)
    outputs: Tensor  # (runs, n, 1 + m); NaN while unknown.
    order: Tensor  # (runs, kept): the places, among the candidates, of the points that are kept.


class TrustRegion(Stateful):
    def __init__(self, state: Runs, context: Context, size: int, sees_copies: bool = False) -> None:
        """With `sees_copies`, its owner feeds it the rounded copy of a point too, which then replaces the point."""
        space, runs = state.space, state.space.runs
        self._state, self._context, self._size = state, context, size
        self._sees_copies = sees_copies
        self._kept = int(_neighbours(np.array(size))) + size
        self.live = np.full(runs, size, np.int64)  # The coordinates that are in use; the others pad.
        self.frame = space.zeros(size, size)  # The metric times the trust radius.
        self.growth, self.radius = np.ones(runs), np.ones(runs)  # What the frame is still to grow by, and its size.
        self.rows, self.places = np.full((runs, self._kept), -1, np.int64), space.zeros(self._kept, size)
        self.lengthscale, self.jitter = np.ones(runs), np.zeros(runs)
        self.fresh = np.ones(runs, bool)
        self.steps, self.failures, self.idle = (np.zeros(runs, np.int64) for _ in range(3))
        # Of the round that is out: its centre and kind, and the step's length and predicted reduction.
        self.centre_row, self.kind = np.zeros(runs, np.int64), np.zeros(runs, np.int64)
        self.length, self.predicted = np.zeros(runs), np.zeros(runs)
        self.multipliers, self.expected, self.errors = (np.zeros((runs, space.constraints)) for _ in range(3))
        self._candidates: tuple[Array, Tensor] | None = None

    def reset(self, cohort: Cohort, radius: Array) -> None:
        """Start with a round region, whose `radius` is the root mean square of a step's coordinates."""
        runs = cohort.runs
        identity = torch.eye(self._size, dtype=torch.float64, device=self.frame.device)
        self.frame[cohort.index] = identity * cohort.column(radius * np.sqrt(self.live[runs]))[..., None]
        self.growth[runs], self.radius[runs], self.fresh[runs] = 1.0, radius, True
        self.lengthscale[runs], self.jitter[runs] = 4.0, JITTER
        self.failures[runs] = self.idle[runs] = self.multipliers[runs] = self.errors[runs] = 0

    def rescale(self, cohort: Cohort, lengths: Tensor) -> None:
        """Start the metric again from `lengths` (runs, k) along the coordinates, at the same volume."""
        volume = torch.linalg.slogdet(self.frame[cohort.index]).logabsdet[:, None] / self._size
        self.frame[cohort.index] = torch.diag_embed((lengths * volume.exp()).clamp_max_(1))

    def forget(self, runs: Array) -> None:
        self.rows[runs] = -1

    def converged(self, runs: Array) -> Array:
        return (self.radius[runs] * self.growth[runs] < SMALLEST) | (self.idle[runs] > 10 + 4 * self.live[runs])

    def count(self, runs: Array) -> Array:
        """Return how many points a step proposes."""
        width = self._context.width[runs]
        wanted = -(-np.minimum(1 + self.steps[runs] // FREE_STEPS, 2 * self._size) // width) * width
        return np.minimum(wanted, np.maximum(_neighbours(self.live[runs]) // 2, 16))  # More would crowd each other out.

    def propose(
        self,
        cohort: Cohort,
        centre_row: Array,
        centre: Tensor,
        rows: Array,
        places: Tensor,
        known: Known | None = None,
        grain: Tensor | None = None,
    ) -> tuple[Tensor, Array]:
        """Return points of the cube (runs, q, k), and how many are real.

        `centre` (runs, k) is the place of `centre_row`. `rows` (runs, n) and `places` (runs, n, k) are points that the
        region has not seen, with row -1 for padding. `grain` (runs, k) is the spacing of integer coordinates, or 0.
        """
        runs, live = cohort.runs, self.live[cohort.runs]
        rows = np.concatenate([centre_row[:, None], self.rows[runs], rows], 1)
        places = torch.cat([centre[:, None], self.places[cohort.index], places], 1)
        outputs, rows = self._outputs(runs, rows)
        near = self._nearest(cohort, places, rows, outputs)
        self.centre_row[runs] = centre_row

        have, planned = np.isfinite(outputs[..., 0]).sum(1), (rows >= 0).sum(1)
        designing, count = (have <= live) & ((planned <= live) | (have < 2)), self.count(runs)
        report = torch.cat([near.order.double(), self.frame[cohort.index].square().sum((1, 2))[:, None]], 1)
        if designing.all():
            z, read = None, to_host(report)
        else:
            z, read = self._from_model(
                cohort, near, np.minimum(planned, _neighbours(live)), count, ~designing, report, known, grain
            )
        if designing.any():
            width = np.minimum(self._context.width[runs], count)
            count = np.where(
                designing,
                np.maximum(between(live + 1 - planned, 1, np.maximum(live // 4, 1)), width),
                count,
            )
            design = self._design(cohort, near, int(count.max()))
            z = (
                design
                if z is None
                else torch.where(cohort.column(designing)[..., None], design, _padded(z, count.max()))
            )
            self.kind[runs[designing]] = DESIGN

        kept = near.order.shape[1]
        self.rows[runs] = -1
        self.rows[runs, :kept] = np.take_along_axis(rows, read[:, :kept].astype(np.int64), 1)
        self.places[cohort.index, :kept] = places.take_along_dim(near.order[..., None], 1)
        self.radius[runs], self.fresh[runs] = np.sqrt(read[:, kept] / (self._size * live)), False
        assert z is not None
        return near.region.to_cube(z), count

    def learn(self, runs: Array, rows: Array, values: Array) -> None:
        """Resize the region by the step ratio: the reduction that came over the one that was predicted."""
        centre, kind, length = self._context.value(runs, self.centre_row[runs]), self.kind[runs], self.length[runs]
        reduction, gain = centre - values[:, 0], centre - np.fmin.reduce(values, 1)
        judged, count = (kind == STEP) & ~np.isnan(reduction), (~np.isnan(values)).sum(1)
        good = reduction > 0.5 * self.predicted[runs]
        change = np.where(
            reduction > 0,
            np.where(good, between(2.0 * length, 0.5, 2.0), between(1.5 * length, 0.7, 1.0)),
            np.where(length > 0.5, 0.8, 0.6),
        )
        # In many dimensions one point says little, since the model is short of points in most directions.
        pace = (3.0 * np.minimum(count, self.live[runs]) / self.live[runs]) ** 0.5
        self.growth[runs] *= np.where(judged, np.where(change < 1, change**pace, change), 1.0)
        self.growth[runs] *= np.where(np.isinf(values[:, 0]) & (kind != STEP), 0.7, 1.0)
        self.failures[runs] = np.where(judged & (reduction > 0), 0, self.failures[runs] + (kind != DESIGN))
        self.idle[runs] = np.where(gain > 1e-13 * np.abs(centre), 0, self.idle[runs] + count)
        if self._state.space.constraints:
            error = np.abs(self._state.ledger.constraints[runs, rows[:, 0]] - self.expected[runs])
            self.errors[runs] = np.where(judged[:, None] & np.isfinite(error), error, self.errors[runs])

    def _outputs(self, runs: Array, rows: Array) -> tuple[Array, Array]:
        """Return each candidate's rise above the centre and constraints, and `rows` with -1 for those to drop."""
        ledger = self._state.ledger
        scores = ledger.score[runs[:, None], rows]
        rises = scores - scores[:, :1]
        size = np.sort(np.where((rows >= 0) & (rises != 0), np.abs(rises), np.nan), 1)
        typical = np.maximum(size[np.arange(len(runs)), np.isfinite(size).sum(1) // 2], np.abs(scores[:, 0]))
        failed = (
            np.isinf(rises)
            | (rises > PENALTY_JUMP * typical[:, None])
            | np.isinf(ledger.violation[runs[:, None], rows])
        )
        dropped = failed | (rows < 0) | (rows == rows[:, :1])
        if self._sees_copies and self._state.rounded[0]:
            dropped |= ledger.status[runs[:, None], rows] == VOID
        dropped[:, 0] = False
        outputs = np.concatenate([rises[..., None], ledger.constraints[runs[:, None], rows]], -1)
        return np.where(dropped[..., None], np.nan, outputs), np.where(dropped, -1, rows)

    def _nearest(self, cohort: Cohort, places: Tensor, rows: Array, outputs: Array) -> Neighbours:
        runs, live = cohort.runs, self.live[cohort.runs]
        frame = self.frame[cohort.index] * cohort.column(self.growth[runs])[..., None]
        held = None if (live == self._size).all() else cohort.tensor((np.arange(self._size) >= live[:, None])[:, None])
        region = Region(places[:, :1], frame, torch.linalg.inv_ex(frame).inverse, held)
        z, present = region.to_local(places), (rows >= 0).sum(1)
        distance = torch.linalg.vector_norm(z, dim=-1).masked_fill_(cohort.tensor(rows < 0), torch.inf)
        distance, order = distance.topk(min(self._kept, present.max()), largest=False)
        z = z.take_along_dim(order[..., None], 1).masked_fill_(distance.isinf()[..., None], 0.0)
        if (fitting := self.fresh[runs] & (present > live + 1)).any():
            # Among points that others have left, the region need be no larger than it takes to hold enough of them.
            enough = distance.gather(1, cohort.column(np.minimum(live + 1, present - 1))).clamp_(1e-6, 1.0)
            scale = torch.where(cohort.column(fitting), enough, 1.0)[..., None]
            region = replace(region, frame=frame * scale, inverse=region.inverse / scale)
            z, distance = z / scale, distance / scale[..., 0]
        self.frame[cohort.index], self.growth[runs] = region.frame, 1.0
        return Neighbours(region, z, distance, cohort.tensor(outputs).take_along_dim(order[..., None], 1), order)

    def _from_model(
        self,
        cohort: Cohort,
        near: Neighbours,
        size: Array,
        count: Array,
        ready: Array,
        report: Tensor,
        known: Known | None,
        grain: Tensor | None,
    ) -> tuple[Tensor, Array]:
        """Fit the `size` nearest points, and return `count` points z, with `report` read on the host."""
        runs, live, n = cohort.runs, self.live[cohort.runs], int(size.max())
        place, distance, outputs = np.arange(n), near.distance[:, :n], near.outputs[:, :n]
        seen = (distance < FARTHEST) | cohort.tensor(place < live[:, None] + 2)
        seen &= cohort.tensor(place < size[:, None]) & ~outputs[..., 0].isnan()
        sizes = outputs.abs().masked_fill_(~seen[..., None], torch.nan)
        units = sizes.masked_fill_(sizes == 0, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num_(1.0)
        y = (outputs / units).nan_to_num_(0.0).clamp_(-1e100, 1e100)
        lengthscales = self._trials(runs)
        model = LocalGP.fit(near.z[:, :n], seen, y, cohort.tensor(lengthscales), cohort.column(self.jitter[runs]))
        step = self._step(cohort, model, near.region, units[:, 0], known, grain)

        length = torch.linalg.vector_norm(step.z[:, 0], dim=-1)
        crowd = (near.distance < NEAR).sum(1)
        novelty = torch.linalg.vector_norm(near.z - step.z, dim=-1).amin(1)
        facts = [model.chosen, length, model.expanded(step.reduction) * units[:, 0, 0], crowd, novelty]
        parts = [report, torch.stack([fact.double() for fact in facts], 1)]
        if step.multipliers is not None:
            parts += [
                step.multipliers * units[:, 0, :1] / units[:, 0, 1:],
                model.mean(step.z)[:, 0, 1:] * units[:, 0, 1:],
            ]
        read = to_host(torch.cat(parts, 1))
        chosen, self.length[runs], self.predicted[runs], crowded, novel = read[:, report.shape[1] :][:, :5].T
        if step.multipliers is not None:
            multipliers, self.expected[runs] = np.split(read[:, report.shape[1] + 5 :], 2, 1)
            self.multipliers[runs[ready]] = np.nan_to_num(multipliers[ready], posinf=0.0)
            self._context.reweigh(runs[ready], multipliers[ready])
        picked = np.arange(len(runs)), chosen.astype(np.int64)
        self.lengthscale[runs] = np.where(ready & (chosen >= 0), lengthscales[picked], self.lengthscale[runs])
        self.jitter[runs] = between(self.jitter[runs] * np.where(ready & (chosen < 0), 1e3, 0.1), JITTER, 1.0)
        self.steps[runs] += ready

        reached = ~(self.length[runs] > SHORTEST)
        exploring = (
            reached | ~(novel > SHORTEST / 2) | ((self.failures[runs] % 2 == 1) & (crowded < live + 2) & (count == 1))
        )
        self.kind[runs] = np.where(exploring, GEOMETRY, STEP)
        self.growth[runs] = np.where(reached & ready, 0.4, 1.0)
        z = step.z
        if exploring.any() or count.max() > 1:
            others = self._geometry(cohort, model, near.region, step, exploring, int((count - ~exploring).max()))
            z = torch.where(
                cohort.column(exploring)[..., None],
                _padded(others, count.max()),
                _padded(torch.cat([z, others], 1), count.max()),
            )
        if self._context.settings.metric:
            rate = METRIC_RATE * np.sqrt(np.minimum(count, live) / live) * np.minimum(1, size / (3 * live))
            self._reshape(cohort, near.region, step, np.minimum(rate, 0.7) * ready)
        return z, read

    def _trials(self, runs: Array) -> Array:
        """Return the lengthscales to compare, (runs, 2): the last one, and in turn a longer and a shorter one."""
        change = LENGTH_CHANGE ** (np.where(self.steps[runs, None] % 2, -1, 1) * [0, 1])
        return between(self.lengthscale[runs, None] * change, *LENGTHSCALES)

    def _step(
        self, cohort: Cohort, model: LocalGP, region: Region, units: Tensor, known: Known | None, grain: Tensor | None
    ) -> Step:
        runs = cohort.runs

        def solve(region: Region) -> Step:
            if not self._state.space.constrained:
                return minimize_mean(model, region)
            # Aiming inside by the model's last error keeps most steps feasible, and fades as the model improves.
            errors, weights, multipliers = map(
                cohort.tensor, (self.errors[runs], self._context.weights[runs, :-1], self.multipliers[runs])
            )
            exchange = units[:, 1:] / units[:, :1]
            margins = (0.3 * errors / units[:, 1:]).clamp_max_(0.02)
            return minimize_constrained(model, region, margins, weights * exchange, multipliers * exchange, known)

        step = solve(region)
        if grain is None:
            return step
        # Integers are rounded, and the other variables then make the best of that.
        whole, offset = grain[:, None] > 0, region.to_cube(step.z) - region.centre
        rounded = region.centre + torch.where(whole, (offset / grain[:, None]).round_() * grain[:, None], 0.0)
        shift = region.to_local(rounded)
        rest = solve(replace(region, centre=region.centre, held=whole if region.held is None else whole | region.held))
        moved = torch.where(whole, rounded, region.to_cube(step.z))
        z = torch.where((shift == 0).all(-1, keepdim=True), rest.z, region.to_local(moved))
        reduction = (model.mean(torch.zeros_like(z)) - model.mean(z))[:, 0, 0]
        return replace(step, z=z, reduction=reduction if step.multipliers is None else step.reduction)

    def _geometry(
        self, cohort: Cohort, model: LocalGP, region: Region, step: Step, exploring: Array, count: int
    ) -> Tensor:
        """Return the points that tell the model most: half a radius from the centre, or about the step if one is taken."""
        around = cohort.normal(self._candidates_for(), self._size)
        if region.held is not None:
            around.masked_fill_(region.held, 0.0)
        length = np.where(exploring, 0.5, between(0.5 * self.length[cohort.runs], 0.1, 0.5))
        around *= cohort.column(length)[..., None] / torch.linalg.vector_norm(around, dim=-1, keepdim=True)
        around += step.z * cohort.column(~exploring)[..., None]
        return least_known(model, region.to_local(region.to_cube(around)), count)

    def _candidates_for(self) -> int:
        return 64 + 4 * self._size

    def _design(self, cohort: Cohort, near: Neighbours, count: int) -> Tensor:
        """Return points along the directions that the nearest points span least, and then along their opposites."""
        size, region = self._size, near.region
        directions = near.z / near.distance[..., None].clamp_min(1e-300)
        noise = cohort.normal(size + 1, size)
        spanned = directions.mT @ directions + 1e-6 * (noise[:, 1:] + noise[:, 1:].mT) * (
            torch.eye(size, device=noise.device) if 1 else 1
        )
        if region.held is not None:
            spanned = spanned.masked_fill_(region.held | region.held.mT, 0.0) + torch.diag_embed(
                region.held[:, 0] * 1e6
            )
        axes = eigen(spanned)[1].mT
        axes = axes * (axes @ noise[:, :1].mT).sign()  # The sign of an eigenvector is the library's whim.
        turn, which = np.divmod(np.arange(count), self.live[cohort.runs, None])
        z = (
            axes.take_along_dim(cohort.tensor(which)[..., None], 1)
            * cohort.tensor(
                np.minimum(0.7, 1.2 / np.sqrt(self.live[cohort.runs, None]) if 1 else 1)
                * (-1.0) ** turn
                / (1 + turn // 2)
            )[..., None]
        )
        # A step that the bounds would cut short goes the other way.
        kept = [
            torch.linalg.vector_norm(region.to_local(region.to_cube(each)), dim=-1, keepdim=True) for each in (z, -z)
        ]
        return torch.where(kept[0] < 0.7 * kept[1], -z, z)

    def _reshape(self, cohort: Cohort, region: Region, step: Step, rate: Array) -> None:
        """Move the metric toward the one in which the model's Hessian is the identity."""
        live = cohort.column(self.live[cohort.runs].astype(float))
        sizes = step.curvatures.abs()
        logs = sizes.maximum(sizes.amax(-1, keepdim=True) / FLATTEST).clamp_min_(1e-300).log_()
        moving = torch.ones_like(logs) if region.held is None else (step.axes.square() * ~region.held.mT).sum(1)
        logs = (logs - (logs * moving).sum(-1, keepdim=True) / live).mul_(cohort.column(-rate / 2)).mul_(moving)
        axes = region.frame @ step.axes
        lengths = torch.linalg.vector_norm(axes, dim=1)
        factors = logs.exp_().clamp_(lengths.amax(-1, keepdim=True) / 1e8 / lengths, LONGEST * live.sqrt() / lengths)
        frame = axes * factors[:, None] @ step.axes.mT
        if region.held is not None:
            size = (frame.square() * ~region.held).sum((1, 2), keepdim=True).div_(live[..., None]).sqrt_()
            frame = frame.masked_fill_(region.held | region.held.mT, 0.0) + torch.diag_embed(region.held[:, 0]) * size
        self.frame[cohort.index] = torch.where(
            frame.isfinite().all(1, keepdim=True).all(2, keepdim=True), frame, region.frame
        )


def _neighbours(live: Array) -> Array:
    """Return how many points a model takes: twice what fixes a quadratic, while that is affordable."""
    return np.minimum(np.minimum(8 * live + 5, np.maximum((live + 1) * (live + 2), 15)), 200)


def _padded(z: Tensor, count: int) -> Tensor:
    return z[:, :count] if z.shape[1] >= count else torch.nn.functional.pad(z, (0, 0, 0, count - z.shape[1]))
