"""The narrow move: a gradient by finite differences, and a limited-memory quasi-Newton step."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.state.space import Box
from basso_torch.strategies.zoom.move import (
    Aim,
    Cohort,
    Landing,
    Move,
    between,
    can_descend,
    one_side_changed,
    root_mean_square,
)
from basso_torch.strategies.zoom.texture import Texture

MEMORY = 40
COARSEST = 1e-3  # An integer variable with a finer grain than this is as good as continuous.
WIDENINGS = (1.0, 30.0, 1e3, 3e4)  # A failed step may mean noise, so the next differences are wider, in turn.
RESOLUTION = 100.0  # Differences also widen until they change the value by this many of its last digits.
WIDEST = 1e-2


def smooth_sides(box: Box) -> Array:
    """Return the indices of the sides along which a finite difference means something."""
    if box.integer is None:
        return np.arange(box.low.shape[1])
    return np.flatnonzero(to_host((box.grain < COARSEST).any(0) | ~box.integer))


class Newton(Move):
    """Keeps a centre of its own, since small moves by others would spoil the conjugacy of its steps."""

    def __init__(
        self, state: Runs, sides: Array, side_scales: Callable[[Cohort], Tensor] | None, texture: Texture | None
    ) -> None:
        space, box, runs = state.space, state.space.box, state.space.runs
        self._state, self._side_scales, self._texture = state, side_scales, texture
        self.probes, self._sides = len(sides), space.tensor(sides)
        self._differences = torch.finfo(box.low.dtype).eps ** 0.5 * np.array(WIDENINGS)
        self.row = np.full(runs, -1, np.int64)  # The centre,
        self.vertex, self.untried = space.zeros(space.dim), np.zeros(runs, bool)  # or where it goes next.
        self.remembered, self.failures = np.zeros(runs, np.int64), np.zeros(runs, np.int64)
        self.length, self.difference = np.ones(runs), np.zeros(runs)
        self.distance = space.zeros(1)  # Of the last step.
        self.offset, self.last_centre, self.last_slope = (space.zeros(space.dim) for _ in range(3))
        self.pairs = space.zeros(MEMORY, 2, space.dim)  # A ring of steps, each with the change of slope over it.

    def reset(self, cohort: Cohort, start: Tensor, radius: Array) -> None:
        runs, index = cohort.runs, cohort.index
        self.row[runs], self.remembered[runs], self.failures[runs], self.length[runs] = -1, 0, 0, 1.0
        self.difference[runs] = 0.0
        self.distance[index], self.last_slope[index] = cohort.column(radius), torch.nan

    def move_to_record(self, runs: Array) -> None:
        self.row[runs], self.untried[runs] = self._state.ledger.recent.row[runs], False

    def probe(self, cohort: Cohort, wanted: Array) -> tuple[Tensor, Array]:
        runs, box = cohort.runs, cohort.box
        untried = self.untried[runs]  # A vertex is evaluated with its differences, which saves a round.
        point = box.from_unit(self.vertex[cohort.index])
        if not untried.all():
            point = torch.where(cohort.column(untried), point, cohort.point(self.row[runs]))
        centre = box.to_unit(point)
        least = self._differences[self.failures[runs] % len(WIDENINGS)]
        self.difference[runs] = between(self.difference[runs], least, WIDEST)
        offset = torch.maximum(cohort.grain(), cohort.column(self.difference[runs]))
        moved = box.from_unit(torch.where(centre + offset > 1, centre - offset, centre + offset))
        self.offset[cohort.index] = box.to_unit(moved) - centre
        sides = self._sides.expand(len(runs), -1)
        points = one_side_changed(point, sides, moved.gather(1, sides))
        return torch.cat([points, point[:, None]], 1), self.probes + untried

    def aim(self, cohort: Cohort, rows: Array, scores: Array) -> Aim:
        runs, index = cohort.runs, cohort.index
        self.row[runs] = np.where(self.untried[runs], rows[:, -1], self.row[runs])
        score = self._state.ledger.score[runs, self.row[runs]]
        centre = cohort.box.to_unit(cohort.point(self.row[runs]))
        rise = scores[:, : self.probes] - score[:, None]
        blur = RESOLUTION * np.spacing(np.abs(score)) / np.abs(rise).mean(1)
        self.difference[runs] *= np.sqrt(np.where(np.isfinite(blur), blur, 0.0))
        slope = torch.zeros_like(centre).index_copy_(1, self._sides, self._state.space.tensor(rise))
        slope = slope.div_(self.offset[index]).nan_to_num_(0.0, 0.0, 0.0)

        step, change = centre - self.last_centre[index], slope - self.last_slope[index]
        self.last_centre[index], self.last_slope[index] = centre, slope
        pair = torch.stack([step, change], 1)
        products = to_host(torch.bmm(pair, pair.mT))
        self._remember(runs, products[:, 0, 1] > 1e-8 * np.sqrt(products[:, 0, 0] * products[:, 1, 1]), pair)

        free = can_descend(slope, centre, cohort.box.grain / 2)
        slope = slope * free
        scales = torch.ones_like(slope) if self._side_scales is None else self._side_scales(cohort)
        informed = self.remembered[runs] > 0
        direction = self._step(cohort, slope, scales) * free if informed.any() else slope
        if not informed.all():
            steepest = scales * slope
            steepest *= -self.distance[index] / root_mean_square(steepest)
            direction = torch.where(cohort.column(informed), direction, steepest)
        length, ratio = np.where(informed, self.length[runs], 0.1), np.where(informed, 2.0, 10.0)
        return Aim(centre, direction.nan_to_num_(0.0, 0.0, 0.0), score, length, ratio)

    def land(self, cohort: Cohort, landing: Landing, origin: Tensor, direction: Tensor) -> None:
        runs, failed = cohort.runs, landing.failed
        self.vertex[cohort.index] = torch.addcmul(origin, direction, cohort.column(landing.length)).clamp_(0, 1)
        self.untried[runs] = landing.untried
        learned = between(self.length[runs] * landing.length, 0.003, 9.0) ** 0.35
        self.length[runs] = np.where(self.remembered[runs] > 0, learned, 1.0)
        self.distance[cohort.index] = (root_mean_square(direction) * cohort.column(landing.length)).clamp_(1e-12, 1.0)
        self.row[runs] = np.where(landing.row < 0, self.row[runs], landing.row)
        self.failures[runs] += failed
        self.remembered[runs[failed]] = 0
        if self._texture is not None:
            self._texture.see_newton_line(runs, landing, to_host((self.last_slope[cohort.index] * direction).sum(-1)))

    def _remember(self, runs: Array, convex: Array, pair: Tensor) -> None:
        # Every run writes to its next place, but only a convex pair moves on from it.
        tensor = self._state.space.tensor
        self.pairs.flatten(0, 1).index_copy_(0, tensor(runs * MEMORY + self.remembered[runs] % MEMORY), pair)
        self.remembered[runs] += convex

    def _step(self, cohort: Cohort, slope: Tensor, scales: Tensor) -> Tensor:
        """Return the L-BFGS step. Each of the method's two loops over the memory is one triangular solve."""
        runs, tensor = cohort.runs, self._state.space.tensor
        age = self.remembered[runs, None] + np.arange(-min(MEMORY - 1, self.remembered[runs].max()), 0)
        held = tensor(age >= 0)[..., None]
        pairs = self.pairs.flatten(0, 1).index_select(0, tensor((runs[:, None] * MEMORY + age % MEMORY).ravel()))
        steps, changes = torch.where(held[..., None], pairs.unflatten(0, age.shape), 0.0).unbind(2)
        products = steps @ changes.mT
        curvatures = products.diagonal(dim1=1, dim2=2)[..., None].add_(~held)
        first = torch.linalg.solve_triangular(products, steps @ slope[..., None], upper=True)
        scales = scales * curvatures[:, -1] / (changes[:, -1].square() * scales).sum(-1, keepdim=True)
        guess = scales[..., None] * torch.baddbmm(slope[..., None], changes.mT, first, alpha=-1)
        second = torch.linalg.solve_triangular(products.mT, curvatures * first - changes @ guess, upper=False)
        return -torch.baddbmm(guess, steps.mT, second)[..., 0]
