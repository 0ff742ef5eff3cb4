"""The narrow move: a gradient by finite differences, and a limited-memory quasi-Newton step."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.move import Aim, Cohort, Landing, Move, can_descend, one_side_changed, root_mean_square

MEMORY = 40
COARSEST = 1e-3  # An integer variable with a finer grain than this is as good as continuous.
WIDENINGS = (1.0, 30.0, 1e3, 3e4)  # A failed step may mean noise, so the next differences are wider, in turn.


class Newton(Move):
    """Keeps a centre of its own, since small moves by others would spoil the conjugacy of its steps."""

    def __init__(self, state: Runs, side_scales: Callable[[Cohort], Tensor] | None) -> None:
        space, box, runs = state.space, state.space.box, state.space.runs
        self._state, self._side_scales = state, side_scales
        smooth = (
            np.ones(space.dim, bool) if box.integer is None else to_host((box.grain < COARSEST).any(0) | ~box.integer)
        )
        self.probes = int(smooth.sum())
        self._sides = space.tensor(np.flatnonzero(smooth))
        self._difference = torch.finfo(box.low.dtype).eps ** 0.5
        self.row = np.full(runs, -1, np.int64)  # The centre.
        self.remembered, self.failures = np.zeros(runs, np.int64), np.zeros(runs, np.int64)
        self.length = np.ones(runs)
        self.distance = space.zeros(1)  # Of the last step.
        self.offset, self.last_centre, self.last_slope = (space.zeros(space.dim) for _ in range(3))
        # Steps and the changes of slope over them, oldest first; zero where empty.
        self.steps, self.changes = space.zeros(MEMORY, space.dim), space.zeros(MEMORY, space.dim)

    def reset(self, cohort: Cohort, start: Tensor, score: Array, radius: Array) -> None:
        runs, index = cohort.runs, cohort.index
        self.row[runs], self.remembered[runs], self.failures[runs], self.length[runs] = -1, 0, 0, 1.0
        self.distance[index], self.last_slope[index] = cohort.column(radius), torch.nan

    def probe(self, cohort: Cohort, wanted: Array) -> tuple[Tensor, Array]:
        runs, box = cohort.runs, cohort.box
        point = cohort.point(self.row[runs])
        centre = box.to_unit(point)
        least = np.minimum(self._difference * np.take(WIDENINGS, self.failures[runs], mode="wrap"), 1e-2)
        offset = torch.maximum(cohort.grain(), torch.maximum(1e-5 * self.distance[cohort.index], cohort.column(least)))
        moved = box.from_unit(torch.where(centre + offset > 1, centre - offset, centre + offset))
        self.offset[cohort.index] = box.to_unit(moved) - centre
        sides = self._sides.expand(len(runs), -1)
        return one_side_changed(point, sides, moved.gather(1, sides)), np.full(len(runs), self.probes)

    def aim(self, cohort: Cohort, rows: Array, scores: Array) -> Aim:
        runs, index = cohort.runs, cohort.index
        score = self._state.ledger.score[runs, self.row[runs]]
        centre = cohort.box.to_unit(cohort.point(self.row[runs]))
        rise = self._state.space.tensor(scores[:, : self.probes] - score[:, None])
        slope = torch.zeros_like(centre).index_copy_(1, self._sides, rise).div_(self.offset[index])
        slope = slope.nan_to_num_(0.0, 0.0, 0.0)

        step, change = centre - self.last_centre[index], slope - self.last_slope[index]
        self.last_centre[index], self.last_slope[index] = centre, slope
        convex = (step * change).sum(-1) > 1e-8 * step.norm(dim=-1) * change.norm(dim=-1)
        self._remember(runs, to_host(convex), step, change)

        free = can_descend(slope, centre, cohort.box.grain / 2)
        slope = slope * free
        scales = torch.ones_like(slope) if self._side_scales is None else self._side_scales(cohort)
        direction = -scales * slope
        direction *= self.distance[index] / root_mean_square(direction)
        informed = self.remembered[runs] > 0
        if informed.any():
            direction = torch.where(cohort.column(informed), self._step(cohort, slope, scales) * free, direction)
        length, ratio = np.where(informed, self.length[runs], 0.1), np.where(informed, 2.0, 10.0)
        return Aim(centre, direction.nan_to_num_(0.0, 0.0, 0.0), score, length, ratio)

    def land(self, cohort: Cohort, landing: Landing, origin: Tensor, direction: Tensor) -> None:
        runs, failed = cohort.runs, landing.row < 0
        learned = (self.length[runs] * landing.length).clip(0.003, 9.0) ** 0.35
        self.length[runs] = np.where(self.remembered[runs] > 0, learned, 1.0)
        self.distance[cohort.index] = (root_mean_square(direction) * cohort.column(landing.length)).clamp_(1e-12, 1.0)
        self.row[runs] = np.where(failed, self.row[runs], landing.row)
        self.failures[runs] += failed
        self.remembered[runs[failed]] = 0

    def _remember(self, runs: Array, convex: Array, step: Tensor, change: Tensor) -> None:
        if convex.any():
            index, kept = self._state.space.tensor(runs[convex]), self._state.space.tensor(np.flatnonzero(convex))
            for memory, newest in ((self.steps, step), (self.changes, change)):
                memory[index] = torch.cat([memory[index, 1:], newest[kept, None]], 1)
            self.remembered[runs] += convex

    def _step(self, cohort: Cohort, slope: Tensor, scales: Tensor) -> Tensor:
        """Return the L-BFGS step. Each of the method's two loops over the memory is one triangular solve."""
        remembered = self.remembered[cohort.runs]
        depth = min(MEMORY, remembered.max())
        held = self._state.space.tensor(np.arange(depth) >= depth - remembered[:, None])[..., None]
        steps, changes = (memory[cohort.index, -depth:] * held for memory in (self.steps, self.changes))
        products = steps @ changes.mT
        curvatures = products.diagonal(dim1=1, dim2=2)[..., None].add_(~held)
        first = torch.linalg.solve_triangular(products, steps @ slope[..., None], upper=True)
        scales = scales * curvatures[:, -1] / (changes[:, -1].square() * scales).sum(-1, keepdim=True)
        guess = scales[..., None] * torch.baddbmm(slope[..., None], changes.mT, first, alpha=-1)
        second = torch.linalg.solve_triangular(products.mT, curvatures * first - changes @ guess, upper=False)
        return -torch.baddbmm(guess, steps.mT, second)[..., 0]
