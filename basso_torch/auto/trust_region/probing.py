"""The cycle of a method whose model is a quadratic: probes, and then steps for as long as they pay."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.trust_region.corrections import Corrections
from basso_torch.auto.trust_region.loop import FIRST, STEP, TrustRegionMove
from basso_torch.numerics.subproblem.free import Quadratic, free_step

SIDE = 4.0  # No coordinate of a constrained step is over this many times its even share of the radius.


@dataclass(frozen=True)
class LocalModel:
    """A quadratic about the centre, in lengths of `unit` (runs,) times `scales` (runs, 1, d)."""

    quadratic: Quadratic
    scales: Tensor
    unit: Array | float = 1.0
    movable: Tensor | None = None  # (runs, 1, d): marks the variables that a step may change.
    ball: bool = True  # Whether a constrained step is kept in a ball, or else in a cube.


class ProbingMove(TrustRegionMove):
    """A method supplies `probes`, a `model`, and its updates by probes and steps.

    A caller who takes several points at once gets a step in the same round as the probes.
    """

    most_steps = 1  # In a cycle.
    holds_rows = ("first_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        runs = context.space.runs
        self.corrections = Corrections(context, self.subproblem)
        self.step = context.space.zeros(1, context.dim)
        self.rate = np.zeros(runs)  # The recent gain in a sweep, which the method keeps.
        self.first_row = np.zeros(runs, np.int64)  # The centre at the start of the cycle.

    @abstractmethod
    def centre(self, runs: Array) -> Array:
        """Return the rows from which the next steps start."""

    @abstractmethod
    def probes(self, subset: RunSubset) -> tuple[Tensor, Array]:
        """Return points (runs, q, d) that inform the model, and how many are real in each run."""

    @abstractmethod
    def model(self, subset: RunSubset, centre: Array) -> AbstractContextManager[LocalModel]: ...

    def update_by_probes(self, subset: RunSubset, base: Array, rows: Array, values: Array) -> None:
        """Take in the probes, (runs, q). `base` is the row of the step that came with them, or else the centre."""

    def has_model(self, runs: Array) -> Array | bool:
        """Whether a step can be found before this cycle's probes are in."""
        return True

    def promises_enough(self, runs: Array, ratio: Array) -> Array:
        """By the marginal value theorem, a further step must promise the average gain of an evaluation."""
        reached = self._merit(runs, self.reached[runs])
        gained = np.fmax(self._merit(runs, self.subproblem.centre_row[runs]) - reached, 0)
        promise = self.region.hits[runs] * (self.subproblem.predicted[runs] - gained) * self._context.sweep_cost
        return (promise > self.rate[runs]) | ~(reached < self._merit(runs, self.first_row[runs]))

    def start(self, subset: RunSubset) -> None:
        super().start(subset)
        runs = subset.runs
        self.corrections.start(runs)
        self.first_row[runs] = self.centre(runs)
        wide = self._context.batching.width[runs] > len(self.ladder)
        self.rungs[runs] = len(self.ladder) * (wide & self.has_model(runs))
        if self.rungs[runs].any():
            self._solve(subset.only(self.rungs[runs] > 0))

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        rungs = self.rungs[subset.runs]
        if stage == STEP:
            return self.stepped(subset), np.ones_like(rungs)
        probes, count = self.probes(subset)
        if not rungs.any():
            return probes, count
        steps = self.stepped(subset, self.ladder)
        stepping = subset.column(rungs > 0)[..., None]
        return torch.where(stepping, torch.cat([steps, probes], 1), torch.cat([probes, steps], 1)), count + rungs

    def excuses(self, runs: Array, rows: Array, ratio: Array) -> Array | bool:
        return self._state.space.constraints > 0 and self.corrections.decide(runs, rows, ratio)

    def after_round(self, subset: RunSubset, stage: int, rows: Array, values: Array, ratio: Array) -> Array:
        runs = subset.runs
        rungs = self.rungs[runs]
        if stage == FIRST:
            base = np.where(rungs > 0, rows[:, 0], self.centre(runs))
            place = np.arange(rows.shape[1] - rungs.min()) + rungs[:, None]
            cells = np.arange(len(runs))[:, None], place.clip(max=rows.shape[1] - 1)
            self.update_by_probes(subset, base, rows[cells], np.where(place < rows.shape[1], values[cells], np.nan))

        room = self.steps[runs] < self.most_steps
        self.corrections.active[runs] &= room
        correcting = self.corrections.active[runs]
        self.restoration.after_step(runs, (self.steps[runs] > 0) & ~correcting, self.rate[runs])
        restoring = self.restoration.active[runs]
        going = (rungs == 0) & (room | restoring) & ~np.isnan(ratio)
        if going.any():
            self._solve(subset.only(going))
            needed = (self.steps[runs] == 0) | restoring | correcting
            going &= (needed | self.promises_enough(runs, ratio)) & (self.subproblem.length[runs] > 0)
        return going

    def stepped(self, subset: RunSubset, shares: tuple[float, ...] = (1.0,)) -> Tensor:
        """Return the points, (runs, shares, d), at some shares of the step."""
        point = subset.point(self.subproblem.centre_row[subset.runs, None])
        step = self.step[subset.index] * subset.tensor(np.array(shares)[:, None])
        moved = subset.from_unit((subset.box[:, None].to_unit(point) + step).clamp_(0, 1))
        return torch.where(step == 0, point, moved)

    def _solve(self, subset: RunSubset) -> None:
        centre = self.centre(subset.runs)
        with self.model(subset, centre) as model:
            limits = self.subproblem.limits(subset, centre, model.scales, model.unit)
            if model.movable is not None:
                limits = replace(limits, low=limits.low * model.movable, high=limits.high * model.movable)
            if model.ball:
                limits = replace(limits, side=SIDE, ball=True)
            step = self.subproblem.solve(subset, model.quadratic, limits, lambda: free_step(model.quadratic, limits))
        self.subproblem.expect(subset.runs, centre, step, limits)
        unit = subset.column(model.unit * np.ones(len(centre)))[..., None]
        self.step[subset.index] = step.z * model.scales * unit
