"""The local model on all variables. It takes the nearest points of the ledger, whoever proposed them."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from basso_torch.state.arrays import Array
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import ROUNDING, Context
from basso_torch.strategies.zoom.moves.move import DONE, LEAST_SHARE, NOT_NOW, NOW, Move, Standing
from basso_torch.strategies.zoom.trust_region import STEP, Feed, TrustRegion

BONUS = 3.0  # On its rate where no Newton move competes, since the others gain partly what it would soon have found.
HANDICAP = 0.5  # In its place where one does: that move's gains come late, and jumps of the record set it back.
# A model that is so many times narrower than its search began, and still finds so short a lengthscale, is in ripples.
RIPPLE_ZOOM, RIPPLE_LENGTHSCALE = (20.0, 1000.0), 2.0
YOUNG = 2.0  # Sweeps for which a search that trails is not given up, since its first points only inform the model.
REACH = 0.75  # The first trust radius, over that of the search.
_LONGEST_MEMORY = 20_000  # Rows that one step searches for neighbours.


class ModelMove(Move):
    """What the moves on a local model share: when they play, and how they rest and wake."""

    polishes = True
    waits_for_all = False

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move], size: int) -> None:
        super().__init__(state, context, earlier)
        self.region = TrustRegion(state, context, size, sees_copies=size == context.dim)
        self._bonus = (
            HANDICAP if context.models_all and not (context.model_suffices or state.space.constrained) else BONUS
        )

    def cost(self, runs: Array) -> Array:
        return self.region.count(runs)

    def outlook(self, runs: Array, rate: Array, value: Array) -> Array:
        return self._bonus * rate * self._context.modelled[runs]

    def resting(self, runs: Array) -> Array:
        """Whether the model has converged, and no other move has gained on it since."""
        value = self._context.record_value(runs)
        return self.region.converged(runs) & ~(
            self._context.value(runs, self.reached[runs]) - value > 10 * ROUNDING * np.abs(value)
        )

    def learn_step(self, runs: Array, rows: Array, values: Array) -> None:
        self.region.learn(runs, rows, values)
        context, zoom = self._context, self._context.radius[runs] / self.region.radius[runs]
        short = (self.region.lengthscale[runs] < RIPPLE_LENGTHSCALE) & (zoom > RIPPLE_ZOOM[0])
        plateau = (self.region.kind[runs] == STEP) & (values[:, 0] == context.value(runs, self.region.centre_row[runs]))
        plateau &= (rows[:, 0] != self.region.centre_row[runs]) & (self.region.failures[runs] > 2)
        context.rippled[runs] |= (short | plateau) & (zoom < RIPPLE_ZOOM[1])
        context.modelled[runs] = ~self.region.converged(runs)
        context.quick[runs] &= ~context.rippled[runs]


class Model(ModelMove):
    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier, context.dim)
        self.cursor = np.zeros(state.space.runs, np.int64)  # The first row that the region has not seen.
        self.rescaled = np.zeros(state.space.runs, bool)  # It has taken over the scales that axis moves measured.

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        return context.models_all and not space.noisy

    def reset(self, cohort: Cohort) -> None:
        self.region.reset(cohort, REACH * self._context.radius[cohort.runs])
        self._look_again(cohort.runs)
        self.rescaled[cohort.runs] = False
        self._context.modelled[cohort.runs], self._context.quick[cohort.runs] = True, self._context.model_suffices

    def claim(self, runs: Array, standing: Standing) -> Array:
        return np.where(
            self.resting(runs), NOT_NOW, np.where(standing.plays[:, self.place] > 0, LEAST_SHARE * self._bonus, NOW)
        )

    def persists(self, runs: Array, standing: Standing) -> Array:
        return ~self.region.converged(runs) & ((standing.deficit == 0) | (standing.age < YOUNG))

    def start(self, cohort: Cohort, standing: Standing) -> None:
        runs = cohort.runs
        if (woken := self.region.converged(runs)).any():
            self.region.reset(cohort.only(woken), REACH * self._context.radius[runs[woken]])
            self._look_again(runs[woken])
        if len(self._context.choices):
            record = self._context.record(runs)
            self._look_again(runs[~cohort.same_choices(record, self.region.centre_row[runs, None])[:, 0]])
        if (uneven := self._context.uneven[runs] & ~self.rescaled[runs]).any():
            part = cohort.only(uneven)
            self.region.rescale(part, part.log_curvatures()[0].div_(-2).exp_())
            self.rescaled[part.runs] = True
        super().start(cohort, standing)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, context, space, size = cohort.runs, self._context, self._state.space, self._state.ledger.size[cohort.runs]
        record = context.record(runs)
        rows = self.cursor[runs, None] + np.arange((size - self.cursor[runs]).max())
        rows = np.where(rows < size[:, None], rows, -1)
        if len(context.choices):
            rows = np.where(cohort.same_choices(record, rows.clip(0)), rows, -1)
        places = cohort.unit(np.column_stack([record, rows.clip(0)]))
        known = None if space.known is None else cohort.known_constraints
        grain = None if cohort.box.integer is None else cohort.box.grain * cohort.box.integer
        unit, count = self.region.propose(cohort, Feed(record, places[:, 0], rows, places[:, 1:], known, grain))
        self.cursor[runs] = size
        context.scale[cohort.index] = self.region.frame[cohort.index].norm(dim=-1) / context.dim**0.5
        return cohort.from_unit(unit), count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> int:
        self.learn_step(cohort.runs, rows, values)
        return DONE

    def _look_again(self, runs: Array) -> None:
        self.region.points.forget(runs)
        self.cursor[runs] = (self._state.ledger.size[runs] - _LONGEST_MEMORY).clip(0)
