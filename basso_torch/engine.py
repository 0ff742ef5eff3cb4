"""The paper's steps 0 to 3, once, for every variant and any number of runs. Step 4, stopping, is the drivers'.

The engine is lazy: values are only stored when told, and the steps run when more points are wanted. A run's points
therefore do not depend on how its rounds were cut into calls.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, rank_in_run, to_host, under
from basso_torch.state.forgetting import SLACK, Renumbering, forget
from basso_torch.state.ledger import ASKED, PLANNED, UNLOCATED, VOID
from basso_torch.state.regions import RegionStats
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.rules import probabilities
from basso_torch.strategies.variants import Variant

TOP_UP_AT_ONCE = 2048  # Points for each run. A late branching needs a fifth of the run, and drawing takes six copies.


class Engine:
    def __init__(self, space: Space, variant: Variant, seeds: Sequence[int]) -> None:
        self.variant = variant
        self.runs = Runs(space, seeds)
        self.search = variant.search(self.runs)
        self.sampling = np.zeros(space.runs, bool)  # In step 1, as opposed to waiting for step 3.
        self.provisional = np.zeros(space.runs, bool)  # Step 3 ran while points were still out.
        self.rounds = np.zeros(space.runs, np.int64)
        self.held = np.zeros(1, np.int64)  # The rows that were left when some were last dropped.
        # What a saved working state must have been at its start, for this engine to go on from it.
        self.layout = {name: [str(array.dtype), *array.shape] for name, array in self.working_state().items()}

    def paid_state(self) -> dict[str, Array | Tensor]:
        """Return what every release can go on from: points, values, the partition and the streams."""
        runs = self.runs.state()
        return {name.removeprefix("ledger."): array for name, array in runs.items()} | {"rounds": self.rounds}

    def working_state(self) -> dict[str, Array | Tensor]:
        """Return what only this revision of the search can go on from."""
        parts = {"search": self.search.state(), "recent": self.runs.ledger.recent.state()}
        found = {f"{part}.{name}": array for part, state in parts.items() for name, array in state.items()}
        return found | {"sampling": self.sampling, "provisional": self.provisional, "held": self.held}

    def resume(self, paid: Mapping[str, Array], working: Mapping[str, Array] | None) -> bool:
        """Go on from a saved state, and return whether the known constraints now judge its points otherwise.

        If they do, or without the working part, the search starts again from all its points.
        """
        self.runs.restore({**paid, **{f"ledger.{name}": array for name, array in paid.items()}})
        self.rounds = paid["rounds"]
        changed = self.runs.space.known is not None and (self.runs.ledger.judge_again() | self.runs.drop_unfit())
        if working is not None and not changed:
            self.search.restore(under("search", working))
            self.runs.ledger.recent.restore(under("recent", working))
            self.sampling, self.provisional, self.held = (working[name] for name in ("sampling", "provisional", "held"))
        return changed

    def fill(self, runs: Array, count: int | None) -> None:
        """Plan until each of `runs` has `count` points queued or, given None, any. Only a used-up box has fewer."""
        state, ledger = self.runs, self.runs.ledger

        def lacking(among: Array) -> Array:
            return among[(ledger.queued[among] < (count or 1)) & ~state.exhausted[among]]

        runs = lacking(runs)
        self.rounds[runs] += 1
        if len(new := runs[ledger.size[runs] == 0]):
            self.start(new, self.search.first_points(new))
            runs = lacking(runs)
        while len(runs):
            sampling = runs[self.sampling[runs]]
            if len(sampling) and len(over := sampling[self.search.advance(sampling)]):
                self._branch(over)
                runs = lacking(runs)
            if len(due := runs[~self.sampling[runs] | self.provisional[runs]]):
                self._update_probabilities(due)
            if len(runs):
                self.search.propose(runs, None if count is None else count - ledger.queued[runs])
            runs = lacking(runs)

    def forget(self, most: int) -> Renumbering | None:
        """Drop rows if a run has clearly more than `most`. Only their numbers change for the search."""
        ledger = self.runs.ledger
        if (ledger.size - ledger.queued - ledger.pending).max() <= max(most, self.held[0]) * (1 + SLACK):
            return None
        renumbering = forget(self.runs, self.search, most, self.search.rows_in_use())
        self.held[0] = (ledger.size - ledger.queued - ledger.pending).max()
        return renumbering

    def start(self, runs: Array, points: Tensor, name: str = "start") -> None:
        """Step 0: queue the first point of each run."""
        source = self.runs.ledger.source_number(name)
        self.runs.plan(runs, points, lambda again: self.runs.uniform_in(runs[again], np.zeros_like(again)), source)

    def adopt(self, run: Array, points: Tensor) -> Array:
        """Give rows to points that were never planned or are replicates, so that their values can be told."""
        ledger = self.runs.ledger
        rows = ledger.next_rows(run)
        ledger.claim(run, rows, points)
        ledger.append(run, rows, points, UNLOCATED, np.full(len(run), VOID), ledger.source_number("told"))
        return rows

    def _branch(self, runs: Array) -> None:
        """Step 2: split the chosen subregions, and queue top-up points where a part has too few."""
        state, partition = self.runs, self.runs.partition
        regions = RegionStats.of(state, runs)
        cuts = self.variant.branching(regions)
        side = regions.longest if cuts.side is None else cuts.side
        fraction = torch.full_like(regions.visits, 0.5) if cuts.fraction is None else cuts.fraction
        chosen, sides, fractions = to_host(torch.stack([cuts.chosen & (regions.longest >= 0), side, fraction.double()]))
        where = np.nonzero(chosen)
        self.sampling[runs] = False
        state.iteration[runs] += 1
        if not len(where[0]):
            return
        run, parent = runs[where[0]], where[1]
        child = state.split(run, parent, sides[where].astype(np.int64), fractions[where])

        run, part = np.repeat(run, 2), np.stack([parent, child], 1).ravel()
        held = state.visits(runs)[np.searchsorted(runs, run), part]
        room = np.where(partition.longest[run, part] < 0, 1, cuts.top_up)
        missing = (np.minimum(cuts.top_up, room) - held).clip(0)
        run, part = np.repeat(run, missing), np.repeat(part, missing)
        turn = rank_in_run(run) // TOP_UP_AT_ONCE
        for now in np.unique(turn):
            self._plan_uniformly(run[turn == now], part[turn == now])

    def _plan_uniformly(self, run: Array, part: Array) -> None:
        state, source = self.runs, self.runs.ledger.source_number("top-up")
        state.plan(
            run, state.uniform_in(run, part), lambda again: state.uniform_in(run[again], part[again]), source, part
        )

    def _update_probabilities(self, runs: Array) -> None:
        """Step 3, and the start of step 1."""
        state, ledger = self.runs, self.runs.ledger
        chances = to_host(probabilities(self.variant.rule, RegionStats.of(state, runs)))
        state.partition.probability[runs, : chances.shape[1]] = chances
        if len(fresh := runs[~self.sampling[runs]]):
            ledger.recent.clear(fresh, ledger.size[fresh])
            self.sampling[fresh] = True
            self.search.begin(fresh)
        status = ledger.status[runs, : ledger.size[runs].max()]
        earlier = np.arange(status.shape[1]) < ledger.recent.since[runs, None]
        self.provisional[runs] = (earlier & ((status == PLANNED) | (status == ASKED))).any(1)
