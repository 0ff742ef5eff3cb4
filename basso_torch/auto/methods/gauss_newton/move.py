"""The move of fits: trust-region steps on a linear model of each residual. See docs/algorithm.md, "Fits"."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.probes import axis_probes
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.cycles.retries import next_to
from basso_torch.auto.methods.gauss_newton.effects import WIDEST, Effects
from basso_torch.auto.methods.gauss_newton.jacobian import Jacobian
from basso_torch.auto.parameters import POOR
from basso_torch.auto.scheduler import Report
from basso_torch.auto.trust_region.loop import Verdict
from basso_torch.auto.trust_region.probing import LocalModel, ProbingMove
from basso_torch.auto.widths import WIDENING

BLOCKS, FEWEST = 10, 12  # A pass over the axes has so many blocks, of at least so many probes.
FIRST_RADIUS = 0.25  # Of a step's coordinates, over that of the search.
WIDTH = 1e-3  # Of the probes, over the radius.
FAILURES = 3  # Steps that fail on fresh gradients, before the residuals count as rough.
SMALLEST = 1e-13  # The radius at which it has converged.
SETTLED = 1e-10  # Fresh gradients that promise less than this share of the value have found a minimum.
FRESH = 0.1  # Gradients are fresh within this share of the radius from where they were measured,
STALE_PACE = 0.5  # and otherwise a failed step shrinks the region only by this power of the usual.
# Times the length of the residuals' noise: the least change that a probe must make, and that a secant must.
HEARD, CLEAR = 3.0, 10.0
ROUNDED = 1e4  # Last digits of the largest residual. A near copy that differs by less shows only rounding.
HIDDEN = 0.5  # A promise of this share of the noise of the value cannot be told from it.
WILD = 1e3  # A step that loses so many times what it promised is no secant worth keeping.


def is_averaged(context: Context) -> bool:
    """Whether this is a noisy fit that `AveragedFit` can finish. It knows nothing of constraints or lattices."""
    space = context.space
    return space.noisy and space.residuals > 0 and not space.constrained and space.box.integer is None


class GaussNewton(ProbingMove):
    """A cycle probes the next block of axes, and then steps for as long as that pays. It needs no whole Jacobian."""

    name = "gauss-newton"
    most_steps = 30
    ladder = (1.0, 0.5, 0.2, 0.05)
    holds_rows = ("row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        dim = context.dim
        self._block = min(max(FEWEST, -(-dim // BLOCKS)), dim)
        self.jacobian = Jacobian(context)
        self.effects = Effects(runs, dim)
        self.probed_at = np.zeros((runs, dim))  # The widths of the probes that are out.
        # The edge of a failing region is unknown. So after a step without a value, a random half of the variables
        # tries to slide along it, and then the other half.
        self.blocked = np.zeros(runs, np.int64)  # Such steps since the last that moved all variables: 0, 1 or 2.
        self.half = np.zeros((runs, dim), bool)
        self.row = np.zeros(runs, np.int64)  # The centre.
        self.age = np.zeros((runs, dim))  # How far the centre has gone since each axis was probed; inf before that.
        self.turn = np.zeros((runs, dim))  # Axes are probed in this order.
        # Of the round that is out.
        self.axes = np.zeros((runs, dim), np.int64)
        self.correcting = np.zeros(runs, bool)  # The last step failed, and the next is its correction.
        self.failures = np.zeros(runs, np.int64)
        # All gradients were measured so near the last step's start that only the radius can be to blame if it fails.
        self.fresh = np.zeros(runs, bool)
        self.drowned = np.zeros(runs, bool)  # The last step failed, and was too short to be seen through the noise.
        # Once a step has failed, a near copy of the centre goes with the next probes, and shows any noise.
        self.suspects_noise = np.full(runs, context.space.noisy)
        self.copy_at = np.full(runs, -1, np.int64)  # Its place among them.
        self.averages_noise = is_averaged(context)

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        dim = self._context.dim
        self.jacobian.reset(subset)
        self.effects.reset(runs)
        self.correcting[runs] = False
        super().reset(subset)
        self.age[runs] = np.inf
        self.turn[runs] = self._state.streams.uniform(runs, dim)
        self.row[runs] = -1
        self.failures[runs] = self.blocked[runs] = 0
        self.rate[runs] = 0.0
        self._context.estimate.near_fit[runs] = False

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        row = self._iterate.row(subset.runs)
        if len(self._context.window.choices):
            self.age[runs[~subset.same_choices(row, self.row[runs, None].clip(0))[:, 0]]] = np.inf
        ledger = self._state.ledger
        foreign = (row != self.row[runs]) & (ledger.source[runs, row] != ledger.source_number(self.name))
        self.age[runs] += (foreign * self.region.radius[runs])[:, None]
        self.row[runs] = self.reached[runs] = row
        self.drowned[runs] = False
        self.blocked[runs] *= self._context.batching.width[runs] > 1
        super().start(subset)

    def centre(self, runs: Array) -> Array:
        return self.row[runs]

    def has_model(self, runs: Array) -> Array:
        return np.asarray(np.isfinite(self.age[runs]).any(1))

    def first_radius(self, runs: Array) -> Array:
        return FIRST_RADIUS * self._iterate.radius[runs] * self._context.dim**0.5

    def pace(self, runs: Array, values: Array) -> Array:
        """Gradients that are old take most of the blame for a failure, and a first failure shrinks nothing.

        The model has then seen where that step led. So the same step again bends with a curved valley, as a
        second-order correction does (Fletcher 1982).
        """
        return np.where(self.fresh[runs], 1.0, STALE_PACE) * self.correcting[runs]

    def promises_enough(self, runs: Array, ratio: Array) -> Array:
        """A sum of squares falls by factors, so a further step must promise this cycle's mean gain in logarithms."""
        first = self._merit(runs, self.first_row[runs])
        value = self._merit(runs, self.row[runs])
        mean = np.log(first / value) / (self._block + self.steps[runs])
        promise = -np.log1p(-np.minimum(self.subproblem.predicted[runs] / value, 0.999)) * clip(ratio, POOR, 1.0)
        retry = self.fresh[runs] & (self.failures[runs] % 4 != 3) & (value >= first)
        retry |= self.correcting[runs] | (self.blocked[runs] > 0) & np.isinf(ratio)
        pays = (promise > mean) & (self.region.hits[runs] > POOR)
        return (pays | retry) & ~self._at_minimum(runs) & ~self.drowned[runs]

    def end_cycle(self, runs: Array, values: Array) -> Verdict:
        if self.averages_noise:
            stuck = self._at_minimum(runs) | (self.failures[runs] > 1)
            self._context.estimate.near_fit[runs] = stuck & (self._noise(runs) > 0)
        settled = (self.rungs[runs] == 0) & self._at_minimum(runs)
        return Verdict(stalled=settled | (self.region.radius[runs] < SMALLEST))

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Its model says how much is left to gain."""
        self.rate[runs] = gain / cost
        radius = self.region.radius[runs]
        claim = np.where(self.failures[runs] < 8, np.inf, 0.0)
        return Report(gain, cost, claim, self.stalled[runs], radius=radius / self._context.dim**0.5)

    def probes(self, subset: RunSubset) -> tuple[Tensor, Array]:
        """A wide round takes a step, and measures the gradients there at once."""
        runs = subset.runs
        batching = self._context.batching
        rungs = self.rungs[runs]
        block = np.where(batching.width[runs] > 1, batching.filled(runs, self._block + rungs) - rungs, self._block)
        count = np.minimum(np.maximum(block, batching.width[runs] - rungs), self._context.dim)
        point = subset.point(self.row[runs])
        if rungs.any():
            point = torch.where(subset.column(rungs > 0), self.stepped(subset)[:, 0], point)
        self.axes[runs] = self.turn[runs].argsort(kind="stable")
        axes = self.axes[runs, : count.max()]
        radius = self.region.radius[runs] / self._context.dim**0.5
        widths = self.effects.next_widths(runs, WIDTH * radius, self.failures[runs] // FAILURES)
        if self._state.space.noisy:  # Its first probes do not know the noise yet.
            widths[np.isinf(self.effects.ceiling[runs])] = WIDEST / WIDENING
        self.probed_at[runs] = widths
        # Each pass goes the other way, in case that side works.
        offsets = np.take_along_axis(widths * (-1.0) ** np.floor(self.turn[runs]), axes, 1)
        least = subset.resolution(differences=True)
        points = axis_probes(subset.box, point, subset.tensor(axes), subset.tensor(offsets), least)
        checks = self.suspects_noise[runs] & np.isnan(self._context.estimate.residual_noise[runs])
        checks &= not self._state.rounds_points() and len(self._context.window.choices) == 0
        self.copy_at[runs] = np.where(checks, count, -1)
        if not checks.any():
            return points, count
        is_copy = subset.tensor((np.arange(count.max() + 1) == self.copy_at[runs, None])[..., None])
        copy = next_to(self._state, runs, point[:, None])
        return torch.where(is_copy, copy, torch.cat([points, points[:, :1]], 1)), count + checks

    def update_by_probes(self, subset: RunSubset, base: Array, rows: Array, values: Array) -> None:
        runs = subset.runs
        if (checks := self.copy_at[runs] >= 0).any():
            self._measure_noise(runs[checks], base[checks], rows[checks, self.copy_at[runs[checks]]])
            values = np.where(np.arange(rows.shape[1]) == self.copy_at[runs, None], np.nan, values)
        rows = rows[:, : self._context.dim]
        values = values[:, : self._context.dim]
        sent = ~np.isnan(values)
        axes = self.axes[runs, : rows.shape[1]]
        usable = np.isfinite(values + self._merit(runs, base)[:, None])
        residuals = self._state.ledger.residuals
        rises = residuals[runs[:, None], rows] - residuals[runs, base][:, None]
        noise = self._noise(runs)
        widths = np.take_along_axis(self.probed_at[runs], axes, 1)
        heard = np.linalg.norm(rises, axis=2) >= HEARD * noise[:, None]
        each = noise / rises.shape[2] ** 0.5
        self.effects.learn(runs, axes, widths, residuals[runs, base], rises * heard[..., None], usable, each)
        usable &= heard | (widths == WIDEST)
        self.jacobian.probed(subset, base, rows, axes, usable)
        self.turn[runs[sent.nonzero()[0]], axes[sent]] += 1
        away = (base != self.row[runs]) * self.region.radius[runs]
        self.age[runs[usable.nonzero()[0]], axes[usable]] = away[usable.nonzero()[0]]

    @contextmanager
    def model(self, subset: RunSubset, centre: Array) -> Iterator[LocalModel]:
        runs = subset.runs
        known = np.isfinite(self.age[runs])
        probed = self.probed_at[runs].min(1) * (self._noise(runs) > 0)  # Noise keeps the probes wide.
        self.fresh[runs] = self.age[runs].max(1) <= np.maximum(FRESH * self.region.radius[runs], probed)
        shape = self._iterate.shape[subset.index][:, None]
        model = self.jacobian.model(subset, centre, known)
        model = replace(model, gradients=model.gradients * shape, hessian=model.hessian * (shape * shape.mT))
        blocked = self.blocked[runs, None]
        known &= (blocked == 0) | (self.half[runs] == (blocked == 1))
        yield LocalModel(model, shape, movable=subset.tensor(known[:, None]))

    def update_by_step(self, subset: RunSubset, rows: Array, values: Array, ratio: Array, length: Array) -> None:
        runs = subset.runs
        residuals = self._state.ledger.residuals
        change = residuals[runs, rows[:, 0]] - residuals[runs, self.row[runs]]
        clear = np.linalg.norm(change, axis=1) >= CLEAR * self._noise(runs)
        self.drowned[runs] = ~clear & np.isfinite(ratio) & (ratio <= POOR)
        self.suspects_noise[runs] |= self.fresh[runs] & np.isfinite(ratio) & (ratio <= POOR)
        if (seen := np.isfinite(values[:, 0]) & (ratio > -WILD) & clear).any():
            self.jacobian.stepped(subset.only(seen), self.row[runs[seen]], rows[seen, 0])
        valueless = np.isinf(values[:, 0])
        self._slide(runs, valueless, ratio > POOR)
        best = np.fmin(values, np.inf).argmin(1)
        lower = values[np.arange(len(runs)), best] < self._merit(runs, self.row[runs])
        self.row[runs[lower]] = rows[lower, best[lower]]
        if self.averages_noise:
            self._iterate.set(runs, self.row[runs])
        self.age[runs] += (lower * length * np.array(self.ladder)[best])[:, None]
        self.correcting[runs] = np.where(valueless, self.blocked[runs] == 2, (ratio <= POOR) & ~self.correcting[runs])
        failed = self.fresh[runs] & ~self.correcting[runs] & (self.blocked[runs] == 0)
        self.failures[runs] = np.where(ratio > POOR, 0, self.failures[runs] + failed)

    def _slide(self, runs: Array, valueless: Array, gained: Array) -> None:
        """A half that gains goes on."""
        self.blocked[runs] = np.where(valueless, (self.blocked[runs] + 1) % 3, self.blocked[runs] * gained)
        if len(first := runs[valueless & (self.blocked[runs] == 1)]):
            draws = self._state.streams.uniform(first, self._context.dim)
            self.half[first] = draws <= np.median(draws, 1, keepdims=True)

    def _noise(self, runs: Array) -> Array:
        return np.nan_to_num(self._context.estimate.residual_noise[runs])

    def _measure_noise(self, runs: Array, original: Array, copy: Array) -> None:
        """All that narrower probes have said was noise, and so were the failures that shrank the region."""
        residuals = self._state.ledger.residuals
        noise = np.linalg.norm(residuals[runs, copy] - residuals[runs, original], axis=1) / 2**0.5
        last_digit = torch.finfo(self._state.space.box.low.dtype).eps * self.effects.largest[runs]
        noise = np.where(noise > ROUNDED * last_digit, noise, 0 * noise)
        self._context.estimate.residual_noise[runs] = np.where(np.isfinite(noise), noise, np.nan)
        if len(runs := runs[noise > 0]):
            self.age[runs] = np.inf
            self.failures[runs] = 0
            self.take_back_failures(runs)

    def _at_minimum(self, runs: Array) -> Array:
        value = np.abs(self._merit(runs, self.row[runs]))
        hidden = 2 * HIDDEN * self._noise(runs) * np.sqrt(value / self._state.space.residuals)
        promising = (self.subproblem.predicted[runs] > np.maximum(SETTLED * value, hidden)) & ~self.drowned[runs]
        return self.fresh[runs] & (self.blocked[runs] == 0) & ~promising
