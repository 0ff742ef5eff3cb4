"""Which move to play next, and when a search is over. Only differences of values and their ratios enter."""

import numpy as np

from basso_torch.state.arrays import Array, Stateful
from basso_torch.strategies.zoom.corners import Corners
from basso_torch.strategies.zoom.move import between
from basso_torch.strategies.zoom.texture import ROUGH, SMOOTH, Texture

CORNERS, AXES, NEWTON = range(3)
HORIZON = 5.0  # Sweeps over which gains are projected.
LEAST_SHARE = 0.03
NEWTON_BONUS = 2.0  # Its gains grow as it learns the curvature.
TRAILING_SHARE = 0.3  # For rough corners that are behind but could catch up: they may be heading for a better basin.
# The other moves get stuck on kinks and steps, so there the corners' share grows as their gains fade, up to a limit.
KINKED_SHARE, MOST_SHARE = 1.5, 10.0
FAR_SHARE = 3.0  # For corners that are only too far out, and have not yet shown what they can do.
FIRST_TURN = np.array([0.0, 2.0, 3.0])  # The age of a search, in sweeps, at which each move is first tried.
OUTDONE = 0.3
NARROW = 1e-3  # The radius at which corners see nothing that the other moves do not.
CATCH_UP = 0.5  # The share of its deficit that a search must be able to make up within the horizon.
PATIENCE, LONG_PATIENCE = 3.0, 30.0  # Sweeps without progress.
_TINY = np.finfo(float).tiny


class Schedule(Stateful):
    """Arrays are (runs, moves) or (runs,)."""

    def __init__(self, runs: int, enabled: Array, texture: Texture) -> None:
        self._enabled, self._texture = enabled, texture
        self.reached = np.full((runs, 3), np.inf)  # The lowest value on each move's own path.
        self.rate = np.zeros((runs, 3))  # Its recent gain in a sweep.
        self.wait = np.zeros((runs, 3))
        self.plays = np.zeros((runs, 3), np.int64)
        self.last = np.zeros(runs, np.int64)
        self.age, self.stall, self.mark = np.zeros(runs), np.zeros(runs), np.zeros(runs)

    def reset(self, runs: Array, score: Array) -> None:
        self.reached[runs], self.mark[runs] = score[:, None], score
        self.rate[runs] = self.wait[runs] = self.plays[runs] = self.age[runs] = self.stall[runs] = 0

    def choose(self, runs: Array, record: Array, cost: Array, corners: Corners, axes_unfinished: Array) -> Array:
        """Share the evaluations by the square of each move's rate. `cost` (runs, moves) is in sweeps."""
        rate, gap, promise = self._outlook(runs, record, corners)
        top = np.maximum(rate.max(1), _TINY)
        share = np.square(rate / top[:, None])
        wide = (corners.radius[runs] > NARROW) | (gap == 0)
        share[:, CORNERS] = np.fmax(share[:, CORNERS], wide * self._trailing_share(runs, gap, promise, HORIZON * top))
        priority = np.fmax(share, LEAST_SHARE) * (1 + self.wait[runs] / cost)

        # Each move is tried once its turn has come; Newton twice running, since its first step knows no curvature.
        plays = self.plays[runs]
        due = np.where(self.age[runs, None] >= FIRST_TURN, np.inf, -1.0)
        priority = np.where(plays == 0, due, priority)
        priority[plays[:, NEWTON] == 1, NEWTON] = np.inf
        priority[(self.stall[runs, None] > PATIENCE) & (self.wait[runs] >= self.stall[runs, None])] = np.inf
        priority[axes_unfinished] = [-1.0, 1.0, -1.0]
        self.last[runs] = np.where(np.isfinite(record), np.where(self._enabled, priority, -1.0).argmax(1), CORNERS)
        return self.last[runs]

    def axes_should_leap(self, runs: Array, passes: Array) -> Array:
        """Whether axis moves had better explore: when Newton outdoes them, and every other pass while stalled."""
        rate = self.rate[runs]
        outdone = (self.plays[runs, NEWTON] > 2) & (rate[:, AXES] < OUTDONE * rate[:, NEWTON])
        return np.where(self.stall[runs] > 1, passes % 2 == 1, outdone)

    def corners_should_join(self, runs: Array, record: Array, corners: Corners) -> Array:
        """Whether the corners should go on from the record: they see no other basin, or trail far among kinks."""
        gap, texture = self.reached[runs, CORNERS] - record, self._texture
        # Newton may be on the floor of a ripple too fine to show in a wide line, from where all wide steps go up.
        polished = self.reached[runs, NEWTON] < self.reached[runs, CORNERS]
        smooth = (texture.roughness[runs] < SMOOTH) & (gap > 0) & ~polished
        return smooth | ((texture.kinked[runs] > 0.5) & (gap > corners.spread[runs]))

    def lags(self, runs: Array, move: int, record: Array) -> Array:
        """Whether a move is so far behind the record that it should go on from there."""
        return ~(self.reached[runs, move] - record <= 3 * self.rate[runs, move])

    def account(self, runs: Array, lowest: Array, cost: Array) -> None:
        """Credit the last move with the `lowest` value of its cycle, which took `cost` sweeps."""
        cell = runs, self.last[runs]
        gain = np.where(np.isfinite(drop := self.reached[cell] - lowest) & (drop > 0), drop / cost, 0.0)
        kept = 0.5 ** (self.wait[cell] / 2 + cost) * (self.plays[cell] > 0)
        # One huge early gain must not outweigh many poor cycles.
        earlier = np.minimum(self.rate[cell], np.maximum(10 * gain, 0.3 * self.rate[cell]))
        self.rate[cell] = kept * earlier + (1 - kept) * gain
        self.reached[cell] = np.fmin(self.reached[cell], lowest)
        self.plays[cell] += 1
        self.wait[runs] += cost[:, None]
        self.wait[cell] = 0
        self.age[runs] += cost
        self.stall[runs] += cost

    def over(self, runs: Array, record: Array, incumbent: Array, corners: Corners) -> Array:
        """Whether each search has converged, or gains too little to catch up with the `incumbent`."""
        rate, gap, promise = self._outlook(runs, record, corners)
        gained, needed = self.mark[runs] - record, CATCH_UP * (record - incumbent)
        progress = (gained > 1e-13 * np.abs(record)) & (np.maximum(HORIZON * rate.max(1), gained) > needed)
        self.mark[runs[progress]], self.stall[runs[progress]] = record[progress], 0
        narrow, hopeless = corners.radius[runs] < NARROW, promise < needed + CATCH_UP * gap
        # The search that holds the incumbent gives its corners more credit, and every move another try.
        all_tried = ((self.wait[runs] < self.stall[runs, None]) | ~self._enabled).all(1)
        done = np.where(
            record > incumbent,
            narrow | hopeless | (self._texture.roughness[runs] < SMOOTH),
            (narrow | (hopeless & (self._texture.kinked[runs] < 0.5))) & all_tried,
        )
        barren = np.isinf(record) & (self.plays[runs, CORNERS] >= 2)
        return barren | (self.stall[runs] > np.where(done, PATIENCE, LONG_PATIENCE))

    def _trailing_share(self, runs: Array, gap: Array, promise: Array, hope: Array) -> Array:
        """Return the corners' claim beyond their rate. It grows as the `hope` of the best move fades."""
        texture, ratio = self._texture, promise / hope
        chance = np.minimum(promise / (gap + hope), 1) * np.minimum(texture.roughness[runs] / ROUGH, 1)
        rough = TRAILING_SHARE * chance**2 * between(ratio**0.1, 1, 10)
        kinked = texture.kinked[runs] * texture.uneven[runs] * np.minimum(KINKED_SHARE * ratio, MOST_SHARE)
        return np.fmax.reduce([rough, kinked, FAR_SHARE * (1 - texture.uneven[runs]), self.stall[runs] > 1])

    def _outlook(self, runs: Array, record: Array, corners: Corners) -> tuple[Array, Array, Array]:
        """Return each move's rate of gain on the record, how far the corners trail it, and what they may yet gain."""
        rate, gap = self.rate[runs] * [1.0, 1.0, NEWTON_BONUS], self.reached[runs, CORNERS] - record
        promise = HORIZON * np.maximum(rate[:, CORNERS], 0.3 * corners.spread[runs])
        rate[:, CORNERS] = np.fmax(rate[:, CORNERS] - gap, 0)
        return rate, gap, promise
