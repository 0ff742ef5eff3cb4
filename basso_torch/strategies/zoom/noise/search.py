"""The search under noise. Single values show neither progress nor its end, so it has no schedule and never restarts."""

import numpy as np
import torch

from basso_torch.state.arrays import Array
from basso_torch.state.runs import Runs
from basso_torch.strategies.protocols import Recommendation
from basso_torch.strategies.zoom.noise.averaging import Averaging
from basso_torch.strategies.zoom.noise.comparisons import Comparisons
from basso_torch.strategies.zoom.noise.regression import Regression
from basso_torch.strategies.zoom.noise.replicates import Replicates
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
        self._replicates = Replicates(context, self._steps.recommended)
        others = [kind(context) for kind in (Screening, Comparisons) if kind.applies(context)]
        self._duties = [self._scouts, self._replicates, *others]
        self._planners = [self._steps, *self._duties]
        self.focused = np.zeros(state.space.runs, np.int64)  # The size of the focus with which the steps began.

    def standing(self) -> tuple[Array, Array, Array]:
        return self._replicates.standing()

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def recommendation(self, run: int) -> Recommendation:
        return self._replicates.recommendation(run) or super().recommendation(run)

    def _choose(self, runs: Array) -> Array:
        return self._unless_duties(runs, np.zeros(len(runs), np.int64))

    def _review(self, runs: Array) -> Array:
        if len(refocused := runs[self.focused[runs] != self.context.focus.found[runs]]):
            self._steps.reset(self._cohort(refocused))
            self.focused[refocused] = self.context.focus.found[refocused]
        return np.zeros(len(runs), bool)
