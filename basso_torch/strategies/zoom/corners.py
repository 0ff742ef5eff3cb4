"""The wide move: slopes from the corners of a box, which averages over ripples, steps and noise."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.design import design_order, design_table
from basso_torch.strategies.zoom.move import TINY, Aim, Cohort, Landing, Move, between, can_descend, root_mean_square
from basso_torch.strategies.zoom.settings import Zoom

MAX_RADIUS, MIN_RADIUS = 0.4, 1e-12
STEP = 0.75  # The expected step over a whole design, in radii.
SHORTEST = 0.4  # Of the expected step. Greedy short steps would shrink the box into the first ripple.
DAMPING = 0.3
SMOOTH = 0.03  # Below this roughness the corners are drawn in, which makes their slopes more exact,
MAX_NARROWING = 3.0  # by up to this factor.
_QUARTERS = np.array([[1], [3]])


class Corners(Move):
    """Keeps a centre of its own, which may go uphill. On a rough objective no other move disturbs it."""

    def __init__(self, state: Runs, settings: Zoom) -> None:
        space, runs = state.space, state.space.runs
        self._state, self._settings, self._order = state, settings, design_order(space.dim)
        self._table, self._rows, self._columns = map(space.tensor, design_table(self._order))
        self.centre, self.score = space.zeros(space.dim), np.full(runs, np.inf)
        self.radius, self.length = np.zeros(runs), np.ones(runs)
        self.spread = np.zeros(runs)  # Half the interquartile range of the last corners' values.
        self.roughness = np.ones(runs)  # How badly parabolas have fitted the last lines, from 0 to 1.
        self.narrowing = np.ones(runs)
        # The design of the current sweep, with shuffled rows and columns and random signs.
        self.rows, self.columns = space.zeros(self._order).long(), space.zeros(space.dim).long()
        self.flipped = space.zeros(space.dim).bool()
        self.rows_used, self.share = np.zeros(runs, np.int64), np.ones(runs)
        self.flat = np.zeros(runs)  # The factor for the radius when all corners tie, else 0.

    def reset(self, cohort: Cohort, start: Tensor, score: Array, radius: Array) -> None:
        runs = cohort.runs
        self.centre[cohort.index], self.score[runs], self.radius[runs] = start, score, radius
        self.length[runs], self.spread[runs], self.rows_used[runs] = 1.0, 0.0, self._order
        self.roughness[runs], self.narrowing[runs] = 0.1 if self._settings.narrowing else 1.0, 1.0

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
        return torch.where(self._table.take(entry), plus[:, None], minus[:, None]), count

    def aim(self, cohort: Cohort, rows: Array, scores: Array) -> Aim:
        runs, tensor = cohort.runs, self._state.space.tensor
        finite, ordered = np.isfinite(scores).sum(1), np.sort(scores)
        lower, upper = ordered[np.arange(len(runs)), _QUARTERS * finite // 4]
        self.spread[runs] = np.where(finite > 0, upper / 2 - lower / 2, 0.0)
        weights = self._weights(scores)
        # Corners that tie with the centre see a plateau; if they are all worse, the box is too wide.
        self.flat[runs] = np.where(weights.any(1), 0.0, np.where(ordered[:, 0] > self.score[runs], 0.5, 2.0))

        corners = self._state.ledger.at(runs[:, None], rows).double().mul_(0.5)
        corners -= corners[:, :1].clone()
        span = corners.amax(1) - corners.amin(1)
        rise = torch.bmm(tensor(weights[:, None]), corners)[:, 0] / span
        centre = self.centre[cohort.index]
        slope = (rise * (cohort.box.half_width / span)).nan_to_num_(0.0, 0.0, 0.0)
        slope *= can_descend(slope, centre)
        step = cohort.column(-STEP * self.radius[runs] * np.sqrt(self.share[runs]))
        return Aim(centre, slope / root_mean_square(slope) * step, self.score[runs], self.length[runs], 2.5, SHORTEST)

    def land(self, cohort: Cohort, landing: Landing, origin: Tensor, direction: Tensor) -> None:
        runs, record = cohort.runs, self._state.ledger.recent
        centre = torch.addcmul(origin, direction, cohort.column(landing.length)).clamp_(0, 1)
        factor = between(landing.length ** (DAMPING * np.sqrt(self.share[runs])), 0.3, 2.0)
        self.length[runs] = between(np.sqrt(self.length[runs] * landing.length) / factor, 0.5, 4.0)
        self.score[runs] = landing.score
        self.centre[cohort.index] = centre
        if (stranded := np.isinf(landing.score) & (record.row[runs] >= 0)).any():
            self.move_to_record(Cohort(self._state, runs[stranded]))
            factor[stranded] = 0.7
        factor = np.where(self.flat[runs] > 0, self.flat[runs], factor)
        self.radius[runs] = between(self.radius[runs] * factor, MIN_RADIUS, MAX_RADIUS)
        if self._settings.narrowing:
            roughness = self.roughness[runs] = (self.roughness[runs] + _misfit(*landing.tried)) / 2
            wanted = between(SMOOTH / roughness, 1.0, MAX_NARROWING)
            self.narrowing[runs] *= (wanted / self.narrowing[runs]) ** self.share[runs]

    def move_to_record(self, cohort: Cohort) -> None:
        record = self._state.ledger.recent
        self.centre[cohort.index] = cohort.box.to_unit(cohort.point(record.row[cohort.runs]))
        self.score[cohort.runs] = record.score[cohort.runs]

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


def _misfit(lengths: Array, scores: Array) -> Array:
    """Return the share of each line's variation, (runs,), that a parabola leaves unexplained; 1 if that is unknown."""
    known = np.isfinite(scores)
    powers = lengths[..., None] ** np.arange(3) * known[..., None]
    scores = np.where(known, scores - np.fmin.reduce(scores, 1, keepdims=True), 0.0)[..., None]
    scores /= scores.max(1, keepdims=True)
    fitted = powers @ np.linalg.solve(powers.swapaxes(1, 2) @ powers + 1e-9 * np.eye(3), powers.swapaxes(1, 2) @ scores)
    count, squares = known.sum(1), np.square(scores).sum((1, 2))
    misfit = np.sqrt(np.square(fitted - scores).sum((1, 2)) / (squares - scores.sum((1, 2)) ** 2 / count))
    return np.where(count > 3, np.fmin(misfit, 1.0), 1.0)
