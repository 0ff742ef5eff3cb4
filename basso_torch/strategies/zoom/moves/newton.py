"""The narrow move: a gradient by finite differences, and a limited-memory quasi-Newton step.

Without constraints the step is searched along its line. With them, the same probes give their slopes too, the curvature
is the Lagrangian's, and the steps are those of the trust region.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.iteration import idle
from basso_torch.state.arrays import Array, between
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.local.curvature import Curvature
from basso_torch.strategies.zoom.local.differences import Differences
from basso_torch.strategies.zoom.local.secant_steps import SecantSteps
from basso_torch.strategies.zoom.moves.line import FEWEST, LINE, PROBES, Aim, Landing, LineMove
from basso_torch.strategies.zoom.planner import DONE
from basso_torch.strategies.zoom.schedule import Report, faded
from basso_torch.strategies.zoom.subset import RunSubset
from basso_torch.strategies.zoom.vectors import TINY, can_descend, root_mean_square

YOUNG = 3  # Cycles, before which its gains say nothing, as long as its lines agree with its gradients.
GROWTH = 3.0  # It claims so many times its rate, since its gains grow as it learns the curvature.
STIFF = 1e4  # A ratio of curvatures that no other move can cope with.
VALLEY = 30.0  # A ratio of curvatures above this shows a valley, whose floor is found only after many steps:
PAIRS_EACH = 0.5  # so many for each variable.
SURPRISE, MISFIT = 0.2, 0.25  # The weight of the last line in `surprise`, and the share of it that a parabola may miss.
DEPTH = 100.0  # Probes start this many of their widths inside linear constraints, so that none is cut short.
RETRIES, DEAR = 3, 4  # Further rounds on a line that missed its minimum, where a gradient costs so many rounds.
TOO_LONG, STILL_STEEP = 0.2, 0.75  # A line missed if its vertex is within this share of it, or its chord this steep.
BEHIND = 3.0  # Gradients of its own gains by which it may trail the iterate.


class Newton(LineMove):
    """Keeps a centre of its own, since small moves by others would spoil the conjugacy of its steps."""

    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space, runs, dim = context.space, context.space.runs, context.dim
        self.differences = Differences(context)
        self.curvature = Curvature(context)
        self.steps = SecantSteps(context) if space.constrained else None
        self.row = np.full(runs, -1, np.int64)  # The centre,
        self.vertex, self.untried = space.zeros(dim), np.zeros(runs, bool)  # or where it goes next.
        self.rate, self.cycles = np.zeros(runs), np.zeros(runs, np.int64)
        self.surprise = np.zeros(runs)  # The recent share of lines that contradicted their gradient.
        self.length, self.rose = np.ones(runs), np.zeros(runs, bool)
        self.lines = np.zeros(runs, np.int64)  # Rounds on the current line.
        self.descent, self.step_size = np.zeros(runs), np.zeros(runs)  # The slope along the line, and its length.
        self.distance = space.zeros(1)  # Of the last step.
        self.last_centre, self.last_slope = space.zeros(dim), space.zeros(dim)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return len(context.window.smooth) > 0

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.row[runs], self.reached[runs], self.rose[runs], self.length[runs] = -1, -1, False, 1.0
        self.rate[runs] = self.cycles[runs] = self.surprise[runs] = 0
        self.curvature.reset(subset)
        self.differences.reset(runs)
        self.distance[subset.index] = subset.column(self._iterate.radius[runs])
        subset.fill(self.last_slope, torch.nan)
        if self.steps is not None:
            self.steps.reset(runs)

    def start(self, subset: RunSubset) -> None:
        """Go on from the iterate if that is some gradients ahead, and forget the curvature if it is very many."""
        runs, context = subset.runs, self._context
        if self.steps is not None:  # The merit keeps changing, and only the iterate follows it.
            self.row[runs] = self.reached[runs] = self._iterate.row(runs)
            return
        lag = self._lag(runs) / self.rate[runs].clip(TINY)
        if not len(behind := runs[~(lag <= BEHIND)]):
            return
        if len(lost := runs[(lag > BEHIND**4) & (self.curvature.remembered[runs] > 0)]):
            self.curvature.remembered[lost] = 0
            RunSubset(context, lost).fill(self.last_slope, torch.nan)
        self.row[behind] = self.reached[behind] = self._iterate.row(behind)
        self.untried[behind] = False
        if len(moved := behind[self.cycles[behind] > 0]):
            # After a long jump, steps as short as the last ones would get nowhere.
            part = RunSubset(context, moved)
            jump = root_mean_square(part.unit(self.row[moved]) - self.last_centre[part.index])
            self.distance[part.index] = self.distance[part.index].maximum(jump / 10)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Its first step knows no curvature, and so says nothing of the next."""
        self.rate[runs], self.cycles[runs] = faded(self.rate[runs], gain, cost), self.cycles[runs] + 1
        condition, cycles = self.curvature.greatest[runs] / self.curvature.least[runs], self.cycles[runs]
        learned = np.maximum(np.minimum(cycles / (PAIRS_EACH * self._context.dim), 1) ** 2, condition > STIFF)
        valley = (condition > VALLEY) & (self.surprise[runs] < 0.5) & (learned > 0.1)
        young = cycles < YOUNG * (self.surprise[runs] == 0)
        chance = np.square(1 - self.surprise[runs]) * np.where(valley, learned, 1)
        claim = np.where(valley | young, np.inf, GROWTH * self.rate[runs])
        return Report(gain, cost, claim, chance=chance, radius=self.step_size[runs])

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        if self.steps is None:
            return super().plan(subset, stage)
        if stage != PROBES:
            return self.steps.plan(subset)
        runs, known = subset.runs, self._state.space.known
        point, moved = subset.point(self.row[runs]), known is not None and known.has_linear
        if known is not None and moved:
            inner = subset.box.to_unit(self._context.window.ordered(subset.tensor(known.interior[runs]))).clamp_(0, 1)
            pull = np.minimum(DEPTH * self.differences.next_width(runs), 0.01)
            point = subset.box.from_unit(subset.box.to_unit(point).lerp_(inner, subset.column(pull)))
        return self.differences.probe(subset, point), np.full(len(runs), self.differences.count + moved)

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array | int:
        if (steps := self.steps) is None:
            return super().learn(subset, stage, rows, values)
        runs, ledger = subset.runs, self._state.ledger
        if stage != PROBES:
            going = steps.learn(subset, rows[:, 0], values[:, 0], self.reached[runs], self.rate[runs])
            self.step_size[runs] = steps.region.radius[runs] / self._context.dim**0.5
            failed = runs[~going & (self.reached[runs] == self.row[runs])]
            self.differences.failures[failed] += 1
            self.curvature.remembered[failed], steps.region.radius[failed] = 0, steps.region.radius[failed].clip(1e-4)
            return np.where(going, LINE, DONE)
        base = rows[:, -1] if rows.shape[1] > self.differences.count else self.row[runs]
        slopes = self.differences.slopes(
            subset, ledger.outputs(runs[:, None], rows).swapaxes(1, 2), ledger.outputs(runs, base)
        )
        centre, change = subset.unit(self.row[runs]), steps.lagrangian_change(subset, slopes)
        change += subset.column(np.where(self.cycles[runs] > 0, 0.0, np.nan))
        scales = self.curvature.learn(subset, torch.stack([centre - self.last_centre[subset.index], change], 1))
        self.last_centre[subset.index] = centre
        # With no curvature known, the first guess makes a step as long as the radius.
        guess = slopes[:, 0].norm(dim=1, keepdim=True) / subset.column(steps.region.radius[runs])
        hessian, informed = torch.diag_embed(guess.expand_as(centre)), self.curvature.remembered[runs] > 0
        if informed.any():
            hessian = torch.where(subset.column(informed)[..., None], self.curvature.matrix(subset, scales), hessian)
        steps.start(subset, self.row[runs], slopes, hessian)
        return LINE

    def probe(self, subset: RunSubset) -> tuple[Tensor, Array]:
        untried = self.untried[subset.runs]  # A vertex is evaluated with its differences, which saves a round.
        point = subset.box.from_unit(self.vertex[subset.index])
        if not untried.all():
            point = torch.where(subset.column(untried), point, subset.point(self.row[subset.runs]))
        return self.differences.probe(subset, point), self.differences.count + untried

    def aim(self, subset: RunSubset, rows: Array, values: Array) -> Aim:
        runs, index = subset.runs, subset.index
        self.row[runs] = np.where(self.untried[runs], rows[:, -1], self.row[runs])
        value, centre = self._merit(runs, self.row[runs]), subset.unit(self.row[runs])
        slope = self.differences.slopes(subset, values[:, None], value[:, None])[:, 0]

        pair = torch.stack([centre - self.last_centre[index], slope - self.last_slope[index]], 1)
        self.last_centre[index], self.last_slope[index] = centre, slope
        scales = self.curvature.learn(subset, pair)
        self.differences.curvature[runs] = self.curvature.greatest[runs]

        free = can_descend(slope, centre, subset.box.grain / 2)
        slope, informed = slope * free, self.curvature.remembered[runs] > 0
        direction = self._step(subset, slope, scales, centre, free) if informed.any() else slope
        self.lines[runs] = 0
        if not informed.all():
            steepest = scales * slope * self._iterate.shape**2
            steepest *= -self.distance[index] / root_mean_square(steepest)
            direction = torch.where(subset.column(informed), direction, steepest)
        length, ratio = np.where(informed, self.length[runs], 0.1), np.where(informed, 2.0, 10.0)
        self._context.reads.later(
            (slope * direction.nan_to_num_(0.0, 0.0, 0.0)).sum(-1), partial(self.descent.put, runs)
        )
        return Aim(centre, direction, value, length, ratio)

    def retry(self, runs: Array, landing: Landing) -> tuple[Array, Array] | None:
        """A gradient is dear, so a line that only rose is searched nearer, and one that only fell further."""
        batching, (lengths, values) = self._context.batching, landing.tried
        if batching.stride > 1:
            return None
        self.lines[runs] += 1
        dear = (self.differences.count >= DEAR * batching.width[runs].clip(FEWEST)) & (self.lines[runs] <= RETRIES)
        share = np.nan_to_num(self._vertex(runs, landing) / lengths[:, 1]).clip(0.01)
        last = np.arange(len(runs)), (~np.isnan(values)).sum(1) - 1
        nearer = (landing.row < 0) & (share < TOO_LONG)
        further = values[last] - values[:, 0] < STILL_STEEP * self.descent[runs] * lengths[last]
        length = np.where(nearer, share * lengths[:, 1], np.where(further, 4 * lengths[last], np.nan))
        return np.where(dear & (self.descent[runs] < 0), length, np.nan), np.where(nearer, share**-0.5, 2.5)

    def land(self, subset: RunSubset, landing: Landing) -> None:
        runs = subset.runs
        self.surprise[runs] += SURPRISE * (self._surprising(runs, landing) - self.surprise[runs])
        landing = self._backed_off(runs, landing)
        origin, direction = self.origin[subset.index], self.direction[subset.index]
        self.vertex[subset.index] = torch.addcmul(origin, direction, subset.column(landing.length)).clamp_(0, 1)
        self.untried[runs] = landing.untried
        learned = between(self.length[runs] * landing.length, 0.003, 9.0) ** 0.35
        self.length[runs] = np.where(self.curvature.remembered[runs] > 0, learned, 1.0)
        self.distance[subset.index] = (root_mean_square(direction) * subset.column(landing.length)).clamp_(1e-12, 1.0)
        self._context.reads.later(self.distance[subset.index], partial(self.step_size.put, runs))
        self.row[runs] = np.where(landing.row < 0, self.row[runs], landing.row)
        self.differences.failures[runs] += landing.failed
        self.curvature.remembered[runs[landing.failed]] = 0

    def _step(self, subset: RunSubset, slope: Tensor, scales: Tensor, centre: Tensor, free: Tensor) -> Tensor:
        step = self.curvature.step(subset, slope, scales) * free
        if idle(meets := (~free | ((centre + step - 0.5).abs() > 0.5)).any(1, keepdim=True)):
            return step
        bounded = self.curvature.bounded(subset, slope, scales, step, -centre * free, (1 - centre) * free)
        return torch.where(meets & ((bounded * slope).sum(1, keepdim=True) < 0), bounded, step)

    def _vertex(self, runs: Array, landing: Landing) -> Array:
        """Return the lowest length of the parabola that has the gradient's slope and meets the line's first point."""
        lengths, values = landing.tried
        expected = self.descent[runs] * lengths[:, 1]
        return lengths[:, 1] * expected / (expected - (values[:, 1] - values[:, 0])) / 2

    def _surprising(self, runs: Array, landing: Landing) -> Array:
        """Whether a line contradicts its gradient. On a parabola, chords flatten in proportion to their length."""
        lengths, values = landing.tried
        flattening = 1 - (values[:, 1:] - values[:, :1]) / (lengths[:, 1:] * self.descent[runs, None])
        known = ~np.isnan(values[:, 1:])
        lengths, flattening = lengths[:, 1:] * known, np.where(known, flattening, 0.0)
        total = np.square(flattening).sum(1)
        unexplained = total - (flattening * lengths).sum(1) ** 2 / np.square(lengths).sum(1)
        return landing.failed | ~(unexplained < MISFIT**2 * np.maximum(total, 0.01))

    def _backed_off(self, runs: Array, landing: Landing) -> Landing:
        """Where the first line in a row only rose, go to its vertex."""
        vertex = self._vertex(runs, landing)
        back = landing.failed & (vertex > 0) & ~self.rose[runs]
        self.rose[runs] = landing.row < 0
        return replace(landing, length=np.where(back, vertex, landing.length), untried=landing.untried | back)
