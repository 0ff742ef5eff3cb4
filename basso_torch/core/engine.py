"""The paper's steps 0 to 3, once, for every variant and any number of runs. Step 4, stopping, is the drivers'.

The engine is lazy: values are only stored when told, and the steps run when more points are wanted. A run's points
therefore do not depend on how its rounds were cut into calls.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, rank_in_run, to_host, under
from basso_torch.core.columns import ASKED, PLANNED, UNLOCATED, VOID
from basso_torch.core.forgetting import SLACK, Renumbering, close_gaps, forget
from basso_torch.core.protocols import Parts, Request, Rule
from basso_torch.core.regions import RegionStats
from basso_torch.core.runs import Runs
from basso_torch.core.scales import Scales
from basso_torch.core.shares import Shares
from basso_torch.core.space import Space

TOP_UP_AT_ONCE = 2048  # Points for each run. A late branching needs a fifth of the run, and drawing takes six copies.
UNWEIGHTED = 3  # Updates in a row. In fewer, a sound rule may have no weights yet.
# An array is stored under its attribute's name. A released format fixes that name, so one that was renamed is listed.
STORED = {"ledger.explicit_violation": "ledger.breach", "rounding_grid.step": "dials.step"}
_WORKING = ("sampling", "provisional", "held", "unweighted")


class Engine:
    def __init__(self, space: Space, variant: Parts, seeds: Sequence[int]) -> None:
        self._parts = variant
        self.runs = Runs(space, seeds)
        self.search = variant.search(self.runs)
        self.scales = Scales(self.runs)
        self.sampling = np.zeros(space.runs, bool)  # In step 1, as opposed to waiting for step 3.
        self.provisional = np.zeros(space.runs, bool)  # Step 3 ran while points were still out.
        self.rounds = np.zeros(space.runs, np.int64)
        self.held = np.zeros(1, np.int64)  # The rows that were left when some were last dropped.
        self.shares = Shares(space.runs)
        self.unweighted = np.zeros(space.runs, np.int64)  # Updates in a row without weights. It stays at UNWEIGHTED.
        # What a saved working state must have been at its start, for this engine to go on from it.
        self.layout = {name: [str(array.dtype), *array.shape] for name, array in self.working_state().items()}

    def paid_state(self) -> dict[str, Array | Tensor]:
        """Return what every release can go on from: points, values, the partition and the streams."""
        runs = self.runs.state()
        return {STORED.get(name, name).removeprefix("ledger."): runs[name] for name in runs} | {"rounds": self.rounds}

    def working_state(self) -> dict[str, Array | Tensor]:
        """Return what only this revision of the search can go on from."""
        parts = {
            "search": self.search.state(),
            "recent": self.runs.ledger.recent.state(),
            "scales": self.scales.state(),
            "shares": self.shares.state(),
        }
        found = {f"{part}.{name}": array for part, state in parts.items() for name, array in state.items()}
        return found | {name: getattr(self, name) for name in _WORKING} | {"consulted": self.runs.consulted}

    def resume(self, paid: Mapping[str, Array], working: Mapping[str, Array] | None) -> bool:
        """Go on from a saved state, and return whether the explicit constraints now judge its points otherwise.

        If they do, or without the working part, the search starts again from all its points.
        """
        saved = {**paid, **{f"ledger.{name}": array for name, array in paid.items()}}
        self.runs.restore(saved | {name: saved[stored] for name, stored in STORED.items() if stored in saved})
        self.rounds = paid["rounds"]
        changed = self.runs.space.explicit is not None and (self.runs.ledger.judge_again() | self.runs.drop_unfit())
        if working is not None and not changed:
            self.search.restore(under("search", working))
            self.scales.restore(under("scales", working))
            self.runs.ledger.recent.restore(under("recent", working))
            self.shares.restore(under("shares", working))
            vars(self).update({name: working[name] for name in _WORKING})
        self.runs.consulted[:] = self.runs.partition.count > 1 if working is None else working["consulted"]
        return changed

    def fill(self, runs: Array, count: int | None) -> None:
        """Plan until each of `runs` has `count` points queued or, given None, any. Only a used-up box has fewer."""
        state = self.runs
        ledger = self.runs.ledger

        def lacking(among: Array) -> Array:
            return among[(ledger.queued[among] < (count or 1)) & ~state.exhausted[among]]

        runs = lacking(runs)
        self.rounds[runs] += 1
        if len(new := self._unstarted(runs)):
            self.start(new, self.search.first_points(new))
            runs = lacking(runs)
        if state.space.region is not None:
            self.scales.plan(runs)
            runs = lacking(runs)
        while len(runs):
            sampling = runs[self.sampling[runs]]
            over = self.search.advance(sampling) if len(sampling) else np.zeros(0, bool)
            over &= ~self._follow(sampling, self.search.position(sampling))
            if over.any():
                self._branch(sampling[over])
                runs = lacking(runs)
            if len(due := runs[~self.sampling[runs] | self.provisional[runs]]):
                self._update_probabilities(due)
            if len(runs):
                self.search.propose(runs, None if count is None else count - ledger.queued[runs])
            runs = lacking(runs)

    def rescale(self, runs: Array) -> bool:
        """Learn from the probes of scales. Return whether that has changed the space, which `fill` would then use."""
        if self.runs.space.region is None or not self.runs.ledger.size.any():
            return False
        runs, spread = self.scales.learn(runs)
        if len(runs):
            self.runs.rescale(runs, spread)
            self.start_over(runs)
        return len(runs) > 0

    def start_over(self, runs: Array) -> None:
        """Begin step 1 anew from the best points, and keep all rows."""
        self.search.start_over(runs)
        self.sampling[runs] = False

    def choose(self, count: int, request: Request) -> Tensor:
        """Return up to `count` points (q, d) of the one run that `request` allows."""
        state = self.runs
        ledger = state.ledger
        run = np.zeros(1, np.int64)
        if state.space.region is not None and request.pinned is not None and ledger.best.row[0] >= 0:
            held = ~np.isnan(request.pinned)
            if (to_host(ledger.at(run, ledger.best.row))[0] == request.pinned)[held].all():
                self.scales.plan(run, held)
            rows = self.scales.rows[self.scales.rows >= 0]
            probes = ledger.at(0 * rows, rows)
            fit = (ledger.status[0, rows] == PLANNED) & (to_host(probes) == request.pinned)[:, held].all(1)
            if fit.any():
                return probes[state.space.tensor(np.flatnonzero(fit)[:count])]
        self._follow(run, ledger.best.row)
        return self.search.choose(count, request)

    def forget(self, most: int) -> Renumbering | None:
        """Drop rows if a run has clearly more than `most`. Only their numbers change for the search."""
        ledger = self.runs.ledger
        if (ledger.size - ledger.queued - ledger.pending).max() <= max(most, self.held[0]) * (1 + SLACK):
            return None
        renumbering = forget(self.runs, [self.search, self.scales], most, self.search.rows_in_use())
        self.held[0] = (ledger.size - ledger.queued - ledger.pending).max()
        return renumbering

    def restart(self, told: Array, corrected: Array) -> None:
        """Begin a new search of the one run from its `told` rows, since the old one has learned from wrong values.

        Pending points stay, and so do planned ones that follow from no value.
        """
        state = self.runs
        ledger = state.ledger
        size = ledger.size[0]
        status = ledger.status[0, :size]
        unlearned = np.isin(np.array(ledger.source_names)[ledger.source[0, :size]], ("x0", "start", "top-up"))
        kept = (status == ASKED) | ((status == PLANNED) & (unlearned | (ledger.offers[0, :size] > 0)))
        kept[told] = True
        intact = kept.copy()
        intact[corrected] = False
        new_rows = np.append(np.where(intact, kept.cumsum() - 1, -1), -1)
        best_jacobian = new_rows[state.best_jacobian.row]
        gone = ledger.gone
        close_gaps(state, list(state.holders()), kept[None])
        state.best_jacobian.row = best_jacobian
        state.reopen()
        ledger.gone = gone
        ledger.queued = (ledger.status == PLANNED).sum(1)
        ledger.rescore(np.zeros(1, np.int64))
        self.scales.drop(np.zeros(1, np.int64))
        old = self.search
        self.search = self._parts.search(state)
        self.search.inherit(old, new_rows)
        self.sampling[:] = False
        self.provisional[:] = False

    def start(self, runs: Array, points: Tensor, name: str = "start") -> None:
        """Step 0: queue the first point of each run."""
        source = self.runs.ledger.source_number(name)
        self.runs.plan(runs, points, lambda again: self.runs.uniform_in(runs[again], np.zeros_like(again)), source)

    def receive(self, run: Array, rows: Array, jacobian: Tensor) -> None:
        """Take the derivatives (points, outputs, d) at `rows`, whose values were just told."""
        self.runs.best_jacobian.offer(self.runs.ledger.best.row, run, rows, jacobian)
        self.search.receive(run, rows, jacobian)

    def adopt(self, run: Array, points: Tensor) -> Array:
        """Give rows to points that were never planned or are replicates, so that their values can be told."""
        ledger = self.runs.ledger
        rows = ledger.next_rows(run)
        ledger.take_over(run, rows, points)
        ledger.append(run, rows, points, UNLOCATED, np.full(len(run), VOID), ledger.source_number("told"))
        return rows

    def _unstarted(self, runs: Array) -> Array:
        """Return the runs whose next point is the search's own first."""
        ledger = self.runs.ledger
        unstarted = ledger.size[runs] == 0
        single = ledger.size[runs] == 1
        if single.any() and (given := single & (ledger.source[runs, 0] == ledger.source_number("x0"))).any():
            unstarted[given] = self.search.challenges_start(runs[given])
        return runs[unstarted]

    def _follow(self, runs: Array, rows: Array) -> Array:
        """Grow the regions at whose edges `rows` lie, and mark those runs. No search has to notice that for itself."""
        if self.runs.space.region is None or not (rows >= 0).any():
            return np.zeros(len(runs), bool)
        grown = self.runs.follow(runs, rows)
        if len(playing := grown[self.sampling[grown]]):
            self.search.after_growth(playing)
        return np.isin(runs, grown)

    def _branch(self, runs: Array) -> None:
        """Step 2: split the chosen subregions, and queue top-up points where a part has too few."""
        state = self.runs
        partition = self.runs.partition
        regions = RegionStats.of(state, runs)
        cuts = self._parts.branching(regions)
        side = regions.longest if cuts.side is None else cuts.side
        fraction = torch.full_like(regions.visits, 0.5) if cuts.fraction is None else cuts.fraction
        chosen, sides, fractions = to_host(torch.stack([cuts.chosen & (regions.longest >= 0), side, fraction.double()]))
        where = np.nonzero(chosen)
        self.sampling[runs] = False
        state.iteration[runs] += 1
        if not len(where[0]):
            return
        run = runs[where[0]]
        parent = where[1]
        child = state.split(run, parent, sides[where].astype(np.int64), fractions[where])

        run = np.repeat(run, 2)
        part = np.stack([parent, child], 1).ravel()
        held = state.visits(runs)[np.searchsorted(runs, run), part]
        room = np.where(partition.longest[run, part] < 0, 1, cuts.top_up)
        missing = (np.minimum(cuts.top_up, room) - held).clip(0)
        run = np.repeat(run, missing)
        part = np.repeat(part, missing)
        turn = rank_in_run(run) // TOP_UP_AT_ONCE
        for now in np.unique(turn):
            self._plan_uniformly(run[turn == now], part[turn == now])

    def _plan_uniformly(self, run: Array, part: Array) -> None:
        state = self.runs
        source = self.runs.ledger.source_number("top-up")
        state.plan(
            run, state.uniform_in(run, part), lambda again: state.uniform_in(run[again], part[again]), source, part
        )

    def _update_probabilities(self, runs: Array) -> None:
        """Step 3, and the start of step 1."""
        state = self.runs
        ledger = self.runs.ledger
        regions = RegionStats.of(state, runs)
        weights = _usable_weights(self._parts.rule, regions)
        chances, best, usable = to_host(torch.stack([_normalized(weights, regions), regions.best, weights]))
        state.partition.probability[runs, : chances.shape[1]] = chances
        count = state.partition.count[runs]
        lacking = ~usable.any(1) & (count > 1)
        streak = self.unweighted[runs]
        self.unweighted[runs] = np.where(streak >= UNWEIGHTED, streak, (streak + 1) * lacking)
        if (due := self.shares.due(runs)).any():
            numbers = np.arange(chances.shape[1])
            shares = np.where(numbers < count[:, None], chances, np.nan)
            self.shares.add(runs[due], ledger.told[runs[due]], numbers, shares[due], best[due])
        if len(fresh := runs[~self.sampling[runs]]):
            ledger.recent.clear(fresh, ledger.size[fresh])
            self.sampling[fresh] = True
            self.search.begin(fresh)
        status = ledger.status[runs, : ledger.size[runs].max()]
        earlier = np.arange(status.shape[1]) < ledger.recent.since[runs, None]
        self.provisional[runs] = (earlier & ((status == PLANNED) | (status == ASKED))).any(1)


def probabilities(rule: Rule, regions: RegionStats) -> Tensor:
    """Normalize a rule's weights. Those that are negative or not finite count as 0; with none left, volume decides."""
    return _normalized(_usable_weights(rule, regions), regions)


def _usable_weights(rule: Rule, regions: RegionStats) -> Tensor:
    weights = rule(regions)
    if weights.shape != regions.visits.shape:
        raise ValueError(
            f"The selection rule {rule!r} returned weights of shape {tuple(weights.shape)}; "
            f"return one for each subregion, shape {tuple(regions.visits.shape)}."
        )
    return weights.double().nan_to_num(0.0, 0.0, 0.0).clamp_min(0) * regions.exists


def _normalized(weights: Tensor, regions: RegionStats) -> Tensor:
    largest = weights.amax(-1, keepdim=True)
    weights = torch.where(largest > 0, weights / largest, regions.volume)
    return weights / weights.sum(-1, keepdim=True)
