"""The engine's step 1 with gradients: which subregions play in a round, and what they are told."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, rank_in_run, to_host, to_host_together, widened
from basso_torch.core.columns import ASKED, PLANNED
from basso_torch.core.minima import Minima
from basso_torch.core.protocols import Doubt, Search
from basso_torch.core.runs import Runs
from basso_torch.descent.audit import Audit, slopes
from basso_torch.subregions import folding, loop
from basso_torch.subregions.branching import ANYWHERE, KINDS, Starts, first_starts, scatter
from basso_torch.subregions.descent.curvature import BFGS, LBFGS, LevenbergMarquardt
from basso_torch.subregions.descent.model import CONSTRAINED_HABITS, FIT_HABITS, HABITS, Descent
from basso_torch.subregions.descent.state import Descents, Told
from basso_torch.subregions.folding import SPREAD, Folding
from basso_torch.subregions.stored import Stored

IDLE, OUT, TOLD = range(3)  # A subregion has a point to plan, or has one out, or has its value.
# For `history.source`: the first point of each kind of start, and all others.
LABELS = ("subregion", "crossing", "crossing", "hop", "walk", "descent")
DESCENT = len(KINDS)
GIVEN = ("x0", "start")
POLISHED = 0.02  # The share of the evaluations that may finish hopeless descents, so that their minima are known.
FINISH = (4, 20)  # That takes about the first plus d evaluations, and is given up after ten times the second.
BESIDE = 1e-6  # In u. Float32 still resolves it.

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _quietly(method: _Method) -> _Method:
    """Run without autograd, and without NumPy's warnings."""

    @wraps(method)
    def wrapped(*arguments: Any) -> Any:
        with torch.inference_mode(), np.errstate(all="ignore"):
            return method(*arguments)

    return cast(_Method, wrapped)


class DescentSearch(Search):
    """Arrays are (runs,) or (runs, subregions)."""

    revision = "descent 3"
    supports = ("keep", "sigma0")
    holds_rows = ("adopted", "row", "trial_row")

    def __init__(self, state: Runs, branches: bool = True) -> None:
        super().__init__(state)
        space = state.space
        shape = space.runs, 0
        whole = np.zeros(space.dim, bool) if space.box.integer is None else to_host(space.box.integer)
        held = whole if space.logarithms is None else whole | space.logarithms
        self._moving = (space.tensor(~held) & (space.box.low < space.box.high))[:, None]
        self._branches = branches
        self._outputs = max(space.residuals, 1)
        self.tensors = Stored(Descents, space.runs, space.zeros(0))
        self.jacobian = space.zeros(0, self._outputs + space.constraints, space.dim)  # As told for each trial.
        self.audit = Audit(state, self._moving[:, 0])
        self.minima = Minima(state)
        self.begun = np.zeros(space.runs, bool)
        self.adopted = np.full(space.runs, -1, np.int64)  # The last row that was given a subregion from outside.
        self.polished = np.zeros(space.runs)  # The evaluations that went to hopeless descents.
        self.status = np.zeros(shape, np.int8)
        self.row = np.zeros(shape, np.int64)  # Of the last point that was accepted.
        self.trial_row = np.zeros(shape, np.int64)
        self.value = np.zeros(shape)  # As on the device.
        self.polishing = np.zeros(shape, np.int64)  # The evaluations that are left to a hopeless descent.

    def first_points(self, runs: Array) -> Tensor:
        """Start near the centre, which is closest to everywhere, but off it, where symmetries make saddles."""
        state = self._state
        return state.region[state.space.tensor(runs)].from_unit(0.25 + 0.5 * state.uniform(runs, state.space.dim))

    def begin(self, runs: Array) -> None:
        self.advance(runs)  # The first points may have their values already.

    def start_over(self, runs: Array) -> None:
        self.begun[runs] = False
        self.status[runs] = IDLE

    @_quietly
    def receive(self, run: Array, rows: Array, jacobian: Tensor) -> None:
        """Hand each derivative to the subregion that waits for it."""
        tensor = self._state.space.tensor
        self.audit.receive(run, rows, jacobian)
        if not self.begun[run].all():
            self._begin(np.unique(run[~self.begun[run]]), 0, (run, rows))
        size = self._state.ledger.size.max()
        waiting = np.nonzero(self.status == OUT)
        keys = run * size + rows
        order = keys.argsort()
        wanted = waiting[0] * size + self.trial_row[waiting]
        place = order[keys.searchsorted(wanted, sorter=order).clip(max=len(keys) - 1)]
        told = keys[place] == wanted
        cell = waiting[0][told], waiting[1][told]
        self.status[cell] = TOLD
        if told.sum() == self.status.size and np.array_equal(place, np.arange(len(rows))):
            self.jacobian = jacobian.unflatten(0, self.status.shape)
        else:
            self.jacobian = self.jacobian.index_put(tuple(map(tensor, cell)), jacobian[tensor(place[told])])

    @_quietly
    def advance(self, runs: Array) -> Array:
        """It branches by itself, so the engine's step 1 is never over."""
        ledger = self._state.ledger
        valued = runs[ledger.best.row[runs] >= 0]
        self._begin(valued[~self.begun[valued]], 0)
        best = ledger.best.row[valued]
        own = np.isin(ledger.source[valued, best], [ledger.source_number(each) for each in (*GIVEN, *LABELS)])
        foreign = (best != self.adopted[valued]) & ~(own & (self.adopted[valued] >= 0))
        if foreign.any():
            self._adopt_best(valued[foreign])
        told = np.zeros_like(self.status, bool)
        told[runs] = self.status[runs] == TOLD
        if told.any():
            self._learn(told)
        return np.zeros(len(runs), bool)

    @_quietly
    def propose(self, runs: Array, wanted: Array | None) -> None:
        state = self._state
        ledger = state.ledger
        wanted = np.ones(len(runs), np.int64) if wanted is None else wanted
        self._begin(runs[~self.begun[runs]], int(wanted.max()))
        if self.audit.plan(runs):
            return
        self._widen(int(((self.status[runs] != IDLE).sum(1) + wanted).max()))
        # The lowest descents go first.
        idle = self.status[runs] == IDLE
        turn = np.where(idle, self.value[runs], np.nan).argsort(kind="stable").argsort()
        local, subregion = np.nonzero(turn < wanted[:, None])
        run = runs[local]
        index = state.space.tensor(run * self.status.shape[1] + subregion)

        def points() -> Tensor:
            box = self.tensors.box()
            planned = state.space.box[:, None].snap(folding.unscaled(box, self.tensors.search().local.trial))
            return planned.flatten(0, 1).index_select(0, index)

        def restarted(places: Array) -> Tensor:
            """A point that the run has had is a minimum that it knows, or a start that it has tried."""
            again = np.zeros_like(self.status, bool)
            again[run[places], subregion[places]] = True
            search = self.tensors.search()
            self._branch(search._replace(round=search.round + state.space.tensor(np.asarray(again.any(1)))), again)
            return points()[state.space.tensor(places)]

        labels = np.array([ledger.source_number(label) for label in LABELS])
        sources = labels[self._labels()[run, subregion]]
        self.trial_row[run, subregion] = ledger.next_rows(run)
        state.plan(run, points(), restarted, sources)
        self.status[run, subregion] = OUT

    def inherit(self, old: "DescentSearch", new_rows: Array) -> None:
        self.minima.inherit(old.minima, new_rows)

    def local_minima(self) -> Minima:
        return self.minima

    def doubt(self, run: int | None = None) -> Doubt | None:
        if run is None:
            return self.audit.doubt(np.arange(len(self.begun)))
        return self.audit.doubt(np.array([run])) or (Doubt("missing") if self.audit.stranded(run) else None)

    def noticed_noise(self) -> bool:
        return bool(self.audit.noisy.any())

    def _learn(self, told: Array) -> None:
        """Take a step in the subregions that are `told`, and replace the descents that are over."""
        model = self._model()
        old = self.tensors.search()
        x, outcome = self._outcome(model, told)
        marks = self._state.space.tensor(told)
        search, news = loop.tell(model, old, x, outcome)
        if not told.all():
            search = loop.merged(marks, search, old)
        local = search.local
        facts = news.place, news.converged, loop.ending(model.habits, search, news), local.blur, local.value
        *evidence, read = to_host_together([*slopes(old.local, x, outcome), torch.stack([f.double() for f in facts])])
        place, converged, ended, blur, value = read
        self.audit.compare(told & np.isfinite(self.value), *evidence)
        self.status[told] = IDLE
        self.value = value.copy()
        self.row = np.where(told & (place == 0), self.trial_row, self.row)
        run, subregion = np.nonzero(told & (blur > 0))
        self.minima.add(run, self.row[run, subregion], blur=blur[run, subregion] * self._unit(run))
        hopeless = told & (ended > 0) & (converged == 0)
        self._branch(search, told & (converged > 0) | hopeless & ~self._polishes(told, hopeless))

    def _outcome(self, model: Descent, told: Array) -> tuple[Tensor, Told]:
        """Return where the trials were evaluated, and what they gave."""
        space = self._state.space
        ledger = self._state.ledger
        run = np.arange(space.runs)[:, None]
        rows = self.trial_row.clip(0)
        points = ledger.at(run, rows).double()
        outputs = ledger.outputs(run, rows)
        jacobian = model.by_u(self.jacobian)
        hessian = None
        if space.residuals:
            residuals = ledger.residuals[run, rows, : space.residuals]
            J, normals = jacobian.split([space.residuals, space.constraints], 2)
            weighted = J * space.tensor(2 * space.loss.weights(residuals))[..., None]
            jacobian = torch.cat([space.tensor(residuals)[:, :, None] @ weighted, normals], 2)
            hessian = J.mT @ weighted
        if space.explicit is not None:
            known = np.zeros((*told.shape, space.explicit.rows, 1 + space.dim))
            known[told, :, 0], known[told, :, 1:] = space.explicit.inequalities(
                told.nonzero()[0], to_host(points)[told]
            )
            outputs = np.concatenate([outputs, known[..., 0]], -1)
            outputs[np.isinf(ledger.explicit_violation[run, rows])] = np.inf
            jacobian = torch.cat([jacobian, model.by_u(space.tensor(known[..., 1:]))], 2)
        return folding.scaled(model.box, points), Told(space.tensor(outputs), jacobian, hessian)

    def _polishes(self, told: Array, hopeless: Array) -> Array:
        """Mark the hopeless descents that may go on, out of a small share of the evaluations."""
        going = self.polishing > 0
        self.polished += (going & told).sum(1)
        if hopeless.any():
            cost = min(FINISH[0] + self._state.space.dim, FINISH[1])
            asking = hopeless & ~going
            owed = self.polished[:, None] + cost * (going.sum(1, keepdims=True) + asking.cumsum(1))
            granted = asking & (owed <= FINISH[0] + 1 + POLISHED * self._state.ledger.told[:, None])
            self.polishing[granted] = 10 * FINISH[1]
        self.polishing -= going & told
        return self.polishing > 0

    def _branch(self, search: loop.Search, ended: Array) -> None:
        if ended.any():
            model = self._model()
            search = loop.branch(model, model.box, search, self._state.space.tensor(ended), int(ended.sum(1).max()))[0]
            self.value[ended] = np.inf
            self.polishing[ended] = 0
        self.tensors.put(search.named())

    def _labels(self) -> Array:
        if np.isfinite(self.value).all():
            return np.full(self.value.shape, DESCENT)
        return np.where(np.isinf(self.value), to_host(self.tensors.search().local.kind), DESCENT)

    def _begin(self, runs: Array, others: int, told: tuple[Array, Array] | None = None) -> None:
        """Give a subregion to each start that waits for its value or has just been `told`, beside so many `others`."""
        if not len(runs):
            return
        state = self._state
        space = state.space
        ledger = state.ledger
        size = ledger.size.max()
        waiting = np.isin(ledger.status[:, :size], (PLANNED, ASKED))
        if told is not None:
            waiting[told] = True
        waiting &= np.isin(ledger.source[:, :size], [ledger.source_number(each) for each in GIVEN])
        local, rows = np.nonzero(waiting[runs])
        subregions = max(np.bincount(local, minlength=1).max() + others, 1)
        self._widen(subregions)
        every = np.arange(space.runs)
        keys = np.zeros(space.runs, np.uint64)
        keys[runs] = state.streams.fork(runs)
        box = self._first_box()
        centre = ledger.at(every, ledger.best.row.clip(0)).double()
        key = space.tensor(keys.view(np.int64))
        search = loop.begin(self._model(box), box, centre, self.status.shape[1], self._scatter(), key, torch.float64)
        tensors = box._asdict() | search.named()
        if self.begun.any():
            kept = space.tensor(self.begun)
            tensors = {name: loop.where(kept, self.tensors.get(name), new) for name, new in tensors.items()}
        self.tensors.put(tensors)
        self.begun[runs] = True
        self.value[runs] = np.inf
        self.polishing[runs] = 0
        self.adopted[runs] = -1
        if len(rows):
            self._adopt(runs[local], rank_in_run(local), rows, ledger.at(runs[local], rows), OUT)

    def _adopt_best(self, runs: Array) -> None:
        """Give the best point, which no subregion planned, the place of the highest descent."""
        state = self._state
        if not (self.status[runs] == IDLE).any(1).all():
            self._widen(self.status.shape[1] + 1)
        subregion = np.where(self.status[runs] == IDLE, self.value[runs], -np.inf).argmax(1)
        rows = state.ledger.best.row[runs]
        jacobian = state.best_jacobian.at(runs, rows)
        self.jacobian = self.jacobian.index_put((state.space.tensor(runs), state.space.tensor(subregion)), jacobian)
        # It may have been told without a gradient. No point is asked twice, so the descent then starts just beside it.
        blind = jacobian.isnan().flatten(1).any(1)
        beside = BESIDE * self.tensors.box().scale[state.space.tensor(runs), 0] * state.normal(runs, state.space.dim)
        points = state.ledger.at(runs, rows) + beside * blind[:, None]
        self._adopt(runs, subregion, rows, points, np.where(to_host(blind), IDLE, TOLD))

    def _adopt(self, run: Array, subregion: Array, rows: Array, points: Tensor, status: Array | int) -> None:
        """Start descents at `points` (n, d)."""
        tensor = self._state.space.tensor
        model = self._model()
        search = self.tensors.search()
        cell = tensor(run), tensor(subregion)
        x = folding.scaled(model.box, torch.zeros_like(search.local.x).index_put(cell, points.double()))
        none = torch.zeros_like(search.pace)
        starts = Starts(x, none + SPREAD, none, torch.full_like(search.local.kind, ANYWHERE), x, none + torch.inf)
        marked = np.zeros_like(self.status, bool)
        marked[run, subregion] = True
        self.tensors.put(loop.started(model, search, starts, tensor(marked)).named())
        self.status[run, subregion] = status
        self.value[run, subregion] = np.inf
        self.polishing[run, subregion] = 0
        self.trial_row[run, subregion] = self.adopted[run] = rows

    def _widen(self, subregions: int) -> None:
        more = subregions - self.status.shape[1]
        if more <= 0:
            return
        if self.begun.any():
            model = self._model()
            search = loop.resized(model, model.box, self.tensors.search(), subregions)
            # Until a value has come, there is nothing to branch from but the start.
            early = (search.round == 0)[:, None] & self._state.space.tensor(np.arange(subregions) >= subregions - more)
            starts = first_starts(
                model.habits, model.box, search.local.x[:, :1], subregions, self._scatter(), search.key
            )
            self.tensors.put(loop.started(model, search, starts, early).named())
        self.jacobian = torch.cat([self.jacobian, self._state.space.zeros(more, *self.jacobian.shape[2:])], 1)
        for name, fill in {"status": IDLE, "row": -1, "trial_row": -1, "value": np.inf, "polishing": 0}.items():
            setattr(self, name, widened(getattr(self, name), subregions, fill))

    def _first_box(self) -> Folding:
        """Its origin is 0, since any other would cost a small value its digits."""
        space = self._state.space
        low = space.box.low.double()
        high = space.box.high.double()
        spread = 2 * SPREAD * space.first_region.half_width if space.spread is None else space.tensor(space.spread)
        return folding.folding(low, high, torch.where(low < high, 0.0, low), spread)

    def _scatter(self) -> float:
        return scatter(self._state.space.spread is not None)

    def _unit(self, run: Array) -> Array:
        """Return the factor from a length in u to a root mean square in widths of the first region."""
        space = self._state.space
        if space.spread is None or not len(run):
            return np.full(len(run), space.dim**-0.5)
        return space.spread_in(space.first_region.half_width)[run].max(1) / SPREAD / space.dim**0.5

    def _model(self, box: Folding | None = None) -> Descent:
        space = self._state.space
        constraints = space.constraints + (0 if space.explicit is None else space.explicit.rows)
        curvature = LevenbergMarquardt() if space.residuals else BFGS() if constraints else LBFGS()
        habits = FIT_HABITS if space.residuals else CONSTRAINED_HABITS if constraints else HABITS
        if not self._branches:
            habits = habits._replace(anywhere=1.0)
        digit = torch.finfo(space.box.low.dtype).eps
        local = space.spread is not None
        return Descent(
            box or self.tensors.box(), self._moving, digit, local, curvature, habits, constraints, space.tolerance
        )
