"""The paper's full quadratic on all variables, as a trust-region search: docs/algorithm.md, "The quadratic"."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.dual_quadratic import DualQuadratic
from basso_torch.models.dual_step import Limits, constrained_step, free_step
from basso_torch.state.arrays import Array, between, to_host, to_host_together
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.local.interpolation import Interpolation
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.planner import DONE
from basso_torch.strategies.zoom.schedule import Report, faded
from basso_torch.strategies.zoom.vectors import TINY, along_axes

BLOCKS = 16  # A pass over the axes has so many, so that the search moves as often.
# The fewest probes and the most steps of a cycle. Further steps gain only along constraints.
FREE_CYCLE, CONSTRAINED_CYCLE = (6, 1), (3, 10)
STEP_WORK = 3e4  # Steps are fewer where d² times their number would pass this.
FIRST_TURN = 0.5  # Until then the corners gain more, since they move all variables at once.
FIRST_SPACING, FIRST_RADIUS = 0.5, 2.0  # Over the search's radius, and over that spacing.
YOUNG, YOUNG_CHANCE = 2.0, 0.25  # Passes before the model knows curvatures, and its claim to turns meanwhile.
PROMISE = 100.0  # On its rate, where steps come true: its gains then grow, and rivals would only take them sooner.
GOOD, POOR = 0.7, 0.1  # Step ratios, as in NEWUOA.
MEMORY = 0.3  # The weight of the last step in the averages of step ratios and of the constraints' errors.
# Its weight in the longer average that the move is judged by, and the average that shows a smooth objective. Among
# kinks and ripples steps gain under a fifth of what they predict, and the probes only take what the corners would.
LONG_MEMORY, SMOOTH = 0.22, 0.35
MARGIN, RESTORING_MARGIN = 0.5, 2.5  # Aim inside the constraints by so many of their recent errors.
RESTORATIONS = 3  # Steps back to feasibility, in a cycle.
BEHIND = 3.0  # Gradients of its own gains by which it may trail the iterate.
WIDEST = 0.1  # The spacing. It follows how far a coordinate moves in a pass, by at most a factor of 2 in an epoch.
SMALLEST = 1e-10  # The spacing at which it has converged.
PROBES, STEP = range(2)  # The stages.


class Quadratic(Move):
    """A cycle probes the next block of axes at the iterate, and then takes steps for as long as they pay."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space, runs, dim = context.space, context.space.runs, context.dim
        probes, steps = CONSTRAINED_CYCLE if space.constrained else FREE_CYCLE
        self._block, self._most_steps = max(probes, dim // BLOCKS), min(max(STEP_WORK // dim**2, 1), steps)
        self.points, self.step = Interpolation(context), space.zeros(1, dim)
        self.order, self.probed = np.zeros((runs, dim), np.int64), np.zeros(runs, np.int64)
        self.sign = np.ones((runs, dim))
        # Of probes and of steps, in the model's scales.
        self.spacing, self.radius = np.ones(runs), np.ones(runs)
        self.centre_row, self.steps, self.restorations = (np.zeros(runs, np.int64) for _ in range(3))
        self.length, self.predicted = np.zeros(runs), np.zeros(runs)  # Of the next step.
        self.rate, self.stuck, self.hits, self.faith = (np.zeros(runs) for _ in range(4))
        self.won, self.restoring = np.zeros(runs, bool), np.zeros(runs, bool)
        self.multipliers, self.expected, self.doubt = (np.zeros((runs, space.constraints)) for _ in range(3))

    @classmethod
    def applies(cls, context: Context) -> bool:
        return context.has_quadratic

    def first_turn(self, runs: Array) -> Array:
        return self._after_local_gp(runs, 0.0 if self._context.quadratic_leads else FIRST_TURN)

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.points.reset(cohort)
        self.reached[runs] = -1
        luck = self._state.streams.uniform(runs, 2 * self._context.dim).reshape(len(runs), 2, -1)
        self.order[runs], self.sign[runs] = luck[:, 0].argsort(), np.sign(luck[:, 1] - 0.5)
        self.hits[runs] = self.faith[runs] = 0.5
        self.spacing[runs] = FIRST_SPACING * self._iterate.radius[runs]
        self.radius[runs] = FIRST_RADIUS * self.spacing[runs]
        self.probed[runs] = self.rate[runs] = self.stuck[runs] = self.multipliers[runs] = self.doubt[runs] = 0

    def start(self, cohort: Cohort) -> None:
        """Keep to its own path, whose slopes it knows, unless that trails by more than it can soon make up."""
        runs = cohort.runs
        if len(woken := runs[self.spacing[runs] <= SMALLEST]):
            self.reset(Cohort(self._context, woken))
        young = self.probed[runs] < YOUNG * self._context.dim
        joining = (
            (self.reached[runs] < 0)
            | self._state.space.constrained
            | ~(young | (self._lag(runs) <= BEHIND * self.rate[runs]))
        )
        joining |= self._state.ledger.source[runs, self._iterate.row(runs)] == self._state.ledger.source_number("told")
        self.reached[runs[joining]] = self._iterate.row(runs[joining])
        self.steps[runs] = self.restorations[runs] = self.won[runs] = self.restoring[runs] = 0
        if (needy := (self.points.base_row[runs] < 0) | (self._context.batching.width[runs] > 1)).any():
            self._prepare(cohort.only(needy))

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, width = cohort.runs, self._context.batching.width[cohort.runs]
        if stage == STEP:
            return self._stepped(cohort), np.ones(len(runs), np.int64)
        # A wide caller gets the step with the probes, and whole batches.
        count = -(-(self._block + (width > 1)) // width) * width
        points = self._probes(cohort, count)
        if (width > 1).any():
            points[:, :1] = torch.where(cohort.column(width > 1)[..., None], self._stepped(cohort), points[:, :1])
        return points, count

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> Array:
        runs, wide = cohort.runs, self._context.batching.width[cohort.runs] > 1
        if (stepped := wide | (stage == STEP)).any():
            self._judge(runs[stepped], rows[stepped, 0], values[stepped, 0])
        self.restoring[runs] = (stage == STEP) & self._should_restore(runs)
        going = ~wide & ((self.steps[runs] < self._most_steps) | self.restoring[runs])
        if going.any():
            self._prepare(cohort.only(going))
        # By the marginal value theorem, a further step must promise the average gain of an evaluation.
        promise = self.hits[runs] * self.predicted[runs] * self._context.gradient_cost
        going &= (stage == PROBES) | (promise > self.rate[runs]) & (self.rate[runs] > 0) | self.restoring[runs]
        going &= self.length[runs] > 0
        self._end_cycle(runs[~going])
        return np.where(going, STEP, DONE)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        young = self.probed[runs] < YOUNG * self._context.dim
        faith, constrained = self.faith[runs], self._state.space.constrained
        # Under constraints it always works from the iterate, and has no rival that would do better among kinks.
        lasting = 1.0 if constrained else np.minimum(faith / SMOOTH, 1) ** 2
        lag = 0.0 if constrained else np.fmax(self._lag(runs), 0)
        promised = (1 + PROMISE * faith**3) * lasting * (self.rate[runs] - lag).clip(0)
        near = between(1 - lag / (BEHIND * self.rate[runs] + TINY), 0.0, 1.0)
        return Report(
            lasting * (gain - lag * cost),
            cost,
            predicted=np.where(young, np.inf, promised + TINY),
            converged=self.spacing[runs] <= SMALLEST,
            chance=np.where(young, YOUNG_CHANCE * near * np.minimum(2 * faith, 1) ** 3, 1.0),
        )

    def _centre(self, runs: Array) -> Array:
        """Under constraints the merit keeps changing, and only the iterate follows it."""
        return self._iterate.row(runs) if self._state.space.constrained else self.reached[runs]

    def _probes(self, cohort: Cohort, count: Array) -> Tensor:
        """Step along the next axes, each the other way than last time."""
        runs, dim, box = cohort.runs, self._context.dim, cohort.box
        turn, place = np.divmod(self.probed[runs, None] + np.arange(count.max()), dim)
        chosen = np.take_along_axis(self.order[runs], place, 1)
        size = np.take_along_axis(self.sign[runs], chosen, 1) * (-1.0) ** turn * self.spacing[runs, None]
        size /= 1 + np.arange(count.max()) // (2 * dim)
        self.probed[runs] += count
        point, axis = cohort.point(self._centre(runs)), cohort.tensor(chosen)
        at, step = box.to_unit(point).gather(1, axis), self.points.scale[cohort.index][:, 0].gather(1, axis)
        step = step.mul_(cohort.tensor(size))
        step = step.abs().clamp_max_(0.4).maximum(cohort.grain().gather(1, axis)).copysign_(step)
        unit = torch.where((at + step - 0.5).abs() > 0.5, at - step, at + step).clamp_(0, 1)
        return along_axes(point, axis, box.along(axis).from_unit(unit))

    def _stepped(self, cohort: Cohort) -> Tensor:
        point, step = cohort.point(self.centre_row[cohort.runs, None]), self.step[cohort.index]
        return torch.where(step == 0, point, cohort.from_unit((cohort.box[:, None].to_unit(point) + step).clamp_(0, 1)))

    def _prepare(self, cohort: Cohort) -> None:
        """Bring the model up to date, and find the next step."""
        runs, points, box = cohort.runs, self.points, cohort.box
        row = self.centre_row[runs] = self._centre(runs)
        points.update(cohort, row, self.spacing[runs], self.multipliers[runs])
        change = between(np.nan_to_num(points.pace[runs] / self.spacing[runs], nan=1.0), 0.5, 2.0)
        self.spacing[runs], points.pace[runs] = np.minimum(self.spacing[runs] * change, WIDEST), np.nan
        unit, lengths = cohort.unit(row[:, None]), points.lengths(cohort)
        radius = cohort.column(self.radius[runs] / points.length[runs])[..., None]
        grain = None if box.integer is None else (box.grain * box.integer)[:, None] / lengths
        edge = 0.0 if box.integer is None else (box.grain * box.integer)[:, None] / 2
        low, high = ((edge - unit) / lengths).clamp_max_(0), ((1 - edge - unit) / lengths).clamp_min_(0)
        limits = Limits((unit - points.base[cohort.index]) / lengths, low, high, radius, grain)
        with points.model(cohort) as model:
            if self._state.space.constrained:
                step = self._within_constraints(cohort, model, limits, unit, lengths)
            else:
                step, reduction = free_step(model, limits)
                length, self.predicted[runs] = to_host(torch.stack([step.norm(dim=-1)[:, 0], reduction[:, 0, 0]]))
                self.length[runs] = length * points.length[runs]
        self.step[cohort.index] = step * lengths

    def _within_constraints(
        self, cohort: Cohort, model: DualQuadratic, limits: Limits, unit: Tensor, lengths: Tensor
    ) -> Tensor:
        runs, length = cohort.runs, self.points.length[cohort.runs]
        now, restoring = self._state.ledger.outputs(runs, self.centre_row[runs])[:, 1:], self.restoring[runs]
        doubt = self.doubt[runs] * (length * np.where(restoring, RESTORING_MARGIN, MARGIN))[:, None]
        mixed, latest, values, margins = (
            cohort.tensor(each[:, None]) for each in (self.points.mixed[runs], self.multipliers[runs], now, doubt)
        )
        known = None
        if self._state.space.known is not None:
            _, more, known = cohort.known_constraints(unit[:, 0])
            values, known = torch.cat([values, more[:, None]], -1), known * lengths
        step, changes, multipliers = constrained_step(
            model, limits, (mixed, latest), values, margins, known, cohort.column(restoring)[..., None]
        )
        size, change, found = (each[:, 0] for each in to_host_together([step.norm(dim=-1), changes, multipliers]))
        self.multipliers[runs[~restoring]] = np.nan_to_num(found[~restoring], posinf=0.0)
        self._merit.follow(runs[~restoring], found[~restoring])
        self.length[runs], self.expected[runs] = size * length, now + change[:, 1:]
        relief = (now.clip(0) - self.expected[runs].clip(0)) * self._merit.weights[runs, :-1]
        self.predicted[runs] = relief.sum(1) - change[:, 0]
        return step

    def _should_restore(self, runs: Array) -> Array:
        """Whether the iterate is infeasible, and no feasible point is nearly as good."""
        ledger, row = self._state.ledger, self._iterate.row(runs)
        if not self._state.space.constraints:
            return np.zeros(len(runs), bool)
        best = ledger.best.row[runs]
        behind = (ledger.infeasibility(runs, best) > 0) | (
            self._merit(runs, best) - self._iterate.value(runs) > self.rate[runs] / 2
        )
        return (ledger.infeasibility(runs, row) > 0) & behind & (self.restorations[runs] < RESTORATIONS)

    def _judge(self, runs: Array, rows: Array, values: Array) -> None:
        """Resize the region by the step ratio, as NEWUOA does."""
        length, radius, free = self.length[runs], self.radius[runs], ~self.restoring[runs]
        ratio = np.nan_to_num((self._merit(runs, self.centre_row[runs]) - values) / self.predicted[runs].clip(TINY))
        wider = np.where(ratio > GOOD, np.maximum(radius, 2 * length), np.maximum(0.7 * radius, length))
        resized = np.maximum(np.where(ratio > POOR, wider, np.minimum(radius, length) / 2), self.spacing[runs])
        self.radius[runs] = np.where(free, resized, radius)
        self.hits[runs] += MEMORY * free * (between(ratio, 0.0, 1.0) - self.hits[runs])
        self.faith[runs] += LONG_MEMORY * free * (between(ratio, 0.0, 1.0) - self.faith[runs])
        self.won[runs] |= free & (ratio > POOR) & (length > self.spacing[runs] / 2)
        self.steps[runs] += free
        self.restorations[runs] += ~free
        errors = np.abs(self._state.ledger.constraints[runs, rows] - self.expected[runs]) / length[:, None]
        self.doubt[runs] += np.where(np.isfinite(errors), MEMORY * (errors - self.doubt[runs]), 0.0)

    def _end_cycle(self, runs: Array) -> None:
        """Halve the spacing once steps no longer than it have failed while half of the axes were probed."""
        stuck = ~self.won[runs] & ((self.radius[runs] <= 1.01 * self.spacing[runs]) | (self.steps[runs] == 0))
        share = np.maximum(self._block, self._context.batching.width[runs]) / self._context.dim
        self.stuck[runs] = np.maximum(self.stuck[runs] + np.where(stuck, share, -share), 0)
        finer = runs[self.stuck[runs] > 0.5]
        self.spacing[finer] /= 2
        self.stuck[finer], self.radius[finer] = 0, np.maximum(self.spacing[finer], self.radius[finer] / 2)
