"""The search in subregions, as the move of wide rounds: docs/algorithm.md, "Wide rounds".

Where it plays alone, it ends and branches its subregions itself. Beside other moves it keeps to its leader, and the
schedule ends the search.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host, widened
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.move import Move
from basso_torch.auto.parameters import BEHIND
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report, faded
from basso_torch.core.minima import Minima
from basso_torch.core.shares import Shares
from basso_torch.subregions import folding, loop
from basso_torch.subregions.branching import scatter
from basso_torch.subregions.quadratic import design
from basso_torch.subregions.quadratic.model import Quadratic, Quadratics
from basso_torch.subregions.stored import Stored

_tables = lru_cache(2)(design.tables)


class SubregionSearch(Move):
    name = "pairs"
    round = "elastic"
    holds_rows = ("rows",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.tensors = Stored(Quadratics, runs, context.space.zeros(0), "plan")
        self.minima = Minima(context.runs)
        self.rows = np.full((runs, 1), -1, np.int64)  # (runs, subregions): the best of each.
        self.settled = np.zeros((runs, 1), bool)  # Marks those rows that are local minima.
        self.numbers = np.full((runs, 1), -1, np.int64)  # Of the subregions, as they began, or -1 while they are new.
        self.numbered = np.zeros(runs, np.int64)
        self.shares = Shares(runs)
        self.begun = np.zeros(runs, bool)
        self.has_branched = np.zeros(runs, bool)  # It has played alone.
        self.converged = np.zeros(runs, bool)
        self.width = np.zeros(runs, np.int64)  # Of the round that was planned. A run may have used only a part.
        self.spacing = np.zeros(runs)  # The leader's, in widths of the box.
        self.rate = np.zeros(runs)

    def reset(self, subset: RunSubset) -> None:
        self.begun[subset.runs] = False
        self.reached[subset.runs] = -1

    def start(self, subset: RunSubset) -> None:
        """Keep to its own path, whose gradient it knows, unless that trails by more than it can soon make up."""
        context = self._context
        runs = subset.runs
        branches = bool(context.batching.alone[runs].all()) and context.settings.subregions
        self._resize(1 + branches * design.others_in(context.dim, int(context.batching.width[runs].min())))
        if (new := ~self.begun[runs] | self.converged[runs]).any():
            self._begin(subset.only(new))
        behind = ~(self._lag(runs) <= BEHIND * self.rate[runs]) & (self._iterate.row(runs) >= 0)
        if behind.any():
            self._join(subset.only(behind))

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        context = self._context
        count = context.batching.filled(subset.runs, design.least_points(context.dim, self.rows.shape[1] - 1))
        self.width[subset.runs] = width = int(count.max())
        box = self.tensors.box(subset.index)
        search = self.tensors.search(subset.index)
        points, plan = loop.ask(self._model(width), box, search)
        self.tensors.put({"plan": plan}, subset.index)
        return context.window.bounds[subset.index][:, None].snap(points), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        widths = self.width[subset.runs]
        for width in np.unique(widths).tolist():
            same = widths == width
            filled = (widened(each[same], width, fill)[:, :width] for each, fill in ((rows, -1), (values, np.nan)))
            self._learn(subset.only(same), *filled)
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Its first steps know no curvature, and so say nothing of the next."""
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        return Report(gain, cost, np.inf, self.converged[runs], 1.0, radius=self.spacing[runs])

    def local_minima(self) -> Minima | None:
        """Return those that were found, with the subregions that have settled and are still under way."""
        if not self.has_branched.any():
            return None
        minima = self.minima.copy()
        run, subregion = self.settled.nonzero()
        best = self._state.ledger.best.row
        found = np.flatnonzero(best >= 0)
        # The last round has not been learned from, and may hold a better point of a known minimum.
        run, rows = np.append(run, found), np.append(self.rows[run, subregion], best[found])
        order = run.argsort(kind="stable")
        minima.add(run[order], rows[order], counted=order < len(subregion))
        return minima

    def _learn(self, subset: RunSubset, rows: Array, values: Array) -> None:
        runs = subset.runs
        model = self._model(rows.shape[1])
        search = self.tensors.search(subset.index)
        # Under constraints, merits change with their weights.
        held = subset.tensor(np.fmin(self._merit(runs, self.rows[runs]), np.inf))
        search = search._replace(local=search.local._replace(value=held))
        search, news = loop.tell(model, search, self.tensors.get("plan", subset.index), subset.tensor(values))
        alone = self._context.batching.alone[runs]
        ended = loop.ending(model.habits, search, news) & subset.column(alone)
        facts = news.place, news.converged, model.settled(search.local), ended, search.local.spacing
        read = to_host(torch.stack([each.double() for each in facts]))
        place, converged, settled, over = read[:-1].astype(np.int64)
        self.rows[runs] = np.where(place < 0, self.rows[runs], np.take_along_axis(rows, place.clip(0), 1))
        self.settled[runs] = (settled > 0) & (self.rows[runs] >= 0) & alone[:, None]
        self.converged[runs] = (converged[:, 0] > 0) & ~alone
        self.has_branched[runs] |= alone
        spread = self._iterate.narrow_radius(runs) / folding.SPREAD
        self.spacing[runs] = read[-1, :, 0] * spread / self._context.dim**0.5
        self._note_shares(runs[alone], model)
        if over.any():
            search = self._branch(subset, model, search, ended, over > 0)
        self.tensors.put(search.named(), subset.index)

    def _note_shares(self, runs: Array, model: Quadratic) -> None:
        new = self.numbers[runs] < 0
        self.numbers[runs] = np.where(new, self.numbered[runs, None] + new.cumsum(1) - 1, self.numbers[runs])
        self.numbered[runs] += new.sum(1)
        if len(runs := runs[self.shares.due(runs)]):
            points = np.repeat([group.points for group in model.groups], [group.size for group in model.groups])
            shares = np.tile(points / points.sum(), (len(runs), 1))
            values = self._merit(runs, self.rows[runs])
            self.shares.add(runs, self._state.ledger.told[runs], self.numbers[runs], shares, values)

    def _branch(
        self, subset: RunSubset, model: Quadratic, search: loop.Search, ended: Tensor, over: Array
    ) -> loop.Search:
        runs = subset.runs
        local, subregion = (over & self.settled[runs]).nonzero()
        self.minima.add(runs[local], self.rows[runs[local], subregion])
        search, sources = loop.branch(model, self.tensors.box(subset.index), search, ended)
        origin = to_host(sources)
        for each in (self.rows, self.numbers):
            each[runs] = np.where(origin < 0, -1, np.take_along_axis(each[runs], origin, 1))
        self.settled[runs] = (origin >= 0) & np.take_along_axis(self.settled[runs], origin, 1)
        return search

    def _begin(self, subset: RunSubset) -> None:
        runs = subset.runs
        bounds = self._context.window.bounds[subset.index]
        row = self._iterate.row(runs)
        start = subset.point(row.clip(0))
        radius = subset.column(self._iterate.narrow_radius(runs))
        spread = 2 * radius * self._iterate.shape[subset.index] * subset.box.half_width
        low, high, spread = (each.to(start.dtype) for each in (2 * bounds.half_low, 2 * bounds.half_high, spread))
        box = folding.folding(low, high, start, spread)
        key = subset.tensor(self._state.streams.fork(runs).view(np.int64))
        reach = scatter(bool(self._iterate.local[runs].all()))
        search = loop.begin(self._model(design.LEAST_WIDTH), box, start, self.rows.shape[1], reach, key, torch.float64)
        self.tensors.put(box._asdict() | search.named(), subset.index)
        self.rows[runs] = self.numbers[runs] = -1
        self.rows[runs, 0] = self.reached[runs] = row
        self.settled[runs] = self.converged[runs] = self.rate[runs] = 0
        self.begun[runs] = True

    def _join(self, subset: RunSubset) -> None:
        """Move the leader to the iterate."""
        runs = subset.runs
        box = self.tensors.box(subset.index)
        search = self.tensors.search(subset.index)
        self.rows[runs, 0] = self.reached[runs] = self._iterate.row(runs)
        self.settled[runs, 0] = False
        point = subset.point(self.reached[runs, None])
        search = loop.led_to(self._model(design.LEAST_WIDTH).moved, box, search, point)
        self.tensors.put(search.named(), subset.index)

    def _resize(self, subregions: int) -> None:
        """Suit the number of subregions to a new width, in all runs."""
        if subregions == self.rows.shape[1]:
            return
        self.rows = widened(self.rows, subregions, -1)[:, :subregions].copy()
        self.numbers = widened(self.numbers, subregions, -1)[:, :subregions].copy()
        self.settled = widened(self.settled, subregions, False)[:, :subregions].copy()
        if self.begun.any():
            everyone = RunSubset(self._context, np.arange(len(self.rows)))
            box = self.tensors.box(everyone.index)
            search = self.tensors.search(everyone.index)
            self.tensors.put(
                loop.resized(self._model(design.LEAST_WIDTH), box, search, subregions).named(), everyone.index
            )
            lowest = np.fmin(self._merit(everyone.runs, self.rows), np.inf).argmin(1)
            self.reached = self.rows[everyone.runs, lowest]

    def _model(self, width: int) -> Quadratic:
        dim = self._context.dim
        space = self._state.space
        groups = design.groups(dim, width, self.rows.shape[1] - 1)
        sets = -(-max(1, *(group.pairs for group in groups)) // dim)
        return Quadratic(groups, _tables(dim, sets * dim, space.box.low.dtype, space.device, asks_start=False))
