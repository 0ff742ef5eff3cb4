"""What the search and the schedule ask of a move."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful, between, empty
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.protocols import Recommendation
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.texture import ROUGH

DONE = -1  # The stage after a cycle's last round.
NOT_NOW, NOW = -1.0, np.inf  # Claims.
LEAST_SHARE = 0.03  # The usual claim: enough to notice when a move begins to pay.
HORIZON = 5.0  # Sweeps over which gains are projected.
MODEL_LEAD = 200.0  # Evaluations by which a model at work puts off the first turns of other moves.
INTEGER_LEAD = 50.0  # In its place where there are integers, which a narrow model no longer changes.
EARLY, LATE = 0.2, 3.0  # First turns come at these multiples of their age, on smooth objectives and on very rough ones.
TINY = torch.finfo(torch.float64).tiny


@dataclass(frozen=True)
class Standing:
    """How each search is doing. Arrays are (runs,), or (runs, moves) with a move's column at its `place`."""

    value: Array  # Of the record.
    deficit: Array  # What it must be able to gain, to be worth going on; 0 if it holds the incumbent.
    rate: Array  # (runs, moves): the recent gain in a sweep, each on its own path.
    outlook: Array  # (runs, moves): the gain on the record that is expected in a sweep.
    top: Array  # The best outlook.
    plays: Array  # (runs, moves): cycles in this search.
    age: Array  # Sweeps since it began,
    stall: Array  # and since it last made progress.

    def of(self, among: Array) -> "Standing":
        return Standing(*(array[among] for array in vars(self).values()))


class Move(Stateful, ABC):
    """Public arrays are saved in checkpoints. `runs` and a cohort's runs ascend, and arrays have one entry for each."""

    first_turn = 0.0  # The age of a search, in sweeps, at which the move is first tried.
    can_focus = False  # It can keep to the few variables that matter, and so plays while they are known.
    polishes = False  # It converges into the nearest ripple.
    sets_choices = False  # Its points have all variables, and not just the ordered ones.
    waits_for_all = True  # Otherwise a round goes on once its first point has a value.
    ages_search = True  # Its evaluations count toward the patience of the search.

    def __init__(self, state: Runs, context: Context, earlier: Sequence["Move"]) -> None:
        self._state, self._context, self.place = state, context, len(earlier)
        self.reached = np.full(state.space.runs, -1, np.int64)  # The best row on the move's own path.

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        """Whether the move has a part in problems of this kind."""
        return context.dim > 0 and not space.noisy

    def reset(self, cohort: Cohort) -> None:
        """Forget the last search."""

    def cost(self, runs: Array) -> Array | float:
        """Return about how many evaluations a cycle takes."""
        return self._context.sweep

    def outlook(self, runs: Array, rate: Array, value: Array) -> Array:
        """Return the gain on the record, of `value`, to expect from a sweep, given the move's recent `rate`."""
        return rate

    def claim(self, runs: Array, standing: Standing) -> Array:
        """Return the least share of evaluations, beside 1 for the best move; or NOW, or NOT_NOW."""
        context, played = self._context, standing.plays[:, self.place] > 0
        claim = np.full(len(runs), LEAST_SHARE)
        if not played.all():
            turn = self.first_turn * between((context.texture.roughness[runs] / ROUGH) ** 2, EARLY, LATE)
            # While few variables matter, sweeps are short, and an age gained then must not count for more later.
            age = np.minimum(standing.age, context.sweeps(runs, context.spent[runs] + 1))
            lead = MODEL_LEAD if len(context.smooth_sides) == context.dim else INTEGER_LEAD
            due = age >= turn + context.sweeps(runs, lead * context.trusts_model(runs))
            claim = np.where(played, claim, np.where(due, NOW, NOT_NOW))
        return claim if self.can_focus else np.where(context.focused[runs] < context.dim, NOT_NOW, claim)

    def persists(self, runs: Array, standing: Standing) -> Array | bool:
        """Whether the move has reason to go on with a search that has stalled."""
        return False

    def start(self, cohort: Cohort, standing: Standing) -> None:
        """Begin a cycle. By default the move's path goes on from the record."""
        self.reached[cohort.runs] = self._context.record(cohort.runs)

    def first_stage(self, runs: Array) -> Array | int:
        return 0

    @abstractmethod
    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        """Return a round's points (runs, most, dim), and how many are real in each run."""

    @abstractmethod
    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> Array | int:
        """Take in the round, and return the next stage or DONE.

        `rows` and `values` are (runs, most). Values are inf for failures, and NaN for padding or if never told.
        """

    def adopt(self, run: Array, rows: Array) -> None:
        """Take note of points, (points,), that a wide caller was given in drawn subregions."""

    def standing(self) -> tuple[Array, Array, Array] | None:
        """Override what `Search.standing` returns; likewise the next two."""
        return None

    def recommendation(self, run: int) -> Recommendation | None:
        return None

    def suspects(self, run: int) -> Array | None:
        return None


def root_mean_square(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True).div_(vectors.shape[-1] ** 0.5).clamp_min_(TINY)


def can_descend(slope: Tensor, at: Tensor, margin: Tensor | float = 0.0) -> Tensor:
    """Mark the coordinates in which going downhill does not leave the unit cube."""
    return torch.where(slope > 0, at, 1 - at) > margin


def one_side_changed(centre: Tensor, side: Tensor, value: Tensor) -> Tensor:
    """Return copies of `centre` (runs, d), the j-th with `value[:, j]` in coordinate `side[:, j]`."""
    copies = empty(centre, (*side.shape, centre.shape[1])).copy_(centre[:, None])
    return copies.scatter_(2, side[..., None], value[..., None])
