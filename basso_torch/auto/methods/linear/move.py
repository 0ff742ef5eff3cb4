"""Expected improvement on a linear model, in a subregion that shrinks: docs/algorithm.md, "The linear model"."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.linear.readings import readings, usable
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report
from basso_torch.auto.screening import Screening
from basso_torch.numerics.gp import spherical
from basso_torch.numerics.gp.spherical import Posterior

# Counts of points for each variable. Duels show little change from half to twice any of the first four.
KEPT = 1.5  # The nearest, which a fit takes. Once so many have come since its last gain, the move retires.
EPOCH = 0.1  # Those that are taken in by updates, until the next fit.
SETTLING = 0.3  # The subregion stays as it is until the model has so many.
MISSES = 0.14  # So many in a row without a gain shrink it.
BLOCK = 0.02  # The least that a step proposes, which bounds the time. At 0.07, a fifth more evaluations are needed.

CANDIDATES = 8  # Times the kept points: the latest rows, among which a fit finds them.
RANDOM_POINTS = 3  # A model of no more knows too little to choose.
STREAK = 3  # Failures in a row. At 2, one in seven at random places hides most of a bowl.
CHEAP = 300  # A fit of more points takes so long that only every third chooses hyperparameters.
FIRST_REACH = 2.5  # Of the subregion, in radii of the search. From the centre of a box, that is all of it.
SHRINK = 0.7
MANY_HITS = 0.25  # If more of its points gain, the minimum lies far outside. Until it first shrinks, it then grows,
WIDEST = 0.5  # up to this reach.
SCALES = (0.5, 4.0)  # The range of the sphere's scale, over the distance of a uniform point from the centre.


class LinearGP(Move):
    """Every point is both a probe and a step, so it gains long before a gradient is known. Arrays are (runs,)."""

    name = "linear"
    round = "stream"
    holds_rows = ("rows",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = space.runs
        dim = context.dim
        self._kept = int(KEPT * dim)
        self._epoch = max(int(EPOCH * dim), 1)
        self._typical = (dim / 3) ** 0.5
        self._scales = [share * self._typical for share in SCALES]
        self.rows = np.full((runs, self._kept + self._epoch), -1, np.int64)  # The model's points, and then -1.
        self.due = np.zeros(runs, np.int64)  # The number of them at which it is fitted anew.
        self.fits = np.zeros(runs, np.int64)
        self.seen = np.zeros(runs, np.int64)  # The run's evaluations at the last step,
        self.gained_at = np.zeros(runs, np.int64)  # and at its last gain.
        self.misses = np.zeros(runs, np.int64)
        self.surplus = np.zeros(runs)  # The gains since the last fit, beyond the usual share.
        self.before = np.zeros(runs)  # The iterate's value when the last points were planned.
        self.reach = np.zeros(runs)  # Of the subregion, each way.
        self.low = space.zeros(1, dim)  # Its corners, in the unit cube.
        self.high = space.zeros(1, dim)
        self.reading = space.zeros(1, 1).long()
        self.scale = space.zeros(1, 1)
        self.noise = space.zeros(1, 1)
        self.middle = space.zeros(1, dim + 1)
        # These are made when first needed.
        self.covariance = space.zeros(0)
        self.features = space.zeros(0)  # Of the rows, (runs, n, d + 2).

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.rows[runs] = -1
        self.due[runs] = self.fits[runs] = self.seen[runs] = self.misses[runs] = self.surplus[runs] = 0
        self.gained_at[runs] = self._state.ledger.told[runs]
        self.reach[runs] = FIRST_REACH * self._iterate.radius[runs]
        subset.fill(self.scale, self._typical)
        subset.fill(self.noise, 1.0)
        subset.fill(self.reading, 0)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        index = subset.index
        dim = self._context.dim
        self._take_in(subset)
        rows = self._held(runs)
        posterior = self._posterior(subset)
        y = subset.tensor(readings(self._merit(runs, rows), rows >= 0)[0]).take_along_dim(self.reading[index], 2)
        real = subset.tensor(rows[:, None] >= 0)
        fit = spherical.plane(posterior, self.features[:, : rows.shape[1]][index], real, y.mT)
        self.before[runs] = self._iterate.value(runs)

        count = self._context.batching.filled(runs, max(int(BLOCK * dim), 1))
        starts = 2 * self._state.uniform(runs, int(count.max()), dim) - 1
        blind = subset.column((rows >= 0).sum(1) <= RANDOM_POINTS)[..., None]
        x = torch.where(blind, starts, spherical.climbed(posterior, fit, starts))
        return subset.from_unit(self.low[index].lerp(self.high[index], (x + 1) / 2)), count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        hits = (values < self.before[runs, None]).sum(1)
        told = (~np.isnan(values)).sum(1)
        gained = hits > 0
        self.misses[runs] = np.where(gained, 0, self.misses[runs] + told)
        self.surplus[runs] += hits - MANY_HITS * told
        self.gained_at[runs[gained]] = self._state.ledger.told[runs[gained]]
        step = subset.unit(rows[:, 0]) - subset.unit(self._iterate.row(runs))
        radius = to_host((step / self._iterate.shape[subset.index]).square().mean(1).sqrt())
        self._iterate.step[runs] = np.where(radius > 0, radius, self._iterate.step[runs])
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        spent = self._state.ledger.told[runs] - self.gained_at[runs] > self._kept
        return Report(gain, cost, retired=spent, radius=self.reach[runs])

    def _take_in(self, subset: RunSubset) -> None:
        """Learn from the rows that have been told since the last step, whoever proposed them."""
        runs = subset.runs
        held = self._held(runs)
        new = self._informative(runs, held, _packed(self._new_rows(subset)))
        rows = _packed(np.hstack([held, new]))
        due = (rows >= 0).sum(1) >= self.due[runs]
        if len(self._context.window.choices):
            same = subset.same_choices(self._iterate.row(runs), rows.clip(0))
            due |= ~same[:, 0]
            rows = _packed(np.where(same, rows, -1))
        if due.any():
            self._refit(subset.only(due), rows[due])
        if not due.all():
            added = np.arange(rows.shape[1]) >= (held >= 0).sum(1, keepdims=True)
            self._update(subset.only(~due), _packed(np.where(added, rows, -1)[~due]))
        self.seen[runs] = self._state.ledger.told[runs]

    def _new_rows(self, subset: RunSubset) -> Array:
        """Return those of this search, but for the screening's probes, which are all but copies of one point."""
        runs = subset.runs
        ledger = self._state.ledger
        first = np.maximum(ledger.recent.since[runs], ledger.size[runs] - CANDIDATES * self._kept)
        rows = first[:, None] + np.arange((ledger.size[runs] - first).max())
        cells = runs[:, None], np.minimum(rows, ledger.size[runs, None] - 1)
        new = (rows == cells[1]) & (ledger.turn[cells] >= self.seen[runs, None]) & ~np.isnan(ledger.score[cells])
        return np.where(new & (ledger.source[cells] != ledger.source_number(Screening.name)), rows, -1)

    def _informative(self, runs: Array, held: Array, new: Array) -> Array:
        """Drop the `new` rows that failed, as may be chance, unless they end a streak, as in a region to avoid."""
        latest = (new[:, None] - np.arange(STREAK)[:, None]).clip(0)  # (runs, STREAK, n)
        works = usable(self._merit(runs, np.hstack([*latest.swapaxes(0, 1), held])))
        works = works[:, : latest[0].size].reshape(latest.shape)
        return np.where(works[:, 0] | ~works.any(1), new, -1)

    def _update(self, subset: RunSubset, rows: Array) -> None:
        posterior = self._posterior(subset)
        features = spherical.features(posterior, self._local(subset, rows)) * subset.tensor(rows[..., None] >= 0)
        self._store(subset, spherical.updated(posterior, features), rows, features)

    def _refit(self, subset: RunSubset, rows: Array) -> None:
        """Move the subregion, and choose the points, the scale, the noise and the reading anew."""
        runs = subset.runs
        row = self._iterate.row(runs)[:, None]
        rows = _packed(np.hstack([row, np.where(rows == row, -1, rows)]))
        centre = subset.unit(row)
        if rows.shape[1] > self._kept:
            distance = to_host((subset.unit(rows.clip(0)) - centre).norm(dim=-1))
            nearest = np.where(rows < 0, np.inf, distance).argsort(kind="stable")[:, : self._kept]
            rows = np.take_along_axis(rows, nearest, 1)
        count = (rows >= 0).sum(1)
        self._place(subset, centre, (count > SETTLING * self._context.dim) | (self.fits[runs] == 0))

        x = self._local(subset, rows)
        real = subset.tensor(rows[..., None] >= 0)
        if (choosing := (count > RANDOM_POINTS) & ((count <= CHEAP) | (self.fits[runs] % 3 == 0))).any():
            self._choose(subset, rows, x, real, choosing)
        posterior = spherical.conditioned(x, real, self.scale[subset.index], self.noise[subset.index])
        self.rows[runs] = -1
        self._store(subset, posterior, rows, spherical.features(posterior, x))
        self.due[runs] = count + clip(count // 4, 1, self._epoch)
        self.fits[runs] += 1

    def _choose(self, subset: RunSubset, rows: Array, x: Tensor, real: Tensor, choosing: Array) -> None:
        """Take the likeliest hyperparameters. Twice and half the last scale are tried in turn."""
        runs = subset.runs
        index = subset.index
        y, slopes = map(subset.tensor, readings(self._merit(runs, rows), rows >= 0))
        change = subset.column(np.where(self.fits[runs] % 2, 2.0, 0.5))[..., None]
        same = spherical.likeliest(x, real, y, slopes, self.scale[index])
        other = spherical.likeliest(x, real, y, slopes, (same.scale * change).clamp(*self._scales))
        better = other.misfit < same.misfit
        wanted = subset.column(choosing)[..., None]
        for name in ("scale", "noise", "reading"):
            likelier = torch.where(better, getattr(other, name), getattr(same, name))
            getattr(self, name)[index] = torch.where(wanted, likelier, getattr(self, name)[index])

    def _place(self, subset: RunSubset, centre: Tensor, moves: Array) -> None:
        """Put the subregions that `moves` marks around the `centre`, and resize them by their gains."""
        runs = subset.runs
        index = subset.index
        shrinking = runs[moves & (self.misses[runs] >= MISSES * self._context.dim)]
        self.reach[shrinking] *= SHRINK
        self.misses[shrinking] = 0
        unshrunk = self.reach[runs] >= FIRST_REACH * self._iterate.radius[runs]
        growing = runs[moves & unshrunk & (self.surplus[runs] > 0)]
        self.reach[growing] = clip(self.reach[growing] / SHRINK, 0, np.maximum(self.reach[growing], WIDEST))
        self.surplus[runs] = 0
        reach = (subset.column(self.reach[runs]) * self._iterate.shape[index]).maximum(subset.resolution())[:, None]
        moving = subset.column(moves)[..., None]
        self.low[index] = torch.where(moving, (centre - reach).clamp(0, 1), self.low[index])
        self.high[index] = torch.where(moving, (centre + reach).clamp(0, 1), self.high[index])

    def _held(self, runs: Array) -> Array:
        return _packed(self.rows[runs])

    def _local(self, subset: RunSubset, rows: Array) -> Tensor:
        """Return the points of `rows` (runs, n), where the subregion is ±1."""
        low = self.low[subset.index]
        high = self.high[subset.index]
        return (2 * subset.unit(rows.clip(0)) - (low + high)) / (high - low)

    def _posterior(self, subset: RunSubset) -> Posterior:
        return Posterior(*(getattr(self, name)[subset.index] for name in Posterior._fields))

    def _store(self, subset: RunSubset, posterior: Posterior, rows: Array, features: Tensor) -> None:
        """Keep the posterior, and add `rows` with their `features` to those that are held."""
        if not self.covariance.numel():
            self.covariance = self._state.space.zeros(*posterior.covariance.shape[1:])
            self.features = self._state.space.zeros(self.rows.shape[1], features.shape[2])
        for name, part in posterior._asdict().items():
            getattr(self, name)[subset.index] = part
        local, place = np.nonzero(rows >= 0)
        cells = subset.runs[local], (self.rows[subset.runs] >= 0).sum(1)[local] + place
        self.rows[cells] = rows[local, place]
        self.features[tuple(map(subset.tensor, cells))] = features[subset.tensor(local), subset.tensor(place)]


def _packed(rows: Array) -> Array:
    """Move the padding of `rows` (runs, n) to the end, and cut off what all runs have of it."""
    order = np.argsort(rows < 0, kind="stable")
    return np.take_along_axis(rows, order[:, : max((rows >= 0).sum(1).max(), 1)], 1)
