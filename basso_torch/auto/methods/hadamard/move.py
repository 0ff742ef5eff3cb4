"""Gradients from the corners of a box, which averages over small local minima, steps and noise."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.design import Design
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY, can_descend, root_mean_square
from basso_torch.auto.line_search import LineMove, LineResult, SearchLine
from basso_torch.auto.methods.hadamard.roughness import misfit_of_parabola
from basso_torch.auto.parameters import BEHIND
from basso_torch.auto.scheduler import Report, faded

MAX_RADIUS = 0.4  # In widths of the box. Wider corners would all be cut off by its faces.
MIN_RADIUS = 1e-12  # Near the last digit.
STEP = 0.75  # The expected step over a whole design, in radii.
SHORTEST = 0.3  # Of the expected step. Greedy short steps would shrink the box into the first local minimum.
DAMPING = 0.4  # The power of a line's best length by which the radius changes, since one line is a noisy witness.
MOMENTUM = 1.5  # The weight of the path beside the newest gradient, as in the heavy ball of Polyak (1964).
NARROW = 1e-3  # The radius at which corners see nothing that the other moves do not.
POTENTIAL = 0.3  # The gain in a sweep that a box holds, as a share of the spread of its corners' values.
SMOOTH = 0.03  # The roughness below which no other basin is in sight.
ROUGH = 0.15  # The roughness at which the corners surely see more than the other moves.
# The first radius is at most so many of the linear model's steps. Wider corners come too late to get past ripples,
# and narrower ones stop on the steps of a staircase.
INHERITED = 3.0
_QUARTERS = np.array([[1], [3]])


class HadamardGradient(LineMove):
    """Keeps a centre of its own, which may go uphill. On a rugged objective no other move disturbs it."""

    name = "corners"
    shortest = SHORTEST
    holds_rows = ("centre_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        self._settings = context.settings
        self.roughness = np.zeros(runs)  # How badly parabolas have fitted the last lines, from 0 to 1.
        self.design = Design(context.runs, context.dim)
        self.centre = space.zeros(context.dim)
        self.radius = np.zeros(runs)
        self.length = np.ones(runs)
        self.spread = np.zeros(runs)  # Half the interquartile range of the last corners' values.
        self.rate = np.zeros(runs)  # The recent gain in a sweep, on its own path.
        self.path = space.zeros(context.dim)  # A fading mean of the gradients, which remembers about a sweep.
        self.centre_row = np.zeros(runs, np.int64)
        self.share = np.ones(runs)  # Of the design, that the last block took.
        self.flat = np.zeros(runs)  # The factor for the radius when all corners tie, else 0.

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.radius[runs] = self._iterate.wide_radius(runs)
        self.reached[runs] = -1
        self.length[runs] = 1.0
        self.spread[runs] = self.rate[runs] = 0
        subset.fill(self.path, 0.0)
        self.design.restart(runs)
        self.roughness[runs] = 0.7 * ROUGH

    def start(self, subset: RunSubset) -> None:
        """Go on from the iterate at first, and later if it is far ahead and no other basin is in sight."""
        runs = subset.runs
        first = self.reached[runs] < 0
        narrowed = np.minimum(self.radius[runs], INHERITED * self._iterate.step[runs])
        self.radius[runs] = np.where(first, narrowed, self.radius[runs])
        joining = first | ((self.roughness[runs] < SMOOTH) & (self._lag(runs) > BEHIND * self.rate[runs]))
        if joining.any():
            self._move_to_iterate(subset.only(joining))

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Corners that trail may be heading for a better basin, which is likelier the more rugged the objective is."""
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        potential = np.maximum(self.rate[runs], POTENTIAL * self.spread[runs])
        rugged = np.minimum(self.roughness[runs] / ROUGH, 1)
        hope = rugged**2 * (self.radius[runs] > NARROW)
        return Report(gain, cost, potential, chance=hope, radius=self.radius[runs])

    def probe(self, subset: RunSubset) -> tuple[Tensor, Array]:
        runs = subset.runs
        box = subset.box
        count = self.block(subset.runs)
        self.share[runs] = count / self._design_size(runs)
        middle = centre = self.centre[subset.index]
        if box.integer is not None:
            # A box narrower than 1 holds two integers only by chance, so that fewer of them vary as it shrinks.
            middle = centre + (self._state.uniform(runs, centre.shape[1]) - 0.5) * box.resolution * box.integer
        reach = subset.column(self.radius[runs]) * self._iterate.shape[subset.index]
        if self._context.focus.found[runs].any():
            reach = reach * subset.tensor(self._context.focus.searched(runs))
        ends = torch.stack([middle + reach, middle - reach, centre]).clamp_(0, 1)
        plus, minus, centre = box.from_unit(ends)[:, :, None]
        return torch.cat([centre, torch.where(self.design.take(runs, subset.index, count), plus, minus)], 1), count + 1

    def search_line(self, subset: RunSubset, rows: Array, values: Array) -> SearchLine:
        runs = subset.runs
        tensor = self._state.space.tensor
        self.centre_row[runs] = rows[:, 0]
        # The centre comes first.
        value = np.fmin(values[:, 0], np.inf)
        rows = rows[:, 1:]
        values = values[:, 1:]
        finite = np.isfinite(values).sum(1)
        ordered = np.sort(values)
        lower, upper = ordered[np.arange(len(runs)), _QUARTERS * finite // 4]
        self.spread[runs] = np.where(finite > 0, upper / 2 - lower / 2, 0.0)
        weights = self._weights(values)
        # Corners that tie with the centre see a plateau; if they are all worse, the box is too wide.
        self.flat[runs] = np.where(weights.any(1), 0.0, np.where(ordered[:, 0] > value, 0.5, 2.0))

        corners = subset.point(rows).double().mul_(0.5)
        corners -= corners[:, :1].clone()
        span = corners.amax(1) - corners.amin(1)
        rise = torch.bmm(tensor(weights[:, None]), corners)[:, 0] / span
        centre = self.centre[subset.index]
        shape = self._iterate.shape[subset.index]
        gradient = (rise * (subset.box.half_width * shape / span)).nan_to_num_(0.0, 0.0, 0.0)
        gradient *= can_descend(gradient, centre)
        gradient /= root_mean_square(gradient)
        # Gradients zigzag across a valley, and their mean points along it. A part of a design is too noisy to repeat.
        share = subset.column(self.share[runs])
        free = can_descend(gradient, centre, subset.column(self.radius[runs] / 2))
        path = self.path[subset.index].lerp(gradient * free, share / (share + 1))
        self.path[subset.index] = path
        gradient = gradient + MOMENTUM * share * path
        gradient *= can_descend(gradient, centre)
        gradient /= root_mean_square(gradient)
        step = subset.column(
            -STEP * self.radius[runs] * np.sqrt(self.share[runs] * self._context.focus.size(runs) / self._context.dim)
        )
        return SearchLine(centre, gradient * step * shape, value, self.length[runs], 2.5)

    def after_line(self, subset: RunSubset, line: LineResult) -> None:
        runs = subset.runs
        origin = self.origin[subset.index]
        direction = self.direction[subset.index]
        centre = torch.addcmul(origin, direction, subset.column(line.length)).clamp_(0, 1)
        # A long block, made for a wide batch, changes the radius as much as the usual blocks that it replaces.
        pace = np.sqrt(self.share[runs] * np.maximum(self.share[runs] * self._design_size(runs) / self._block, 1))
        factor = clip(line.length ** (DAMPING * pace), 0.3, 2.0)
        self.length[runs] = clip(np.sqrt(self.length[runs] * line.length) / factor, 0.5, 4.0)
        self.centre[subset.index] = centre
        if (stranded := np.isfinite(line.tried[1][:, 1:]).sum(1) == 0).any():
            self._move_to_iterate(subset.only(stranded))
            factor[stranded] = 0.7
        factor = np.where(self.flat[runs] > 0, self.flat[runs], factor)
        self.radius[runs] = clip(self.radius[runs] * factor, MIN_RADIUS, MAX_RADIUS)
        # The merit has a kink at every constraint, so it is the objective that shows how rugged the problem is.
        lengths, values = line.tried
        scores = self._state.ledger.score[runs[:, None], np.column_stack([self.centre_row[runs], line.rows])]
        misfit = misfit_of_parabola(lengths, np.where(np.isfinite(values), scores, values))
        self.roughness[runs] = (self.roughness[runs] + misfit) / 2

    def _move_to_iterate(self, subset: RunSubset) -> None:
        self.reached[subset.runs] = self._iterate.row(subset.runs)
        self.centre[subset.index] = subset.unit(self.reached[subset.runs])

    def block(self, runs: Array) -> Array:
        return np.minimum(super().block(runs), self._design_size(runs))

    def _design_size(self, runs: Array) -> Array:
        """Return how many corners make a whole gradient. On a few columns, any rows are nearly orthogonal."""
        focused = self._context.focus.size(runs)
        return np.where(focused < self._context.dim, np.minimum(focused + 4, self._order), self._order)

    def _weights(self, values: Array) -> Array:
        """Return centred normal scores of the ranks. Failures rank last, and missing values weigh nothing."""
        known = ~np.isnan(values)
        count = np.maximum(known.sum(1, keepdims=True), 1)
        if self._settings.ranks:
            weights = special.erfinv((2 * _mean_ranks(values) + 1 - count) / count * known)
        else:
            weights = np.nan_to_num(values - np.nanmin(values, 1, keepdims=True), posinf=0.0)
            weights /= weights.max(1, keepdims=True).clip(TINY)
        return (weights - weights.sum(1, keepdims=True) / count) * known


def _mean_ranks(values: Array) -> Array:
    """Number the values of each row from 0, with NaN last. Equal ones share the mean of their places."""
    forward = values.argsort(kind="stable").argsort()
    return (forward + values[:, ::-1].argsort(kind="stable").argsort()[:, ::-1]) / 2
