"""The wide move: slopes from the corners of a box, which averages over ripples, steps and noise."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.design import design_order, design_table, usual_block
from basso_torch.strategies.zoom.move import TINY, Aim, Cohort, Landing, Move, between, can_descend, root_mean_square
from basso_torch.strategies.zoom.settings import Zoom
from basso_torch.strategies.zoom.texture import SMOOTH, Texture

MAX_RADIUS, MIN_RADIUS = 0.4, 1e-12
STEP = 0.75  # The expected step over a whole design, in radii.
SHORTEST = 0.3  # Of the expected step. Greedy short steps would shrink the box into the first ripple.
DAMPING = 0.4
MAX_NARROWING = 3.0  # On a smooth objective the corners are drawn in by up to this factor, for more exact slopes.
# On a wild objective the best length of a line is too short to get anywhere, and the radius would follow it down.
DISTRUST = 0.85  # So this much of the line's say goes to the drift,
STEADY_STEP = 0.8  # and to a step of this share of the expected one.
PULL = 0.05  # Toward a smaller radius, where slopes are all noise.
_QUARTERS = np.array([[1], [3]])


class Corners(Move):
    """Keeps a centre of its own, which may go uphill. Among ripples no other move disturbs it."""

    def __init__(self, state: Runs, settings: Zoom, texture: Texture) -> None:
        space, runs = state.space, state.space.runs
        self._state, self._settings, self._order = state, settings, design_order(space.dim)
        self._texture, self._usual_share = texture, usual_block(self._order) / self._order
        self._table, self._rows, self._columns = map(space.tensor, design_table(self._order))
        self.centre = space.zeros(space.dim)
        self.radius, self.length = np.zeros(runs), np.ones(runs)
        self.spread = np.zeros(runs)  # Half the interquartile range of the last corners' values.
        self.narrowing = np.ones(runs)
        # A fading sum of slopes, the square that it would have if they were unrelated, and the log of the change of
        # radius that this calls for: up where they agree, down where they reverse.
        self.path, self.path_square, self.drift = space.zeros(space.dim), np.zeros(runs), np.zeros(runs)
        # The design of the current sweep, with shuffled rows and columns and random signs.
        self.rows, self.columns = space.zeros(self._order).long(), space.zeros(space.dim).long()
        self.flipped = space.zeros(space.dim).bool()
        self.rows_used, self.share = np.zeros(runs, np.int64), np.ones(runs)
        self.flat = np.zeros(runs)  # The factor for the radius when all corners tie, else 0.

    def reset(self, cohort: Cohort, start: Tensor, radius: Array) -> None:
        runs = cohort.runs
        self.centre[cohort.index], self.radius[runs] = start, radius
        self.length[runs], self.spread[runs], self.rows_used[runs] = 1.0, 0.0, self._order
        self.path[cohort.index], self.path_square[runs], self.narrowing[runs] = 0.0, 0.0, 1.0

    def probe(self, cohort: Cohort, wanted: Array) -> tuple[Tensor, Array]:
        runs, index, box, space = cohort.runs, cohort.index, cohort.box, self._state.space
        if len(spent := runs[self.rows_used[runs] >= self._order]):
            self._shuffle(spent)
        count = np.minimum(wanted, self._order)
        place = space.tensor((self.rows_used[runs, None] + np.arange(count.max())) % self._order)
        self.rows_used[runs] += count
        self.share[runs] = count / self._order
        entry = self.rows[index].gather(1, place)[..., None] + self.columns[index][:, None]

        centre, reach = self.centre[index], cohort.column(self.radius[runs] / self.narrowing[runs])
        if box.integer is not None:
            # A box narrower than 1 holds two integers only by chance, so that fewer of them vary as it shrinks.
            centre = centre + (self._state.uniform(runs, space.dim) - 0.5) * box.grain * box.integer
        reach = torch.where(self.flipped[index], -reach, reach)
        plus, minus = box.from_unit(torch.stack([centre + reach, centre - reach]).clamp_(0, 1))
        corners = torch.where(self._table.take(entry), plus[:, None], minus[:, None])
        return torch.cat([box.from_unit(self.centre[index])[:, None], corners], 1), count + 1

    def aim(self, cohort: Cohort, rows: Array, scores: Array) -> Aim:
        runs, tensor = cohort.runs, self._state.space.tensor
        score, rows, scores = np.fmin(scores[:, 0], np.inf), rows[:, 1:], scores[:, 1:]  # The centre comes first.
        finite, ordered = np.isfinite(scores).sum(1), np.sort(scores)
        lower, upper = ordered[np.arange(len(runs)), _QUARTERS * finite // 4]
        self.spread[runs] = np.where(finite > 0, upper / 2 - lower / 2, 0.0)
        self._texture.see_corners(runs, self.spread[runs] * self._state.space.dim**0.5, lower - score)
        weights = self._weights(scores)
        # Corners that tie with the centre see a plateau; if they are all worse, the box is too wide.
        self.flat[runs] = np.where(weights.any(1), 0.0, np.where(ordered[:, 0] > score, 0.5, 2.0))

        corners = self._state.ledger.at(runs[:, None], rows).double().mul_(0.5)
        corners -= corners[:, :1].clone()
        span = corners.amax(1) - corners.amin(1)
        rise = torch.bmm(tensor(weights[:, None]), corners)[:, 0] / span
        centre = self.centre[cohort.index]
        slope = (rise * (cohort.box.half_width / span)).nan_to_num_(0.0, 0.0, 0.0)
        slope *= can_descend(slope, centre)
        slope /= root_mean_square(slope)
        self._follow(cohort, slope * can_descend(slope, centre, cohort.column(self.radius[runs] / 2)))
        step = cohort.column(-STEP * self.radius[runs] * np.sqrt(self.share[runs]))
        return Aim(centre, slope * step, score, self.length[runs], 2.5, SHORTEST)

    def land(self, cohort: Cohort, landing: Landing, origin: Tensor, direction: Tensor) -> None:
        runs, record, texture = cohort.runs, self._state.ledger.recent, self._texture
        wildness = texture.wildness(runs) * self._settings.steady_steps
        trusted = landing.length ** (1 - DISTRUST * wildness)
        centre = torch.addcmul(origin, direction, cohort.column(trusted * STEADY_STEP**wildness)).clamp_(0, 1)
        # A long block, made for a wide batch, changes the radius as much as the usual blocks that it replaces.
        pace = np.sqrt(self.share[runs] * np.maximum(self.share[runs] / self._usual_share, 1))
        factor = trusted ** (DAMPING * pace) * np.exp(wildness * self.drift[runs])
        factor = between(factor, 0.3, 2.0)
        self.length[runs] = between(np.sqrt(self.length[runs] * landing.length) / factor, 0.5, 4.0)
        self.centre[cohort.index] = centre
        if (stranded := ~np.isfinite(landing.tried[1][:, 1:]).any(1) & (record.row[runs] >= 0)).any():
            self.move_to_record(Cohort(self._state, runs[stranded]))
            factor[stranded] = 0.7
        factor = np.where(self.flat[runs] > 0, self.flat[runs], factor)
        self.radius[runs] = between(self.radius[runs] * factor, MIN_RADIUS, MAX_RADIUS)
        texture.see_wide_line(runs, landing)
        if self._settings.narrowing:
            wanted = between((1 - texture.kinked[runs]) * SMOOTH / texture.roughness[runs], 1.0, MAX_NARROWING)
            self.narrowing[runs] *= (wanted / self.narrowing[runs]) ** self.share[runs]

    def move_to_record(self, cohort: Cohort) -> None:
        record = self._state.ledger.recent
        self.centre[cohort.index] = cohort.box.to_unit(cohort.point(record.row[cohort.runs]))

    def _follow(self, cohort: Cohort, slope: Tensor) -> None:
        """Add `slope` (runs, d) to the path, which remembers about a sweep. CMA-ES adapts its step size this way."""
        runs = cohort.runs
        new = self.share[runs] / (self.share[runs] + 1)
        path = self.path[cohort.index] = torch.lerp(self.path[cohort.index], slope, cohort.column(new))
        square, added = to_host(torch.stack([path, slope]).square_().sum(-1))
        expected = self.path_square[runs] = (1 - new) ** 2 * self.path_square[runs] + new**2 * added
        self.drift[runs] = new / 2 * between(square / (expected + TINY) - 1 - PULL, -1.0, 1.0)

    def _weights(self, scores: Array) -> Array:
        """Return centred normal scores of the ranks. Failures rank last, and missing values weigh nothing."""
        known = ~np.isnan(scores)
        count = np.maximum(known.sum(1, keepdims=True), 1)
        if self._settings.ranks:
            beats = scores[..., None] > scores[:, None]
            weights = torch.from_numpy((beats.sum(2) - beats.sum(1)) / count).erfinv_().numpy()
        else:
            weights = np.nan_to_num(scores - np.nanmin(scores, 1, keepdims=True), posinf=0.0)
            weights /= weights.max(1, keepdims=True).clip(TINY)
        return (weights - weights.sum(1, keepdims=True) / count) * known

    def _shuffle(self, runs: Array) -> None:
        space = self._state.space
        index, (rows, columns, signs) = space.tensor(runs), self._state.uniform(runs, 3, self._order).unbind(1)
        self.rows[index] = self._rows[rows.argsort()]
        self.columns[index] = self._columns[columns.argsort()[:, : space.dim]]
        self.flipped[index] = signs[:, : space.dim] < 0.5
        self.rows_used[runs] = 0
