"""The state that the engine shares with its strategies, and the one door through which new points enter it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.core.best_jacobian import BestJacobian
from basso_torch.core.columns import ASKED, PLANNED, TOLD, UNLOCATED, VOID
from basso_torch.core.front import Fronts
from basso_torch.core.ledger import Ledger
from basso_torch.core.partition import Partition
from basso_torch.core.region import Region, first_reach, is_huge
from basso_torch.core.rounding_grid import RoundingGrid
from basso_torch.core.space import Box, Space
from basso_torch.core.streams import Streams

Redraw = Callable[[Array], Tensor]  # Indices of the points that repeat -> points to try instead.
LOCAL_REDRAWS = 8
GLOBAL_REDRAWS = 4
LONGEST_WALK = 2**20  # Points of a lattice that are searched for one that constraints and conditions allow.


@dataclass(frozen=True)
class Hints:
    """Evaluations that lie outside the one run's problem, since that was revised. A model may still learn from them."""

    unit: Array  # (n, d + 1): in widths of the box, and last how far they are in what is no longer searched.
    outputs: Array  # (n, objectives + m), in the sign that is minimized.


class Runs(Stateful):
    def __init__(self, space: Space, seeds: Sequence[int]) -> None:
        self.space = space
        self.ledger = Ledger(space)
        self.explored = Region(space)
        self.partition = Partition(space, self.explored)
        self.best_jacobian = BestJacobian(space)
        self.fronts = Fronts(self.ledger)
        self.streams = Streams.from_seeds(seeds)
        self.iteration = np.zeros(space.runs, np.int64)  # The paper's k.
        self.exhausted = np.zeros(space.runs, bool)  # No point of the box is left.
        # The gap between a point asked and its rounded copy told, at most, in widths of the box.
        self.rounding = space.zeros(space.dim)
        self.rounding_grid = RoundingGrid(space)
        self.rounded = np.zeros(1, bool)  # Whether any point was told as a rounded copy.
        self.hints: Hints | None = None
        self._budget = np.full(space.runs, np.inf)
        self._lattice_cursor = [0] * space.runs
        self._consulted = np.zeros(space.runs, bool)

    @property
    def budget(self) -> Array:
        """(runs,). Planning ignores it, but under noise, where the last evaluations measure the recommendation."""
        return self._budget

    @budget.setter
    def budget(self, budget: Array) -> None:
        self._budget = budget

    @property
    def consulted(self) -> Array:
        """Marks the runs that have drawn among several subregions. The engine saves it, as working state."""
        return self._consulted

    @property
    def region(self) -> Box:
        """The part of the box that is explored and partitioned."""
        return self.explored.box

    def follow(self, runs: Array, rows: Array) -> Array:
        """Grow the regions whose `rows` have reached an edge that is no bound, and return those runs."""
        left = (rows >= 0) & self.explored.left_by(runs, self.ledger.at(runs, rows.clip(0)))
        if len(runs := runs[left]):
            self.grow(runs, self.explored.following(runs, self.ledger.at(runs, rows[left])))
        return runs

    def rescale(self, runs: Array, spread: Array) -> None:
        """Give `runs` the first `spread` (runs, d), and a first region to suit it about their best points."""
        space = self.space
        assert space.spread is not None and space.region is not None
        index = space.tensor(runs)
        best = self.ledger.at(runs, self.ledger.best.row[runs])
        low, high, centre = (to_host(each.double()) for each in (space.box.low[index], space.box.high[index], best))
        huge = is_huge(low, high, centre, spread) | ~space.finite[runs]
        reach = np.where(huge, first_reach(centre, spread), np.inf)
        self.grow(runs, self.explored.reaching(runs, best, space.tensor(reach)))
        with torch.inference_mode(False):
            ends = zip((space.region.low, space.region.high), (self.region.low, self.region.high), strict=True)
            lower, upper = (first.index_copy(0, index, now[index]) for first, now in ends)
        space.region = Box(lower, upper, space.box.integer)
        space.spread = space.spread.copy()
        space.spread[runs] = spread

    def grow(self, runs: Array, region: Box) -> None:
        before = self.region
        self.explored.set(runs, region)
        self.partition.stretch(runs, before)

    def reopen(self) -> None:
        """Look for unused points again, since some rows are gone."""
        self.exhausted[:] = False
        self._lattice_cursor = [0] * self.space.runs

    def rounds_points(self) -> bool:
        """Whether the caller is known or seems to round what it is asked."""
        return bool(self.rounded[0]) or self.rounding_grid.coarse

    def uniform(self, run: Array, *shape: int) -> Tensor:
        return self.streams.uniform_on(self.space.device, run, *shape)

    def normal(self, run: Array, *shape: int) -> Tensor:
        """Return standard normal numbers (points, *shape), by Box and Muller. CUDA compiles `erfinv` at run time."""
        count = math.prod(shape)
        first, second = self.uniform(run, (count + 1) // 2, 2).unbind(2)
        radius = (1 - first).log_().mul_(-2).sqrt_()
        angle = second * math.tau
        pairs = torch.stack([angle.cos().mul_(radius), angle.sin().mul_(radius)], 2)
        return pairs.flatten(1)[:, :count].unflatten(1, shape)

    def uniform_in(self, run: Array, subregion: Array | None) -> Tensor:
        """Draw a point in each `subregion` or, given None, in the whole region."""
        box = self.region[self.space.tensor(run)] if subregion is None else self.partition.box(run, subregion)
        return box.from_unit(self.uniform(run, self.space.dim))

    def draw_subregions(self, run: Array) -> Array:
        """Choose a subregion for each entry of `run` by the adaptive probabilities."""
        self._consulted[run] |= self.partition.count[run] > 1
        cumulative = self.partition.probability[run, : self.partition.count[run].max()].cumsum(1)
        return (cumulative <= self.streams.uniform(run, 1) * cumulative[:, -1:]).sum(1)

    def locate_new(self, runs: Array) -> None:
        """Find the subregion of every row that has none yet."""
        ledger = self.ledger
        used = ledger.size[runs]
        local, rows = np.nonzero(
            (ledger.subregion[runs, : used.max()] == UNLOCATED) & (np.arange(used.max()) < used[:, None])
        )
        if len(rows):
            ledger.subregion[runs[local], rows] = self.partition.locate(runs[local], rows, ledger.points)

    def visits(self, runs: Array) -> Array:
        """Count the located points of each subregion: (len(runs), subregions)."""
        used = self.ledger.size[runs].max()
        width = self.partition.count[runs].max()
        flat = self.ledger.subregion[runs, :used] + width * np.arange(len(runs))[:, None]
        return np.bincount(flat[self.ledger.status[runs, :used] != VOID], minlength=len(runs) * width).reshape(
            -1, width
        )

    def split(self, run: Array, parent: Array, side: Array, fraction: Array) -> Array:
        """Cut subregions as `Partition.split` does, and hand the points above each cut to the new subregion."""
        ledger = self.ledger
        partition = self.partition
        tensor = self.space.tensor
        child = partition.split(run, parent, side, fraction)
        runs, local = np.unique(run, return_inverse=True)
        heir = np.zeros((len(runs), partition.count.max() + 1), np.int64)  # The extra column serves UNLOCATED.
        heir[local, parent] = child
        heir = np.take_along_axis(heir, ledger.subregion[runs, : ledger.size[runs].max()], 1)
        local, rows = np.nonzero(heir)
        cut = runs[local], heir[local, rows]
        coordinate = to_host(ledger.points[tensor(cut[0]), tensor(rows), tensor(partition.side[cut])])
        above = coordinate >= partition.position[cut]
        ledger.subregion[cut[0][above], rows[above]] = cut[1][above]
        return child

    def plan(
        self, run: Array, points: Tensor, redraw: Redraw, source: Array | int, subregion: Array | int = UNLOCATED
    ) -> Array:
        """Queue `points` (points, d), moved inside the explicit constraints, and return the row that answers each.

        A point that the run already has is answered by its earlier row. Another takes its place in the queue, so that
        runs in a batch stay in step: from `redraw`, then from the whole box, then any that a lattice has left. Under
        noise a repeat is a replicate, and gets a row of its own.
        """
        ledger = self.ledger
        rows = self.ledger.next_rows(run)
        if self.space.explicit is not None or self.space.logarithms is not None or self.space.conditions is not None:
            subregion = UNLOCATED
        settings = self._open_settings() if self.rounding_grid.coarse else None
        points, answers = self._claim(run, rows, points, settings)
        answers = rows if self.space.noisy else answers
        repeats = (answers != rows).nonzero()[0]
        status = np.full(len(run), PLANNED, np.int8)
        if len(repeats):
            points = points.clone()
            subregion = np.broadcast_to(subregion, run.shape).copy()
            for attempt in range(LOCAL_REDRAWS + GLOBAL_REDRAWS):
                if attempt < LOCAL_REDRAWS:
                    fresh = redraw(repeats)
                else:
                    fresh = self.uniform_in(run[repeats], None)
                    subregion[repeats] = UNLOCATED
                last = attempt == LOCAL_REDRAWS + GLOBAL_REDRAWS - 1  # The grid is a guess, which must not end a run.
                fresh, holders = self._claim(run[repeats], rows[repeats], fresh, None if last else settings)
                points[self.space.tensor(repeats)] = fresh
                if not len(repeats := repeats[holders != rows[repeats]]):
                    break
            for index in repeats:
                left = self._unused_lattice_point(int(run[index]))
                if left is None:
                    status[index] = VOID
                    self.exhausted[run[index]] = True
                else:
                    points[index] = left[0]
                    ledger.claim(run[[index]], rows[[index]], left)
        ledger.append(run, rows, points, subregion, status, source)
        return answers

    def admitted(self, run: Array, points: Tensor) -> Tensor:
        """Move `points` (points, d) inside the explicit constraints, and give equal points equal coordinates."""
        if (explicit := self.space.explicit) is not None:
            restored = explicit.restore(run, to_host(points.double()).copy())
            points = self.space.box[self.space.tensor(run)].snap(self.space.tensor(restored))
        return self.space.canonical(points)

    def drop_unfit(self) -> bool:
        """Cancel the queued points that may no longer be evaluated. Return whether there were any."""
        ledger = self.ledger
        explicit = self.space.explicit
        run, rows = np.nonzero(ledger.status == PLANNED)
        if (
            explicit is None
            or not len(run)
            or (fit := explicit.allows(run, to_host(ledger.at(run, rows).double()))).all()
        ):
            return False
        ledger.tell(run[~fit], rows[~fit], ledger.outcome(run[~fit], rows[~fit]), VOID)
        return True

    def answer_queued_repeats(self) -> None:
        """Give the queued points of the one run that would be set like a told point its value, in place of asking."""
        ledger = self.ledger
        if (
            self.rounding_grid.coarse
            and not self.space.noisy
            and len(rows := np.flatnonzero(ledger.status[0] == PLANNED))
        ):
            run = np.zeros_like(rows)
            told = ledger.find(run, self.rounding_grid.rounded(ledger.at(run, rows)))
            if (same := (told >= 0) & (ledger.status[0, told] == TOLD)).any():
                ledger.tell(run[same], rows[same], ledger.outcome(run[same], told[same]), VOID)

    def _open_settings(self) -> dict[int, int]:
        """Return the rows of the one run that await a value, by their fingerprints on the rounding grid."""
        rows = np.flatnonzero(np.isin(self.ledger.status[0], (PLANNED, ASKED)))
        run = np.zeros_like(rows)
        keys = self.ledger.fingerprints(run, self.rounding_grid.rounded(self.ledger.at(run, rows)))
        return dict(zip(keys.tolist(), rows.tolist(), strict=True))

    def _claim(self, run: Array, rows: Array, points: Tensor, settings: dict[int, int] | None) -> tuple[Tensor, Array]:
        """Index the points that are new, and return all with the row that holds each.

        With `settings`, which it extends, a point is new only if the caller would round it unlike any other.
        """
        ledger = self.ledger
        points = self.admitted(run, points)
        if settings is None:
            return points, ledger.claim(run, rows, points)
        rounded = self.rounding_grid.rounded(points)
        first = list(map(settings.setdefault, ledger.fingerprints(run, rounded).tolist(), rows.tolist()))
        holders = ledger.find(run, rounded)
        holders = np.where(holders < 0, first, holders)
        if len(new := np.flatnonzero(holders == rows)):
            holders[new] = ledger.claim(run[new], rows[new], points[self.space.tensor(new)])
        return points, holders

    def _unused_lattice_point(self, run: int) -> Tensor | None:
        """Walk the box's values in order to the first point, (1, d), that the run does not have.

        Random draws fail only in a box with few points, so a continuous side that gets here holds few numbers.
        """
        box = self.space.box[run]
        step = (torch.nextafter(box.low, box.high) - box.low).abs().double()
        if box.integer is not None:
            step = torch.where(box.integer, 1.0, step)
        low = box.low.double()
        high = box.high.double()
        logarithms = self.space.logarithms
        if logarithms is not None:  # These are walked as the integers that they stand for.
            marks = self.space.tensor(logarithms)
            low, high = (torch.where(marks, end.exp().round(), end) for end in (low, high))
            step = torch.where(marks, 1.0, step)
        counts = to_host(((high - low) / step).nan_to_num(0.0).clamp_max(2**20).round().long()) + 1
        total = math.prod(counts.tolist())
        chunk = 256
        explicit = self.space.explicit
        while (start := self._lattice_cursor[run]) < (
            min(total, LONGEST_WALK) if explicit or self.space.conditions else total
        ):
            remainder = np.arange(start, min(start + chunk, total))
            digits = np.zeros((len(remainder), len(counts)))
            for side in np.flatnonzero(counts > 1):
                remainder, digits[:, side] = np.divmod(remainder, counts[side])
            points = low + step * self.space.tensor(digits)
            points = self.space.canonical(
                box.snap(points if logarithms is None else torch.where(marks, points.log(), points))
            )
            owner = np.full(len(points), run)
            allowed = explicit is None or explicit.allows(owner, to_host(points.double()))
            unused = np.flatnonzero((self.ledger.find(owner, points) < 0) & allowed)
            if len(unused):
                return points[unused[0]][None]
            self._lattice_cursor[run] += chunk
        return None
