"""The global move: the paper's proposal B, with one model of the whole box."""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.global_model.acquisition import design_size, expected_improvement, most_promising
from basso_torch.auto.move import Move
from basso_torch.auto.noise.recommendation import recommended
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import MOST_CLAIM, Report

MOST_POINTS = 32  # Points in a round. They are picked one by one, and more would only crowd each other.
# Rounds for each variable, after its design, in which it always plays. A round counts for at most so many points.
OPENING, OPENING_WIDTH = 1.0, 8
SHARE, FADING = 2.0, 3.0  # Its claim beside the best move's 1, and the turns without gain that halve that.
VOUCHED = 0.25  # A start that the user gave is likelier to be in the right basin, so the claim is this much of it.


class GlobalEI(Move):
    name = "survey"
    round = "stream"
    averages_noise = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.misses = np.zeros(context.space.runs)

    @classmethod
    def applies(cls, context: Context) -> bool:
        return True

    def first_turn(self, runs: Array) -> Array:
        return 1.0 * self._vouched(runs)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        noisy = self._state.space.noisy
        estimate = self._context.estimate
        view = self._context.global_model.view(runs)
        count = np.minimum(self._context.batching.room[runs], MOST_POINTS)
        if noisy:
            estimate.row[runs], estimate.modelled[runs] = recommended(self._state, runs, view)
            found = runs[(estimate.row[runs] >= 0) & (estimate.centres[runs] == 0)]
            self._iterate.set(found, estimate.row[found])
        return most_promising(subset, view, expected_improvement(view, noisy), int(count.max())), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array:
        runs = subset.runs
        dim = self._context.space.dim
        width = np.minimum(self._context.batching.width[runs], OPENING_WIDTH)
        opening = self._state.ledger.told[runs] < design_size(dim) + OPENING * dim * width
        return np.where(opening & ~self._vouched(runs) & np.isfinite(self._iterate.value(runs)), 0, DONE)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """What a new basin would give has no bound, so only the chance of one limits its share."""
        self.misses[runs] = np.where(gain > 0, self.misses[runs] / 2, self.misses[runs] + 1)
        share = SHARE * np.where(self._vouched(runs), VOUCHED, 1.0) / (1 + self.misses[runs] / FADING)
        return Report(gain, cost, np.inf, chance=share / MOST_CLAIM)

    def _vouched(self, runs: Array) -> Array:
        ledger = self._state.ledger
        return ledger.source[runs, 0] == ledger.source_number("x0")
