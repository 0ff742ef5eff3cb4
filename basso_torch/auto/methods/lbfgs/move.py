"""L-BFGS on finite differences, with a line search: docs/algorithm.md, "L-BFGS"."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY, can_descend, root_mean_square
from basso_torch.auto.line_search import LineMove, LineResult, SearchLine
from basso_torch.auto.methods.lbfgs.curvature import Curvature
from basso_torch.auto.methods.lbfgs.differences import Differences
from basso_torch.auto.parameters import BEHIND
from basso_torch.auto.scheduler import Report, faded
from basso_torch.numerics.iteration import idle

SURPRISE, MISFIT = 0.2, 0.25  # The weight of the last line in `surprise`, and the share of it that a parabola may miss.


class LBFGS(LineMove):
    """Keeps a centre of its own, since small moves by others would spoil the conjugacy of its steps."""

    name = "newton"
    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        dim = context.dim
        self.differences = Differences(context)
        self.curvature = Curvature(context)
        self.row = np.full(runs, -1, np.int64)  # The centre,
        # or where it goes next.
        self.vertex = space.zeros(dim)
        self.untried = np.zeros(runs, bool)
        self.promise = np.zeros(runs)  # What that would gain, where the line itself gained nothing.
        self.rate = np.zeros(runs)
        self.cycles = np.zeros(runs, np.int64)
        self.surprise = np.zeros(runs)  # The recent share of lines that contradicted their gradient.
        self.length = np.ones(runs)
        self.rose = np.zeros(runs, bool)
        self.descent = np.zeros(runs)  # The derivative along the line.
        self.step_size = np.zeros(runs)
        self.distance = space.zeros(1)  # Of the last step.
        self.last_centre = space.zeros(dim)
        self.last_gradient = space.zeros(dim)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return len(context.window.smooth) > 0

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.row[runs] = -1
        self.reached[runs] = -1
        self.rose[runs] = False
        self.length[runs] = 1.0
        self.rate[runs] = self.promise[runs] = self.cycles[runs] = self.surprise[runs] = 0
        self.curvature.reset(subset)
        self.differences.reset(runs)
        self.distance[subset.index] = subset.column(self._iterate.radius[runs])
        subset.fill(self.last_gradient, torch.nan)

    def start(self, subset: RunSubset) -> None:
        """Go on from the iterate if that is some sweeps ahead, and forget the curvature if it is very many."""
        runs = subset.runs
        context = self._context
        lag = self._lag(runs) / np.fmax(self.rate[runs], self.promise[runs]).clip(TINY)
        if not len(behind := runs[~(lag <= BEHIND)]):
            return
        if len(lost := runs[(lag > BEHIND**4) & (self.curvature.remembered[runs] > 0)]):
            self.curvature.remembered[lost] = 0
            RunSubset(context, lost).fill(self.last_gradient, torch.nan)
        self.row[behind] = self.reached[behind] = self._iterate.row(behind)
        self.untried[behind] = False
        if len(moved := behind[self.cycles[behind] > 0]):
            # After a long jump, steps as short as the last ones would get nowhere.
            part = RunSubset(context, moved)
            jump = root_mean_square(part.unit(self.row[moved]) - self.last_centre[part.index])
            self.distance[part.index] = self.distance[part.index].maximum(jump / 10)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        self.cycles[runs] += 1
        claim, chance = self.curvature.claim(runs, self.rate[runs], self.cycles[runs], self.surprise[runs])
        return Report(gain, cost, claim, chance=chance, radius=self.step_size[runs])

    def probe(self, subset: RunSubset) -> tuple[Tensor, Array]:
        untried = self.untried[subset.runs]  # A vertex is evaluated with its differences, which saves a round.
        point = subset.box.from_unit(self.vertex[subset.index])
        if not untried.all():
            point = torch.where(subset.column(untried), point, subset.point(self.row[subset.runs]))
        return self.differences.probe(subset, point), self.differences.count + untried

    def search_line(self, subset: RunSubset, rows: Array, values: Array) -> SearchLine:
        runs = subset.runs
        index = subset.index
        self.row[runs] = np.where(self.untried[runs], rows[:, -1], self.row[runs])
        value = self._merit(runs, self.row[runs])
        centre = subset.unit(self.row[runs])
        greatest = self.curvature.greatest[runs]
        gradient = self.differences.gradients(subset, values[:, None], value[:, None], greatest)[:, 0]

        pair = torch.stack([centre - self.last_centre[index], gradient - self.last_gradient[index]], 1)
        self.last_centre[index] = centre
        self.last_gradient[index] = gradient
        self.curvature.learn(subset, pair)

        free = can_descend(gradient, centre, subset.box.resolution / 2)
        gradient = gradient * free
        informed = self.curvature.remembered[runs] > 0
        direction = self._step(subset, gradient, centre, free) if informed.any() else gradient
        if not informed.all():
            steepest = gradient * self._iterate.shape[subset.index] ** 2
            steepest *= -self.distance[index] / root_mean_square(steepest)
            direction = torch.where(subset.column(informed), direction, steepest)
        length = np.where(informed, self.length[runs], 0.1)
        ratio = np.where(informed, 2.0, 10.0)
        self._context.reads.later(
            (gradient * direction.nan_to_num_(0.0, 0.0, 0.0)).sum(-1), partial(self.descent.put, runs)
        )
        return SearchLine(centre, direction, value, length, ratio)

    def after_line(self, subset: RunSubset, line: LineResult) -> None:
        runs = subset.runs
        self.surprise[runs] += SURPRISE * (self._surprising(runs, line) - self.surprise[runs])
        line = self._backed_off(runs, line)
        origin = self.origin[subset.index]
        direction = self.direction[subset.index]
        self.vertex[subset.index] = torch.addcmul(origin, direction, subset.column(line.length)).clamp_(0, 1)
        self.untried[runs] = line.untried
        self.promise[runs] = (line.untried & (line.row < 0)) * -self.descent[runs] * line.length / 2
        learned = clip(self.length[runs] * line.length, 0.003, 9.0) ** 0.35
        self.length[runs] = np.where(self.curvature.remembered[runs] > 0, learned, 1.0)
        self.distance[subset.index] = (root_mean_square(direction) * subset.column(line.length)).clamp_(1e-12, 1.0)
        self._context.reads.later(self.distance[subset.index], partial(self.step_size.put, runs))
        self.row[runs] = np.where(line.row < 0, self.row[runs], line.row)
        self.differences.failures[runs] += line.failed
        self.curvature.remembered[runs[line.failed]] = 0

    def _step(self, subset: RunSubset, gradient: Tensor, centre: Tensor, free: Tensor) -> Tensor:
        step = self.curvature.step(subset, gradient) * free
        if idle(meets := (~free | ((centre + step - 0.5).abs() > 0.5)).any(1, keepdim=True)):
            return step
        bounded = self.curvature.bounded(subset, gradient, step, -centre * free, (1 - centre) * free)
        return torch.where(meets & ((bounded * gradient).sum(1, keepdim=True) < 0), bounded, step)

    def _vertex(self, runs: Array, line: LineResult) -> Array:
        """Return the lowest length of the parabola that has the gradient's descent and meets the line's first point."""
        lengths, values = line.tried
        expected = self.descent[runs] * lengths[:, 1]
        return lengths[:, 1] * expected / (expected - (values[:, 1] - values[:, 0])) / 2

    def _surprising(self, runs: Array, line: LineResult) -> Array:
        """Whether a line contradicts its gradient. On a parabola, chords flatten in proportion to their length."""
        lengths, values = line.tried
        flattening = 1 - (values[:, 1:] - values[:, :1]) / (lengths[:, 1:] * self.descent[runs, None])
        known = ~np.isnan(values[:, 1:])
        lengths = lengths[:, 1:] * known
        flattening = np.where(known, flattening, 0.0)
        total = np.square(flattening).sum(1)
        unexplained = total - (flattening * lengths).sum(1) ** 2 / np.square(lengths).sum(1)
        return line.failed | ~(unexplained < MISFIT**2 * np.maximum(total, 0.01))

    def _backed_off(self, runs: Array, line: LineResult) -> LineResult:
        """Where the first line in a row only rose, go to its vertex."""
        vertex = self._vertex(runs, line)
        back = line.failed & (vertex > 0) & ~self.rose[runs]
        self.rose[runs] = line.row < 0
        return replace(line, length=np.where(back, vertex, line.length), untried=line.untried | back)
