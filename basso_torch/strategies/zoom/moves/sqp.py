"""The narrow move under constraints: sequential quadratic programming (Powell 1978), with slopes by differences.

The same probes give the slopes of the objective and of every constraint.
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.programming import solve_program
from basso_torch.state.arrays import Array, between, to_host
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.local.differences import Differences
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.planner import DONE
from basso_torch.strategies.zoom.schedule import Report, faded
from basso_torch.strategies.zoom.vectors import TINY, root_mean_square

PROBES, TRIAL = range(2)  # The stages.
AFTER_QUADRATIC = 8.0  # Gradients. It then helps where steps or kinks mislead the wider probes of the quadratic.
MOST_TRIALS = 10  # Points that one set of slopes may pay for.
CORRECTIONS = 2  # Second-order corrections (Fletcher 1982) before a step is called too long.
SHRINK, GROW = 0.3, 2.5  # The trust radius, after a step that failed and one that went as predicted.
DAMPING = 0.2  # Powell's: the least share of the old curvature that an update keeps.
DEPTH = 100.0  # Probes start this many of their widths inside linear constraints, so that none is cut short.


class SQP(Move):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space, runs, dim, count = context.space, context.space.runs, context.dim, context.space.constraints
        self.differences = Differences(context)
        self.centre_row, self.trials, self.corrections, self.updates = (np.zeros(runs, np.int64) for _ in range(4))
        self.radius, self.length, self.predicted, self.boldness = (np.zeros(runs) for _ in range(4))
        self.centre, self.step = space.zeros(dim), space.zeros(dim)
        self.rate, self.cycles = np.zeros(runs), np.zeros(runs, np.int64)
        self.hessian = space.zeros(dim, dim)  # Of the Lagrangian, by BFGS.
        known = 0 if space.known is None else space.known.rows
        # The objective's, then each simulated and each known constraint's.
        self.slopes, self.multipliers = space.zeros(1 + count + known, dim), space.zeros(count + known)
        self.known_values = space.zeros(known)
        self.bends = np.zeros((runs, count))  # What the constraints did beyond their slopes, at the last trial.
        self.margins = np.zeros((runs, count))

    @classmethod
    def applies(cls, context: Context) -> bool:
        smooth = context.settings.newton and len(context.window.smooth) > 0
        return smooth and context.space.constrained

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.updates[runs], self.radius[runs], self.reached[runs] = -1, self._iterate.radius[runs], -1
        self.rate[runs] = self.cycles[runs] = 0
        self.differences.reset(runs)

    def first_turn(self, runs: Array) -> Array:
        return self._after_local_gp(runs, AFTER_QUADRATIC if self._context.quadratic_leads else 1.0)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Its first step knows no curvature, and so says nothing of the next."""
        self.rate[runs], self.cycles[runs] = faded(self.rate[runs], gain, cost), self.cycles[runs] + 1
        return Report(gain, cost, np.where(self.cycles[runs] > 1, 2 * self.rate[runs], np.inf))

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        runs, known = cohort.runs, self._state.space.known
        if stage == TRIAL:
            return cohort.from_unit(self._solve(cohort)[:, None]), np.ones(len(runs), np.int64)
        self.centre_row[runs] = self._iterate.row(runs)
        point, moved = cohort.point(self.centre_row[runs]), known is not None and known.has_linear
        if known is not None and moved:
            inner = cohort.box.to_unit(self._context.window.ordered(cohort.tensor(known.interior[runs]))).clamp_(0, 1)
            pull = np.minimum(DEPTH * self.differences.next_width(runs), 0.01)
            point = cohort.box.from_unit(cohort.box.to_unit(point).lerp_(inner, cohort.column(pull)))
        return self.differences.probe(cohort, point), np.full(len(runs), self.differences.count + moved)

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> Array | int:
        if stage == TRIAL:
            return self._judge(cohort, rows[:, 0], values[:, 0])
        runs, index = cohort.runs, cohort.index
        base = rows[:, -1] if rows.shape[1] > self.differences.count else self.centre_row[runs]
        probed = self._state.ledger.outputs(runs[:, None], rows).swapaxes(1, 2)
        slopes = self.differences.slopes(cohort, probed, self._state.ledger.outputs(runs, base))
        centre = cohort.unit(self.centre_row[runs])
        if self._state.space.known is not None:
            _, self.known_values[index], known_slopes = cohort.known_constraints(centre)
            slopes = torch.cat([slopes, known_slopes], 1)
        change = slopes - self.slopes[index]
        of_lagrangian = change[:, :1].baddbmm(self.multipliers[index][:, None], change[:, 1:])[:, 0]
        self._update(cohort, centre - self.centre[index], of_lagrangian, slopes[:, 0])
        self.centre[index], self.slopes[index] = centre, slopes
        self.trials[runs] = self.corrections[runs] = self.bends[runs] = self.margins[runs] = 0
        self.boldness[runs] = 1.0
        return TRIAL

    def _update(self, cohort: Cohort, step: Tensor, change: Tensor, slope: Tensor) -> None:
        """Apply the damped BFGS update. The first guess makes a step as long as the radius; the next rescales it."""
        runs, updates, dim = cohort.runs, self.updates[cohort.runs], self._context.dim
        identity = torch.eye(dim, dtype=step.dtype, device=step.device)
        curvature, square = (step * change).sum(-1, keepdim=True), step.square().sum(-1, keepdim=True)
        guess = root_mean_square(slope) / cohort.column(self.radius[runs])
        scale = torch.where(cohort.column(updates == 0) & (curvature > 0), curvature / square, guess)
        fresh = cohort.column(updates <= 0)[..., None]
        hessian = torch.where(fresh, identity * scale[..., None], self.hessian[cohort.index])
        pushed = (hessian @ step[..., None])[..., 0]
        expected = (step * pushed).sum(-1, keepdim=True)
        # Scaling down all curvatures where they prove too high (Oren and Luenberger 1974) suits short runs.
        softer = torch.where(cohort.column(updates > 0), (curvature / expected).clamp_(0.5, 1.0).nan_to_num_(1.0), 1.0)
        hessian, pushed, expected = hessian * softer[..., None], pushed * softer, expected * softer
        damped = (1 - DAMPING) * expected / (expected - curvature)
        change = pushed.lerp(change, torch.where(curvature < DAMPING * expected, damped, 1.0))
        added, removed = change / (step * change).sum(-1, keepdim=True).sqrt(), pushed / expected.sqrt()
        valid = cohort.column(updates >= 0) & (added + removed).isfinite().all(-1, keepdim=True)
        added, removed = (torch.where(valid, each, 0.0) for each in (added, removed))
        hessian.baddbmm_(torch.stack([added, removed], -1), torch.stack([added, -removed], 1))
        self.hessian[cohort.index] = hessian
        self.updates[runs] += 1

    def _solve(self, cohort: Cohort) -> Tensor:
        """Return the point that solves the quadratic program within the trust radius, (runs, d)."""
        runs, index, count = cohort.runs, cohort.index, self._state.space.constraints
        centre, slopes, radius = self.centre[index], self.slopes[index], cohort.column(self.radius[runs])
        at_centre = self._state.ledger.constraints[runs, self.centre_row[runs]]
        simulated = cohort.tensor(at_centre + self.bends[runs] + self.margins[runs])
        limits = torch.cat([simulated, self.known_values[index]], 1)
        smooth = cohort.tensor(np.isin(np.arange(centre.shape[1]), self._context.window.smooth))
        free = (self.differences.offset[index] != 0) & smooth
        low, high = (-centre / radius).clamp_min_(-1) * free, ((1 - centre) / radius).clamp_max_(1) * free
        hessian = self.hessian[index] * (radius / cohort.column(self.boldness[runs]))[..., None]
        step, multipliers = solve_program(hessian, slopes[:, 0], slopes[:, 1:], -limits / radius, low, high)
        self.step[index], self.multipliers[index] = step * radius, multipliers
        read = to_host(torch.cat([step.abs().amax(-1, keepdim=True), multipliers[:, :count]], 1))
        self.length[runs] = read[:, 0]
        self._merit.follow(runs, read[:, 1:])
        return (centre + step * radius).clamp_(0, 1)

    def _judge(self, cohort: Cohort, rows: Array, values: Array) -> Array:
        """Decide what the next trial does: correct for the constraints' curvature, go less far or further, or end."""
        runs, index, ledger, context = cohort.runs, cohort.index, self._state.ledger, self._context
        step, count = cohort.unit(rows) - self.centre[index], self._state.space.constraints
        linear = to_host((self.slopes[index][:, : 1 + count] @ step[..., None])[..., 0])
        surprise = (
            self._state.ledger.outputs(runs, rows) - self._state.ledger.outputs(runs, self.centre_row[runs]) - linear
        )
        lagrangian = np.column_stack([np.ones(len(runs)), to_host(self.multipliers[index][:, :count])])
        # Along a parabola, the step was this share of the best one, for the Lagrangian.
        share = -2 * (surprise * lagrangian).sum(1) / np.minimum((linear * lagrangian).sum(1), -TINY)
        start = context.merit(runs, self.centre_row[runs])
        gained, best = context.merit(runs, self.reached[runs]) < start, self.reached[runs] == rows
        violation = ledger.constraints[runs, rows].max(-1, initial=0.0)
        outside = np.isfinite(values) & (violation > self._state.space.tolerance)
        correcting = outside & (self.corrections[runs] < CORRECTIONS) & (best | (share < 2))
        shorter = ~correcting & ~gained
        longer = ~correcting & best & gained & (share < 0.5) & (self.boldness[runs] >= 1)
        longer &= (self.trials[runs] < MOST_TRIALS - CORRECTIONS - 1) & (self.length[runs] > 1e-6)
        longer &= np.abs((linear * lagrangian).sum(1)) > 0.1 * (start - values)

        bends = np.nan_to_num(surprise[:, 1:], posinf=0.0, neginf=0.0)
        # A correction misses by a share of what it corrects, so it aims that far inside.
        miss = np.abs(bends - self.bends[runs]) * np.where(self.corrections[runs] > 0, 0.5, 0.02)[:, None]
        factor = np.where(shorter, between(np.nan_to_num(1 / share, nan=0.0), 0.1, 0.5), np.where(longer, GROW, 1.0))
        self.bends[runs], self.margins[runs] = bends * factor[:, None] ** 2, miss * correcting[:, None]
        self.boldness[runs] *= factor
        self.corrections[runs] = np.where(correcting, self.corrections[runs] + 1, 0)
        self.trials[runs] += 1
        going = (correcting | shorter | longer) & (self.trials[runs] < MOST_TRIALS) & ~np.isnan(values)
        taken = self.radius[runs] * self.length[runs]
        grown = np.where(correcting, self.radius[runs], between(GROW * taken, SHRINK * self.radius[runs], 1.0))
        self.radius[runs] = np.maximum(np.where(shorter, factor * taken, grown), 1e-12)
        failed = runs[~going & ~gained]
        self.differences.failures[failed] += 1
        self.updates[failed], self.radius[failed] = -1, np.maximum(self.radius[failed], 1e-4)
        return np.where(going, TRIAL, DONE)
