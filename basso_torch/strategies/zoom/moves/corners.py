"""The wide move: slopes from the corners of a box, which averages over ripples, steps and noise."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import FIRST_RADIUS, Context
from basso_torch.strategies.zoom.design import Design
from basso_torch.strategies.zoom.moves.line import Aim, LineMove
from basso_torch.strategies.zoom.moves.move import (
    HORIZON,
    LEAST_SHARE,
    TINY,
    Move,
    Standing,
    can_descend,
    root_mean_square,
)
from basso_torch.strategies.zoom.texture import ROUGH, SMOOTH, Landing

MAX_RADIUS, MIN_RADIUS = 0.4, 1e-12
STEP = 0.75  # The expected step over a whole design, in radii.
SHORTEST = 0.3  # Of the expected step. Greedy short steps would shrink the box into the first ripple.
DAMPING = 0.4
MAX_NARROWING = 3.0  # On a smooth objective the corners are drawn in by up to this factor, for more exact slopes.
# On a wild objective the best length of a line is too short to get anywhere, and the radius would follow it down.
DISTRUST = 0.85  # So this much of the line's say goes to the drift,
STEADY_STEP = 0.8  # and to a step of this share of the expected one.
PULL = 0.05  # Toward a smaller radius, where slopes are all noise.
# The claims of corners that trail, beside 1 for the best move. The others get stuck in ripples and on kinks, so the
# first two grow as their gains fade.
ROUGH_CLAIM, KINKED_CLAIM, MOST_CLAIM = 0.3, 1.5, 10.0
FAR_CLAIM = 3.0  # For corners that are only too far out, and have not yet shown what they can do.
BESIDE_MODEL = 0.3  # Their greatest claim beside a model that finds no ripples, whose steps are far cheaper.
NARROW = 1e-3  # The radius at which corners see nothing that the other moves do not.
_QUARTERS = np.array([[1], [3]])


class Corners(LineMove):
    """Keeps a centre of its own, which may go uphill. Among ripples no other move disturbs it."""

    shortest, can_focus = SHORTEST, True

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier)
        space, runs = state.space, state.space.runs
        self._settings, self._texture = context.settings, context.texture
        self.design, self.centre = Design(state, context.dim), space.zeros(context.dim)
        self.radius, self.length = np.zeros(runs), np.ones(runs)
        self.spread = np.zeros(runs)  # Half the interquartile range of the last corners' values.
        self.narrowing = np.ones(runs)
        # A fading sum of slopes, the square that it would have if they were unrelated, and the log of the change of
        # radius that this calls for: up where they agree, down where they reverse.
        self.path, self.path_square, self.drift = space.zeros(context.dim), np.zeros(runs), np.zeros(runs)
        self.share = np.ones(runs)  # Of the design, that the last block took.
        self.flat = np.zeros(runs)  # The factor for the radius when all corners tie, else 0.

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.radius[runs], self.reached[runs] = FIRST_RADIUS, -1
        self.length[runs], self.spread[runs], self.path_square[runs], self.narrowing[runs] = 1.0, 0.0, 0.0, 1.0
        cohort.fill(self.path, 0.0)
        self.design.restart(runs)

    def outlook(self, runs: Array, rate: Array, value: Array) -> Array:
        return np.fmax(rate - self._gap(runs, value), 0)

    def claim(self, runs: Array, standing: Standing) -> Array:
        """Corners that trail may be heading for a better basin, which is likelier the rougher the objective is."""
        context, texture = self._context, self._texture
        gap, promise, rivals = self._gap(runs, standing.value), self._promise(runs, standing), HORIZON * standing.top
        chance = np.minimum(promise / (gap + rivals), 1) * np.minimum(texture.roughness[runs] / ROUGH, 1)
        rough = ROUGH_CLAIM * chance**2 * between((promise / rivals) ** 0.1, 1, MOST_CLAIM)
        kinked = texture.kinked[runs] * texture.uneven[runs] * np.minimum(KINKED_CLAIM * promise / rivals, MOST_CLAIM)
        far = FAR_CLAIM * (1 - texture.uneven[runs]) * ~context.uneven[runs]
        unaided = np.fmax(np.fmax(rough, far), np.fmax(kinked, standing.stall > 1))
        claim = np.where(context.trusts_model(runs), np.minimum(kinked, BESIDE_MODEL), unaided)
        claim *= (self.radius[runs] > NARROW) | (gap == 0)
        return np.where(standing.plays[:, self.place] > 0, np.fmax(claim, LEAST_SHARE), super().claim(runs, standing))

    def persists(self, runs: Array, standing: Standing) -> Array:
        texture = self._texture
        hopeful = self._promise(runs, standing) >= standing.deficit + self._gap(runs, standing.value) / 2
        # The search that holds the incumbent gives its corners more credit.
        worthwhile = np.where(
            standing.deficit > 0, hopeful & (texture.roughness[runs] >= SMOOTH), hopeful | (texture.kinked[runs] >= 0.5)
        )
        return worthwhile & (self.radius[runs] >= NARROW) & (self.reached[runs] >= 0)

    def start(self, cohort: Cohort, standing: Standing) -> None:
        """Go on from the record at first, where no other basin is in sight, and when far behind among kinks."""
        runs, texture, gap = cohort.runs, self._texture, self._gap(cohort.runs, standing.value)
        smooth = (texture.roughness[runs] < SMOOTH) & (gap > 0) & ~self._context.polished[runs]
        joining = smooth | ((texture.kinked[runs] > 0.5) & (gap > self.spread[runs])) | (self.reached[runs] < 0)
        if joining.any():
            self._move_to_record(cohort.only(joining))

    def probe(self, cohort: Cohort) -> tuple[Tensor, Array]:
        runs, box, count = cohort.runs, cohort.box, self.block(cohort.runs)
        self.share[runs] = count / self._design_size(runs)
        middle = centre = self.centre[cohort.index]
        if box.integer is not None:
            # A box narrower than 1 holds two integers only by chance, so that fewer of them vary as it shrinks.
            middle = centre + (self._state.uniform(runs, centre.shape[1]) - 0.5) * box.grain * box.integer
        reach = cohort.column(self.radius[runs] / self.narrowing[runs])
        if (self._context.focused[runs] < self._context.dim).any():
            reach = reach * self._context.focus[cohort.index]
        ends = torch.stack([middle + reach, middle - reach, centre]).clamp_(0, 1)
        plus, minus, centre = box.from_unit(ends)[:, :, None]
        return torch.cat([centre, torch.where(self.design.take(cohort, count), plus, minus)], 1), count + 1

    def aim(self, cohort: Cohort, rows: Array, values: Array) -> Aim:
        runs, tensor = cohort.runs, self._state.space.tensor
        value, rows, values = np.fmin(values[:, 0], np.inf), rows[:, 1:], values[:, 1:]  # The centre comes first.
        finite, ordered = np.isfinite(values).sum(1), np.sort(values)
        lower, upper = ordered[np.arange(len(runs)), _QUARTERS * finite // 4]
        self.spread[runs] = np.where(finite > 0, upper / 2 - lower / 2, 0.0)
        self._texture.see_corners(runs, self.spread[runs] * self._context.focused[runs] ** 0.5, lower - value)
        weights = self._weights(values)
        # Corners that tie with the centre see a plateau; if they are all worse, the box is too wide.
        self.flat[runs] = np.where(weights.any(1), 0.0, np.where(ordered[:, 0] > value, 0.5, 2.0))

        corners = cohort.point(rows).double().mul_(0.5)
        corners -= corners[:, :1].clone()
        span = corners.amax(1) - corners.amin(1)
        rise = torch.bmm(tensor(weights[:, None]), corners)[:, 0] / span
        centre = self.centre[cohort.index]
        slope = (rise * (cohort.box.half_width / span)).nan_to_num_(0.0, 0.0, 0.0)
        slope *= can_descend(slope, centre)
        slope /= root_mean_square(slope)
        self._follow(cohort, slope * can_descend(slope, centre, cohort.column(self.radius[runs] / 2)))
        step = cohort.column(
            -STEP * self.radius[runs] * np.sqrt(self.share[runs] * self._context.focused[runs] / self._context.dim)
        )
        return Aim(centre, slope * step, value, self.length[runs], 2.5)

    def land(self, cohort: Cohort, landing: Landing) -> None:
        runs, texture = cohort.runs, self._texture
        origin, direction = self.origin[cohort.index], self.direction[cohort.index]
        wildness = texture.wildness(runs) * self._settings.steady_steps
        trusted = landing.length ** (1 - DISTRUST * wildness)
        centre = torch.addcmul(origin, direction, cohort.column(trusted * STEADY_STEP**wildness)).clamp_(0, 1)
        # A long block, made for a wide batch, changes the radius as much as the usual blocks that it replaces.
        pace = np.sqrt(self.share[runs] * np.maximum(self.share[runs] * self._design_size(runs) / self._block, 1))
        factor = trusted ** (DAMPING * pace) * np.exp(wildness * self.drift[runs])
        factor = between(factor, 0.3, 2.0)
        self.length[runs] = between(np.sqrt(self.length[runs] * landing.length) / factor, 0.5, 4.0)
        self.centre[cohort.index] = centre
        if (stranded := np.isfinite(landing.tried[1][:, 1:]).sum(1) == 0).any():
            self._move_to_record(cohort.only(stranded))
            factor[stranded] = 0.7
        factor = np.where(self.flat[runs] > 0, self.flat[runs], factor)
        self.radius[runs] = between(self.radius[runs] * factor, MIN_RADIUS, MAX_RADIUS)
        texture.see_wide_line(runs, landing)
        if self._settings.narrowing:
            wanted = between((1 - texture.kinked[runs]) * SMOOTH / texture.roughness[runs], 1.0, MAX_NARROWING)
            self.narrowing[runs] *= (wanted / self.narrowing[runs]) ** self.share[runs]

    def _move_to_record(self, cohort: Cohort) -> None:
        self.reached[cohort.runs] = self._context.record(cohort.runs)
        self.centre[cohort.index] = cohort.unit(self.reached[cohort.runs])

    def block(self, runs: Array) -> Array:
        return np.minimum(super().block(runs), self._design_size(runs))

    def _design_size(self, runs: Array) -> Array:
        """Return how many corners make a whole slope. On a few columns, any rows are nearly orthogonal."""
        focused = self._context.focused[runs]
        return np.where(focused < self._context.dim, np.minimum(focused + 4, self._order), self._order)

    def _gap(self, runs: Array, value: Array) -> Array:
        """Return how far the corners trail the record, of `value`."""
        return self._context.value(runs, self.reached[runs]) - value

    def _promise(self, runs: Array, standing: Standing) -> Array:
        """Return what they may yet gain within the horizon."""
        return HORIZON * np.maximum(standing.rate[:, self.place], 0.3 * self.spread[runs])

    def _follow(self, cohort: Cohort, slope: Tensor) -> None:
        """Add `slope` (runs, d) to the path, which remembers about a sweep. CMA-ES adapts its step size this way."""
        runs = cohort.runs
        new = self.share[runs] / (self.share[runs] + 1)
        path = self.path[cohort.index] = torch.lerp(self.path[cohort.index], slope, cohort.column(new))

        def set_drift(squares: Array) -> None:
            expected = self.path_square[runs] = (1 - new) ** 2 * self.path_square[runs] + new**2 * squares[1]
            self.drift[runs] = new / 2 * between(squares[0] / (expected + TINY) - 1 - PULL, -1.0, 1.0)

        self._context.read_later(torch.stack([path, slope]).square_().sum(-1), set_drift)

    def _weights(self, values: Array) -> Array:
        """Return centred normal scores of the ranks. Failures rank last, and missing values weigh nothing."""
        known = ~np.isnan(values)
        count = np.maximum(known.sum(1, keepdims=True), 1)
        if self._settings.ranks:
            beats = values[..., None] > values[:, None]
            weights = torch.from_numpy((beats.sum(2) - beats.sum(1)) / count).erfinv_().numpy()
        else:
            weights = np.nan_to_num(values - np.nanmin(values, 1, keepdims=True), posinf=0.0)
            weights /= weights.max(1, keepdims=True).clip(TINY)
        return (weights - weights.sum(1, keepdims=True) / count) * known
