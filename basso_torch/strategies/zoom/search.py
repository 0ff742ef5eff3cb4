"""Zoom search as the engine's step 1: rounds of probes and of line points, planned for all runs at once."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, widened
from basso_torch.state.ledger import ASKED
from basso_torch.state.runs import Runs
from basso_torch.strategies.protocols import Search
from basso_torch.strategies.zoom.axes import Axes
from basso_torch.strategies.zoom.corners import Corners
from basso_torch.strategies.zoom.design import design_order, usual_block
from basso_torch.strategies.zoom.line import FEWEST, MOST, Line
from basso_torch.strategies.zoom.move import Cohort, Move, between
from basso_torch.strategies.zoom.newton import Newton, smooth_sides
from basso_torch.strategies.zoom.schedule import AXES, CORNERS, NEWTON, Schedule
from basso_torch.strategies.zoom.settings import Zoom
from basso_torch.strategies.zoom.texture import Texture

IDLE, PROBING, SPREADING = range(3)  # The round that a run has out.
FIRST_RADIUS = 0.2
MAX_WIDTH = 64
Batch = tuple[Array, Tensor, Array]  # Runs, their points (runs, most, d), and how many of them are real.


class ZoomSearch(Search):
    revision = "zoom 1"

    def __init__(self, state: Runs, settings: Zoom) -> None:
        super().__init__(state)
        runs, dim = state.space.runs, state.space.dim
        self._settings = settings
        sides = smooth_sides(state.space.box)
        self.texture = Texture(runs, differentiable=len(sides) > 0 or not settings.kinks)
        self.corners, self.axes = Corners(state, settings, self.texture), Axes(state)
        side_scales = self.axes.side_scales if settings.side_scales else None
        self.newton = Newton(state, sides, side_scales, self.texture if settings.kinks else None)
        self._moves: tuple[Move, ...] = self.corners, self.axes, self.newton
        enabled = np.array([True, settings.axes, settings.newton and len(sides) > 0])
        self.schedule = Schedule(runs, enabled, self.texture)
        self.line = Line(state.space)
        self._order = design_order(dim)
        self._block = usual_block(self._order)
        self.phase, self.first_row, self.told_before, self.cycle_cost = (np.zeros(runs, np.int64) for _ in range(4))
        self.slots = np.full((runs, MOST), -1, np.int64)  # The rows that answer the round's points.
        self.count = np.zeros(runs, np.int64)
        self.lowest = np.zeros(runs)
        # How many points the caller has out at once: as this cycle was planned for, and the most seen since.
        self.width, self.peak = np.ones(runs, np.int64), np.ones(runs, np.int64)

    def first_points(self, runs: Array) -> Tensor:
        """Start near the centre, which is closest to everywhere, but off it, where symmetries make saddles."""
        return Cohort(self._state, runs).box.from_unit(0.45 + 0.1 * self._state.uniform(runs, self._state.space.dim))

    @torch.inference_mode()
    def begin(self, runs: Array) -> None:
        state, ledger = self._state, self._state.ledger
        cohort, first = Cohort(state, runs), state.iteration[runs] == 0
        opening = runs[first]
        ledger.recent.clear(opening, np.zeros_like(opening))
        ledger.recent.offer(
            opening, ledger.best.row[opening], ledger.best.score[opening], ledger.best.infeasibility[opening]
        )
        subregion = state.draw_subregions(runs)
        start = torch.where(
            cohort.column(first), cohort.point(ledger.best.row[runs].clip(0)), state.uniform_in(runs, subregion)
        )
        radius = FIRST_RADIUS * np.exp(state.partition.log_volume[runs, subregion] / state.space.dim)
        for move in self._moves:
            move.reset(cohort, cohort.box.to_unit(start), radius)
        self.texture.reset(runs)
        self.schedule.reset(runs, ledger.recent.score[runs])
        self.phase[runs] = IDLE

    def advance(self, runs: Array) -> Array:
        over, ending = np.zeros(len(runs), bool), (self.phase[runs] == SPREADING).nonzero()[0]
        if len(ending) and len(ending := ending[self._answered(runs[ending])]):
            over[ending] = self._end_cycle(runs[ending])
        return over

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def propose(self, runs: Array, wanted: Array | None) -> None:
        ledger = self._state.ledger
        self._watch_width(runs, wanted)
        phase, size = self.phase[runs], ledger.size[runs]
        ready = (phase == IDLE) | self._answered(runs)
        batches: list[Batch] = []
        for stage, plan in ((IDLE, self._probes), (PROBING, self._spread)):
            if len(due := runs[ready & (phase == stage)]):
                batches.extend(plan(due))
                self.phase[due] = stage + 1
        if batches:
            self._plan(batches)

        # Callers who want more than the round holds, or who ask while it is out, get points near the best one.
        if wanted is None:
            # In few dimensions all moves take equally many points, so that the runs of a batch stay in step.
            wanted = (phase == IDLE) * ((self._order + 1) * (self._block == self._order))
            if not ready.all():
                wanted = np.where(ready, wanted, between(self._overdue(runs), 1, self._block))
        if (extra := wanted - (ledger.size[runs] - size)).max() > 0:
            run = np.repeat(runs, extra.clip(0))
            around = ledger.at(run, np.where(ledger.recent.row < 0, ledger.size - 1, ledger.recent.row)[run])
            self._state.plan(
                run,
                self._nearby(run, around),
                lambda again: self._nearby(run[again], around[self._state.space.tensor(again)]),
            )

    def _probes(self, runs: Array) -> Iterator[Batch]:
        ledger, schedule, dim = self._state.ledger, self.schedule, self._state.space.dim
        width = self.width[runs] = self.peak[runs]
        self.peak[runs] = 1
        # A line takes a whole batch of the caller's, so wide batches call for long blocks.
        block = between(6 * width, self._block, self._order)
        block = -(-block // width) * width - (width > 1)  # Whole batches, with the centre.
        record = ledger.recent.score[runs]
        cost = np.where([False, False, True], 1.0, block[:, None] / dim)
        move = schedule.choose(
            runs, record, cost, self.corners, self.axes.unfinished[runs] & self._settings.side_scales
        )

        behind = (move == NEWTON) & (schedule.lags(runs, NEWTON, record) | (self.newton.row[runs] < 0))
        self.newton.move_to_record(runs[behind])
        schedule.reached[runs[behind], NEWTON], schedule.reached[runs, AXES] = record[behind], record
        self.axes.leaping[runs] = schedule.axes_should_leap(runs, self.axes.cursor[runs] // dim) & self._settings.leaps
        if len(joining := runs[(move == CORNERS) & schedule.corners_should_join(runs, record, self.corners)]):
            self.corners.move_to_record(Cohort(self._state, joining))
            schedule.reached[joining, CORNERS] = ledger.recent.score[joining]
        self.lowest[runs], self.cycle_cost[runs] = np.inf, 0
        for player, cohort, among in self._by_move(runs):
            yield cohort.runs, *player.probe(cohort, block[among])

    def _spread(self, runs: Array) -> Iterator[Batch]:
        for player, cohort, _ in self._by_move(runs):
            aim = player.aim(cohort, *self._take_answers(cohort.runs))
            yield cohort.runs, *self.line.spread(cohort, aim, self.width[cohort.runs])

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def _end_cycle(self, runs: Array) -> Array:
        ledger = self._state.ledger
        for player, cohort, _ in self._by_move(runs):
            landing = self.line.landing(cohort.runs, *self._take_answers(cohort.runs))
            player.land(cohort, landing, self.line.origin[cohort.index], self.line.direction[cohort.index])
        self.phase[runs] = IDLE
        self.schedule.account(runs, self.lowest[runs], self.cycle_cost[runs] / (self._state.space.dim + FEWEST + 1))
        record = ledger.recent.score[runs]
        incumbent = ledger.best.score[runs] if self._settings.giving_up else record
        return self.schedule.over(runs, record, incumbent, self.corners)

    def _by_move(self, runs: Array) -> Iterator[tuple[Move, Cohort, Array]]:
        playing = self.schedule.last[runs]
        for index in sorted(set(playing.tolist())):
            among = playing == index
            yield self._moves[index], Cohort(self._state, runs[among]), among

    def _plan(self, batches: list[Batch]) -> None:
        """Queue the batches of all moves and stages in one call, and note the rows that will answer them."""
        ledger, tensor = self._state.ledger, self._state.space.tensor
        owners, places, parts = [], [], []
        for runs, points, count in batches:
            real = np.arange(points.shape[1]) < count[:, None]
            local, place = real.nonzero()
            owners.append(runs[local])
            places.append(place)
            parts.append(points.flatten(0, 1) if real.all() else points[tensor(local), tensor(place)])
            self.count[runs], self.first_row[runs] = count, ledger.size[runs]
            self.told_before[runs] = ledger.told[runs]
        run, place, points = np.concatenate(owners), np.concatenate(places), parts[0]
        if len(batches) > 1:
            order = run.argsort(kind="stable")
            run, place, points = run[order], place[order], torch.cat(parts).index_select(0, tensor(order))
        self.slots = widened(self.slots, place.max() + 1, -1)
        self.slots[run, place] = self._state.plan(
            run, points, lambda again: self._nearby(run[again], points[tensor(again)])
        )

    def _answers(self, runs: Array) -> tuple[Array, Array, Array]:
        """Return the round's rows and scores, (runs, most), and which of them are real. Padding has the first row."""
        count = self.count[runs, None]
        rows = self.slots[runs, : count.max()]
        real = np.arange(rows.shape[1]) < count
        rows = np.where(real, rows, rows[:, :1])
        return rows, self._state.ledger.score[runs[:, None], rows], real

    def _take_answers(self, runs: Array) -> tuple[Array, Array]:
        rows, scores, real = self._answers(runs)
        self.lowest[runs] = np.fmin(self.lowest[runs], np.fmin.reduce(scores, 1))
        self.cycle_cost[runs] += self.count[runs]
        return rows, np.where(real, scores, np.nan)

    def _answered(self, runs: Array) -> Array:
        """Whether each round is complete, or has been waited for long enough: a value may never come."""
        ledger = self._state.ledger
        if not (ledger.pending + ledger.queued).any():
            return np.ones(len(runs), bool)
        return ~np.isnan(self._answers(runs)[1]).any(1) | (self._overdue(runs) <= 0)

    def _overdue(self, runs: Array) -> Array:
        """Count the values still to be told before a round goes on without its missing ones."""
        return self.told_before[runs] + self.count[runs] + 2 * self.width[runs] - self._state.ledger.told[runs]

    def _watch_width(self, runs: Array, wanted: Array | None) -> None:
        ledger = self._state.ledger
        out = ledger.queued[runs] + (1 if wanted is None else wanted)
        if ledger.pending[runs].any():
            rows = np.arange(self.first_row[runs].min(), ledger.size[runs].max())
            out += ((ledger.status[runs[:, None], rows] == ASKED) & (rows >= self.first_row[runs, None])).sum(1)
        self.peak[runs] = np.maximum(self.peak[runs], np.minimum(out, MAX_WIDTH))

    def _nearby(self, run: Array, around: Tensor) -> Tensor:
        """Change a few random sides of each of `around` (points, d), by about their strides."""
        state, dim = self._state, self._state.space.dim
        index = state.space.tensor(run)
        box = state.space.box[index]
        luck, size = state.uniform(run, 2, dim + 1).unbind(1)
        changed = luck[:, 1:] <= torch.maximum(luck[:, 1:].amin(-1, keepdim=True), 8 ** luck[:, :1] / dim)
        step = (2 * size[:, 1:] - 1) * self.axes.stride[index] * 8 ** (2 * size[:, :1] - 1)
        step = torch.maximum(step.abs(), torch.maximum(box.grain, 8 * state.rounding[index])).copysign_(step)
        unit = box.to_unit(around)
        unit = torch.where((unit + step - 0.5).abs() > 0.5, unit - step, unit + step)
        return torch.where(changed, box.from_unit(unit.clamp_(0, 1)), around)
