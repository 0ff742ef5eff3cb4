"""The paper's quadratic, fitted to a whole round: docs/algorithm.md, "Wide rounds".

A round is a ladder of trust-region steps, and mirrored pairs around the likeliest of them. So it takes a step and
measures the next gradient together. Half the difference of a pair is a gradient, and its mean a curvature.

The model lives in coordinates z, with unit = base + z @ frame, which are turned to keep its Hessian nearly diagonal.
Vectors are (runs, 1, d), and steps and offsets (runs, q, d). Products with the frame need the digits of the points,
and those of z with itself only float32's.
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.methods.batch_quadratic.jacobi import Rotation
from basso_torch.auto.move import Move
from basso_torch.auto.parameters import BEHIND
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report, faded
from basso_torch.numerics.linear_algebra import cholesky_solve
from basso_torch.numerics.metric import stretches
from basso_torch.numerics.subproblem.ball import ball_steps

LADDER, MIDDLE = 2 ** np.linspace(-3, 2.25, 8), 3  # The steps' radii over the trust radius, and the likeliest.
HEAD = len(LADDER) + 1  # The points before the pairs: the steps, and the middle of the pairs.
WIDEST, SMALLEST = 0.3, 1e-13  # The spacing of the pairs, in each coordinate.
METRIC_RATE = 0.12  # The power of the Hessian by which a round that holds a whole one changes the frame.
CONDITION = 1e4  # The greatest curvature over the least that one change of the frame believes.
NARROWEST = 1e-6  # The shortest axis over the longest, which points in float32 can still tell apart.
OUTLIER = 50.0  # A value this many usual deviations above the median is a penalty, which no quadratic explains.
RIDGE = 1e-3  # Of the gradient's fit, for directions that no pair has.
SHORT = 0.1  # A step whose square is this share of the spacing's tells half as much of the Hessian as a long one.
CLOSING = 0.7  # The spacing falls no faster, since wide pairs see past ripples.
MOST_STEPS = 4  # Of conjugate sweeps, in the Hessian's fit.
SHUFFLED = 32  # With fewer variables, the shuffles of one set of directions are too alike.


class BatchQuadratic(Move):
    name = "pairs"
    elastic = starts_blind = serves_few = True
    holds_rows = ("centre_row",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        self._ladder = space.tensor(LADDER[:, None])
        self.base = space.zeros(1, context.dim)
        self.gradient = space.zeros(1, context.dim)
        # Made when first needed. The rows of `directions` are orthonormal, and those from `used` on are still fresh.
        self.frame = space.zeros(0)
        self.inverse = space.zeros(0)
        self.hessian = space.zeros(0)
        self.directions = space.zeros(0).to(space.box.low.dtype)
        self.used = np.zeros(runs, np.int64)
        self.rounds = np.zeros(runs, np.int64)
        self.centre_row = np.zeros(runs, np.int64)
        self.pairs = np.zeros(runs, np.int64)
        self.radius = np.zeros(runs)
        self.spacing = np.zeros(runs)
        self.rate = np.zeros(runs)
        self.known = np.zeros(runs)
        self.lengths = space.zeros(len(LADDER))

    def reset(self, subset: RunSubset) -> None:
        self.rounds[subset.runs] = 0
        self.reached[subset.runs] = -1

    def start(self, subset: RunSubset) -> None:
        """Keep to its own path, whose gradient it knows, unless that trails by more than it can soon make up."""
        runs = subset.runs
        if (new := (self.rounds[runs] == 0) | (self.spacing[runs] <= SMALLEST)).any():
            self._blank(subset.only(new))
        joining = runs[new | ~(self._lag(runs) <= BEHIND * self.rate[runs])]
        self.reached[joining] = self._iterate.row(joining)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        index = subset.index
        box = subset.box[:, None]
        self.pairs[runs] = pairs = ((self._context.batching.filled(runs, 2 * HEAD) - HEAD + 1) // 2).clip(1)
        self.centre_row[runs] = self.reached[runs].clip(0)
        centre = subset.unit(self.centre_row[runs, None])
        frame = self.frame[index]
        steps = self._steps(subset, centre)
        # A pair must stay mirrored, so near a bound its middle moves inward, and its tails are cut on both sides.
        directions = self._next_directions(subset, pairs)
        offsets = (directions @ (frame * subset.column(self.spacing[runs])[..., None]).to(directions.dtype)).double()
        resolution = subset.resolution()[:, None]
        reach = (
            frame.square()
            .sum(1, keepdim=True)
            .sqrt_()
            .mul_(subset.column(self.spacing[runs] / self._context.dim**0.5)[..., None])
        )
        reach = reach.maximum(resolution).clamp_max_(0.4)
        middle = box.to_unit(box.from_unit(steps[:, MIDDLE : MIDDLE + 1].clamp(reach, 1 - reach)))
        same = (middle - steps[:, MIDDLE : MIDDLE + 1]).abs().amax(2, keepdim=True) <= resolution.amax(2, keepdim=True)
        steps[:, MIDDLE : MIDDLE + 1] = torch.where(
            same, steps[:, MIDDLE - 1 : MIDDLE].lerp(middle, 0.5), steps[:, MIDDLE : MIDDLE + 1]
        )
        room = torch.minimum(middle, 1 - middle)
        offsets.clamp_(-room, room)
        unit = middle.new_empty(len(runs), HEAD + 2 * offsets.shape[1], middle.shape[2])
        unit[:, :HEAD] = torch.cat([steps, middle], 1)
        torch.add(middle, offsets, out=unit[:, HEAD::2])
        torch.sub(middle, offsets, out=unit[:, HEAD + 1 :: 2])
        return box.from_unit(unit), np.maximum(HEAD + 2 * pairs - 1 + self._context.batching.room[runs] % 2, HEAD + 2)

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        dim = self._context.dim
        pairs = (rows.shape[1] - HEAD) // 2
        ordered = np.sort(values)
        finite = np.isfinite(values).sum(1)
        low, median = (ordered[np.arange(len(runs)), finite // part, None] for part in (8, 2))
        usable = np.where(values - median <= OUTLIER * np.where(median > low, median - low, np.inf), values, np.nan)
        usable[np.isinf(usable)] = np.nan
        plus, minus = (usable[:, first : HEAD + 2 * pairs : 2] for first in (HEAD, HEAD + 1))
        known = ~np.isnan(plus + minus)
        middle, ahead, behind = (
            subset.unit(rows[:, HEAD - 1 : HEAD]),
            *(subset.point(rows[:, first : HEAD + 2 * pairs : 2]) for first in (HEAD, HEAD + 1)),
        )
        # Halves, since a difference could overflow.
        offsets = torch.add(ahead / 2, behind, alpha=-0.5).div_(subset.box.half_width[:, None].to(ahead.dtype))
        if not known.all():
            offsets.mul_(subset.tensor(known[..., None]))
        rises = np.stack([(plus - minus) / 2, plus + minus - 2 * usable[:, HEAD - 1, None]], 1)
        hessian = self._fit(subset, middle, offsets.div_(2), subset.tensor(rises), np.minimum(known.sum(1) / dim, 1))
        self._resize(subset, values)
        self._reshape(subset, hessian, METRIC_RATE * np.sqrt(np.minimum(8 * known.sum(1) / dim**2, 1)))
        self.rounds[runs] += 1
        return DONE

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Its first steps know no curvature, and so say nothing of the next."""
        self.rate[runs] = faded(self.rate[runs], gain, cost)
        spacing = self.spacing[runs]
        return Report(gain, cost, np.inf, spacing <= SMALLEST, 1.0, radius=spacing / self._context.dim**0.5)

    def _blank(self, subset: RunSubset) -> None:
        runs = subset.runs
        dim = self._context.dim
        if not self.frame.numel():
            self.frame = self._state.space.zeros(dim, dim)
            self.inverse = self._state.space.zeros(dim, dim)
            self.hessian = self._state.space.zeros(dim, dim)
            self.directions = self.frame.to(self.directions.dtype, copy=True)
        self.frame[subset.index] = torch.diag_embed(self._iterate.shape[subset.index])
        self.inverse[subset.index] = torch.diag_embed(1 / self._iterate.shape[subset.index])
        self.base[subset.index] = subset.unit(self._iterate.row(runs)[:, None].clip(0))
        subset.fill(self.gradient, 0.0)
        subset.fill(self.hessian, 0.0)
        self.radius[runs] = self.spacing[runs] = self._iterate.narrow_radius(runs) * dim**0.5
        self.directions[subset.index] = subset.orthogonal(dim, dim).to(self.directions.dtype)
        self.used[runs] = self.rounds[runs] = self.rate[runs] = self.known[runs] = 0

    def _steps(self, subset: RunSubset, centre: Tensor) -> Tensor:
        """Return the lowest point within each radius, on the model's diagonal, with negative curvatures flipped."""
        index = subset.index
        frame = self.frame[index]
        inverse = self.inverse[index]
        hessian = self.hessian[index]
        gradient = self.gradient[index].baddbmm((centre - self.base[index]) @ inverse.mT, hessian) @ inverse
        # Variables that a bound holds are left out on both sides of the metric (Bertsekas 1982).
        free = torch.where(gradient > 0, centre, 1 - centre) > subset.box.resolution[:, None] / 2
        gradient = (gradient * free) @ frame.mT
        curvatures = hessian.diagonal(dim1=1, dim2=2).abs()[:, None]
        blind = subset.normal(1, gradient.shape[2]) * 1e-150  # With no gradient yet, any direction serves.
        gradient = torch.where(gradient.abs().amax(2, keepdim=True) > 0, gradient, blind)
        radii = self._ladder * subset.column(self.radius[subset.runs])[..., None]
        z = -ball_steps(curvatures, gradient, radii)
        # Radii beyond the model's minimum would all give that, so their steps are drawn out or cut short.
        lengths = z.nan_to_num_(0.0, 0.0, 0.0).norm(dim=2, keepdim=True).clamp_min_(TINY)
        z *= (radii / torch.maximum(lengths, radii[:, MIDDLE : MIDDLE + 1].minimum(radii))).sqrt_()
        z[:, :MIDDLE] *= (
            lengths[:, MIDDLE : MIDDLE + 1] * self._ladder[:MIDDLE] ** 0.5 / lengths[:, :MIDDLE]
        ).clamp_max_(1)
        self.lengths[index] = z.norm(dim=2)
        return (centre - (z @ frame) * free).clamp_(0, 1)

    def _next_directions(self, subset: RunSubset, count: Array) -> Tensor:
        """Go on through the last orthonormal set, and then through new ones. So narrow rounds add up to a gradient."""
        runs = subset.runs
        dim = self._context.dim
        used = self.used[runs]
        directions = self.directions[subset.index]
        sets = (used + count - 1) // dim
        if sets.any():
            directions = torch.cat([directions, self._new_sets(subset, int(sets.max()))], 1)
            self.directions[subset.index] = directions.unflatten(1, (-1, dim))[
                subset.tensor(np.arange(len(runs))), subset.tensor(sets)
            ]
        self.used[runs] = used + count - sets * dim
        places = np.minimum(used[:, None] + np.arange(count.max()), directions.shape[1] - 1)
        return directions[subset.tensor(np.arange(len(runs))[:, None]), subset.tensor(places)]

    def _new_sets(self, subset: RunSubset, count: int) -> Tensor:
        """In many variables, the last set with its coordinates shuffled and flipped is as good as a new one."""
        if (dim := self._context.dim) < SHUFFLED:
            return subset.orthogonal(count * dim, dim).to(self.directions.dtype)
        order, signs = self._state.uniform(subset.runs, count, 2, 1, dim).unbind(2)
        last = self.directions[subset.index][:, None].expand(-1, count, -1, -1)
        return (
            last.gather(3, order.argsort(3).expand_as(last)).mul_(signs.sub_(0.5).sign_().to(last.dtype)).flatten(1, 2)
        )

    def _fit(self, subset: RunSubset, middle: Tensor, offsets: Tensor, rises: Tensor, known: Array) -> Tensor:
        """Move the base to `middle`, and change the model least to explain the pairs. Return its Hessian."""
        runs = subset.runs
        index = subset.index
        spacing = subset.column(self.spacing[runs])[..., None]
        inverse = self.inverse[index]
        hessian = self.hessian[index]
        z = offsets @ (inverse.mT / spacing).to(offsets.dtype)
        shift = (middle - self.base[index]) @ inverse.mT
        single = z.float()
        z = z.double()
        gradient = self.gradient[index].baddbmm(shift, hessian)
        odd = (rises[:, :1] / spacing - gradient @ z.mT).nan_to_num_(0.0, 0.0, 0.0)
        gram = (single.mT @ single).double()
        gram.diagonal(dim1=1, dim2=2).add_(RIDGE)
        surprise = cholesky_solve(torch.linalg.cholesky_ex(gram).L, (odd @ z).mT).mT.nan_to_num_(0.0, 0.0, 0.0)
        self.base[index] = middle
        self.gradient[index] = gradient + surprise

        # Where the last gradient was known, the surprise is the Hessian's fault: Powell's symmetric secant update.
        # A step that is short beside the spacing says little, since both gradients are averages over that.
        square = shift.square().sum(2, keepdim=True)
        along = shift / (square + SHORT * spacing.square()) * subset.column(self.known[runs] ** 2)[..., None]
        pull = surprise - shift * (surprise @ shift.mT) / (2 * square).clamp_min_(TINY)
        hessian = hessian.baddbmm(torch.cat([pull, along], 1).mT, torch.cat([along, pull], 1))
        size = hessian.abs().amax((1, 2), keepdim=True).clamp_min_(TINY)
        predicted = (single @ (hessian / size).float()).mul_(single).sum(2)[:, None] * size
        even = rises[:, 1:] / spacing.square() - predicted
        squares = torch.linalg.vector_norm(z, dim=2).square_()[:, None] * even.isfinite()
        hessian += _least_change(single, squares, even.nan_to_num_(0.0, 0.0, 0.0))
        self.known[runs] = known
        return hessian

    def _resize(self, subset: RunSubset, values: Array) -> None:
        """Take the length of the best step as the radius. The spacing follows it, but slowly."""
        runs = subset.runs
        radius = self.radius[subset.runs]
        steps = np.fmin(values[:, : len(LADDER)], np.inf)
        moved = (
            subset.unit(self.reached[runs, None].clip(0)) - subset.unit(self.centre_row[runs, None])
        ) @ self.inverse[subset.index].mT
        lengths = to_host(torch.cat([self.lengths[subset.index], moved.norm(dim=2)], 1))
        gained = steps.min(1) < self._merit(runs, self.centre_row[runs])
        resized = np.where(gained, np.maximum(lengths[np.arange(len(runs)), steps.argmin(1)], radius / 8), radius / 3)
        resized = np.where(self.rounds[runs] > 0, np.maximum(resized, lengths[:, -1]), radius)
        self.radius[runs] = radius = np.maximum(resized, SMALLEST / 10)
        spacing = clip(radius, CLOSING * self.spacing[runs], 2 * self.spacing[runs])
        self.spacing[runs] = np.minimum(spacing, WIDEST * self._context.dim**0.5)

    def _reshape(self, subset: RunSubset, hessian: Tensor, rate: Array) -> None:
        """Turn the frame toward the Hessian's axes, and shorten it along the steep ones, at the same volume."""
        index = subset.index
        dim = self._context.dim
        # Blocks of random axes find steep and flat directions, and in the next round blocks of like ones sort them out.
        shuffled = subset.column(self.rounds[subset.runs] % 2 == 0)
        keys = torch.where(shuffled, self._state.uniform(subset.runs, dim), hessian.diagonal(dim1=1, dim2=2))
        turn = Rotation.diagonalizing(hessian, keys.argsort(stable=True))
        hessian = turn(turn(hessian).mT)
        frame = turn(self.frame[index])
        inverse = turn(self.inverse[index])
        gradient = turn(self.gradient[index].mT)
        curvatures = hessian.diagonal(dim1=1, dim2=2)
        stretch = stretches(curvatures, frame.norm(dim=2), subset.column(rate), CONDITION, NARROWEST)[..., None]
        self.frame[index] = frame.mul_(stretch)
        self.inverse[index] = inverse.div_(stretch)
        self.gradient[index] = (gradient * stretch).mT
        self.hessian[index] = hessian.mul_(stretch).mul_(stretch.mT)
        self.directions[index] = turn(self.directions[index].mT).mT


def _least_change(z: Tensor, squares: Tensor, errors: Tensor) -> Tensor:
    """Return nearly the least symmetric H with zᵢᵀ H zᵢ = errorsᵢ. `squares` is ‖zᵢ‖², or 0 to leave a row out.

    Apart from the trace, the equations of orthonormal rows hardly interact. So a few steps of conjugate sweeps
    solve them, and one while they are few beside the entries of H.
    """
    dim = z.shape[2]
    present = squares > 0
    identity = torch.eye(dim, dtype=z.dtype, device=z.device)
    mean = (errors @ squares.mT) / squares.square().sum(2, keepdim=True).clamp_min_(TINY)
    size = errors.abs().amax(2, keepdim=True).clamp_min_(TINY)
    errors = ((errors - mean * squares) / size).to(z.dtype)
    change = 0 * identity
    direction = 0 * identity
    last = None
    steps = int(clip(np.ceil(8 * z.shape[1] / dim**2), 1, MOST_STEPS))
    for _ in range(steps):
        gradient = (z * errors.mT).mT @ z
        if steps == 1:
            return (gradient * size).addcmul_(mean, identity)
        gradient -= identity * gradient.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        square = gradient.square().sum((1, 2), keepdim=True).clamp_min_(1e-20)
        direction = gradient if last is None else gradient + square / last * direction
        last = square
        effect = (z @ direction * z).sum(2)[:, None] * present
        length = square / effect.square().sum(2, keepdim=True).clamp_min_(1e-9 * square)
        change = change + length * direction
        errors = errors - length * effect
    return change * size + mean * identity
