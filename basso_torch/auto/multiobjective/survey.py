"""The routine that adds the points to a front from which the global model expects most."""

from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.global_model.acquisition import most_promising
from basso_torch.auto.multiobjective.hypervolume import hypervolume_gain
from basso_torch.auto.planner import DONE, Routine

MOST_PICKED = 32  # Points that the global model picks for one round.
SPREADS = (0.15, 0.08, 0.03, 0.01, 0.003)  # Fronts lie along bounds and kinks, which takes finer steps.


class FrontSurvey(Routine):
    round = "stream"
    name = "survey"

    def due(self, runs: Array) -> Array:
        return self._state.ledger.best.row[runs] >= 0

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        view = self._context.global_model.view(subset.runs)
        count = self._context.batching.room[subset.runs].clip(max=MOST_PICKED)
        return most_promising(
            subset, view, hypervolume_gain(self._state, subset.runs, view), int(count.max()), SPREADS
        ), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        return DONE
