"""The narrow move: a gradient by finite differences, and a limited-memory quasi-Newton step."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.curvature import Curvature
from basso_torch.strategies.zoom.differences import Differences
from basso_torch.strategies.zoom.moves.line import LINE, Aim, LineMove
from basso_torch.strategies.zoom.moves.move import DONE, NOW, TINY, Move, Standing, can_descend, root_mean_square
from basso_torch.strategies.zoom.span import Span
from basso_torch.strategies.zoom.texture import RIPPLED, UNSURE, Landing

# On its rate: its gains grow as it learns the curvature, but among ripples they soon end.
SMOOTH_BONUS, ROUGH_BONUS = 4.0, 0.5
OBLIQUE_CLAIM = 100.0  # No other move can follow a narrow oblique valley, and it gains little until it has learned one.
MOST_FAILURES = 8  # It keeps that claim until each width of its differences has failed twice.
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
        self.curvature = Curvature(state, context)
        self.span = Span(state, context) if Span.applies(context) else None
        self.row = np.full(runs, -1, np.int64)  # The centre,
        self.vertex, self.untried = space.zeros(dim), np.zeros(runs, bool)  # or where it goes next.
        self.start_row = np.full(runs, -1, np.int64)  # Of the search, if it had one.
        self.length, self.rose = np.ones(runs), np.zeros(runs, bool)
        self.descent = np.zeros(runs)  # The slope along the line.
        self.distance = space.zeros(1)  # Of the last step.
        self.last_centre, self.last_slope = space.zeros(dim), space.zeros(dim)

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        smooth = context.settings.newton and len(context.smooth_sides) > 0
        return smooth and not (space.constrained or space.noisy or context.model_suffices)

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.row[runs], self.reached[runs], self.rose[runs], self.length[runs] = -1, -1, False, 1.0
        self.start_row[runs] = self._context.record(runs)
        self.curvature.reset(cohort)
        self.differences.reset(runs)
        self.distance[cohort.index] = cohort.column(self._context.radius[runs])
        cohort.fill(self.last_slope, torch.nan)
        if self.span is not None:
            self.span.reset(cohort)

    def cost(self, runs: Array) -> float:
        return self._context.sweep

    def outlook(self, runs: Array, rate: Array, value: Array) -> Array:
        return rate * np.where(self._context.texture.roughness[runs] < RIPPLED, SMOOTH_BONUS, ROUGH_BONUS)

    def claim(self, runs: Array, standing: Standing) -> Array:
        """It plays twice running at first, since its first step knows no curvature."""
        claim = super().claim(runs, standing)
        if (oblique := self.curvature.oblique[runs]).any():
            texture = self._context.texture
            able = (texture.kinked[runs] < 1) & (texture.roughness[runs] < RIPPLED)
            able &= (self.differences.failures[runs] <= MOST_FAILURES) & (standing.stall < 2)
            claim = np.where(oblique & able & (claim > 0), OBLIQUE_CLAIM, claim)
        return np.where(standing.plays[:, self.place] == 1, NOW, claim)

    def start(self, cohort: Cohort, standing: Standing) -> None:
        """Go on from the record if that is some sweeps ahead, and start afresh if it is very many."""
        runs, context, plays = cohort.runs, self._context, standing.plays[:, self.place]
        lag = (context.value(runs, self.reached[runs]) - standing.value) / standing.rate[:, self.place].clip(TINY)
        if not len(behind := runs[~(lag <= BEHIND)]):
            return
        if len(lost := runs[(lag > BEHIND**4) & (self.curvature.remembered[runs] > 0)]):
            self.curvature.remembered[lost] = self.curvature.oblique[lost] = 0
            Cohort(self._state, context, lost).fill(self.last_slope, torch.nan)
        self.row[behind] = self.reached[behind] = context.record(behind)
        self.untried[behind] = False
        # Slopes from part of a design are mostly noise, and what that adds along a smooth valley is slow to undo.
        smooth = (context.texture.roughness[runs] < UNSURE) & ~context.uneven[runs] & ~context.modelled[runs]
        afresh = runs[(plays == 0) & smooth & (self.start_row[runs] >= 0) & (context.focused[runs] == context.dim)]
        self.row[afresh] = self.reached[afresh] = self.start_row[afresh]
        if len(moved := behind[plays[runs.searchsorted(behind)] > 0]):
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
            going &= self._context.texture.roughness[runs] < RIPPLED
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

        pair = torch.stack([centre - self.last_centre[index], slope - self.last_slope[index]], 1)
        self.last_centre[index], self.last_slope[index] = centre, slope
        scales = self.curvature.learn(cohort, pair)
        self.differences.curvature[runs] = self.curvature.greatest[runs]

        free = can_descend(slope, centre, cohort.box.grain / 2)
        slope = slope * free
        informed = self.curvature.remembered[runs] > 0
        direction = self.curvature.step(cohort, slope, scales) * free if informed.any() else slope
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
        runs = cohort.runs
        if self._context.settings.kinks:
            self._context.texture.see_newton_line(runs, landing, self.descent[runs])
        landing = self._backed_off(runs, landing)
        origin, direction = self.origin[cohort.index], self.direction[cohort.index]
        self.vertex[cohort.index] = torch.addcmul(origin, direction, cohort.column(landing.length)).clamp_(0, 1)
        self.untried[runs] = landing.untried
        learned = between(self.length[runs] * landing.length, 0.003, 9.0) ** 0.35
        self.length[runs] = np.where(self.curvature.remembered[runs] > 0, learned, 1.0)
        self.distance[cohort.index] = (root_mean_square(direction) * cohort.column(landing.length)).clamp_(1e-12, 1.0)
        self.row[runs] = np.where(landing.row < 0, self.row[runs], landing.row)
        self.differences.failures[runs] += landing.failed
        self.curvature.remembered[runs[landing.failed]] = 0

    def _backed_off(self, runs: Array, landing: Landing) -> Landing:
        """Where the first line in a row only rose, go to the vertex of the parabola with the gradient's slope."""
        lengths, values = landing.tried
        expected = self.descent[runs] * lengths[:, 1]
        vertex = lengths[:, 1] * expected / (expected - (values[:, 1] - values[:, 0])) / 2
        back = landing.failed & (vertex > 0) & ~self.rose[runs]
        self.rose[runs] = landing.row < 0
        return Landing(landing.row, np.where(back, vertex, landing.length), landing.untried | back, landing.tried)
