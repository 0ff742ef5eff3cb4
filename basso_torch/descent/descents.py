"""The descents of all lanes: each takes in its last point, and works out its next one or ends."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.core.runs import Runs
from basso_torch.descent.curvature import LBFGS, ConstrainedBFGS, LevenbergMarquardt, Trial
from basso_torch.descent.frame import Frame
from basso_torch.descent.lanes import Laned, Lanes
from basso_torch.descent.starts import Start
from basso_torch.numerics.linear_algebra import norm

ARMIJO = 1e-4  # The share of the expected decrease that a step must bring.
REACH = 0.2  # In z: the longest first step along an axis. A step that is cut short and succeeds doubles it.
MOST_FAILURES = 8  # A descent has converged when so many ever shorter steps in a row have failed.
FADE = 0.7  # Of earlier gains, in the pace.
MOMENTUM = 0.8  # Of a walk, which averages gradients at noisy points, and so follows those of a smoothed objective.
COOLING = 0.1  # What is left of a walk's noise at its end.


@dataclass(frozen=True)
class News:
    """What a round has shown of each lane. Arrays are (n,)."""

    converged: Array
    broken: Array  # It has no value or no gradient to go on from.
    contradicted: Array  # Its values rose as fast as its gradient said that they would fall.
    from_parent: Array  # The root mean square distance, in z.


class Descents(Laned):
    holds_rows = ("row", "trial_row", "parent")

    def __init__(self, state: Runs, frame: Frame) -> None:
        space = state.space
        shape = space.runs, 0
        self._state = state
        self._frame = frame
        kind = LevenbergMarquardt if space.residuals else LBFGS if space.explicit is None else ConstrainedBFGS
        self.curvature = kind(state, frame)
        self.z = space.zeros(0, space.dim)
        self.gradient = space.zeros(0, space.dim)  # At z or, during a walk, its fading mean.
        self.trial = space.zeros(0, space.dim)  # The next point, or the one that is out.
        self.origin = space.zeros(0, space.dim)  # The parent's z.
        self.jacobian = space.zeros(0, max(space.residuals, 1), space.dim)  # As told for the trial.
        self.row = np.zeros(shape, np.int64)  # Of z.
        self.trial_row = np.zeros(shape, np.int64)
        self.parent = np.zeros(shape, np.int64)
        self.kind = np.zeros(shape, np.int64)
        self.value = np.zeros(shape)  # At z; inf before the first point of the descent.
        self.pace = np.zeros(shape)  # The recent gain of an evaluation.
        self.reach = np.zeros(shape)
        self.longest = np.zeros(shape)  # The trial's step along any axis.
        self.age = np.zeros(shape, np.int64)  # Evaluations since the walk.
        self.cost = np.zeros(shape, np.int64)  # All evaluations.
        self.failures = np.zeros(shape, np.int64)  # In a row.
        self.opposed = np.zeros(shape, np.int64)  # Those of them that contradicted the gradient.
        self.walk = np.zeros(shape, np.int64)  # The rounds that are left of it.
        self.noise = np.zeros(shape)
        self.cooling = np.zeros(shape)

    def begin(self, lanes: Lanes, start: Start) -> None:
        cell = lanes.cell
        self.kind[cell] = start.kind
        self.parent[cell] = start.parent
        self.value[cell] = np.inf
        self.reach[cell] = REACH
        self.pace[cell] = self.age[cell] = self.cost[cell] = self.failures[cell] = self.opposed[cell] = 0
        self.walk[cell] = start.walk
        self.noise[cell] = start.size / 2
        self.cooling[cell] = COOLING ** (1 / start.walk.clip(1))
        lanes.put(self.z, start.z)
        lanes.put(self.trial, start.z)
        lanes.put(self.gradient, torch.zeros_like(start.z))
        lanes.put(self.origin, self._frame.to_z(lanes, self._state.ledger.at(lanes.run, start.parent.clip(0))))
        if start.walk.any():
            self._wander(lanes.only(start.walk > 0))

    def take(self, lanes: Lanes) -> News:
        """Take in the trials, and set the next ones."""
        cell = lanes.cell
        state = self._state
        rows = self.trial_row[cell]
        walking = self.walk[cell] > 0
        value = self.value[cell]
        found = state.ledger.score[lanes.run, rows]
        z = lanes.get(self.z)
        g = lanes.get(self.gradient)
        jacobian = self._frame.jacobian(lanes, lanes.get(self.jacobian))
        trial_z = self._frame.to_z(lanes, state.ledger.at(lanes.run, rows))
        trial_g = self.curvature.gradient(lanes, rows, jacobian)
        s = trial_z - z
        y = (trial_g - g).mul_(s != 0)  # Variables on a bound say nothing of the curvature among the others.
        expected, sy, yy = to_host(torch.stack([_dot(g, s), _dot(s, y), _dot(y, y)]))

        new = np.isinf(value)
        change = found - value
        accepted = np.isfinite(found) & ~walking & (new | (change < ARMIJO * np.minimum(expected, 0)))
        broken = ~walking & (accepted & ~np.isfinite(yy) | new & ~accepted)
        self.curvature.learn(lanes, Trial(s, y, jacobian, rows, new, accepted, expected, change, sy, yy))
        gain = np.where(accepted & ~new, -change, 0.0)
        self.pace[cell] = np.where(self.age[cell] < 2, gain, FADE * self.pace[cell] + (1 - FADE) * gain)
        self.age[cell] += ~walking
        self.cost[cell] += 1
        self.failures[cell] = (self.failures[cell] + 1) * ~(accepted | walking)
        self.opposed[cell] = (self.opposed[cell] + (np.abs(np.log(-change / expected)) < 3)) * ~(accepted | walking)
        self.reach[cell] *= np.where(accepted & (self.longest[cell] > 0.99 * self.reach[cell]), 2.0, 1.0)
        self.value[cell] = np.where(accepted, found, value)
        self.row[cell] = np.where(accepted, rows, self.row[cell])

        moved = lanes.column(accepted)
        z = torch.where(moved, trial_z, z)
        g = torch.where(moved, trial_g, g).nan_to_num_(0.0, 0.0, 0.0)
        trial = self._frame.inside(lanes, z + self.curvature.step(lanes, z, g, lanes.column(self.reach[cell])))
        step = trial - z
        facts = [_dot(g, step), step.abs().amax(1), norm(z - lanes.get(self.origin))[:, 0], z.abs().amax(1)]
        promised, longest, distance, size = to_host(torch.stack(facts))
        self.longest[cell] = longest * ~new
        lanes.put(self.z, z)
        lanes.put(self.gradient, g)
        lanes.put(self.trial, trial)
        if walking.any():
            self._walk(lanes.only(walking), trial_g[state.space.tensor(np.flatnonzero(walking))])

        resolution = 4 * torch.finfo(state.space.box.low.dtype).eps * size
        settled = (np.abs(promised) <= self.curvature.tolerance * np.abs(self.value[cell])) | (longest <= resolution)
        converged = ~walking & ~broken & (settled | (self.failures[cell] >= MOST_FAILURES))
        contradicted = (
            converged & (self.opposed[cell] >= MOST_FAILURES // 2) & (self.age[cell] == self.failures[cell] + 1)
        )
        return News(converged & ~contradicted, broken | contradicted, contradicted, distance / state.space.dim**0.5)

    def _walk(self, lanes: Lanes, gradient: Tensor) -> None:
        cell = lanes.cell
        direction = (gradient / norm(gradient)).nan_to_num_(0.0, 0.0, 0.0).mul_(gradient.shape[1] ** 0.5)
        drift = direction.lerp_(lanes.get(self.gradient), MOMENTUM)
        lanes.put(self.gradient, drift)
        lanes.put(self.z, self._frame.inside(lanes, lanes.get(self.z) - drift * lanes.column(self.noise[cell])))
        self.noise[cell] *= self.cooling[cell]
        self.walk[cell] -= 1
        self._wander(lanes)

    def _wander(self, lanes: Lanes) -> None:
        noise = self._state.normal(lanes.run, self._state.space.dim)
        noise *= lanes.column(self.noise[lanes.cell] * (self.walk[lanes.cell] > 0))
        lanes.put(self.trial, self._frame.inside(lanes, noise.add_(lanes.get(self.z))))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1)
