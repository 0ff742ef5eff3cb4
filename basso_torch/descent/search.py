"""The engine's step 1 with gradients: which descents go on, and which lanes play in the next round."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, rank_in_run, to_host, widened
from basso_torch.core.minima import Minima
from basso_torch.core.protocols import Search
from basso_torch.core.runs import Runs
from basso_torch.descent.descents import Descents, News
from basso_torch.descent.frame import Frame
from basso_torch.descent.lanes import Lanes
from basso_torch.descent.pool import SAME_VALUE, Pool
from basso_torch.descent.starts import FIRST_SIZES, FRESH, LABELS, Start, Starts

VACANT, READY, OUT, TOLD = range(4)  # A lane has no descent, or a point to plan, or has one out, or has its value.
YOUNG = 5  # Evaluations, before which a pace says nothing.
HORIZON = 8.0  # Evaluations at its present pace in which a descent must be able to lead. Older ones get more.
RETURNED = 0.15  # A descent this near to its parent, as a share of its hop, is falling back into it.
POLISHED = 0.02  # The share of the evaluations that may finish hopeless descents, so that their minima are known.
BRANCHING = 1.3  # The partition is refined whenever the descents have grown so many times in number.
BESIDE = 1e-6  # In z. Float32 still resolves it.
CONTRADICTIONS = 2  # Descents, after which a gradient is taken to be wrong.

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _quietly(method: _Method) -> _Method:
    """Run without autograd, and without NumPy's warnings."""

    @wraps(method)
    def wrapped(*arguments: Any) -> Any:
        with torch.no_grad(), np.errstate(all="ignore"):
            return method(*arguments)

    return cast(_Method, wrapped)


class DescentSearch(Search):
    """Arrays are (runs,) or (runs, lanes)."""

    revision = "descent 1"
    supports = ("keep", "sigma0")
    holds_rows = ("adopted",)

    def __init__(self, state: Runs, uses_partition: bool = True) -> None:
        super().__init__(state)
        runs = state.space.runs
        self._frame = Frame(state)
        self.descents = Descents(state, self._frame)
        self.starts = Starts(state, self._frame, uses_partition)
        self.pool = Pool(state)
        self.minima = Minima(state)
        self.status = np.zeros((runs, 0), np.int8)
        self.polishing = np.zeros((runs, 0), bool)
        self.polished = np.zeros(runs)  # The evaluations that went to hopeless descents.
        self.adopted = np.full(runs, -1, np.int64)  # The last incumbent that a descent is known to have had.
        self.ended = np.zeros(runs, np.int64)
        self.branched_at = np.zeros(runs, np.int64)
        self.contradictions = np.zeros(runs, np.int64)

    def first_points(self, runs: Array) -> Tensor:
        """Start near the centre, which is closest to everywhere, but off it, where symmetries make saddles."""
        state = self._state
        return state.region[state.space.tensor(runs)].from_unit(0.25 + 0.5 * state.uniform(runs, state.space.dim))

    def begin(self, runs: Array) -> None:
        self.advance(runs)  # The first points may have their values already.
        self.branched_at[runs] = self.ended[runs]

    def start_over(self, runs: Array) -> None:
        self._frame.measure()
        self.starts.take_spread(runs)
        self.status[runs] = VACANT
        self.polishing[runs] = False
        self.descents.trial_row[runs] = self.adopted[runs] = -1

    @_quietly
    def receive(self, run: Array, rows: Array, jacobian: Tensor) -> None:
        """Hand each derivative to the lane that waits for it. A run's first point is given a lane now."""
        planned = self._state.ledger.round[run, rows] > 0
        if len(first := run[(rows == 0) & planned & (self.adopted[run] < 0)]):
            self._adopt(first, 0 * first)
        size = self._state.ledger.size.max()
        waiting = np.nonzero(self.status == OUT)
        keys = run * size + rows
        order = keys.argsort()
        wanted = waiting[0] * size + self.descents.trial_row[waiting]
        place = order[keys.searchsorted(wanted, sorter=order).clip(max=len(keys) - 1)]
        if (told := keys[place] == wanted).any():
            lanes = Lanes(self._state, waiting[0][told], waiting[1][told], self.status.shape[1])
            if not np.array_equal(place[told], np.arange(len(rows))):
                jacobian = jacobian[self._state.space.tensor(place[told])]
            lanes.put(self.descents.jacobian, jacobian)
            self.status[lanes.cell] = TOLD

    @_quietly
    def advance(self, runs: Array) -> Array:
        ledger = self._state.ledger
        descents = self.descents
        best = ledger.best.row[runs]
        known = (descents.trial_row[runs] == best[:, None]).any(1) | (best == self.adopted[runs])
        known |= (ledger.source[runs, best] != ledger.source_number("told")) & (self.adopted[runs] >= 0)
        if len(foreign := runs[~known & (best >= 0)]):
            self._adopt(foreign, ledger.best.row[foreign], told=True)
        if (ready := self.status[runs] == TOLD).any():
            lanes = Lanes.marked(self._state, runs, ready)
            self._judge(lanes, descents.take(lanes))
        return np.asarray(self.ended[runs] > BRANCHING * self.branched_at[runs] + 2)

    @_quietly
    def propose(self, runs: Array, wanted: Array | None) -> None:
        state = self._state
        descents = self.descents
        ledger = state.ledger
        if len(first := runs[(self.adopted[runs] < 0) & np.isnan(ledger.score[runs, 0])]):
            self._adopt(first, 0 * first)
        wanted = np.ones(len(runs), np.int64) if wanted is None else wanted
        self._widen(int(((self.status[runs] == OUT).sum(1) + wanted).max()))
        # Descents under way go first.
        turn = np.argsort(self.status[runs] != READY, kind="stable")
        idle = np.take_along_axis(self.status[runs] != OUT, turn, 1)
        playing = np.zeros_like(idle)
        np.put_along_axis(playing, turn, idle & (idle.cumsum(1) <= wanted[:, None]), 1)
        lanes = Lanes.marked(state, runs, playing)
        if (vacant := self.status[lanes.cell] == VACANT).any():
            self._start(lanes.only(vacant))

        def restarted(places: Array) -> Tensor:
            """A point that the run has had is a minimum that it knows, or a start that it has tried."""
            again = lanes.only(places)
            self._start(again)
            return self._frame.to_points(again, again.get(descents.trial))

        labels = np.array([ledger.source_number(label) for label in (*LABELS, "descent")])
        starting = np.isinf(descents.value[lanes.cell])
        sources = labels[np.where(starting, descents.kind[lanes.cell], -1)]
        descents.trial_row[lanes.cell] = ledger.next_rows(lanes.run)
        state.plan(lanes.run, self._frame.to_points(lanes, lanes.get(descents.trial)), restarted, sources)
        self.status[lanes.cell] = OUT

    def inherit(self, old: "DescentSearch", new_rows: Array) -> None:
        self.starts = old.starts
        self.ended = old.ended
        rows = new_rows[old.minima.rows[0]]
        found = rows >= 0
        self.minima.rows[0, : found.sum()] = rows[found]
        self.minima.count[0, : found.sum()] = old.minima.count[0, found]
        rows = new_rows[old.pool.rows[0]]
        self.pool.rows[0, : (rows >= 0).sum()] = rows[rows >= 0]

    def local_minima(self) -> Minima:
        return self.minima

    def doubts_gradient(self) -> bool:
        return bool(((self.contradictions >= CONTRADICTIONS) & (2 * self.contradictions > self.ended)).any())

    def _judge(self, lanes: Lanes, news: News) -> None:
        """End the descents that have converged, are falling back, or cannot catch up."""
        descents = self.descents
        run, cell = lanes.run, lanes.cell
        ledger = self._state.ledger
        value = descents.value[cell]
        age = descents.age[cell]
        parent = descents.parent[cell]
        at_parent = np.where(parent < 0, np.nan, ledger.score[run, parent])
        near = news.from_parent < RETURNED * 2 * descents.noise[cell]
        returned = (value >= at_parent) & near & (age > 1) & (self.pool.rows[run, 0] >= 0)
        returned |= news.converged & (np.abs(value - at_parent) <= SAME_VALUE * np.abs(value))
        hope = value - HORIZON * descents.pace[cell] * (1 + age / 20)
        hopeless = (age > YOUNG) & (hope > self._bar()[run]) & ~returned

        self.polished += np.bincount(run, self.polishing[cell], len(self.polished))
        asking = np.flatnonzero(hopeless & ~self.polishing[cell])
        owed = self.polished + YOUNG * self.polishing.sum(1) * 4
        granted = owed[run[asking]] + YOUNG * 4 * rank_in_run(run[asking]) < POLISHED * ledger.told[run[asking]]
        self.polishing[run[asking], cell[1][asking]] = granted
        over = news.converged | news.broken | returned | hopeless & ~self.polishing[cell]
        self.status[cell] = np.where(over, VACANT, READY)
        if not over.any():
            return

        run, cell = run[over], (run[over], cell[1][over])
        rows = descents.row[cell]
        usable = np.isfinite(value[over]) & ~returned[over]
        lowest = self.pool.values(run)[:, 0]
        won = usable & (value[over] < lowest - SAME_VALUE * np.abs(lowest))
        self.starts.learn(run, descents.kind[cell], descents.cost[cell], won, returned[over])
        self.polishing[cell] = False
        self.ended += np.bincount(run, minlength=len(self.ended))
        self.contradictions += np.bincount(run[news.contradicted[over]], minlength=len(self.ended))
        known = returned[over] & (self.minima.rows[run] == parent[over, None]).any(1) & ~news.converged[over]
        if (found := news.converged[over] | known).any():
            self.minima.add(run[found], np.where(known, parent[over], rows)[found])
        if usable.any():
            self.pool.add(run[usable], rows[usable])

    def _bar(self) -> Array:
        """Return the value that a descent must be able to reach: the lowest end so far, or the best tenth under way."""
        values = np.sort(np.where(self.status == VACANT, np.inf, self.descents.value))
        tenth = values[np.arange(len(values)), (self.status != VACANT).sum(1) // 10]
        return np.minimum(self.pool.values(np.arange(len(values)))[:, 0], tenth)

    def _start(self, lanes: Lanes) -> None:
        self.descents.begin(lanes, self.starts.draw(lanes, self.pool))
        self.polishing[lanes.cell] = False

    def _adopt(self, runs: Array, rows: Array, told: bool = False) -> None:
        """Start a descent at a row that no lane planned. One that is `told` is the best, whose gradient is kept."""
        state = self._state
        if not (self.status[runs] == VACANT).any(1).all():
            self._widen(self.status.shape[1] + 1)
        lanes = Lanes(state, runs, (self.status[runs] == VACANT).argmax(1), self.status.shape[1])
        z = self._frame.to_z(lanes, state.ledger.at(runs, rows))
        none = np.zeros_like(runs)
        self.descents.begin(lanes, Start(z, none + FRESH, none - 1, none + FIRST_SIZES[FRESH], none))
        self.descents.trial_row[lanes.cell] = self.adopted[runs] = rows
        self.status[lanes.cell] = TOLD if told else OUT
        if told:
            jacobian = state.best_jacobian.at(runs, rows)
            lanes.put(self.descents.jacobian, jacobian)
            # It was told without a gradient. No point is asked twice, so the descent starts just beside it.
            beside = self._frame.inside(lanes, z + BESIDE * state.normal(runs, state.space.dim))
            lanes.put(self.descents.trial, beside)
            self.status[lanes.cell] = np.where(to_host(jacobian.isnan().flatten(1).any(1)), READY, TOLD)

    def _widen(self, lanes: int) -> None:
        if lanes > self.status.shape[1]:
            self.descents.widen(lanes)
            self.status = widened(self.status, lanes, VACANT)
            self.polishing = widened(self.polishing, lanes, False)
