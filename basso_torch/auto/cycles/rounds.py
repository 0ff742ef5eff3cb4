"""Running cycles side by side: their rounds are queued, awaited and handed back, for all runs at once.

Each planner has a lane, in which at most one cycle is under way. Arrays are (runs, lanes) unless noted.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Names, Stateful, under
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.cycles.repeats import nudged
from basso_torch.auto.cycles.retries import Retries, next_to
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE, Planner
from basso_torch.core.columns import ASKED
from basso_torch.core.protocols import Search

_Method = TypeVar("_Method", bound=Callable[..., Any])


def without_autograd(method: _Method) -> _Method:
    """Run without warnings of NumPy's and, unless a user's move may want autograd, in inference mode."""

    @functools.wraps(method)
    def wrapped(self: "Rounds", *arguments: Any) -> Any:
        with torch.inference_mode(self.all_ours), np.errstate(all="ignore"):
            return method(self, *arguments)

    return cast(_Method, wrapped)


class Rounds(Search):
    """The engine's step 1. A subclass says which cycles start, and when a search is over."""

    revision = "zoom 7"
    holds_rows: Names = ("slots",)
    holds_cursors = ("first_row",)

    def __init__(self, context: Context, planners: Sequence[Planner], all_ours: bool) -> None:
        super().__init__(context.runs)
        self.context = context
        self._planners = planners
        self.all_ours = all_ours
        shape = context.space.runs, len(planners)
        self._planned: list[tuple[int, Array, Tensor, Array, Array]] = []  # Lane, runs, points, counts, slots.
        self.stage = np.full(shape, DONE, np.int64)
        self.out = np.zeros(shape, bool)  # A round is planned, and not yet learned from.
        self.slots = np.full((*shape, 1), -1, np.int64)  # The rows that answer the round's points.
        self.count = np.zeros(shape, np.int64)
        self.awaited = np.zeros(shape, np.int64)
        self.told_before = np.zeros(shape, np.int64)
        self.cycle_cost = np.zeros(shape, np.int64)
        self.retries = Retries(context.runs, len(planners))
        self.room = np.ones(shape, np.int64)  # What the cycle was offered.
        # (runs,): the first row of the last round, and the most points that the caller has had out at once since.
        self.first_row = np.zeros(shape[0], np.int64)
        self.peak = np.ones(shape[0], np.int64)

    @abstractmethod
    def _fill(self, runs: Array, need: Array) -> None:
        """Start cycles by `_begin_cycle`, until they hold the points that each run needs."""

    @abstractmethod
    def _start(self, lane: int, subset: RunSubset) -> None:
        """Tell a planner that its cycle begins."""

    @abstractmethod
    def _note(self, lane: int, runs: Array, rows: Array, values: Array) -> None:
        """See a round before its planner does."""

    @abstractmethod
    def _review(self, runs: Array, ended: Array) -> Array:
        """Return whether each search is over, now that the cycles marked in `ended` are."""

    @without_autograd
    def advance(self, runs: Array) -> Array:
        over = np.zeros(len(runs), bool)
        if (ready := self._answered(runs)).any():
            for lane, stage, own in list(self._by_lane(runs, ready)):
                self._learn(lane, stage, own)
            self.context.reads.now()
            ended = ready & (self.stage[runs] == DONE)
            if (some := ended.any(1)).any():
                over[some] = self._review(runs[some], ended[some])
        return over

    @without_autograd
    def propose(self, runs: Array, wanted: Array | None) -> None:
        self._watch_width(runs, wanted)
        need = np.ones(len(runs), np.int64) if wanted is None else wanted.copy()
        if (again := self.retries.due[runs]).any():
            for lane, _, own in list(self._by_lane(runs, again)):
                need[runs.searchsorted(own)] -= self._plan_again(lane, own)
        if (going := (self.stage[runs] != DONE) & ~self.out[runs]).any():
            for lane, stage, own in list(self._by_lane(runs, going)):
                need[runs.searchsorted(own)] -= self._plan(lane, stage, self._subset(own, lane))
        if (short := need > 0).any():
            self._fill(runs[short], need[short])
        self._queue()

    def state(self) -> dict[str, Array | Tensor]:
        parts = {f"{each.name}.{name}": array for each in self._planners for name, array in each.state().items()}
        return super().state() | parts

    def holders(self) -> Iterator[Stateful]:
        yield from super().holders()
        for planner in self._planners:
            yield from planner.holders()

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        for planner in self._planners:
            planner.restore(under(planner.name, saved))

    def _begin_cycle(self, lane: int, runs: Array, room: Array) -> Array:
        """Plan the first round of a cycle that is offered `room` points, and return how many it takes."""
        self.room[runs, lane] = room
        self.stage[runs, lane] = 0
        self.cycle_cost[runs, lane] = 0
        self._start(lane, subset := self._subset(runs, lane))
        return self._plan(lane, 0, subset)

    def _extend(self, lane: int, runs: Array, room: Array) -> None:
        """Add points to a round that is out. The round does not wait for them."""
        self.context.batching.room[runs] = room
        self._plan(lane, 0, RunSubset(self.context, runs), extending=True)

    def _abandon(self, runs: Array, lanes: Any) -> None:
        """Drop the cycles in `lanes`. Their points are still evaluated, and count as any others do."""
        cells = np.ix_(runs, lanes)
        self.stage[cells] = DONE
        self.out[cells] = False
        self.retries.forget(cells)

    def _plan(self, lane: int, stage: int, subset: RunSubset, extending: bool = False) -> Array:
        runs = subset.runs
        planner = self._planners[lane]
        points, count = planner.plan(subset, stage)
        cell = (runs, lane)
        points = self.context.window.completed(runs, self.context.iterate.row(runs), points)
        first = self.count[cell] * extending
        self._planned.append((lane, runs, points, count, first[:, None] + np.arange(points.shape[1])))
        self.count[cell] = first + count
        self.context.batching.planned[runs] += count
        if not extending:
            self.awaited[cell] = 1 if planner.round == "stream" else count
            self.out[cell] = True
            self.told_before[cell] = self._state.ledger.told[runs]
        return count

    def _failed(self, lane: int, runs: Array) -> Array:
        count = self.count[runs, lane, None]
        scores = self._state.ledger.score[runs[:, None], self.slots[runs, lane, : count.max()]]
        return np.isinf(scores) & (np.arange(scores.shape[1]) < count)

    def _plan_again(self, lane: int, runs: Array) -> Array:
        """Put new points in the places of a round's failures."""
        failed = self._failed(lane, runs)
        ledger = self._state.ledger
        count = failed.sum(1)
        places = np.argsort(~failed, kind="stable")[:, : count.max()]
        points = ledger.at(runs[:, None], np.take_along_axis(self.slots[runs, lane], places, 1).clip(0))
        self._planned.append((lane, runs, next_to(self._state, runs, points), count, places))
        self.context.batching.planned[runs] += count
        self.retries.due[runs, lane] = False
        self.out[runs, lane] = True
        self.told_before[runs, lane] = ledger.told[runs]
        return count

    def _learn(self, lane: int, stage: int, runs: Array) -> None:
        context = self.context
        failures = self._failed(lane, runs).sum(1)
        if isinstance(self._planners[lane], Move) and (failures.any() or self.retries.count[runs, lane].any()):
            again = self.retries.decide(lane, runs, failures, context.batching.width[runs] == 1)
            self.out[runs[again], lane] = False
            if not len(runs := runs[~again]):
                return
        count = self.count[runs, lane, None]
        rows = self.slots[runs, lane, : count.max()]
        padding = np.arange(rows.shape[1]) >= count
        rows = np.where(padding, rows[:, :1], rows)
        context.iterate.see(runs, rows)
        values = np.where(padding, np.nan, context.merit(runs, rows))
        self._note(lane, runs, rows, values)
        self.cycle_cost[runs, lane] += count[:, 0]
        context.batching.spent[runs] += count[:, 0]
        self.stage[runs, lane] = self._planners[lane].learn(self._subset(runs, lane), stage, rows, values)
        self.out[runs, lane] = False

    def _subset(self, runs: Array, lane: int) -> RunSubset:
        self.context.batching.room[runs] = self.room[runs, lane]
        return RunSubset(self.context, runs)

    def _by_lane(self, runs: Array, marked: Array) -> Iterator[tuple[int, int, Array]]:
        for lane in np.flatnonzero(marked.any(0)).tolist():
            own = runs[marked[:, lane]]
            stages = self.stage[own, lane]
            for stage in sorted(set(stages.tolist())):
                yield lane, stage, own[stages == stage]

    def _queue(self) -> None:
        """Queue the rounds of all lanes in one call, and note the rows that will answer them."""
        ledger = self._state.ledger
        tensor = self._state.space.tensor
        planned, self._planned = (self._planned, [])
        cells = []
        parts = []
        self.context.batching.planned[:] = 0
        for lane, runs, points, count, slots in planned:
            real = np.arange(points.shape[1]) < count[:, None]
            local, place = real.nonzero()
            source = ledger.source_number(self._planners[lane].name)
            cells.append(np.stack([runs[local], 0 * local + lane, slots[local, place], 0 * local + source]))
            parts.append(points.flatten(0, 1) if len(local) == real.size else points[tensor(local), tensor(place)])
            self.first_row[runs] = ledger.size[runs]
        cell = cells[0]
        points = parts[0]
        if len(planned) > 1:
            cell = np.concatenate(cells, 1)
            points = torch.cat(parts)
            if (np.diff(cell[0]) < 0).any():
                order = cell[0].argsort(kind="stable")
                cell = cell[:, order]
                points = points.index_select(0, tensor(order))
        run, lanes, place, sources = cell
        if (missing := place.max() + 1 - self.slots.shape[2]) > 0:
            self.slots = np.pad(self.slots, ((0, 0), (0, 0), (0, missing)), constant_values=-1)
        self.slots[run, lanes, place] = self._state.plan(
            run, points, lambda again: nudged(self.context, run[again], points[tensor(again)]), sources
        )

    def _answered(self, runs: Array) -> Array:
        """Mark the rounds that are complete, or have been waited for long enough: a value may never come."""
        ledger = self._state.ledger
        ready = self.out[runs]
        if not (ledger.pending + ledger.queued).any():
            return ready
        local, lane = ready.nonzero()
        if len(local):
            cell = runs[local], lane
            awaited = self.awaited[cell][:, None]
            rows = self.slots[runs[local], lane, : awaited.max()]
            missing = np.isnan(ledger.score[runs[local, None], rows]) & (np.arange(rows.shape[1]) < awaited)
            due = self.told_before[cell] + awaited[:, 0] + 2 * self.context.batching.width[runs[local]]
            queued = (rows >= ledger.head[runs[local], None]) & missing & (ledger.queued[runs[local], None] > 0)
            ready[local, lane] = ~missing.any(1) | ((ledger.told[runs[local]] >= due) & ~queued.any(1))
        return ready

    def _watch_width(self, runs: Array, wanted: Array | None) -> None:
        """Take the most points that the caller has had out at once, in this round or the last, as its width."""
        ledger = self._state.ledger
        width = self.context.batching.width
        out = 1 if wanted is None else ledger.queued[runs] + wanted
        if ledger.pending[runs].any():
            # Points of rounds long past may never be told, and are no sign of a wide caller.
            since = np.minimum(self.first_row[runs], ledger.size[runs] - 2 * width[runs]).clip(0)
            rows = np.arange(since.min(), ledger.size[runs].max())
            out = out + ((ledger.status[runs[:, None], rows] == ASKED) & (rows >= since[:, None])).sum(1)
        width[runs] = np.maximum(self.peak[runs], out)
        self.peak[runs] = out
