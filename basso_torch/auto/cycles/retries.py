"""Failures that strike at random, as when a node is lost, say nothing of a point. So it is tried again."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.core.runs import Runs

MOST_RETRIES = 2  # Retries of one round.
BENEFIT = 2  # Retries may fail so often at first, and so often again for each that works.


class Retries(Stateful):
    """Arrays are (runs,) or (runs, lanes)."""

    def __init__(self, state: Runs, lanes: int) -> None:
        self._state = state
        space = state.space
        self._possible = not space.noisy and (space.box.integer is None or not bool(space.box.integer.all()))
        self.saved = np.zeros(space.runs, np.int64)
        self.wasted = np.zeros(space.runs, np.int64)
        self.count, self.tries = np.zeros((2, space.runs, lanes), np.int64)  # Points in the last retry, and retries.
        self.due = np.zeros((space.runs, lanes), bool)

    def decide(self, lane: int, runs: Array, failures: Array, narrow: Array) -> Array:
        """Take in how many points of each round have failed, and mark the rounds whose failures are retried."""
        retried = self.count[runs, lane]
        self.wasted[runs] += np.minimum(failures, retried)
        self.saved[runs] += np.maximum(retried - failures, 0)
        credit = BENEFIT * (1 + self.saved[runs]) - self.wasted[runs]
        # A wide caller would wait a whole round for them, and one who rounds would get the same point twice.
        due = (failures > 0) & (failures <= 2 * credit) & (self.tries[runs, lane] < MOST_RETRIES) & narrow
        due &= self._possible and not self._state.rounds_points()
        self.due[runs, lane] = due
        self.count[runs, lane] = failures * due
        self.tries[runs, lane] = (self.tries[runs, lane] + 1) * due
        return due

    def forget(self, cells: tuple[Array, ...]) -> None:
        self.due[cells] = self.count[cells] = self.tries[cells] = 0


def next_to(state: Runs, runs: Array, points: Tensor) -> Tensor:
    """Change the last digit of each real variable of `points` (runs, q, d), since no point is asked for twice."""
    box = state.space.box[state.space.tensor(runs)][:, None]
    inward = torch.where(box.to_unit(points) < 0.4999, box.high, box.low)
    return torch.nextafter(points, inward if box.integer is None else torch.where(box.integer, points, inward))
