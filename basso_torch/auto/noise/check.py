"""Noticing noise without asking for a point twice: near copies differ only in their last digits."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.cycles.retries import next_to
from basso_torch.auto.planner import DONE, Routine
from basso_torch.core.noise import evident_noise

FIRST_CHECK, CHECK_GROWTH = 60, 8  # Checks come after so many evaluations, and then ever more rarely.


class NoiseCheck(Routine):
    """Tries one near copy of the incumbent. If its value differs, three more tell noise from a step or a gradient."""

    name = "noise-check"
    holds_rows = ("original",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.next_check = np.full(context.space.runs, FIRST_CHECK, np.int64)
        self.noisy = np.zeros(context.space.runs, bool)
        self.original = np.zeros(context.space.runs, np.int64)

    @classmethod
    def applies(cls, context: Context) -> bool:
        continuous = context.window.box.integer is None or not context.window.box.integer.all()
        return super().applies(context) and continuous

    def due(self, runs: Array) -> Array:
        # A caller who rounds would turn a near copy into a repeat, and a wide one would wait a whole batch for it.
        state = self._state
        context = self._context
        due = (context.batching.spent[runs] >= self.next_check[runs] * context.batching.width[runs] ** 0.5) & (
            not state.rounds_points()
        )
        return due & ~self.noisy[runs] & (state.ledger.best.row[runs] >= 0)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        if not stage:
            self.original[runs] = self._state.ledger.best.row[runs]
            self.next_check[runs] = CHECK_GROWTH * self._context.batching.spent[runs]
        copies = [self._state.ledger.at(runs[:, None], self.original[runs, None])]
        for _ in range(4 if stage else 1):
            copies.append(self._nearest(subset, copies[-1], copies[0]))
        return torch.cat(copies[1 + stage :], 1), np.full(len(runs), 3 if stage else 1)

    def _nearest(self, subset: RunSubset, point: Tensor, original: Tensor) -> Tensor:
        """Change only the finest last digit. In float32, the others are so coarse that ripples pass for noise."""
        moved = next_to(self._state, subset.runs, point)
        space = self._state.space
        if space.conditions is not None:  # That variable may be inactive.
            return moved
        steps = (next_to(self._state, subset.runs, original) - original).abs_().double()
        steps = torch.where(steps > 0, steps / space.box[subset.index].half_width[:, None], torch.inf)
        return torch.where(steps == steps.amin(2, keepdim=True), moved, point)

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array | int:
        runs = subset.runs
        ledger = self._state.ledger
        scores = ledger.score[runs[:, None], rows]
        original = ledger.score[runs, self.original[runs]]
        evident = evident_noise(self._state, runs, original)
        jump = np.abs(scores @ [1, -2, 1] if stage else scores[:, 0] - original)
        differs = np.isfinite(jump) & (jump > evident)
        if not stage:
            return np.where(differs, 1, DONE)
        self.noisy[runs] = differs
        return DONE
