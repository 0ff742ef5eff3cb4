"""The narrow move: a gradient by finite differences, and a limited-memory quasi-Newton step."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between, to_host
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.differences import Differences
from basso_torch.strategies.zoom.moves.line import LINE, Aim, LineMove
from basso_torch.strategies.zoom.moves.move import DONE, NOW, TINY, Move, Standing, can_descend, root_mean_square
from basso_torch.strategies.zoom.span import Span
from basso_torch.strategies.zoom.texture import Landing

MEMORY = 40  # Pairs of L-BFGS. They cost nothing beside d evaluations.
BONUS = 2.0  # On its rate, since its gains grow as it learns the curvature.
BEHIND = 3.0  # Sweeps of its own gains by which it may trail the record.
SPAN = LINE + 1  # The stage of the local model.


class Newton(LineMove):
    """Keeps a centre of its own, since small moves by others would spoil the conjugacy of its steps."""

    first_turn = 3.0
    polishes = True

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier)
        space, runs, dim = state.space, state.space.runs, context.dim
        self.differences = Differences(state, context)
        self.span = (
            Span(state, context)
            if context.settings.models and context.settings.span and not context.models_all
            else None
        )
        self.row = np.full(runs, -1, np.int64)  # The centre,
        self.vertex, self.untried = space.zeros(dim), np.zeros(runs, bool)  # or where it goes next.
        self.remembered, self.length = np.zeros(runs, np.int64), np.ones(runs)
        self.descent = np.zeros(runs)  # The slope along the line.
        self.distance = space.zeros(1)  # Of the last step.
        self.last_centre, self.last_slope = space.zeros(dim), space.zeros(dim)
        self.pairs = space.zeros(MEMORY, 2, dim)  # A ring of steps, each with the change of slope over it.

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        smooth = context.settings.newton and len(context.smooth_sides) > 0
        return smooth and not (space.constrained or space.noisy or context.model_suffices)

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.row[runs], self.reached[runs], self.remembered[runs], self.length[runs] = -1, -1, 0, 1.0
        self.differences.reset(runs)
        self.distance[cohort.index] = cohort.column(self._context.radius[runs])
        cohort.fill(self.last_slope, torch.nan)
        if self.span is not None:
            self.span.reset(cohort)

    def cost(self, runs: Array) -> float:
        return self._context.sweep

    def outlook(self, runs: Array, rate: Array, value: Array) -> Array:
        return BONUS * rate

    def claim(self, runs: Array, standing: Standing) -> Array:
        """It plays twice running at first, since its first step knows no curvature."""
        return np.where(standing.plays[:, self.place] == 1, NOW, super().claim(runs, standing))

    def start(self, cohort: Cohort, standing: Standing) -> None:
        """Go on from the record if that is some sweeps ahead, and start afresh if it is very many."""
        runs, context = cohort.runs, self._context
        lag = (context.value(runs, self.reached[runs]) - standing.value) / standing.rate[:, self.place].clip(TINY)
        behind, lost = runs[~(lag <= BEHIND)], runs[(lag > BEHIND**4) & (self.remembered[runs] > 0)]
        if len(lost):
            self.remembered[lost] = 0
            Cohort(self._state, context, lost).fill(self.last_slope, torch.nan)
        self.row[behind] = self.reached[behind] = context.record(behind)
        self.untried[behind] = False
        if len(moved := behind[standing.plays[runs.searchsorted(behind), self.place] > 0]):
            # After a long jump, steps as short as the last ones would get nowhere.
            part = Cohort(self._state, context, moved)
            jump = root_mean_square(part.unit(self.row[moved]) - self.last_centre[part.index])
            self.distance[part.index] = self.distance[part.index].maximum(jump / 10)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        if self.span is not None and stage == SPAN:
            return self.span.plan(cohort)
        return super().plan(cohort, stage)

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> Array | int:
        if self.span is None or stage < LINE:
            return super().learn(cohort, stage, rows, values)
        runs = cohort.runs
        if stage == LINE:
            super().learn(cohort, stage, rows, values)
            going = self._context.value(runs, self.reached[runs]) < self.origin_value[runs]
            if going.any():
                part = cohort.only(going)
                self.span.begin(part, self.row[part.runs], self.origin[part.index], self.last_slope[part.index])
            return np.where(going, SPAN, DONE)
        going = self.span.learn(cohort, rows, values)
        self.row[runs], self.untried[runs] = self.span.best_row[runs], False
        return np.where(going, SPAN, DONE)

    def probe(self, cohort: Cohort) -> tuple[Tensor, Array]:
        untried = self.untried[cohort.runs]  # A vertex is evaluated with its differences, which saves a round.
        point = cohort.box.from_unit(self.vertex[cohort.index])
        if not untried.all():
            point = torch.where(cohort.column(untried), point, cohort.point(self.row[cohort.runs]))
        return self.differences.probe(cohort, point), self.differences.count + untried

    def aim(self, cohort: Cohort, rows: Array, values: Array) -> Aim:
        runs, index = cohort.runs, cohort.index
        self.row[runs] = np.where(self.untried[runs], rows[:, -1], self.row[runs])
        value, centre = self._context.value(runs, self.row[runs]), cohort.unit(self.row[runs])
        slope = self.differences.slopes(cohort, values[:, None], value[:, None])[:, 0]

        step, change = centre - self.last_centre[index], slope - self.last_slope[index]
        self.last_centre[index], self.last_slope[index] = centre, slope
        pair = torch.stack([step, change], 1)
        products = to_host(torch.bmm(pair, pair.mT))
        self._remember(runs, products[:, 0, 1] > 1e-8 * np.sqrt(products[:, 0, 0] * products[:, 1, 1]), pair)

        free = can_descend(slope, centre, cohort.box.grain / 2)
        slope = slope * free
        scales = self._side_scales(cohort) if self._context.settings.side_scales else torch.ones_like(slope)
        informed = self.remembered[runs] > 0
        direction = self._step(cohort, slope, scales) * free if informed.any() else slope
        if not informed.all():
            steepest = scales * slope
            steepest *= -self.distance[index] / root_mean_square(steepest)
            direction = torch.where(cohort.column(informed), direction, steepest)
        length, ratio = np.where(informed, self.length[runs], 0.1), np.where(informed, 2.0, 10.0)
        self._context.read_later(
            (slope * direction.nan_to_num_(0.0, 0.0, 0.0)).sum(-1), partial(self.descent.put, runs)
        )
        return Aim(centre, direction, value, length, ratio)

    def land(self, cohort: Cohort, landing: Landing) -> None:
        runs, failed = cohort.runs, landing.failed
        origin, direction = self.origin[cohort.index], self.direction[cohort.index]
        self.vertex[cohort.index] = torch.addcmul(origin, direction, cohort.column(landing.length)).clamp_(0, 1)
        self.untried[runs] = landing.untried
        learned = between(self.length[runs] * landing.length, 0.003, 9.0) ** 0.35
        self.length[runs] = np.where(self.remembered[runs] > 0, learned, 1.0)
        self.distance[cohort.index] = (root_mean_square(direction) * cohort.column(landing.length)).clamp_(1e-12, 1.0)
        self.row[runs] = np.where(landing.row < 0, self.row[runs], landing.row)
        self.differences.failures[runs] += failed
        self.remembered[runs[failed]] = 0
        if self._context.settings.kinks:
            self._context.texture.see_newton_line(runs, landing, self.descent[runs])

    @staticmethod
    def _side_scales(cohort: Cohort) -> Tensor:
        """Return the inverse curvature of each side, (runs, d), up to a factor.

        Curvatures scatter even where all sides are alike, so their logarithms are shrunk toward their mean, and all
        the way unless they differ by more than a factor of e.
        """
        logs, variance = cohort.log_curvatures()
        return logs.mul_((1 / variance - 1).clamp_max_(0)).exp_()

    def _remember(self, runs: Array, convex: Array, pair: Tensor) -> None:
        # Every run writes to its next place, but only a convex pair moves on from it.
        tensor = self._state.space.tensor
        self.pairs.flatten(0, 1).index_copy_(0, tensor(runs * MEMORY + self.remembered[runs] % MEMORY), pair)
        self.remembered[runs] += convex

    def _step(self, cohort: Cohort, slope: Tensor, scales: Tensor) -> Tensor:
        """Return the L-BFGS step. Each of the method's two loops over the memory is one triangular solve."""
        runs, tensor = cohort.runs, self._state.space.tensor
        age = self.remembered[runs, None] + np.arange(-min(MEMORY - 1, self.remembered[runs].max()), 0)
        held = tensor(age >= 0)[..., None]
        pairs = self.pairs.flatten(0, 1).index_select(0, tensor((runs[:, None] * MEMORY + age % MEMORY).ravel()))
        steps, changes = torch.where(held[..., None], pairs.unflatten(0, age.shape), 0.0).unbind(2)
        products = steps @ changes.mT
        curvatures = products.diagonal(dim1=1, dim2=2)[..., None].add_(~held)
        first = torch.linalg.solve_triangular(products, steps @ slope[..., None], upper=True)
        scales = scales * curvatures[:, -1] / (changes[:, -1].square() * scales).sum(-1, keepdim=True)
        guess = scales[..., None] * torch.baddbmm(slope[..., None], changes.mT, first, alpha=-1)
        second = torch.linalg.solve_triangular(products.mT, curvatures * first - changes @ guess, upper=False)
        return -torch.baddbmm(guess, steps.mT, second)[..., 0]
