"""Step 1 as the paper has it: draw a subregion and propose one point, until the incumbent improves."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host, widened
from basso_torch.core.columns import ASKED, PLANNED, TOLD, VOID
from basso_torch.core.protocols import Draws, Proposal, Search
from basso_torch.core.regions import without_penalties
from basso_torch.core.runs import Runs
from basso_torch.core.streams import Streams
from basso_torch.paper.uniform import uniform

PATIENCE = 50
_SMALL_FIT = 512  # Up to this many coordinates, padding costs less than another pass through the model.
_GROUP_ELEMENTS = 2**24


class Pointwise(Search):
    revision = "pointwise 1"

    def __init__(self, state: Runs, proposal: Proposal) -> None:
        super().__init__(state)
        if state.space.noisy:
            raise ValueError("noisy=True is not supported by this variant; choose variant='auto' or 'fast'.")
        self._proposal = proposal
        runs = state.space.runs
        self.best_row = np.full(runs, -1, np.int64)
        self.told_before = np.zeros(runs, np.int64)
        self.notes = np.zeros((runs, 0, 4))

    def first_points(self, runs: Array) -> Tensor:
        return self._state.uniform_in(runs, np.zeros_like(runs))

    def begin(self, runs: Array) -> None:
        ledger = self._state.ledger
        self.best_row[runs] = ledger.best.row[runs]
        self.told_before[runs] = ledger.told[runs]

    def advance(self, runs: Array) -> Array:
        ledger = self._state.ledger
        return (ledger.best.row[runs] != self.best_row[runs]) | (ledger.told[runs] - self.told_before[runs] >= PATIENCE)

    def propose(self, runs: Array, wanted: Array | None) -> None:
        state = self._state
        run = runs if wanted is None else np.repeat(runs, wanted)
        subregion = state.draw_subregions(run)
        points = state.uniform_in(run, subregion)
        if self._proposal is not uniform:
            points = self._with_models(run, subregion, points)
        rows = state.ledger.next_rows(run)
        answers = state.plan(
            run,
            points,
            lambda again: state.uniform_in(run[again], subregion[again]),
            state.ledger.source_number("proposal"),
            subregion,
        )
        if self._proposal is not uniform and (repeated := answers != rows).any():
            state.ledger.source[run[repeated], rows[repeated]] = state.ledger.source_number("repeat")

    def _with_models(self, run: Array, subregion: Array, points: Tensor) -> Tensor:
        """Replace the uniform `points` (points, d) by proposals, wherever a model has something to go on."""
        state = self._state
        ledger = self._state.ledger
        tensor = self._state.space.tensor
        runs = np.unique(run)
        used = int(ledger.size[run].max())
        state.locate_new(runs)
        # A subregion is fitted once, however often it was drawn.
        _, first, fit = np.unique(run * state.partition.count.max() + subregion, return_index=True, return_inverse=True)
        fit_run = run[first]
        fit_subregion = subregion[first]
        status = np.where(
            ledger.subregion[fit_run, :used] == fit_subregion[:, None], ledger.status[fit_run, :used], VOID
        )
        scores = without_penalties(ledger.ranked(runs))[runs.searchsorted(fit_run)]
        usable = (status == TOLD) & np.isfinite(scores)
        # After a failure the model is as it was, and would lead to the same place again.
        newest = used - 1 - (status == TOLD)[:, ::-1].argmax(1)
        count = usable.sum(1) * usable[np.arange(len(first)), newest]

        proposals = torch.full_like(points[: len(first)], torch.nan)
        keys = state.streams.fork(fit_run)
        for group in _groups(count, state.space.dim, state.space.device):
            proposals[tensor(group)] = self._fit(
                fit_run[group], fit_subregion[group], usable[group], scores[group], keys[group]
            )
        proposals = proposals[tensor(fit)]

        # A model has one answer. Further points, and those asked while it is out, scatter around it.
        repeated = (np.arange(len(run)) != first[fit]) | ((status == PLANNED) | (status == ASKED)).any(1)[fit]
        if repeated.any():
            pull = np.zeros((len(run), 1))
            pull[repeated] = 0.1 + 0.4 * state.streams.uniform(run[repeated], 1)
            scattered = 2 * torch.lerp(proposals.double() / 2, points.double() / 2, tensor(pull))
            proposals = state.partition.box(run, subregion).snap(scattered)
        return torch.where(proposals.isnan().any(-1, keepdim=True), points, proposals)

    def _fit(self, run: Array, subregion: Array, usable: Array, scores: Array, keys: Array) -> Tensor:
        """Return the proposal's point for each subregion, given which rows (subregions, rows) it may use."""
        state = self._state
        ledger = self._state.ledger
        tensor = self._state.space.tensor
        if self.notes.shape[1] < usable.shape[1]:
            self.notes = widened(self.notes, 2 * usable.shape[1], 0.0)
        member, rows = usable.nonzero()
        count = usable.sum(1)
        seen = np.arange(count.max()) < count[:, None]
        table = usable.argmax(1)[:, None].repeat(count.max(), 1)  # Padding repeats the first row.
        table[seen] = rows
        cells = (run[:, None], table)
        box = state.partition.box(run, subregion)
        x = ledger.at(*cells).double()
        y = tensor(np.take_along_axis(scores, table, 1))
        notes = tensor(self.notes[cells])
        proposed = self._proposal(Draws(box, x, y, tensor(seen), count, notes, Streams(keys))).detach()
        if proposed.shape != box.low.shape:
            raise ValueError(
                f"The proposal {self._proposal!r} returned shape {tuple(proposed.shape)}; "
                f"return one point for each subregion, shape {tuple(box.low.shape)}."
            )
        self.notes[run[member], rows] = to_host(notes)[seen]
        return box.snap(proposed)


def _groups(count: Array, dim: int, device: torch.device) -> Iterator[Array]:
    """Yield the fits that have data, in batches of bounded memory.

    A CPU pays for padding, so its batches hold fits of like size. A GPU pays for each batch, so it pads them all.
    """
    size_class = np.log2(np.maximum(count * dim, _SMALL_FIT)).astype(int) * (device.type == "cpu")
    for size in np.unique(size_class[count > 0]):
        fits = np.flatnonzero((size_class == size) & (count > 0))
        while len(fits):
            n = count[fits].max()
            most = max(1, _GROUP_ELEMENTS // ((n + 128) * (dim + 8 * n)))
            largest = np.sort(np.argsort(-count[fits], kind="stable")[:most])
            yield fits[largest]
            fits = np.delete(fits, largest)
