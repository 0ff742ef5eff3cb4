"""The search under noise. Single values show neither progress nor its end, so it has no schedule, and no restarts."""

import numpy as np
import torch

from basso_torch.state.arrays import Array
from basso_torch.state.runs import Runs
from basso_torch.strategies.protocols import Standing
from basso_torch.strategies.zoom.noise.averaging import Averaging
from basso_torch.strategies.zoom.noise.comparisons import Comparisons
from basso_torch.strategies.zoom.noise.regression import Regression
from basso_torch.strategies.zoom.noise.replicates import Replicates
from basso_torch.strategies.zoom.noise.survey import NoisySurvey
from basso_torch.strategies.zoom.rounds import Rounds
from basso_torch.strategies.zoom.screening import Screening
from basso_torch.strategies.zoom.settings import Zoom


class NoisySearch(Rounds):
    """Takes steps on mirrored probes, whenever no duty is due."""

    def __init__(self, state: Runs, settings: Zoom) -> None:
        super().__init__(state, settings)
        if settings.moves is not None:
            raise ValueError(
                "moves= cannot be used with noisy=True, whose search has no competing moves; leave one out."
            )
        context = self.context
        self._steps = (Regression if context.local_gp_takes_all else Averaging)(context)
        self._replicates, self._survey = Replicates(context, self._steps), NoisySurvey(context)
        others = [kind(context) for kind in (Screening, Comparisons) if kind.applies(context)]
        self._duties = [self._scouts, self._survey, self._replicates, *others]
        self._planners = [self._steps, *self._duties]
        self.focused = np.zeros(state.space.runs, np.int64)  # The size of the focus with which the steps began.

    def begin(self, runs: Array) -> None:
        """A branching changes only where the survey draws its candidates."""
        if len(first := runs[~self.begun[runs]]):
            super().begin(first)

    def propose(self, runs: Array, wanted: Array | None) -> None:
        # The steps begin with replicates, which an optimizer that is made anew for each point would never get past.
        told = (self._state.ledger.told[runs] > 1) & (self.context.batching.spent[runs] == 0) & ~self.out[runs]
        if not self.context.surveys and told.any():
            self.context.batching.spent[runs[told]] += 1
            self._filler.plan(runs[told], np.ones(told.sum(), np.int64))
        else:
            super().propose(runs, wanted)

    def standing(self) -> Standing:
        row, estimates = self._replicates.estimates(np.arange(len(self.begun)))
        estimates = np.where(row[:, None] < 0, self._survey.estimates, estimates)
        row = np.where(row < 0, self._survey.row, row)
        return Standing(np.where(row < 0, self._state.ledger.best.row, row), *estimates.T)

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def recommendation(self, run: int) -> Standing:
        runs = np.array([run])
        row, estimates = self._replicates.estimates(runs)
        if row[0] < 0 <= self._state.ledger.best.row[run]:
            row, estimates = self._survey.recommended(runs, self.context.atlas.view(runs, keep=False))
        return Standing(row, *estimates.T).of(0)

    def _choose(self, runs: Array) -> Array:
        return self._unless_duties(runs, np.zeros(len(runs), np.int64))

    def _review(self, runs: Array) -> Array:
        if len(refocused := runs[self.focused[runs] != self.context.focus.found[runs]]):
            self._steps.reset(self._cohort(refocused))
            self.focused[refocused] = self.context.focus.found[refocused]
        surveying = self.playing[runs] == self._planners.index(self._survey)
        return surveying & (
            self.context.batching.spent[runs] > self.context.gradient_cost * (1 + self._state.iteration[runs])
        )
