"""The wide move: gradients from the corners of a box, which averages over small local minima, steps and noise."""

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
from basso_torch.auto.methods.hadamard.roughness import ROUGH, SMOOTH, Roughness
from basso_torch.auto.scheduler import Report, faded

MAX_RADIUS, MIN_RADIUS = 0.4, 1e-12
STEP = 0.75  # The expected step over a whole design, in radii.
SHORTEST = 0.3  # Of the expected step. Greedy short steps would shrink the box into the first local minimum.
DAMPING = 0.4
# On a rugged objective the best length of a line is too short to get anywhere, and the radius would follow it down.
DISTRUST = 0.85  # So this much of the line's say goes to the drift,
STEADY_STEP = 0.8  # and to a step of this share of the expected one.
MOMENTUM = 1.5  # The weight of the path beside the newest gradient, as in the heavy ball of Polyak (1964).
OVERSHOOT = 0.15  # Momentum makes gradients reverse a little even at the right radius, which is allowed for.
PULL = 0.05  # Toward a smaller radius, where gradients are all noise.
NARROW = 1e-3  # The radius at which corners see nothing that the other moves do not.
POTENTIAL = 0.3  # The gain in a sweep that a box holds, as a share of the spread of its corners' values.
FAR_CHANCE = 0.06  # That corners which are merely too far out will pay once their box has shrunk.
_QUARTERS = np.array([[1], [3]])


class HadamardGradient(LineMove):
    """Keeps a centre of its own, which may go uphill. On a rugged objective no other move disturbs it."""

    name = "corners"
    shortest = SHORTEST
    serves_few = True
    holds_rows = ("centre_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        self._settings = context.settings
        self.roughness = Roughness(runs)
        self.design = Design(context.runs, context.dim)
        self.centre = space.zeros(context.dim)
        self.radius = np.zeros(runs)
        self.length = np.ones(runs)
        self.spread = np.zeros(runs)  # Half the interquartile range of the last corners' values.
        self.rate = np.zeros(runs)  # The recent gain in a sweep, on its own path.
        # A fading sum of gradients, the square that it would have if they were unrelated, and the log of the change of
        # radius that this calls for: up where they agree, down where they reverse.
        self.path = space.zeros(context.dim)
        self.path_square = np.zeros(runs)
        self.drift = np.zeros(runs)
        self.centre_row = np.zeros(runs, np.int64)
        self.share = np.ones(runs)  # Of the design, that the last block took.
        self.flat = np.zeros(runs)  # The factor for the radius when all corners tie, else 0.

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.radius[runs] = self._iterate.wide_radius(runs)
        self.reached[runs] = -1
        self.length[runs] = 1.0
        self.spread[runs] = self.path_square[runs] = self.rate[runs] = 0
        subset.fill(self.path, 0.0)
        self.design.restart(runs)
        self.roughness.reset(runs)

    def start(self, subset: RunSubset) -> None:
        """Go on from the iterate at first, and where the objective looks so smooth that no other basin is in sight."""
        runs = subset.runs
        joining = (self.reached[runs] < 0) | ((self.roughness.level[runs] < SMOOTH) & (self._lag(runs) > 0))
        if joining.any():
            self._move_to_iterate(subset.only(joining))

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Corners that trail may be heading for a better basin, which is likelier the more rugged the objective is."""
        roughness = self.roughness
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        potential = np.maximum(self.rate[runs], POTENTIAL * self.spread[runs])
        rugged = np.minimum(roughness.level[runs] / ROUGH, 1)
        # Corners that are all equally high are only too far out, and have not yet shown what they can do.
        hope = np.maximum(rugged**2 * (self.radius[runs] > NARROW), FAR_CHANCE * (1 - roughness.uneven[runs]))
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
        reach = subset.column(self.radius[runs]) * self._iterate.shape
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
        self.roughness.see_corners(runs, self.spread[runs] * self._context.focus.size(runs) ** 0.5, lower - value)
        weights = self._weights(values)
        # Corners that tie with the centre see a plateau; if they are all worse, the box is too wide.
        self.flat[runs] = np.where(weights.any(1), 0.0, np.where(ordered[:, 0] > value, 0.5, 2.0))

        corners = subset.point(rows).double().mul_(0.5)
        corners -= corners[:, :1].clone()
        span = corners.amax(1) - corners.amin(1)
        rise = torch.bmm(tensor(weights[:, None]), corners)[:, 0] / span
        centre = self.centre[subset.index]
        gradient = (rise * (subset.box.half_width * self._iterate.shape / span)).nan_to_num_(0.0, 0.0, 0.0)
        gradient *= can_descend(gradient, centre)
        gradient /= root_mean_square(gradient)
        self._follow(subset, gradient * can_descend(gradient, centre, subset.column(self.radius[runs] / 2)))
        # Gradients zigzag across a valley, and their sum points along it. A part of a design is too noisy to repeat.
        gradient = gradient.addcmul(self.path[subset.index], subset.column(MOMENTUM * self.share[runs]))
        gradient *= can_descend(gradient, centre)
        gradient /= root_mean_square(gradient)
        step = subset.column(
            -STEP * self.radius[runs] * np.sqrt(self.share[runs] * self._context.focus.size(runs) / self._context.dim)
        )
        return SearchLine(centre, gradient * step * self._iterate.shape, value, self.length[runs], 2.5)

    def after_line(self, subset: RunSubset, line: LineResult) -> None:
        runs = subset.runs
        roughness = self.roughness
        origin = self.origin[subset.index]
        direction = self.direction[subset.index]
        ruggedness = roughness.ruggedness(runs) * self._settings.steady_steps
        trusted = line.length ** (1 - DISTRUST * ruggedness)
        centre = torch.addcmul(origin, direction, subset.column(trusted * STEADY_STEP**ruggedness)).clamp_(0, 1)
        # A long block, made for a wide batch, changes the radius as much as the usual blocks that it replaces.
        pace = np.sqrt(self.share[runs] * np.maximum(self.share[runs] * self._design_size(runs) / self._block, 1))
        factor = trusted ** (DAMPING * pace) * np.exp(ruggedness * self.drift[runs])
        factor = clip(factor, 0.3, 2.0)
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
        roughness.see_line(runs, lengths, np.where(np.isfinite(values), scores, values))

    def _move_to_iterate(self, subset: RunSubset) -> None:
        self.reached[subset.runs] = self._iterate.row(subset.runs)
        self.centre[subset.index] = subset.unit(self.reached[subset.runs])

    def block(self, runs: Array) -> Array:
        return np.minimum(super().block(runs), self._design_size(runs))

    def _design_size(self, runs: Array) -> Array:
        """Return how many corners make a whole gradient. On a few columns, any rows are nearly orthogonal."""
        focused = self._context.focus.size(runs)
        return np.where(focused < self._context.dim, np.minimum(focused + 4, self._order), self._order)

    def _follow(self, subset: RunSubset, gradient: Tensor) -> None:
        """Add `gradient` (runs, d) to the path, which remembers about a sweep. CMA-ES adapts its step size this way."""
        runs = subset.runs
        new = self.share[runs] / (self.share[runs] + 1)
        path = self.path[subset.index] = torch.lerp(self.path[subset.index], gradient, subset.column(new))

        def set_drift(squares: Array) -> None:
            expected = self.path_square[runs] = (1 - new) ** 2 * self.path_square[runs] + new**2 * squares[1]
            excess = squares[0] / (expected + TINY) - 1 - PULL + OVERSHOOT * self.share[runs]
            self.drift[runs] = new / 2 * clip(excess, -1.0, 1.0)

        self._context.reads.later(torch.stack([path, gradient]).square_().sum(-1), set_drift)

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
