"""Running cycles: the rounds of whichever planners play are queued, awaited and handed back, for all runs at once."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, between, under, widened
from basso_torch.state.ledger import ASKED
from basso_torch.state.runs import Runs
from basso_torch.strategies.protocols import Search
from basso_torch.strategies.zoom.batching import MAX_WIDTH
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.filler import Filler
from basso_torch.strategies.zoom.iterate import FIRST_RADIUS
from basso_torch.strategies.zoom.planner import DONE, Duty, Planner
from basso_torch.strategies.zoom.restarts.scouts import Scouts
from basso_torch.strategies.zoom.settings import Zoom

_Method = TypeVar("_Method", bound=Callable[..., Any])
Batch = tuple[Array, Tensor, Array]  # Runs, their points (runs, most, d), and how many of them are real.


def _quickly(method: _Method) -> _Method:
    """Run without warnings of NumPy's and, unless a user's move may want autograd, in inference mode."""

    @functools.wraps(method)
    def wrapped(self: "Rounds", *arguments: Any) -> Any:
        with torch.inference_mode(self._all_ours), np.errstate(all="ignore"):
            return method(self, *arguments)

    return cast(_Method, wrapped)


class Rounds(Search):
    """The engine's step 1. A subclass enlists the planners, and says which plays next and when a search is over."""

    revision = "zoom 3"

    def __init__(self, state: Runs, settings: Zoom) -> None:
        super().__init__(state)
        runs = state.space.runs
        self.context = Context(state, settings)
        self._scouts, self._filler = Scouts(self.context), Filler(self.context)
        self._planners: list[Planner] = []
        self._duties: list[Duty] = []  # The last of the planners. Of those that are due, the first plays.
        self._all_ours = True
        self.begun = np.zeros(runs, bool)
        self.guessed = np.zeros(runs, bool)  # The first point is our own, so its size says nothing.
        self.playing, self.stage = np.zeros(runs, np.int64), np.full(runs, DONE, np.int64)  # Of the cycle under way.
        self.out = np.zeros(runs, bool)  # A round is planned, and not yet learned from.
        self.slots = np.full((runs, 1), -1, np.int64)  # The rows that answer the round's points.
        self.count, self.awaited, self.first_row, self.told_before = (np.zeros(runs, np.int64) for _ in range(4))
        self.cycle_cost = np.zeros(runs, np.int64)
        self.peak = np.ones(runs, np.int64)  # The most points that the caller had out at once in this cycle.

    @abstractmethod
    def _choose(self, runs: Array) -> Array:
        """Return the place, among the planners, of the one that plays next."""

    def _start(self, planner: Planner, cohort: Cohort) -> None:
        planner.start(cohort)

    def _note(self, planner: Planner, runs: Array, rows: Array, values: Array) -> None:
        """See a round before its planner does."""

    @abstractmethod
    def _review(self, runs: Array) -> Array:
        """Return whether each search is over, now that a cycle has ended."""

    def _unless_duties(self, runs: Array, playing: Array) -> Array:
        for place, duty in enumerate(reversed(self._duties), 1):
            playing[duty.due(runs)] = len(self._planners) - place
        return playing

    def _reset(self, runs: Array) -> None:
        for planner in self._planners:
            planner.reset(self._cohort(runs))

    def first_points(self, runs: Array) -> Tensor:
        """Start near the centre, which is closest to everywhere, but off it, where symmetries make saddles."""
        space = self._state.space
        unit, self.guessed[runs] = self._state.uniform(runs, space.dim), True
        spread = 0.1 if space.choices is None else space.tensor(np.where(space.choices, 1.0, 0.1))
        return space.box[space.tensor(runs)].from_unit(0.5 + spread * (unit - 0.5))

    @_quickly
    def begin(self, runs: Array) -> None:
        """Start from the incumbent if it is new to this window, and else leave the start to the scouts."""
        state, context, ledger = self._state, self.context, self._state.ledger
        first, best = ~self.begun[runs], ledger.best.row[runs]
        # A fresh optimizer that is told one more point each day must not repeat its random numbers.
        state.streams.position[runs] += first * (ledger.told[runs] - 1).clip(0) * 2**20
        resumed = first | context.window.outgrown(runs, best)
        ledger.recent.since[runs[first]] = 0
        context.iterate.set(runs, np.where(resumed, best, -1))
        context.window.place(runs, np.where(resumed & ~(first & self.guessed[runs]), best.clip(0), -1))
        context.iterate.radius[runs] = FIRST_RADIUS / np.where(resumed, 1, 2)  # A restart should stay in its basin.
        self._reset(runs)
        self.begun[runs], self.stage[runs], self.out[runs] = True, DONE, False

    @_quickly
    def advance(self, runs: Array) -> Array:
        over = np.zeros(len(runs), bool)
        if len(ready := (self.out[runs] & self._answered(runs)).nonzero()[0]):
            for planner, stage, cohort in list(self._by_planner(runs[ready])):
                self._learn(planner, stage, cohort)
            self.context.reads.now()
            if len(ended := ready[self.stage[runs[ready]] == DONE]):
                over[ended] = self._review(runs[ended])
        return over

    @_quickly
    def propose(self, runs: Array, wanted: Array | None) -> None:
        ledger = self._state.ledger
        self._watch_width(runs, wanted)
        waiting, size = self.out[runs], ledger.size[runs]
        if len(free := runs[~waiting]):
            if len(idle := free[self.stage[free] == DONE]):
                self._start_cycles(idle)
            self._plan([self._round(*group) for group in self._by_planner(free)])
        # Callers who want more than the round holds, or who ask while it is out, get further points.
        if wanted is None and waiting.any():
            wanted = waiting * between(self._overdue(runs), 1, self._filler.most)
        if wanted is not None and (extra := wanted - (ledger.size[runs] - size)).max() > 0:
            self._scouts.adopt(*self._filler.plan(runs, extra.clip(0)))

    def suspects(self, run: int) -> Array | None:
        focus, window = self.context.focus, self.context.window
        found = window.variables[focus.variables[run, : focus.found[run]]]
        return np.sort(np.concatenate([found, window.choices])) if len(found) else None

    def state(self) -> dict[str, Array | Tensor]:
        parts = {f"{each.name}.{name}": array for each in self._planners for name, array in each.state().items()}
        return super().state() | parts

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        for planner in self._planners:
            planner.restore(under(planner.name, saved))

    def _start_cycles(self, runs: Array) -> None:
        self.context.batching.width[runs], self.peak[runs] = self.peak[runs], 1
        self.context.iterate.see(runs, self.slots[runs, :0])
        self.playing[runs] = self._choose(runs)
        self.stage[runs] = self.cycle_cost[runs] = 0
        for planner, _, cohort in list(self._by_planner(runs)):
            self._start(planner, cohort)

    def _round(self, planner: Planner, stage: int, cohort: Cohort) -> Batch:
        runs, (points, count) = cohort.runs, planner.plan(cohort, stage)
        self.awaited[runs] = count if planner.waits_for_all else 1
        if not planner.sets_choices:
            points = self.context.window.completed(runs, self.context.iterate.row(runs), points)
        return runs, points, count

    def _learn(self, planner: Planner, stage: int, cohort: Cohort) -> None:
        runs, context = cohort.runs, self.context
        count = self.count[runs, None]
        rows = self.slots[runs, : count.max()]
        padding = np.arange(rows.shape[1]) >= count
        rows = np.where(padding, rows[:, :1], rows)
        context.iterate.see(runs, rows)
        values = np.where(padding, np.nan, context.merit(runs, rows))
        self._note(planner, runs, rows, values)
        self.cycle_cost[runs] += count[:, 0]
        context.batching.spent[runs] += count[:, 0]
        self.stage[runs], self.out[runs] = planner.learn(cohort, stage, rows, values), False

    def _cohort(self, runs: Array) -> Cohort:
        return Cohort(self.context, runs)

    def _by_planner(self, runs: Array) -> Iterator[tuple[Planner, int, Cohort]]:
        keys = self.stage[runs] * len(self._planners) + self.playing[runs]
        for key in sorted(set(keys.tolist())):
            stage, place = divmod(key, len(self._planners))
            yield self._planners[place], stage, self._cohort(runs[keys == key])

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
            run,
            points,
            lambda again: self._filler.near(run[again], points[tensor(again)]),
            self._sources()[self.playing[run]],
        )

    def _sources(self) -> Array:
        return np.array([self._state.ledger.source_number(planner.name) for planner in self._planners])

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
        return (
            self.told_before[runs]
            + self.count[runs]
            + 2 * self.context.batching.width[runs]
            - self._state.ledger.told[runs]
        )

    def _watch_width(self, runs: Array, wanted: Array | None) -> None:
        ledger = self._state.ledger
        if wanted is None and not ledger.pending.any():
            return
        out = ledger.queued[runs] + (1 if wanted is None else wanted)
        if ledger.pending[runs].any():
            # Points of rounds long past may never be told, and are no sign of a wide caller.
            since = np.minimum(self.first_row[runs], ledger.size[runs] - 2 * self.context.batching.width[runs]).clip(0)
            rows = np.arange(since.min(), ledger.size[runs].max())
            out += ((ledger.status[runs[:, None], rows] == ASKED) & (rows >= since[:, None])).sum(1)
        self.peak[runs] = np.maximum(self.peak[runs], np.minimum(out, MAX_WIDTH))
