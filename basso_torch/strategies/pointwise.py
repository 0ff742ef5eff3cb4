"""Step 1 as the paper has it: draw a subregion and propose one point, until the incumbent improves."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, rank_in_run, to_host, widened
from basso_torch.state.ledger import ASKED, PLANNED, TOLD
from basso_torch.state.regions import without_penalties
from basso_torch.state.runs import Runs
from basso_torch.state.streams import Streams
from basso_torch.strategies.protocols import Draws, Proposal, Search
from basso_torch.strategies.uniform import uniform

PATIENCE = 50
_SMALL_FIT = 2048  # Up to this many coordinates, padding costs less than another pass through the model.
_GROUP_ELEMENTS = 2**24


class Pointwise(Search):
    def __init__(self, state: Runs, proposal: Proposal) -> None:
        super().__init__(state)
        self._proposal = proposal
        runs = state.space.runs
        self.incumbent = np.full(runs, np.inf)
        self.told_before = np.zeros(runs, np.int64)
        self.notes = np.zeros((runs, 0, 4))

    def first_points(self, runs: Array) -> Tensor:
        return self._state.uniform_in(runs, np.zeros_like(runs))

    def begin(self, runs: Array) -> None:
        ledger = self._state.ledger
        self.incumbent[runs] = ledger.best.score[runs]
        self.told_before[runs] = ledger.told[runs]

    def advance(self, runs: Array) -> Array:
        ledger = self._state.ledger
        return (ledger.best.score[runs] < self.incumbent[runs]) | (
            ledger.told[runs] - self.told_before[runs] >= PATIENCE
        )

    def propose(self, runs: Array, wanted: Array | None) -> None:
        state = self._state
        run = runs if wanted is None else np.repeat(runs, wanted)
        subregion = state.draw_subregions(run)
        points = state.uniform_in(run, subregion)
        if self._proposal is not uniform:
            state.locate_new(runs)
            self._replace_by_models(run, subregion, points)
        state.plan(run, points, lambda again: state.uniform_in(run[again], subregion[again]), subregion)

    def _replace_by_models(self, run: Array, subregion: Array, points: Tensor) -> None:
        """Overwrite the uniform `points` (points, d) with proposals, wherever a model has something to go on."""
        state, ledger = self._state, self._state.ledger
        used = int(ledger.size[run].max())
        if self.notes.shape[1] < used:
            self.notes = widened(self.notes, 2 * used, 0.0)
        _, first, owner = np.unique(
            run * state.partition.count.max() + subregion, return_index=True, return_inverse=True
        )
        fit_run, fit_subregion = run[first], subregion[first]
        status = np.where(ledger.subregion[fit_run, :used] == fit_subregion[:, None], ledger.status[fit_run, :used], 0)
        present = np.unique(run)
        scores = without_penalties(ledger.score[present, :used])[np.searchsorted(present, fit_run)]
        usable = (status == TOLD) & np.isfinite(scores)
        # After a failure the model is as it was, and would lead to the same place again.
        newest = used - 1 - (status == TOLD)[:, ::-1].argmax(1)
        count = usable.sum(1) * usable[np.arange(len(first)), newest]
        awaited = ((status == PLANNED) | (status == ASKED)).any(1)
        repeated = (np.arange(len(run)) != first[owner]) | awaited[owner]
        keys = state.streams.fork(run)

        for fits in _groups(count, np.bincount(owner), state.space.dim):
            wanted = np.flatnonzero(np.isin(owner, fits))
            member, rows = np.nonzero(usable[fits])
            place = member, rank_in_run(member)
            table = np.repeat(rows[place[1] == 0, None], count[fits].max(), 1)
            table[place] = rows
            cells = fit_run[fits, None], table
            tensor, streams = state.space.tensor, Streams(keys[wanted])
            draws = Draws(
                subregion=state.partition.box(fit_run[fits], fit_subregion[fits]),
                x=ledger.at(*cells).double(),
                y=tensor(ledger.score[cells]),
                seen=tensor(np.arange(table.shape[1]) < count[fits, None]),
                count=count[fits],
                notes=tensor(self.notes[cells]),
                owner=tensor(np.searchsorted(fits, owner[wanted])),
                box=state.partition.box(run[wanted], subregion[wanted]),
                streams=streams,
            )
            _narrow(draws, repeated[wanted])
            index = tensor(wanted)
            points[index] = self._checked(draws, points[index])
            self.notes[fit_run[fits][member], rows] = to_host(draws.notes)[place]

    def _checked(self, draws: Draws, fallback: Tensor) -> Tensor:
        proposed = self._proposal(draws).detach()
        if proposed.shape != fallback.shape:
            raise ValueError(
                f"The proposal {self._proposal!r} returned shape {tuple(proposed.shape)}; "
                f"return one point for each draw, shape {tuple(fallback.shape)}."
            )
        return torch.where(proposed.isfinite().all(-1, keepdim=True), draws.box.snap(proposed), fallback)


def _groups(count: Array, points: Array, dim: int) -> Iterator[Array]:
    """Yield the fits that have data, in batches of like size and bounded memory."""
    size_class = np.where(count > 0, np.log2(np.maximum(count * dim, _SMALL_FIT)).astype(int), -1)
    for size in np.unique(size_class[size_class >= 0]):
        fits = np.flatnonzero(size_class == size)
        n = count[fits].max()
        batch = np.cumsum(points[fits] * (n + 128) * (dim + 8 * n)) // _GROUP_ELEMENTS
        yield from np.split(fits, np.flatnonzero(np.diff(batch)) + 1)


def _narrow(draws: Draws, repeated: Array) -> None:
    """Give each repeated draw a random part of its subregion, near the best point, in place of the whole."""
    if not repeated.any():
        draws.streams.position += 1
        return
    box = draws.box
    shift, down, up = draws.uniform(3, box.low.shape[-1]).unbind(1)
    anchor = torch.lerp(box.to_unit(draws.best), shift, 0.3)
    narrow = torch.from_numpy(repeated[:, None]).to(anchor.device)
    low, high = box.from_unit(anchor * down), box.from_unit(1 - (1 - anchor) * up)
    box.low.copy_(torch.where(narrow, low, box.low))
    box.high.copy_(torch.where(narrow, high, box.high))
