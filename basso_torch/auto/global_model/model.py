"""The global model of each run, and the points that it takes. Whoever needs a view of the whole box asks it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.auto.context.merit import Merit
from basso_torch.core.columns import ASKED, PLANNED, TOLD
from basso_torch.core.regions import without_penalties
from basso_torch.core.runs import Runs
from basso_torch.numerics.gp.anisotropic import AnisotropicGP, Data, first_logs
from basso_torch.numerics.gp.kriging import squared_distances

LANDMARKS, ALL_POINTS = 96, 256  # In a model: where only the lie of the basins counts, and where every value does.
NEWCOMERS = 160  # Of the points since the last fit, so many are considered.
CROWDED = 2e-3  # Over √d. A landmark this near to a better one is the local models' business.
MOST_CONSTRAINTS = 8  # More are modelled by their largest alone.
COLD_FIT, WARM_FIT = (0.5, 20), (0.2, 3)  # The length and number of steps toward the likeliest hyperparameters.
FEWEST = 4  # Values. Fewer say nothing about the hyperparameters.
_PENDING = 64  # The latest rows, among which pending ones are kept away from.


@dataclass(frozen=True)
class View:
    """The model of a subset. Its batch is runs times outputs: the objectives, and then the constraints."""

    model: AnisotropicGP
    objectives: int
    rows: Array  # (runs, n), with -1 for padding and for hints.
    unit: Tensor  # (runs, n, d)
    failed: Tensor | None  # (runs, n)
    pending: Tensor | None  # (runs, p, d), with NaN for padding.

    def by_run(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(0, (len(self.rows), -1))

    def predict(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the warped means and deviations, (runs, outputs, q), at `unit` (runs, q, d)."""
        queries = torch.nn.functional.pad(unit, (0, self.model.data.x.shape[2] - unit.shape[2]))
        outputs = len(self.model.logs) // len(unit)
        mean, deviation = self.model.predict(queries if outputs == 1 else queries.repeat_interleave(outputs, 0))
        return self.by_run(mean), self.by_run(deviation)

    def margins(self, mean: Tensor, deviation: Tensor) -> Tensor:
        """Return by how many deviations each constraint holds, (runs, m, q)."""
        limits = self.by_run(self.model.warp(torch.zeros_like(self.model.constant[:, 0])))
        return ((limits - mean) / deviation.clamp_min(1e-12))[:, self.objectives :]

    def estimates(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the outputs (runs, outputs, n) at its own points and their errors, and the constraints' margins."""
        mean, deviation = self.predict(self.unit)
        level, high, low = (
            self.by_run(self.model.warp.undone((mean + count * deviation).flatten(0, 1))) for count in (0, 2, -2)
        )
        return level, torch.maximum(high - level, level - low) / 2, self.margins(mean, deviation)

    def log_chance(self, unit: Tensor, mean: Tensor, deviation: Tensor) -> Tensor | float:
        """Return the logarithm of the chance, (runs, q), that a point is feasible and does not fail."""
        chance: Tensor | float = 0.0
        if mean.shape[1] > self.objectives:
            chance = torch.special.log_ndtr(self.margins(mean, deviation)).sum(1)
        if self.failed is not None:  # No model sees a failure, so its neighbours vote.
            votes = squared_distances(unit, self.unit).add_(1e-9).pow_(-3)
            good, bad = (
                votes @ marks[..., None].double() for marks in (self.by_run(self.model.data.seen)[:, 0], self.failed)
            )
            chance = chance + 3 * ((good + 1e-9) / (good + bad + 1e-9)).log_()[..., 0]
        return chance


class GlobalModel(Stateful):
    holds_rows = ("rows",)
    holds_cursors = ("cursor",)

    def __init__(self, state: Runs, merit: Merit, thins: bool = True, most: int = ALL_POINTS) -> None:
        space = state.space
        self._state = state
        self._merit = merit
        self._thins = thins and not space.noisy and space.objectives == 1
        self._capacity = LANDMARKS if self._thins else most
        self._outputs = space.objectives + (space.constraints if space.constraints <= MOST_CONSTRAINTS else 1)
        self._unordered = None if space.choices is None else space.tensor(np.flatnonzero(space.choices))
        self.rows = np.full((space.runs, self._capacity), -1, np.int64)
        # At the last fit.
        self.cursor = np.zeros(space.runs, np.int64)
        self.told = np.zeros(space.runs, np.int64)
        self.logs = space.zeros(0)  # (runs, outputs, hyperparameters), from the first fit on.

    def view(self, runs: Array, keep: bool = True) -> View:
        """Bring the model up to date. Without `keep`, the run goes on as if this had not been called."""
        state = self._state
        ledger = self._state.ledger
        space = self._state.space
        if not ledger.points.shape[1]:  # There are only hints, but padding reads the first row.
            ledger.reserve(1)
            ledger.points[:, 0] = space.box.low
        index = space.tensor(runs)
        rows = self._chosen(runs)
        unit, outputs, usable = self._unit(runs, rows), *self._values(runs, rows)
        x = unit
        failed = (rows >= 0) & ~usable
        shown = rows
        if state.hints is not None:
            hinted = np.hstack(
                [
                    state.hints.outputs[:, : space.objectives],
                    self._largest(state.hints.outputs[None, :, space.objectives :])[0],
                ]
            )
            x = torch.cat([torch.nn.functional.pad(x, (0, 1)), space.tensor(state.hints.unit[None])], 1)
            unit = x[..., :-1]
            outputs = np.hstack([outputs, hinted[None]])
            usable, failed, shown = (
                np.pad(each, ((0, 0), (0, len(hinted))), constant_values=fill)
                for each, fill in ((usable, True), (failed, False), (rows, -1))
            )
        y = space.tensor(np.where(usable[..., None], outputs, 0.0).swapaxes(1, 2).reshape(-1, usable.shape[1]))
        x = x if self._outputs == 1 else x.repeat_interleave(self._outputs, 0)
        data = Data(x, space.tensor(usable.repeat(self._outputs, 0)), y, self._unordered, space.noisy)

        stored = self.logs if self.logs.numel() else first_logs(x, space.noisy).repeat(space.runs, self._outputs, 1)
        logs = stored[index].flatten(0, 1)
        # Hyperparameters that knew under two thirds of the points may be far off.
        cold = (1.5 * self.told[runs] < ledger.told[runs]) | (self.told[runs] < FEWEST)
        enough = usable.sum(1) >= FEWEST
        model = None
        for due, (step, steps) in ((enough & cold, COLD_FIT), (enough & ~cold, WARM_FIT)):
            if due.any():
                model = AnisotropicGP.fit(data, logs, step, steps)
                logs = torch.where(space.tensor(due.repeat(self._outputs)[:, None]), model.logs, logs)
                model = model if due.all() and not space.noisy else None  # Outliers are judged at the new logs.
        model = model or AnisotropicGP.at(data, logs)
        if keep:
            self.logs = stored.index_copy(0, index, model.logs.unflatten(0, (len(runs), -1)))
            self.rows[runs] = -1
            self.rows[runs, : rows.shape[1]] = rows
            self.told[runs] = ledger.told[runs]
            self.cursor[runs] = (ledger.size[runs] - _PENDING * ((ledger.pending + ledger.queued)[runs] > 0)).clip(0)
        return View(
            model, space.objectives, shown, unit, space.tensor(failed) if failed.any() else None, self._pending(runs)
        )

    def _unit(self, runs: Array, rows: Array) -> Tensor:
        space = self._state.space
        box = self._state.region if len(runs) == space.runs else self._state.region[space.tensor(runs)]
        return box[:, None].to_unit(self._state.ledger.at(runs[:, None], rows.clip(0)))

    def _values(self, runs: Array, rows: Array) -> tuple[Array, Array]:
        """Return the outputs (runs, n, outputs), and marks of the rows that a model may see."""
        ledger = self._state.ledger
        cells = (runs[:, None], rows)
        values = ledger.value[cells].reshape(*rows.shape, -1)
        outputs = np.concatenate([values, self._largest(ledger.outputs(*cells)[..., 1:])], -1)
        usable = (rows >= 0) & np.isfinite(outputs).all(-1)
        for each in np.moveaxis(values, -1, 0):
            usable &= np.isfinite(without_penalties(np.where(usable, each, np.inf)))
        return outputs, usable

    def _largest(self, constraints: Array) -> Array:
        if constraints.shape[2] <= MOST_CONSTRAINTS:
            return constraints
        sizes = np.nan_to_num(np.abs(constraints), posinf=0.0).mean(1, keepdims=True)
        return (constraints / sizes.clip(1e-150)).max(2, keepdims=True)

    def _chosen(self, runs: Array) -> Array:
        """Return the rows to model, (runs, n), ascending and then -1."""
        ledger = self._state.ledger
        first = self.cursor[runs, None]
        count = (ledger.size - self.cursor)[runs, None]
        place = np.arange(min(count.max(), NEWCOMERS + self._capacity * (not self._thins)))
        new = np.where(place < count, first + place * np.maximum(count, len(place)) // len(place), -1)
        rows = np.sort(np.column_stack([self.rows[runs], new, ledger.best.row[runs], ledger.recent.row[runs]]))
        real = (np.diff(rows, prepend=-1) > 0) & (ledger.status[runs[:, None], rows] == TOLD)
        rows = _packed(rows, real)
        priority = np.where(rows < 0, -1.0, self._isolation(runs, rows) if self._thins else rows)
        order = np.argsort(-priority, kind="stable").argsort()
        return _packed(rows, (order < self._capacity) & (priority >= self._thins * CROWDED**2 * self._state.space.dim))

    def _isolation(self, runs: Array, rows: Array) -> Array:
        """Return each point's squared distance to the nearest better one (Preuss 2010)."""
        unit = self._unit(runs, rows)
        ranks = np.fmin(self._merit(runs, rows), np.inf).argsort(kind="stable").argsort()
        ranks_there = self._state.space.tensor(ranks)
        return to_host(
            squared_distances(unit, unit)
            .masked_fill_(ranks_there[:, None] >= ranks_there[..., None], torch.inf)
            .amin(2)
        )

    def _pending(self, runs: Array) -> Tensor | None:
        ledger = self._state.ledger
        if not (ledger.pending + ledger.queued)[runs].any():
            return None
        rows = ledger.size[runs, None] - 1 - np.arange(_PENDING)
        rows = _packed(rows, (rows >= 0) & np.isin(ledger.status[runs[:, None], rows.clip(0)], (PLANNED, ASKED)))
        return self._unit(runs, rows).masked_fill_(self._state.space.tensor(rows[..., None] < 0), torch.nan)


def _packed(rows: Array, real: Array) -> Array:
    order = np.argsort(~real, kind="stable")[:, : max(real.sum(1).max(), 1)]
    return np.take_along_axis(np.where(real, rows, -1), order, 1)
