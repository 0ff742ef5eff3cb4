"""The points that the quadratic explains: which rows it takes, which it drops, and where its base lies."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host, to_host_together
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.methods.quadratic.dual import DualQuadratic
from basso_torch.auto.trust_region.subproblem import log_room
from basso_torch.core.columns import TOLD
from basso_torch.core.regions import PENALTY_JUMP

# Points for each variable: that a new base keeps, as in BOBYQA, and that are added until the next.
KEPT, EPOCH = 2.0, 0.5
MOST_KEPT = 1700  # More cost time, as their cube, and gain nothing that can be measured.
FADE = 0.45  # What is left of the curvature between axes, after d points.
DISTANCE = 0.5  # A point is dropped by its age times this power of its distance.
# Points for each variable before the axes are scaled. Curvatures take longer to learn than distances from the bounds.
KNOWN, CONSTRAINED_KNOWN = 1.4, 0.5
ROOM = 0.1  # In spacings: the least distance from a bound that an axis is scaled by.
ALIKE = 0.5  # Log curvatures this near to their mean may differ by chance, and change no scale.
# The range of the diagonal's prior. A constraint remembers no other curvature, so there it should explain most.
SEPARABLE, CONSTRAINED_SEPARABLE = (0.1, 1.0), (3.0, 3.0)
# Another move's point is taken between so many spacings from the centre. Nearer, like a finite difference, it would
# pin the gradient, and further it would distort the model where that is used.
CROWDED, REACH = 0.05, 1.5
# The points of these sources count from further away, and from anywhere if they are enough for a gradient.
SPREAD = ("told", "linear")
_PARTS = [part.name for part in fields(DualQuadratic)]


def capacity(dim: int) -> int:
    return min(int(KEPT * dim), MOST_KEPT) + 2 + _epoch(dim)


def _epoch(dim: int) -> int:
    """Return how many points are added before the base moves and the kernel is factored anew."""
    return max(int(EPOCH * dim), 8)


class Interpolation(Stateful):
    """The model's coordinates are (unit - base) / lengths. Its outputs are over `unit`, and relative to the base's."""

    holds_rows = ("base_row", "rows")
    holds_cursors = ("cursor",)

    def __init__(self, context: Context, owner: str) -> None:
        self._owner = owner  # The name of the move, whose own points always count.
        space = context.space
        runs = context.space.runs
        dim = context.dim
        self._context = context
        self._ledger = context.runs.ledger
        self._capacity = capacity(dim)
        # The scale's geometric mean is 1.
        self.base = space.zeros(1, dim)
        self.scale = space.zeros(1, dim)
        self.length = np.ones(runs)  # The points' typical distance from the base, in scales.
        self.base_row = np.zeros(runs, np.int64)
        self.cursor = np.zeros(runs, np.int64)
        self.count = np.zeros(runs, np.int64)
        self.added = np.zeros(runs, np.int64)
        self.seen = np.zeros(runs, np.int64)  # Points since the search began.
        self.rows = np.full((runs, self._capacity), -1, np.int64)
        self.mixed = np.zeros((runs, space.constraints))  # The multipliers in the first output.
        self.pace = np.zeros(runs)  # How far a coordinate of the base moves while d points come in, in scales.
        for name in _PARTS:  # They are made when first needed.
            setattr(self, name, space.zeros(0))

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.base_row[runs] = -1
        self.rows[runs] = -1
        self.count[runs] = 0
        self.mixed[runs] = 0
        self.cursor[runs] = self._ledger.recent.since[runs]
        self.seen[runs] = 0

    @contextmanager
    def model(self, subset: RunSubset) -> Iterator[DualQuadratic]:
        """Lend the subset's models, to be read or changed."""
        parts = [getattr(self, name)[subset.index] for name in _PARTS]
        yield DualQuadratic(*parts)
        if not isinstance(subset.index, slice):
            for name, part in zip(_PARTS, parts, strict=True):
                getattr(self, name).index_copy_(0, subset.index, part)

    def lengths(self, subset: RunSubset) -> Tensor:
        return self.scale[subset.index] * subset.column(self.length[subset.runs])[..., None]

    def update(self, subset: RunSubset, centre: Array, spacing: Array, multipliers: Array) -> None:
        """Take in the rows that have come since the last call."""
        runs = subset.runs
        rows = self._new_rows(subset, centre, spacing)
        count = (rows >= 0).sum(1)
        self.seen[runs] += count
        due = (self.added[runs] + count > _epoch(self._context.dim)) | (self.base_row[runs] < 0)
        if len(self._context.window.choices):
            self.reset(subset.only(other := ~subset.same_choices(centre, self.base_row[runs, None].clip(0))[:, 0]))
            due |= other
        if due.any():
            self._rebase(subset.only(due), centre[due], rows[due], spacing[due], multipliers[due])
        if (adding := ~due & (count > 0)).any():
            self._add(subset.only(adding), rows[adding, : count[adding].max()])

    def _new_rows(self, subset: RunSubset, centre: Array, spacing: Array) -> Array:
        """Return the told rows (runs, q) that the model should see, and then -1."""
        runs = subset.runs
        ledger = self._ledger
        size = ledger.size[runs]
        first = np.maximum(self.cursor[runs], size - 2 * self._capacity)
        rows = np.minimum(first[:, None] + np.arange(max((size - first).max(), 1)), size[:, None] - 1)
        fresh = (np.diff(rows, prepend=-1) > 0) & (rows >= first[:, None])
        # A value that is still out may come later, so the cursor waits for it, but not for ever.
        waiting = (
            np.isnan(ledger.score[runs[:, None], rows])
            & (rows >= (size - 4 * self._context.batching.width[runs].clip(64))[:, None])
            & fresh
        )
        if (self.cursor[runs] <= self.rows[runs].max(1)).any():
            fresh &= np.array([~np.isin(*pair) for pair in zip(rows, self.rows[runs], strict=True)])
        self.cursor[runs] = np.where(waiting, rows, size[:, None]).min(1)
        fresh &= (ledger.status[runs[:, None], rows] == TOLD) & np.isfinite(ledger.outputs(runs[:, None], rows)).all(-1)
        fresh &= ~self._penalties(runs, centre, rows)
        if len(self._context.window.choices):
            fresh &= subset.same_choices(centre, rows)
        others = ledger.source[runs[:, None], rows] != ledger.source_number(self._owner)
        spread = np.isin(ledger.source[runs[:, None], rows], [ledger.source_number(name) for name in SPREAD])
        if (doubtful := fresh & others & ~(spread & (spread.sum(1, keepdims=True) > self._context.dim))).any():
            distance = to_host((subset.unit(rows) - subset.unit(centre)[:, None]).norm(dim=-1))
            typical = np.maximum(self.length[runs] * (self.base_row[runs] >= 0), spacing)
            distance /= np.where(spread, typical[:, None], spacing[:, None])
            fresh &= ~doubtful | ((distance < REACH) & (distance > CROWDED))
        return np.take_along_axis(np.where(fresh, rows, -1), np.argsort(~fresh, kind="stable"), 1)

    def _penalties(self, runs: Array, centre: Array, rows: Array) -> Array:
        """Mark values so far above the usual ones that they can only be a penalty."""
        scores = self._ledger.score
        lowest = self._ledger.score[runs, centre][:, None]
        held = np.column_stack([self.rows[runs, :: max(self._capacity // 32, 1)], rows])
        rises = np.abs(scores[runs[:, None], held] - lowest)
        rises = np.sort(np.where((held >= 0) & (rises > 0), rises, np.nan))
        usual = rises[np.arange(len(runs)), np.isfinite(rises).sum(1) // 4, None]
        return scores[runs[:, None], rows] - lowest > PENALTY_JUMP * np.maximum(usual, np.abs(lowest))

    def _outputs(self, subset: RunSubset, rows: Array) -> Tensor:
        runs = subset.runs
        outputs = self._ledger.outputs(runs[:, None], rows) - self._ledger.outputs(runs, self.base_row[runs])[:, None]
        outputs[..., 0] += (outputs[..., 1:] * self.mixed[runs, None]).sum(-1)
        return subset.tensor(np.where(rows[..., None] >= 0, outputs, 0.0))

    def _add(self, subset: RunSubset, rows: Array) -> None:
        runs = subset.runs
        count = (rows >= 0).sum(1)
        places = (self.count[runs, None] + np.arange(rows.shape[1])).clip(max=self._capacity)
        z = (subset.unit(rows.clip(0)) - self.base[subset.index]).div_(self.lengths(subset))
        with self.model(subset) as model:
            model.add(z, self._outputs(subset, rows), subset.tensor(rows[..., None] >= 0), subset.tensor(places))
        local, place = np.nonzero(rows >= 0)
        self.rows[runs[local], places[local, place]] = rows[local, place]
        self.count[runs] += count
        self.added[runs] += count

    def _rebase(self, subset: RunSubset, centre: Array, new: Array, spacing: Array, multipliers: Array) -> None:
        """Move the base to `centre`, rescale by the curvatures, and keep the points that are recent and near."""
        runs = subset.runs
        index = subset.index
        dim = self._context.dim
        base = subset.unit(centre[:, None])
        if (first := self.base_row[runs] < 0).any():
            self._blank(subset.only(first), base[subset.tensor(np.flatnonzero(first))])
        passed = np.minimum((self.added[runs] + (new >= 0).sum(1)) / dim, 1.0)
        rows = np.column_stack([centre, self.rows[runs, : self.count[runs].max()], new])
        rows[:, 1:][rows[:, 1:] == centre[:, None]] = -1
        with self.model(subset) as model:
            if multipliers.size:
                model.mix(subset.tensor((multipliers - self.mixed[runs])[..., None]))
            before = self.lengths(subset)
            scale = self._rescaled(subset, model.diagonals().mT[:, :1] / before.square(), passed, spacing)
            z = subset.unit(rows.clip(0)).sub_(base).div_(scale)
            distance, moved = to_host_together([z.norm(dim=-1), ((base - self.base[index]) / scale).norm(dim=-1)[:, 0]])
            self.pace[runs] = np.where(first, np.nan, moved / (passed**0.75 * dim**0.5))
            order, kept, length = self._kept(rows, distance, spacing)
            after = scale * subset.column(length)[..., None]
            model.rebase((base - self.base[index]) / before, after / before, subset.column(FADE**passed)[..., None])
            model.value.zero_()
            # Where the axes' scales differ, the axes mean something, and the diagonal is likelier to be what changes.
            prior = CONSTRAINED_SEPARABLE if multipliers.size else SEPARABLE
            torch.clamp(scale.log().var(-1, keepdim=True), *prior, out=model.separable)
            self.base[index] = base
            self.scale[index] = scale
            self.length[runs] = length
            self.base_row[runs] = centre
            self.mixed[runs] = multipliers
            z = z.take_along_dim(subset.tensor(order)[..., None], 1).div_(subset.column(length)[..., None])
            model.replace(z, self._outputs(subset, kept), subset.tensor(kept[..., None] >= 0))
        self.rows[runs] = -1
        self.rows[runs, : kept.shape[1]] = kept
        self.count[runs] = (kept >= 0).sum(1)
        self.added[runs] = 0

    def _kept(self, rows: Array, distance: Array, spacing: Array) -> tuple[Array, Array, Array]:
        """Return the places and rows of the points to keep, and their typical distance."""
        age = (-rows).argsort(kind="stable").argsort() + 1
        key = np.where(rows < 0, np.inf, np.log(age) + DISTANCE * np.log(np.maximum(distance, spacing[:, None])))
        key[:, 0] = -np.inf
        most = min(self._capacity - _epoch(self._context.dim), (rows >= 0).sum(1).max())
        order = key.argsort(kind="stable")[:, :most]
        kept = np.take_along_axis(rows, order, 1)
        ordered = np.sort(np.where(kept < 0, np.inf, np.take_along_axis(distance, order, 1)))
        return order, kept, np.maximum(ordered[np.arange(len(rows)), (kept >= 0).sum(1) // 2], spacing)

    def _rescaled(self, subset: RunSubset, curvatures: Tensor, passed: Array, spacing: Array) -> Tensor:
        """Move the scale toward that at which all curvatures are equal. An integer's covers a step to the next."""
        sizes = curvatures.abs()
        logs = (sizes + 0.1 * sizes.quantile(0.5, -1, keepdim=True, interpolation="lower")).clamp_min_(TINY).log_()
        wanted = torch.nn.functional.softshrink(logs - logs.mean(-1, keepdim=True), ALIKE).clamp_(-6, 6).div_(-2)
        if constrained := self._context.space.constraints > 0:
            # A Lagrangian lacks the curvature of slack constraints, so the bounds have half of the say.
            wanted = wanted.add_(log_room(self.base[subset.index], ROOM * subset.column(spacing)[..., None])).div_(2)
        passed = passed * (self.seen[subset.runs] > (CONSTRAINED_KNOWN if constrained else KNOWN) * self._context.dim)
        scale = self.scale[subset.index].log().lerp_(wanted, subset.column(1 - np.exp(-passed))[..., None]).exp_()
        return scale.maximum((subset.resolution() / subset.column(spacing))[:, None])

    def _blank(self, subset: RunSubset, base: Tensor) -> None:
        # Padding goes to the last place.
        space = self._context.space
        dim = self._context.dim
        size = self._capacity + 1
        if not getattr(self, _PARTS[0]).numel():
            outputs = 1 + space.constraints
            shapes = [
                (1, outputs),
                (dim, outputs),
                (dim, outputs),
                (dim, dim),
                (size, outputs),
                (size, dim),
                (size, dim),
            ]
            for name, shape in zip(
                _PARTS, [*shapes, (size, 1), (size, size), (1, 1), (1, 1), (size, dim)], strict=True
            ):
                setattr(
                    self,
                    name,
                    space.zeros(*shape).to(torch.float32 if name in ("hessian", "singles") else torch.float64),
                )
        for name in (*_PARTS[:5], "unit"):
            subset.fill(getattr(self, name), 0.0)
        self.base[subset.index] = base
        self.length[subset.runs] = 1.0
        self.added[subset.runs] = 0
        self.scale[subset.index] = self._context.iterate.shape[subset.index][:, None]
