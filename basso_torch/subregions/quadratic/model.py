"""The quadratic of each subregion as a local model: its state, its points, and what it learns from their values."""

from typing import NamedTuple

import torch
from torch import Tensor

from basso_torch.numerics import splitmix
from basso_torch.numerics.linear_algebra import norm
from basso_torch.numerics.metric import stretches
from basso_torch.subregions.branching import SAME_PLACE, Starts
from basso_torch.subregions.habits import Habits
from basso_torch.subregions.loop import News, chosen
from basso_torch.subregions.quadratic import fit
from basso_torch.subregions.quadratic.design import BY_RANKS, SHORTEST, Group, Tables
from basso_torch.subregions.quadratic.jacobi import diagonalizing

CLOSING, OPENING = 0.55, 2.0  # The spacing follows the radius, but no faster: wide pairs see past ripples.
TRUSTED = 0.6  # The spacing over the radius, once a step has beaten all pairs: the model is then worth refining.
WIDEST = 0.3  # The spacing in each coordinate, near the start. Wider pairs would mostly be folded back.
FINEST = 1e-13  # A shorter step is none.
DIGITS = 8.0  # The least spacing, in last digits of the point.
COOLED = 0.1  # The share of its spacing with which a walk ends.
SHRINK, MOST_SHRINK = 3.0, 8.0  # Of the radius, after a round in which no step gained, and after one in which any did.
ALIGNED = 1.5  # Pairs for each variable, from which some lie along the axes.
BOLD = 2.0  # The step along ranks goes so many times as far as the lowest points' mean, which lies too near.
METRIC_RATE = 0.13  # The power of the Hessian by which a round that holds a whole one changes the frame.
CONDITION = 1e4  # The greatest curvature over the least that one change of the frame believes.
NARROWEST = 1e-6  # The shortest axis over the longest, which points in float32 can still tell apart.
STALE = 1e6  # The most times that an old model can outweigh new pairs, so that its squares stay finite.
SETTLED, SETTLED_RADIUS = 3e-4, 3e-3  # In u, in each coordinate: a third and thrice of what tells two minima apart.
HABITS = Habits(
    gradients=False,
    young=(8, 4),
    horizon=(15, 8),
    walking=(0.7, 0.2),  # Only the leader has the pairs to average ripples out.
    stalled=1e-13,
    same_value=0.0,  # On a plateau, equal values say nothing.
    anywhere=0.15,
    crossed=0.4,
    averaged=0.1,
    greed=3,  # So the first parent is the best place in two draws of five.
    hops=(SAME_PLACE, 0.25),
    walks=(8, 50),
    first_walks=(8, 20),
)


class Quadratics(NamedTuple):
    """Numbers are (runs, subregions), vectors (runs, subregions, d), and matrices (runs, subregions, d, d)."""

    x: Tensor  # The best point, in u.
    value: Tensor  # Its value. It and `unit` have the dtype of the values, and all else that of the points.
    walk: Tensor  # Rounds left in which it follows its model whatever the values say, and so sees past ripples.
    cooling: Tensor  # Of the spacing, in each of those.
    rounds: Tensor
    spacing: Tensor
    radius: Tensor  # Of the steps, in z.
    unit: Tensor  # Of the gradient and the Hessian.
    offset: Tensor  # From the base to x, in z.
    ranked: Tensor  # From the base to the mean of the last round's lowest points, in z.
    gradient: Tensor  # At the base, which is the last centre.
    hessian: Tensor
    frame: Tensor


class Curvature(NamedTuple):
    """The part of `Quadratics` that outlasts a change of the objective."""

    value: Tensor
    spacing: Tensor
    unit: Tensor
    hessian: Tensor
    frame: Tensor


class Lesson(NamedTuple):
    """What a round says of a group of subregions. Vectors are from the centre, in z."""

    gradient: Tensor
    hessian: Tensor
    unit: Tensor
    ranked: Tensor
    rate: Tensor  # Of the frame's change.
    lowest: Tensor  # The lowest value, its place in the round, and its point.
    place: Tensor
    offset: Tensor
    lowest_step: Tensor  # The lowest value on the ladder, and the length of that step.
    length: Tensor


class Quadratic(NamedTuple):
    """The pure steps for rounds of one shape. Its plan of a round is the ladder, (runs, subregions, rungs, d), in z."""

    groups: tuple[Group, ...]
    tables: Tables
    habits: Habits = HABITS

    def begin(self, starts: Starts, values: torch.dtype) -> Quadratics:
        x = starts.x
        dim = x.shape[-1]
        zero = torch.zeros_like(starts.size)
        vector = torch.zeros_like(x)
        identity = torch.eye(dim, dtype=x.dtype, device=x.device)
        return Quadratics(
            x=x,
            value=torch.full_like(zero, torch.inf, dtype=values),
            walk=starts.walk,
            cooling=COOLED ** starts.walk.clamp_min(1).reciprocal(),
            rounds=torch.zeros_like(zero, dtype=torch.int64),
            spacing=starts.size * dim**0.5,
            radius=zero + 1,
            unit=zero.to(values),
            offset=vector,
            ranked=vector,
            gradient=vector,
            hessian=zero[..., None, None].expand(-1, -1, dim, dim),
            frame=identity.expand(*zero.shape, dim, dim),
        )

    def replaced(self, state: Quadratics, starts: Starts, ended: Tensor) -> Quadratics:
        return chosen(ended, self.begin(starts, state.value.dtype), state)

    def curvature(self, state: Quadratics) -> Curvature:
        return Curvature(state.value, state.spacing, state.unit, state.hessian, state.frame)

    def restarted(self, old: Curvature, new: Quadratics) -> Quadratics:
        """Give `new` subregions the frames and the curvatures of `old` ones."""
        # At the same volume, a long frame would reach far beyond the first spread.
        length = old.frame.square().sum(-1).mean(-1).sqrt()
        unit = old.unit * (new.spacing / (old.spacing * length)).to(old.unit.dtype).square()
        return new._replace(
            unit=unit.nan_to_num(0.0, 0.0), hessian=old.hessian, frame=old.frame / length[..., None, None]
        )

    def moved(self, state: Quadratics, x: Tensor) -> Quadratics:
        """Go on from the points `x`, with a spacing that suits the jump. On a GPU this waits."""
        jump = torch.linalg.solve_ex(state.frame.mT, x - state.x)[0].nan_to_num(0.0, 0.0, 0.0)
        spacing = state.spacing.maximum(_length(jump) / 2)
        zoom = (spacing / state.spacing)[..., None]
        return state._replace(
            x=x,
            walk=torch.zeros_like(state.walk),
            spacing=spacing,
            unit=(state.unit * zoom[..., 0].to(state.unit.dtype).square()).nan_to_num(0.0, 0.0),
            offset=state.offset / zoom + jump / spacing[..., None],
            ranked=state.ranked / zoom,
            gradient=state.gradient / zoom,
        )

    def plan(self, state: Quadratics) -> Tensor:
        """Return the lowest step within each radius, on the Hessian's diagonal, with negative curvatures flipped."""
        ladder = self.tables.ladder
        tiny = torch.finfo(ladder.dtype).tiny
        gradient = state.gradient[..., None, :] + state.offset[..., None, :] @ state.hessian
        curvatures = state.hessian.diagonal(dim1=-2, dim2=-1).abs()[..., None, :]
        radius = state.radius[..., None, None]
        radii = radius * ladder
        steepness = norm(gradient)

        # Each step takes the least damping at which Newton's step is within its radius (Moré and Sorensen 1983).
        dampings = steepness / radii[..., SHORTEST, None, :] * self.tables.dampings + tiny
        reaches = _length(gradient / (curvatures + dampings))
        within = torch.searchsorted(reaches[..., 1:].contiguous(), radii[..., 0], right=True)
        steps = -gradient / (curvatures + dampings.gather(-2, within[..., None]))

        # Radii beyond the model's minimum would all give that, so their steps are drawn out or cut short.
        lengths = norm(steps).clamp_min(tiny)
        usual = radii[..., :1, :]
        cut = torch.where(radii < usual, (lengths[..., :1, :] * ladder.sqrt() / lengths).clamp_max(1), 1.0)
        drawn = (radii / lengths.maximum(usual.minimum(radii))).sqrt()
        steps = steps * (cut * drawn)
        steps[..., BY_RANKS, :] = BOLD * state.ranked - state.offset
        return torch.where(steepness > 0, steps, radius * self.tables.blind)

    def points(self, state: Quadratics, plan: Tensor) -> Tensor:
        """Return the round in u, (runs, width, d)."""
        frame = state.frame * state.spacing[..., None, None]
        ladder = state.x[..., None, :] + plan @ frame
        parts = []
        for group in self.groups:
            steps = group.of(ladder)[..., : group.rungs, :]
            offsets = self._directions(group) @ group.of(frame)
            pairs = torch.addcmul(steps[..., None, :1, :], offsets[..., None, :], self.tables.sides)
            parts.append(torch.cat([steps, pairs.flatten(2, 3)], 2).flatten(1, 2))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def tell(self, state: Quadratics, plan: Tensor, values: Tensor, key: Tensor) -> tuple[Quadratics, News]:
        """Take in `values` (runs, width). `key` (runs,) gives the random numbers."""
        values = values.nan_to_num(torch.inf, torch.inf, torch.inf)
        lessons = [self._lesson(group, state, plan, values) for group in self.groups]
        lesson = Lesson(*[torch.cat(parts, 1) for parts in zip(*lessons)]) if len(lessons) > 1 else lessons[0]  # noqa: B905
        dim = state.x.shape[-1]
        walking = state.walk > 0
        centre = plan[..., 0, :]
        # An equal value is accepted too, so that a subregion drifts across a plateau.
        accepted = (lesson.lowest <= state.value) & (lesson.lowest < torch.inf) & ~walking
        offset = torch.where(accepted[..., None], lesson.offset, -centre) * ~walking[..., None]
        step = centre + offset
        x = state.x + (step[..., None, :] @ state.frame)[..., 0, :] * state.spacing[..., None]

        gained = lesson.lowest_step < state.value
        radius = torch.where(gained, lesson.length.maximum(state.radius / MOST_SHRINK), state.radius / SHRINK)
        radius = torch.where(state.rounds == 0, state.radius, radius.maximum(_length(step)))
        size = _length(x)
        resolution = torch.finfo(x.dtype).eps * size + FINEST
        wanted = torch.where(gained & (lesson.lowest_step <= lesson.lowest), TRUSTED * radius, radius)
        spacing = state.spacing * torch.where(walking, state.cooling, wanted.clamp(CLOSING, OPENING))
        spacing = spacing.clamp(DIGITS * resolution, WIDEST * size.clamp_min(dim**0.5))
        reach = radius * state.spacing
        before = state.value
        state = Quadratics(
            x=x,
            value=torch.where(accepted, lesson.lowest, state.value),
            walk=(state.walk - 1).clamp_min(0),
            cooling=state.cooling,
            rounds=state.rounds + 1,
            spacing=state.spacing,
            radius=torch.where(walking, 1.0, reach.maximum(resolution / DIGITS) / spacing),
            unit=lesson.unit,
            offset=offset,
            ranked=lesson.ranked,
            gradient=lesson.gradient,
            hessian=lesson.hessian,
            frame=state.frame,
        )
        news = News(torch.where(accepted, lesson.place, -1), reach < resolution, before - state.value)
        return _reframed(state, spacing, lesson.rate, key), news

    def settled(self, state: Quadratics) -> Tensor:
        """Mark the local minima: the model curves up there, and its Newton step and the last real ones are short."""
        dim = state.x.shape[-1]
        gradient = state.gradient + (state.offset[..., None, :] @ state.hessian)[..., 0, :]
        curvatures = state.hessian.diagonal(dim1=-2, dim2=-1)
        curvatures = curvatures + curvatures.amax(-1, keepdim=True) / CONDITION
        newton = _length(((gradient / curvatures)[..., None, :] @ state.frame)[..., 0, :]) * state.spacing
        near = (newton < SETTLED * dim**0.5) & (state.radius * state.spacing < SETTLED_RADIUS * dim**0.5)
        return near & (curvatures > 0).all(-1) & (state.value < torch.inf)

    def _directions(self, group: Group) -> Tensor:
        """Pairs along the model's own axes measure small curvatures, which other directions drown in the large ones.

        Only the others measure what is off the diagonal, so they come first where pairs are few.
        """
        dim = self.tables.turned.shape[1]
        return (self.tables.aligned if group.pairs >= ALIGNED * dim else self.tables.turned)[: group.pairs]

    def _lesson(self, group: Group, state: Quadratics, plan: Tensor, values: Tensor) -> Lesson:
        dim = state.x.shape[-1]
        dtype = state.x.dtype
        first = self.groups[0].points * group.first
        values = values.narrow(1, first, group.size * group.points).unflatten(1, (group.size, 1, group.points))
        steps = group.of(plan)
        centre = steps[..., :1, :]
        directions = self._directions(group)

        pairs = fit.measured(values, group.rungs)
        both = torch.cat([pairs.slopes, pairs.curvatures], -1).nan_to_num(torch.nan, torch.nan, torch.nan)
        unit = both.abs().nan_to_num(0.0).amax(-1, keepdim=True)
        old_unit = group.of(state.unit)[..., None, None]
        unit = torch.where(unit > 0, unit, old_unit).clamp_min(torch.finfo(unit.dtype).tiny)
        slopes, curvatures = (both / unit).to(dtype).chunk(2, -1)
        rescale = (old_unit / unit).clamp_max(STALE).to(dtype)

        hessian = group.of(state.hessian) * rescale
        shift = group.of(state.offset)[..., None, :] + centre
        gradient = group.of(state.gradient)[..., None, :] * rescale + shift @ hessian
        if group.pairs < dim:  # What these pairs do not measure has aged as much as what they do.
            gradient = gradient * fit.confirmed((gradient @ directions.mT) * ~slopes.isnan(), slopes.nan_to_num(0.0))
        change = fit.gradient_change(gradient, directions, slopes)
        hessian = fit.secant_update(hessian, shift, change, min(group.pairs / dim, 1) ** 2)
        hessian = fit.fitted_hessian(hessian, directions, curvatures)

        lowest, place = values.min(-1, keepdim=True)
        lowest_step, rung = values[..., : group.rungs].min(-1, keepdim=True)
        step = steps.gather(-2, rung.expand_as(centre))
        pair = (place[..., 0] - group.rungs).clamp_min(0)
        offset = torch.where(place < group.rungs, step - centre, directions[pair // 2] * self.tables.sides[pair % 2])
        starts = torch.arange(first, first + group.size * group.points, group.points, device=values.device)
        rate = METRIC_RATE * min(8 * group.pairs / dim**2, 1) ** 0.5
        return Lesson(
            gradient=(gradient + change)[..., 0, :],
            hessian=hessian,
            unit=unit[..., 0, 0],
            ranked=(pairs.votes.to(dtype) @ directions)[..., 0, :],
            rate=torch.full_like(centre[..., 0, :1], rate),
            lowest=lowest[..., 0, 0],
            place=place[..., 0, 0] + starts,
            offset=offset[..., 0, :],
            lowest_step=lowest_step[..., 0, 0],
            length=norm(step)[..., 0, 0],
        )


def _reframed(state: Quadratics, spacing: Tensor, rate: Tensor, key: Tensor) -> Quadratics:
    """Turn the frames to the Hessians' axes, stretch them where those are flat, and count z in the new `spacing`."""
    shape = state.hessian.shape
    dim = shape[-1]
    shuffle, flips = splitmix.uniform(key, 2 * dim, spacing.dtype)[:, None].chunk(2, -1)
    turn = diagonalizing(state.hessian.flatten(0, 1), shuffle.expand(shape[:-1]).flatten(0, 1))
    hessian = turn(turn(state.hessian.flatten(0, 1)).mT).unflatten(0, shape[:2])
    frame = turn(state.frame.flatten(0, 1)).unflatten(0, shape[:2])
    vectors = torch.stack([state.offset, state.ranked, state.gradient], -2).flatten(0, 1)
    offset, ranked, gradient = turn(vectors.mT).unflatten(0, shape[:2]).unbind(-1)

    stretch = stretches(hessian.diagonal(dim1=-2, dim2=-1), _length(frame), rate, CONDITION, NARROWEST)
    # Random signs make the same table of directions a new one in each round.
    stretch = torch.where(flips < 0.5, -stretch, stretch)
    zoom = stretch * (spacing / state.spacing)[..., None]
    return state._replace(
        spacing=spacing,
        offset=offset / zoom,
        ranked=ranked / zoom,
        gradient=gradient * zoom,
        hessian=hessian * zoom[..., None] * zoom[..., None, :],
        frame=frame * stretch[..., None],
    )


def _length(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1)
