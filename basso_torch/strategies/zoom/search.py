"""Zoom search as the engine's step 1: it plans the rounds of whichever moves play, for all runs at once."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between, under, widened
from basso_torch.state.ledger import ASKED
from basso_torch.state.runs import Runs
from basso_torch.strategies.protocols import Recommendation, Search
from basso_torch.strategies.zoom import window
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import FIRST_RADIUS, MAX_WIDTH, Context
from basso_torch.strategies.zoom.filler import Filler
from basso_torch.strategies.zoom.moves import MOVES
from basso_torch.strategies.zoom.moves.move import DONE, Move, Standing
from basso_torch.strategies.zoom.schedule import Schedule
from basso_torch.strategies.zoom.settings import Zoom

Batch = tuple[Array, Tensor, Array]  # Runs, their points (runs, most, d), and how many of them are real.


class ZoomSearch(Search):
    revision = "zoom 2"

    def __init__(self, state: Runs, settings: Zoom) -> None:
        super().__init__(state)
        runs = state.space.runs
        self.context = Context(state, settings)
        self._moves: list[Move] = []
        for kind in MOVES:
            if kind.applies(state.space, self.context):
                self._moves.append(kind(state, self.context, self._moves))
        self.schedule = Schedule(runs, self.context, self._moves)
        self._filler = Filler(state, self.context)
        self._huge = self.context.dim > 0 and window.can_be_huge(self.context.whole.low, self.context.whole.high)
        self.begun = np.zeros(runs, bool)
        self.guessed = np.zeros(runs, bool)  # The first point is our own, so its size says nothing.
        self.stage = np.full(runs, DONE, np.int64)  # Of the cycle under way.
        self.out = np.zeros(runs, bool)  # A round is planned, and not yet learned from.
        self.slots = np.full((runs, 1), -1, np.int64)  # The rows that answer the round's points.
        self.count, self.awaited, self.first_row, self.told_before = (np.zeros(runs, np.int64) for _ in range(4))
        self.cycle_cost, self.reached_before = np.zeros(runs, np.int64), np.zeros(runs, np.int64)
        self.peak = np.ones(runs, np.int64)  # The most points that the caller had out at once in this cycle.
        self._standing: tuple[Array, Standing] | None = None  # From the end of a cycle, for the start of the next.

    def first_points(self, runs: Array) -> Tensor:
        """Start near the centre, which is closest to everywhere, but off it, where symmetries make saddles."""
        space = self._state.space
        unit, self.guessed[runs] = self._state.uniform(runs, space.dim), True
        spread = 0.1 if space.choices is None else space.tensor(np.where(space.choices, 1.0, 0.1))
        return space.box[space.tensor(runs)].from_unit(0.5 + spread * (unit - 0.5))

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def begin(self, runs: Array) -> None:
        """Start from the incumbent if it is new to this window, and else leave the start to the moves."""
        state, context, ledger = self._state, self.context, self._state.ledger
        first, best = ~self.begun[runs], ledger.best.row[runs]
        # A fresh optimizer that is told one more point each day must not repeat its random numbers.
        state.streams.position[runs] += first * (ledger.told[runs] - 1).clip(0) * 2**20
        resumed = first | (self._huge and window.outgrown(self._cohort(runs), best))
        ledger.recent.since[runs[first]] = 0
        context.set_record(runs, np.where(resumed, best, -1))
        if self._huge:
            window.frame_start(self._cohort(runs), np.where(resumed & ~(first & self.guessed[runs]), best.clip(0), -1))
        context.radius[runs] = np.where(resumed, FIRST_RADIUS, FIRST_RADIUS / 2)  # A restart should stay in its basin.
        context.rippled[runs] = context.uneven[runs] = context.polished[runs] = context.modelled[runs] = False
        context.texture.reset(runs)
        cohort = self._cohort(runs)
        context.scale[cohort.index] = cohort.column(context.radius[runs]).expand(-1, context.dim)
        if state.space.noisy and (best >= 0).any():
            context.favourite[cohort.index] = cohort.unit(best.clip(0))
        for move in self._moves:
            move.reset(cohort)
        self.schedule.reset(runs)
        self.begun[runs], self.stage[runs], self.out[runs], self._standing = True, DONE, False, None

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def advance(self, runs: Array) -> Array:
        over, self._standing = np.zeros(len(runs), bool), None
        if len(ready := (self.out[runs] & self._answered(runs)).nonzero()[0]):
            for move, stage, cohort in list(self._by_move(runs[ready])):
                self._learn(move, stage, cohort)
            self.context.read_now()
            if len(ended := ready[self.stage[runs[ready]] == DONE]):
                over[ended] = self._review(runs[ended])
        return over

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def propose(self, runs: Array, wanted: Array | None) -> None:
        ledger = self._state.ledger
        self._watch_width(runs, wanted)
        waiting, size = self.out[runs], ledger.size[runs]
        if len(free := runs[~waiting]):
            if len(idle := free[self.stage[free] == DONE]):
                self._start_cycles(idle)
            self._plan([self._round(*group) for group in self._by_move(free)])
        # Callers who want more than the round holds, or who ask while it is out, get further points.
        if wanted is None and waiting.any():
            wanted = waiting * between(self._overdue(runs), 1, self._filler.most)
        if wanted is not None and (extra := wanted - (ledger.size[runs] - size)).max() > 0:
            run, rows = self._filler.plan(runs, extra.clip(0))
            for move in self._moves if len(run) else ():
                move.adopt(run, rows)

    def standing(self) -> tuple[Array, Array, Array]:
        return next(filter(None, (move.standing() for move in self._moves)), None) or super().standing()

    @torch.inference_mode()
    @np.errstate(all="ignore")
    def recommendation(self, run: int) -> Recommendation:
        offered = (move.recommendation(run) for move in self._moves)
        return next(filter(None, offered), None) or super().recommendation(run)

    def suspects(self, run: int) -> Array | None:
        return next((found for move in self._moves if (found := move.suspects(run)) is not None), None)

    def noticed_noise(self) -> bool:
        return bool(self.context.texture.noisy.any())

    def state(self) -> dict[str, Array | Tensor]:
        moves = {f"{type(move).__name__}.{name}": a for move in self._moves for name, a in move.state().items()}
        return super().state() | moves

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        for move in self._moves:
            move.restore(under(type(move).__name__, saved))

    def _start_cycles(self, runs: Array) -> None:
        self.context.width[runs], self.peak[runs] = self.peak[runs], 1
        if self._standing is not None and np.array_equal(self._standing[0], runs):
            standing = self._standing[1]
        else:
            self.context.see(runs, self.slots[runs, :0])
            standing = self.schedule.standing(runs, self._incumbent(runs))
        self.schedule.choose(runs, standing)
        self.stage[runs] = self.cycle_cost[runs] = 0
        for move, _, cohort in list(self._by_move(runs)):
            own = cohort.runs
            move.start(cohort, standing if len(own) == len(runs) else standing.of(runs.searchsorted(own)))
            self.stage[own], self.reached_before[own] = move.first_stage(own), move.reached[own]

    def _round(self, move: Move, stage: int, cohort: Cohort) -> Batch:
        points, count = move.plan(cohort, stage)
        self.awaited[cohort.runs] = count if move.waits_for_all else 1
        return cohort.runs, points if move.sets_choices else self.context.with_choices(cohort.runs, points), count

    def _learn(self, move: Move, stage: int, cohort: Cohort) -> None:
        runs, context = cohort.runs, self.context
        count = self.count[runs, None]
        rows = self.slots[runs, : count.max()]
        padding = np.arange(rows.shape[1]) >= count
        rows = np.where(padding, rows[:, :1], rows)
        context.see(runs, rows)
        values = np.where(padding, np.nan, context.value(runs, rows))
        lowest = np.where(np.isnan(values), np.inf, values)
        best = np.arange(len(runs)), lowest.argmin(1)
        lower = lowest[best] < context.value(runs, move.reached[runs])
        move.reached[runs[lower]] = rows[best][lower]
        context.polished[runs[rows[best] == context.record(runs)]] = move.polishes
        self.stage[runs], self.out[runs] = move.learn(cohort, stage, rows, values), False
        self.cycle_cost[runs] += count[:, 0]
        context.spent[runs] += count[:, 0]
        if move.ages_search and len(ended := runs[self.stage[runs] == DONE]):
            gain = context.value(ended, self.reached_before[ended]) - context.value(ended, move.reached[ended])
            self.schedule.account(ended, gain, context.sweeps(ended, self.cycle_cost[ended]))

    def _review(self, runs: Array) -> Array:
        """Return whether each search is over, now that a cycle has ended."""
        if self._state.space.noisy:  # Single values show neither progress nor its end.
            return np.zeros(len(runs), bool)
        context, standing = self.context, self.schedule.standing(runs, self._incumbent(runs))
        over, self._standing = self.schedule.over(runs, standing), (runs, standing)
        if context.narrowed[runs].any():
            over |= window.outgrown(self._cohort(runs), context.record(runs)) & (standing.deficit == 0)
        if self._state.space.constrained:  # A search that ends outside was not charged enough for it.
            outside = runs[over & (self._state.ledger.infeasibility(runs, context.record(runs)) > 0)]
            context.weights[outside] = np.minimum(10 * context.weights[outside], 1e150)
        return over | np.isinf(standing.value)

    def _incumbent(self, runs: Array) -> Array:
        if not self.context.settings.giving_up:
            return np.full(len(runs), np.inf)
        return self.context.value(runs, self._state.ledger.best.row[runs])

    def _cohort(self, runs: Array) -> Cohort:
        return Cohort(self._state, self.context, runs)

    def _by_move(self, runs: Array) -> Iterator[tuple[Move, int, Cohort]]:
        keys = self.stage[runs] * len(self._moves) + self.schedule.playing[runs]
        for key in sorted(set(keys.tolist())):
            stage, place = divmod(key, len(self._moves))
            yield self._moves[place], stage, self._cohort(runs[keys == key])

    def _plan(self, batches: list[Batch]) -> None:
        """Queue the batches of all moves and stages in one call, and note the rows that will answer them."""
        ledger, tensor = self._state.ledger, self._state.space.tensor
        owners, places, parts = [], [], []
        for runs, points, count in batches:
            real = np.arange(points.shape[1]) < count[:, None]
            local, place = real.nonzero()
            owners.append(runs[local])
            places.append(place)
            parts.append(points.flatten(0, 1) if len(local) == real.size else points[tensor(local), tensor(place)])
            self.count[runs], self.first_row[runs], self.out[runs] = count, ledger.size[runs], True
            self.told_before[runs] = ledger.told[runs]
        run, place, points = owners[0], places[0], parts[0]
        if len(batches) > 1:
            order = np.concatenate(owners).argsort(kind="stable")
            run, place = np.concatenate(owners)[order], np.concatenate(places)[order]
            points = torch.cat(parts).index_select(0, tensor(order))
        self.slots = widened(self.slots, place.max() + 1, -1)
        self.slots[run, place] = self._state.plan(
            run, points, lambda again: self._filler.near(run[again], points[tensor(again)])
        )

    def _answered(self, runs: Array) -> Array | bool:
        """Whether each round is complete, or has been waited for long enough: a value may never come."""
        ledger = self._state.ledger
        if not (ledger.pending + ledger.queued).any():
            return True
        awaited = self.awaited[runs, None]
        rows = self.slots[runs, : awaited.max()]
        missing = np.isnan(ledger.score[runs[:, None], rows]) & (np.arange(rows.shape[1]) < awaited)
        return ~missing.any(1) | (self._overdue(runs) <= 0)

    def _overdue(self, runs: Array) -> Array:
        """Count the values still to be told before a round goes on without its missing ones."""
        return self.told_before[runs] + self.count[runs] + 2 * self.context.width[runs] - self._state.ledger.told[runs]

    def _watch_width(self, runs: Array, wanted: Array | None) -> None:
        ledger = self._state.ledger
        if wanted is None and not ledger.pending.any():
            return
        out = ledger.queued[runs] + (1 if wanted is None else wanted)
        if ledger.pending[runs].any():
            # Points of rounds long past may never be told, and are no sign of a wide caller.
            since = np.minimum(self.first_row[runs], ledger.size[runs] - 2 * self.context.width[runs]).clip(0)
            rows = np.arange(since.min(), ledger.size[runs].max())
            out += ((ledger.status[runs[:, None], rows] == ASKED) & (rows >= since[:, None])).sum(1)
        self.peak[runs] = np.maximum(self.peak[runs], np.minimum(out, MAX_WIDTH))
