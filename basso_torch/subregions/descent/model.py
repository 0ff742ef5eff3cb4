"""Descents as a local model: each judges its last point, learns from it, and sets its next one or converges."""

from typing import NamedTuple

import torch
from torch import Tensor

from basso_torch.numerics import splitmix
from basso_torch.numerics.linear_algebra import norm
from basso_torch.subregions import branching
from basso_torch.subregions.branching import Starts
from basso_torch.subregions.descent import program
from basso_torch.subregions.descent.curvature import BFGS, LBFGS, LevenbergMarquardt
from basso_torch.subregions.descent.program import linearized, merit
from basso_torch.subregions.descent.state import Descents, Memory, Told, Trial
from basso_torch.subregions.folding import Folding
from basso_torch.subregions.habits import Habits
from basso_torch.subregions.loop import News, where

ARMIJO = 1e-4  # The share of the expected decrease that a step must bring.
REACH, GROWTH = 0.2, 3.0  # The first reach, and the least after a step that was accepted, over that step.
BACKTRACKING = (0.1, 0.5)  # The range of the reach after a step that failed, over that step.
STRETCH = 3.0  # Of each further step along which the objective curves down.
MOST_FAILURES = 8  # A descent has converged when so many ever shorter steps in a row have failed.
JITTER = 0.1  # Of the first gradient, over its length. A symmetric start would otherwise lead to a saddle.
BLUR = 1e3  # A minimum may be so many last steps away, as it is in a valley whose curvatures differ by a million.
RETURNED = 0.15  # A descent this near to its parent, as a share of its hop, is falling back into it.
WIDENING = 1.3  # After a start with a spread, uniform starts lie near it, and so much further each time that some end.
MOMENTUM = 0.8  # Of a walk, which averages gradients at noisy points, and so follows those of a smoothed objective.
COOLED = 0.1  # What is left of a walk's noise at its end.
LONGEST_WALK = 2  # Rounds for each variable. In few variables, a longer one costs as much as several descents.

# A compromise: clusters and ripples want more walks and a longer horizon, and a few variables more uniform starts.
HABITS = Habits(
    gradients=True,
    young=(5, 5),
    horizon=(20, 20),
    walking=(0.3, 0.3),
    stalled=0.0,
    same_value=1e-6,
    anywhere=0.15,
    crossed=0.2,
    averaged=0.05,
    greed=4,
    hops=(0.04, 0.3),
    walks=(10, 100),
    first_walks=(10, 100),
)
# A walk knows nothing of constraints, and a fit's descent is over sooner than a walk.
CONSTRAINED_HABITS = HABITS._replace(walking=(0.0, 0.0))
# From near a minimum, a fit mostly returns to it. Its steps converge so fast that its pace soon tells where it ends.
FIT_HABITS = CONSTRAINED_HABITS._replace(horizon=(8, 8), anywhere=0.7, crossed=0.1, averaged=0.0)
_LARGE = ("steps", "changes", "products", "ratios", "hessian", "diagonal")


class Descent(NamedTuple):
    """The pure steps. Its plan of a round is the points, (runs, subregions, d), in u."""

    box: Folding
    moving: Tensor  # (runs, 1, d): marks the variables that a descent may change.
    digit: float  # The last one of a point, as a share.
    local: bool  # The search has a first spread of its own, and not the box's.
    method: LBFGS | BFGS | LevenbergMarquardt = LBFGS()
    habits: Habits = HABITS
    constraints: int = 0
    tolerance: float = 0.0  # Of their violation.

    def by_u(self, jacobian: Tensor) -> Tensor:
        """Convert derivatives (runs, subregions, outputs, d) by the variables."""
        return torch.where(self.moving[:, None], jacobian * self.box.scale[:, None], 0.0)

    def begin(self, starts: Starts, values: torch.dtype) -> Descents:
        x = self._inside(starts.x)
        dim = x.shape[-1]
        walk = starts.walk.clamp_max(LONGEST_WALK * dim)
        zero = torch.zeros_like(starts.size)
        count = torch.zeros_like(starts.kind)

        def zeros(*shape: int) -> Tensor:
            return x.new_zeros(()).expand(*zero.shape, *shape)

        shapes = self.method.shapes(dim)
        large = {name: shapes.get(name, (0,)) for name in _LARGE}
        single = x.new_zeros((), dtype=torch.float32)
        return Descents(
            x=x,
            value=zero + torch.inf,
            outputs=zeros(1 + self.constraints),
            jacobian=zeros(1 + self.constraints, dim),
            trial=x,
            reach=zero + REACH,
            stretch=zero + 1,
            failures=count,
            drop=zero,
            blur=zero,
            multipliers=zeros(self.constraints),
            weights=zeros(self.constraints),
            kind=starts.kind,
            parent=starts.parent,
            parent_value=starts.parent_value,
            hop=norm(x - starts.parent)[..., 0].maximum(starts.size * (walk > 0) * dim**0.5),
            zoom=zero + (branching.scatter(local=True) / branching.REACH if self.local else 1.0),
            walk=walk,
            noise=starts.size / 2,
            cooling=COOLED ** walk.clamp_min(1).reciprocal(),
            scale=zero,
            pairs=count,
            bend=zero,
            **{name: single.expand(*zero.shape, *large[name]) for name in _LARGE[:3]},
            **{name: zeros(*large[name]) for name in _LARGE[3:]},
        )

    def replaced(self, state: Descents, starts: Starts, ended: Tensor) -> Descents:
        """The large tensors of the curvature stay as they are, since a new descent does not read them."""
        zoom = torch.where(ended.any(1, keepdim=True), (WIDENING * state.zoom).clamp_max(1), state.zoom)
        if self.local:
            nearer = starts.parent.lerp(starts.x, zoom[..., None])
            starts = starts._replace(x=where(starts.parent_value == torch.inf, nearer, starts.x))
        new = self.begin(starts, state.value.dtype)._asdict()
        old = state._asdict()
        state = state._replace(**{name: where(ended, new[name], old[name]) for name in new if name not in _LARGE})
        return state._replace(zoom=zoom)

    def curvature(self, state: Descents) -> Memory:
        return Memory(*[getattr(state, name) for name in Memory._fields])

    def restarted(self, old: Memory, new: Descents) -> Descents:
        return new._replace(**{name: getattr(old, name) for name in Memory._fields[1:]})

    def plan(self, state: Descents) -> Tensor:
        return state.trial

    def points(self, state: Descents, plan: Tensor) -> Tensor:
        return plan

    def tell(self, state: Descents, plan: Tensor, told: Told, key: Tensor) -> tuple[Descents, News]:
        """The `plan` is where the points were evaluated, which may be beside where they were wanted."""
        walking = state.walk > 0
        usable = (told.outputs.sum(-1) + norm(told.jacobian.flatten(-2))[..., 0]).isfinite()
        noise = self._noise(key, plan)
        trial, gain = self._judged(state, plan, told, usable, walking)
        state = self._advanced(self.method.learned(state, trial), plan, told, trial, gain)

        gradient = state.jacobian[..., 0, :]
        jitter = trial.new[..., None] * norm(gradient) * (JITTER / gradient.shape[-1] ** 0.5)
        gradient = gradient.addcmul(noise, jitter)
        if self.constraints:
            state, step = self._programmed(state, gradient, told, trial)
        else:
            step = self._step(state, gradient)
        state = state._replace(trial=self._inside(state.x + step))
        state, settled = self._settled(state)
        converged = (settled | _has_returned(state)) & ~walking | trial.new & ~usable
        if self.habits.walking[0]:
            state = self._walked(state, told, noise, walking)
        return state, News(trial.accepted.long() - 1, converged, gain)

    def _judged(self, state: Descents, x: Tensor, told: Told, usable: Tensor, walking: Tensor) -> tuple[Trial, Tensor]:
        s = x - state.x
        change = told.jacobian - state.jacobian
        y = change[..., 0, :]
        bend = state.bend
        if self.constraints:
            turn = (state.multipliers[..., None, :] @ change[..., 1:, :])[..., 0, :]
            y = y + turn
            bend = ((s * turn).sum(-1) / s.square().sum(-1)).nan_to_num(0.0, 0.0, 0.0).relu()
        y = y * (s != 0)  # Variables on a bound say nothing of the curvature among the others.
        new = state.value == torch.inf
        gain = state.value - merit(told.outputs, state.weights)
        expected = self._expected(state, s)
        accepted = usable & ~walking & (gain > ARMIJO * expected.relu())
        trial = Trial(s, y, (s * y).sum(-1), usable & ~new, new, accepted, gain / expected, told.hessian, bend)
        return trial, torch.where(accepted & ~new, gain, 0.0)

    def _advanced(self, state: Descents, x: Tensor, told: Told, trial: Trial, gain: Tensor) -> Descents:
        """After a failure, go back to the vertex of a parabola (Nocedal and Wright 2006, 3.5)."""
        accepted = trial.accepted
        longest = trial.s.abs().amax(-1)
        vertex = (0.5 / (1 - trial.ratio)).nan_to_num(0.0).clamp(*BACKTRACKING)
        reach = torch.where(accepted, state.reach.maximum(GROWTH * longest), vertex * longest.minimum(state.reach))
        if self.constraints:
            reach = torch.where(_corrects(state.failures + 1, trial), state.reach, reach)
        outputs = where(accepted, told.outputs, state.outputs)
        return state._replace(
            x=where(accepted, x, state.x),
            value=torch.where(accepted, merit(outputs, state.weights), state.value),
            outputs=outputs,
            jacobian=where(accepted, told.jacobian, state.jacobian),
            reach=torch.where(trial.new, state.reach, reach),
            stretch=torch.where(accepted & ~trial.new & (trial.sy <= 0), STRETCH * state.stretch, 1.0),
            failures=(state.failures + 1) * ~(accepted | trial.new),
            drop=state.drop + gain,
        )

    def _step(self, state: Descents, gradient: Tensor) -> Tensor:
        """Move the variables that no bound holds against their gradient (Bertsekas 1982)."""
        assert not isinstance(self.method, BFGS)
        room = torch.where(gradient > 0, state.x - self.box.low, self.box.high - state.x)
        free = (room > self._rounding(state.x)) & self.moving
        step = self.method.step(state, gradient, free).nan_to_num(0.0, 0.0, 0.0)
        return step * state.stretch.minimum(state.reach / step.abs().amax(-1))[..., None]

    def _programmed(self, state: Descents, gradient: Tensor, told: Told, trial: Trial) -> tuple[Descents, Tensor]:
        """A first failure is corrected by the constraints as they are where it ended (Fletcher 1982)."""
        assert not isinstance(self.method, LBFGS)
        corrects = _corrects(state.failures, trial)
        # Across a kink, as in |h| - ε, only the normal at the far end says anything of the far side.
        turned = corrects[..., None] & ((told.jacobian * state.jacobian).sum(-1) < 0)
        jacobian = where(turned, told.jacobian, state.jacobian)
        constraints = where(corrects, linearized(told.outputs, jacobian, -trial.s), state.outputs)[..., 1:]
        normals = jacobian[..., 1:, :]
        hessian = self.method.matrix(state, gradient)
        low = (self.box.low - state.x) * self.moving
        high = (self.box.high - state.x) * self.moving
        reach = state.reach[..., None]
        slack = (program.SLACK * reach * norm(normals)[..., 0]).clamp_max(self.tolerance / 4) - self._margins(state)
        step, multipliers = program.solved(hessian, gradient, constraints - slack, normals, low, high, reach)
        weights = program.reweighted(state.weights, multipliers, hessian, state.outputs, state.jacobian, step)
        value = torch.where(state.value < torch.inf, merit(state.outputs, weights), torch.inf)
        return state._replace(value=value, multipliers=multipliers, weights=weights), step

    def _settled(self, state: Descents) -> tuple[Descents, Tensor]:
        """Mark the descents that have nothing left to gain. An offset of the values does not make that sooner so."""
        step = state.trial - state.x
        size = state.value.abs()
        least = (self.method.tolerance * size.minimum(state.drop)).maximum(torch.finfo(size.dtype).eps * size)
        flat = self._expected(state, step).abs() <= least
        stuck = (state.failures >= MOST_FAILURES) | (step.abs().amax(-1) <= self._rounding(state.x).amax(-1))
        blur = torch.where(state.failures > 1, torch.inf, BLUR * norm(step)[..., 0] + self.digit**0.5)
        # One that has gained nothing may have begun on a maximum.
        minimum = state.drop > 0
        if self.constraints:
            feasible = (state.outputs[..., 1:] <= self.tolerance + self._margins(state)).all(-1)
            flat = flat & feasible
            minimum = minimum & feasible
            state = state._replace(value=state.value.masked_fill(stuck & ~feasible, torch.inf))
        settled = flat | stuck
        return state._replace(blur=torch.where(settled & minimum, blur, 0.0)), settled

    def _walked(self, state: Descents, told: Told, noise: Tensor, walking: Tensor) -> Descents:
        gradient = told.jacobian[..., 0, :]
        direction = (gradient * (gradient.shape[-1] ** 0.5 / norm(gradient))).nan_to_num(0.0, 0.0, 0.0)
        drift = direction.lerp(state.jacobian[..., 0, :], MOMENTUM)
        x = self._inside(state.x.addcmul(drift, state.noise[..., None] * walking[..., None], value=-1).nan_to_num(0.0))
        walk = (state.walk - 1).relu()
        spread = state.noise * state.cooling
        return state._replace(
            x=x,
            jacobian=where(walking, drift[..., None, :], state.jacobian),
            trial=where(walking, self._inside(x.addcmul(noise, (spread * (walk > 0))[..., None])), state.trial),
            walk=walk,
            noise=spread,
        )

    def _noise(self, key: Tensor, like: Tensor) -> Tensor:
        """Return vectors of unit variance. They are windows on one short sequence, which is far sooner drawn."""
        _, count, dim = like.shape
        draws = splitmix.uniform(key, count + dim - 1, like.dtype).sub_(0.5).mul_(12**0.5)
        return draws.unfold(1, dim, 1) * self.moving

    def _expected(self, state: Descents, step: Tensor) -> Tensor:
        """Return the gain in merit that the derivatives at x expect of `step`."""
        rises = (state.jacobian * step[..., None, :]).sum(-1)
        if not self.constraints:
            return -rises[..., 0]
        constraints = state.outputs[..., 1:]
        return (state.weights * (constraints.relu() - (constraints + rises[..., 1:]).relu())).sum(-1) - rises[..., 0]

    def _rounding(self, x: Tensor) -> Tensor:
        return 4 * self.digit * (x + (self.box.origin / self.box.scale).nan_to_num(0.0, 0.0, 0.0)).abs()

    def _margins(self, state: Descents) -> Tensor:
        """Return by how much the rounding of a point may change each constraint."""
        return (state.jacobian[..., 1:, :].abs() * self._rounding(state.x)[..., None, :]).sum(-1)

    def _inside(self, u: Tensor) -> Tensor:
        return u.clamp(self.box.low, self.box.high)


def _has_returned(state: Descents) -> Tensor:
    return (state.value >= state.parent_value) & (norm(state.x - state.parent)[..., 0] < RETURNED * state.hop)


def _corrects(failures: Tensor, trial: Trial) -> Tensor:
    return (failures == 1) & trial.paired & ~trial.accepted
