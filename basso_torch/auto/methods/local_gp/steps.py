"""The rounds of a local Gaussian process, in a metric that it learns: docs/algorithm.md, "The local model".

It works in the unit cube of k coordinates. The move that owns it says what they stand for, and feeds it points.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, clip, to_host_together
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.local_gp.bands import Bands, unfolded
from basso_torch.auto.methods.local_gp.geometry import least_known, onto_bounds, reshaped, unspanned_directions
from basso_torch.auto.methods.local_gp.neighbourhood import Neighbourhood, Neighbours, model_size
from basso_torch.auto.parameters import FEW, LONGER
from basso_torch.auto.trust_region.subproblem import Subproblem
from basso_torch.numerics.gp.isotropic import JITTER, IsotropicGP
from basso_torch.numerics.gp.step import Known, Region, minimize_mean
from basso_torch.numerics.subproblem.constrained import Step

# Lengths in trust radii.
FARTHEST = 300.0  # Points beyond only strain the model.
NEAR = 2.5  # With fewer than k + 2 points this near, a failed step blames the points and not the radius.
SHORTEST = 1e-3  # A shorter step says that the model's minimum is reached.
PROBE = 0.5  # Of a point that is meant to inform the model. A shorter step counts as inside the region.
LADDER = (1.0, 2.0, 0.4)  # The multiples of a step that are tried
SPARE = 0.7  # in a round of over so many points for each coordinate. In a narrower one, the model needs them all.
DESIGN_STEP = 1.2  # Over √k: a first step along a coordinate, which is then about a fifth of the cube.
CUT_SHORT = 0.83  # Where the bounds leave less of it than this share of its opposite, that is taken.
LENGTHSCALES, FIRST_LENGTHSCALE = (0.3, 100.0), 4.0
LENGTH_CHANGE = 1.7  # A step also tries a lengthscale this many times longer or shorter.

METRIC_RATE = 1.15  # Over √k: the power of the Hessian by which one step changes the metric.
METRIC_POWER = 0.15  # Of a round's size, by which that rises. Its points crowd around one step, and say little more.
FREE_STEPS = 600  # After every so many steps, each proposes one point more. This bounds the time of long runs.
TAME = 5.0  # Median sizes, beyond which a constraint is modelled by its logarithm.
CANDIDATES = 64  # And four for each coordinate: the points among which the least known are picked.


@dataclass(frozen=True)
class Feed:
    """What the owner hands over for a step."""

    centre_row: Array  # (runs,)
    centre: Tensor  # (runs, k)
    rows: Array  # (runs, n): points that the region has not seen, with -1 for padding,
    places: Tensor  # (runs, n, k): and where they are.
    known: Known | None = None
    resolution: Tensor | None = None  # (runs, k): the spacing of integer coordinates, and 0 for the others.
    active: Tensor | None = None  # (runs, 1, k): the coordinates that are in use, unless those are the first.


class Round(NamedTuple):
    points: Tensor  # (runs, q, k), in the cube.
    real: Array  # How many are no padding,
    rungs: Array  # and how many of the first are steps.


class GPSteps(Stateful):
    def __init__(self, context: Context, size: int, subproblem: Subproblem) -> None:
        space = context.space
        runs = context.space.runs
        self._state = context.runs
        self._context = context
        self._merit = context.merit
        self._size = size
        # In more variables, further steps on the model cost time, and gain nothing that can be measured.
        self._newton_steps = 1 if FEW < size == context.dim else IsotropicGP.linearizations
        self.points = Neighbourhood(context.runs, size, sees_copies=size == context.dim)
        self.live = np.full(runs, size, np.int64)  # The coordinates that are in use; the others pad.
        self._subproblem = subproblem
        self.metric = space.zeros(size, size)  # The region's frame, for a radius of 1.
        self.stretch = np.ones(runs)  # The root mean square of a coordinate on that region's edge.
        self.lengthscale = np.ones(runs)
        self.jitter = np.zeros(runs)
        self.fresh = np.ones(runs, bool)
        self.steps = np.zeros(runs, np.int64)
        self.failures = np.zeros(runs, np.int64)  # Rounds since a step last gained, which the owner counts.
        # Of the round that is out.
        self.ready = np.zeros(runs, bool)  # It comes from a model.
        self.at_minimum = np.zeros(runs, bool)  # That has found no step worth taking.
        self.laddered = np.zeros(runs, bool)

    def reset(self, subset: RunSubset) -> None:
        """Start with no points and a round region."""
        runs = subset.runs
        identity = torch.eye(self._size, dtype=torch.float64, device=self.metric.device)
        if self._size == self._context.dim:
            identity = torch.diag_embed(self._context.iterate.shape[subset.index])
        self.metric[subset.index] = identity * subset.column(np.sqrt(self.live[runs]))[..., None]
        self.stretch[runs] = 1.0
        self.fresh[runs] = True
        self.lengthscale[runs] = FIRST_LENGTHSCALE
        self.jitter[runs] = JITTER
        self.failures[runs] = 0
        self.points.forget(runs)

    def count(self, runs: Array) -> Array:
        """Return how many points a step proposes. Beyond half a model's points, they would crowd each other out."""
        wanted = self._context.batching.filled(runs, np.minimum(1 + self.steps[runs] // FREE_STEPS, 2 * self._size))
        return np.minimum(wanted, np.maximum(model_size(self.live[runs]) // 2, 16))

    def propose(self, subset: RunSubset, feed: Feed, radius: Array) -> Round:
        runs = subset.runs
        live = self.live[runs]
        count = self.count(runs)
        scale = subset.column(radius)[..., None]
        region, near = self._look_around(subset, feed, scale)
        # A model needs k + 1 points. Once they are planned, it starts on those that have their values.
        self.ready[runs] = ready = (near.known > live) | ((near.present > live) & (near.known > 1))
        self.at_minimum[runs] = False
        facts = {"order": near.order, "size": region.frame.square().sum((1, 2))}
        if ready.any():
            z, frame, read = self._from_model(subset, region, near, feed, ready, count, facts)
        else:
            z, frame = region.centre, region.frame
            read = dict(zip(facts, to_host_together(list(facts.values())), strict=True))
        self.points.keep(runs, near, read["order"])
        self.metric[subset.index] = frame / scale
        self.stretch[runs] = np.sqrt(read["size"] / (self._size * live)) / radius
        self._subproblem.centre_row[runs] = feed.centre_row
        self.fresh[runs] = False
        if not ready.all():
            # The design goes in parts, each from the best point so far.
            part = clip(live + 1 - near.present, 1, np.maximum(live // 4, 1))
            count = np.where(ready, count, np.maximum(part, np.minimum(self._context.batching.room[runs], count)))
            design = self._design(subset, region, near, int(count.max()))
            z = torch.where(subset.column(ready)[..., None], _padded(z, count.max()), design)
        return Round(onto_bounds(region, z), count, read.get("rungs", np.zeros_like(count)))

    def _look_around(self, subset: RunSubset, feed: Feed, radius: Tensor) -> tuple[Region, Neighbours]:
        runs = subset.runs
        live = self.live[subset.runs]
        frame = self.metric[subset.index] * radius
        held = None if (live == self._size).all() else subset.tensor((np.arange(self._size) >= live[:, None])[:, None])
        held = held if feed.active is None else ~feed.active
        region = Region(feed.centre[:, None], frame, torch.linalg.inv_ex(frame).inverse, held)
        near = self.points.nearest(subset, region, feed.centre_row, feed.rows, feed.places)
        if (fitting := self.fresh[runs] & (near.present > live + 1)).any():
            # Among points that others have left, the region need be no larger than it takes to hold enough of them.
            enough = near.distance.gather(1, subset.column(np.minimum(live + 1, near.present - 1)))
            scale = torch.where(subset.column(fitting), enough.clamp_(SHORTEST**2, 1.0), 1.0)[..., None]
            region = replace(region, frame=frame * scale, inverse=region.inverse / scale)
            near = replace(near, z=near.z / scale, distance=near.distance / scale[..., 0])
        return region, near

    def _from_model(
        self,
        subset: RunSubset,
        region: Region,
        near: Neighbours,
        feed: Feed,
        ready: Array,
        count: Array,
        facts: dict[str, Tensor],
    ) -> tuple[Tensor, Tensor, dict[str, Array]]:
        """Return `count` points z from a model, the next frame, and `facts` as read on the host, with the rungs."""
        runs = subset.runs
        live = self.live[subset.runs]
        size = np.minimum(near.present, model_size(live))
        # With more coordinates, one point changes the best lengthscale less, and a trial costs more.
        turn, wait = np.divmod(self.steps[runs, None], 1 + live[:, None] // (FEW + 1))
        change = LENGTH_CHANGE ** (np.where(turn % 2, -1, 1) * (wait == 0) * np.arange(1 + (wait == 0).any()))
        lengthscales = clip(self.lengthscale[runs, None] * change, *LENGTHSCALES)
        model, units, bands = self._fit(subset, near, size, lengthscales)
        step = self._step(subset, model, region, units, feed, bands)
        facts = facts | {
            "chosen": model.chosen,
            "crowd": (near.distance < NEAR).sum(1),
            "novelty": torch.linalg.vector_norm(near.z - step.z, dim=-1).amin(1),
        }
        own = _in_own_units(step, model, units)
        read = self._subproblem.expect(runs, feed.centre_row, own, region.limits(None), facts)
        self._note(runs, ready, read, lengthscales)

        reached = ~(read["length"] > SHORTEST)
        stale = ~(read["novelty"] > SHORTEST / 2)
        sparse = (self.failures[runs] % 2 == 1) & (read["crowd"] < live + 2) & (count == 1)
        exploring = reached | stale | sparse
        self.at_minimum[runs] = reached & ready
        self.laddered[runs] = ready & ~exploring & (count > np.maximum(SPARE * live, 2 * (len(LADDER) - 1)))
        read["rungs"] = np.where(self.laddered[runs], len(LADDER), ready & ~exploring)
        z = step.z
        if exploring.any() or count.max() > 1:
            others = self._geometry(subset, model, region, z, exploring, count - ~exploring)
            if self.laddered[runs].any():
                rungs = region.to_local(region.to_cube(torch.cat([z * rung for rung in LADDER[1:]], 1)))
                ladder = _padded(torch.cat([rungs, others], 1), others.shape[1])
                others = torch.where(subset.column(self.laddered[runs])[..., None], ladder, others)
            choices = (_padded(points, count.max()) for points in (others, torch.cat([z, others], 1)))
            z = torch.where(subset.column(exploring)[..., None], next(choices), next(choices))
        if not self._context.settings.metric:
            return z, region.frame, read
        rate = METRIC_RATE * clip(count, 1, live / 2) ** METRIC_POWER / np.sqrt(live)
        # A Hessian from fewer than 3 k points is mostly the prior's.
        trust = np.minimum(1, size / (3 * live)) * ready
        return z, reshaped(region, step, subset.column(rate * trust)), read

    def _fit(
        self, subset: RunSubset, near: Neighbours, size: Array, lengthscales: Array
    ) -> tuple[IsotropicGP, Tensor, Bands | None]:
        """Fit the `size` nearest points. Return the model, its units (runs, 1 + m), and any equalities in disguise."""
        n = int(size.max())
        runs = subset.runs
        place = np.arange(n)
        outputs = near.outputs[:, :n]
        reach = np.where(place < size[:, None], np.where(place < self.live[runs, None] + 2, np.inf, FARTHEST), 0.0)
        seen = (near.distance[:, :n] < subset.tensor(reach)) & ~outputs[..., 0].isnan()
        outputs, bands = unfolded(subset, near.z[:, :n], seen, outputs, self.lengthscale[runs])
        sizes = outputs.abs().masked_fill_(~seen[..., None] | (outputs == 0), torch.nan)
        units = sizes.nanquantile(0.5, 1, keepdim=True, interpolation="lower").nan_to_num_(1.0)
        y = (outputs / units).nan_to_num_(0.0).clamp_(-1e100, 1e100)
        if y.shape[2] > 1:
            y[..., 1:] = _tamed(y[..., 1:])
        model = IsotropicGP.fit(near.z[:, :n], seen, y, subset.tensor(lengthscales), subset.column(self.jitter[runs]))
        return model, units[:, 0], bands

    def _note(self, runs: Array, ready: Array, read: dict[str, Array], lengthscales: Array) -> None:
        chosen = read["chosen"].astype(np.int64)
        fitted = np.flatnonzero(ready & (chosen >= 0))
        self.lengthscale[runs[fitted]] = lengthscales[fitted, chosen[fitted]]
        self.jitter[runs] = clip(self.jitter[runs] * np.where(ready & (chosen < 0), 1e3, 0.1), JITTER, 1.0)
        self.steps[runs] += ready

    def _step(
        self, subset: RunSubset, model: IsotropicGP, region: Region, units: Tensor, feed: Feed, bands: Bands | None
    ) -> Step:
        if bands is not None:  # A band is too narrow to aim inside.
            self._subproblem.error_rate[subset.runs] *= ~bands.folded
            self._merit.kinked[subset.runs] |= bands.folded.any(1)

        def solve(region: Region) -> Step:
            limits = region.limits(feed.known)
            limits = limits if bands is None else bands.limits(subset, limits, model, units[:, None])
            step = self._subproblem.solve(
                subset, model, limits, lambda: minimize_mean(model, region, self._newton_steps), units[:, None]
            )
            if step.outputs is None:
                return step
            useful = (step.reduction > 0) | subset.tensor(self._subproblem.restoring(subset.runs))
            return replace(step, z=step.z * useful[:, None, None])

        step = solve(region)
        if feed.resolution is None:
            return step
        # Integers are rounded. If that leaves them as they are, the other variables make the best of it.
        resolution = feed.resolution[:, None]
        unit = region.to_cube(step.z)
        whole = resolution > 0
        moves = ((unit - region.centre) / resolution).round_()
        rest = solve(replace(region, held=whole if region.held is None else whole | region.held))
        rounded = region.to_local(torch.where(whole, region.centre + moves * resolution, unit))
        z = torch.where((whole & (moves != 0)).any(-1, keepdim=True), rounded, rest.z)
        reduction = (model.mean(torch.zeros_like(z)) - model.mean(z))[:, 0, 0]
        return replace(step, z=z, reduction=reduction if step.multipliers is None else step.reduction)

    def _geometry(
        self, subset: RunSubset, model: IsotropicGP, region: Region, z: Tensor, exploring: Array, count: Array
    ) -> Tensor:
        """Return the points that tell the model most: around the centre, or around the step `z` if one is taken."""
        if not (needy := count > 0).all():
            index = subset.tensor(np.flatnonzero(needy))
            part = subset.only(needy), model.only(index), region.only(index), z[index], exploring[needy], count[needy]
            return z.new_zeros(len(z), count.max(), self._size).index_copy_(0, index, self._geometry(*part))
        around = subset.normal(CANDIDATES + 4 * self._size, self._size)
        if region.held is not None:
            around.masked_fill_(region.held, 0.0)
        length = (
            PROBE
            * np.where(exploring, 1.0, clip(self._subproblem.length[subset.runs], 0.2, 1.0))
            * np.where(self.laddered[subset.runs], LONGER, 1.0)
        )
        around *= subset.column(length)[..., None] / torch.linalg.vector_norm(around, dim=-1, keepdim=True)
        around += z * subset.column(~exploring)[..., None]
        return least_known(model, region.to_local(region.to_cube(around)), int(count.max()))

    def _design(self, subset: RunSubset, region: Region, near: Neighbours, count: int) -> Tensor:
        """Return points along the directions that the nearest points span least, and then along their opposites."""
        live = self.live[subset.runs, None]
        directions = unspanned_directions(near.z, region.held, subset.normal(2, self._size))
        turn, which = np.divmod(np.arange(count), live)
        lengths = DESIGN_STEP / np.sqrt(live.clip(3)) * (-1.0) ** turn / (1 + turn // 2)
        z = directions.take_along_dim(subset.tensor(which)[..., None], 1) * subset.tensor(lengths)[..., None]
        # A step that the bounds would cut short goes the other way.
        ahead, back = (region.to_local(region.to_cube(each)).norm(dim=-1, keepdim=True) for each in (z, -z))
        return torch.where(ahead < CUT_SHORT * back, -z, z)


def _in_own_units(step: Step, model: IsotropicGP, units: Tensor) -> Step:
    """Undo the compression, and the scaling of the outputs by `units` (runs, 1 + m)."""
    if step.outputs is None or step.multipliers is None:
        return replace(step, reduction=model.expanded(step.reduction) * units[:, 0])
    outputs = torch.cat([model.expanded(step.outputs[:, 0, 0])[:, None], step.outputs[:, 0, 1:]], 1) * units
    usable = torch.where(model.chosen[:, None] < 0, torch.nan, outputs)
    return replace(step, outputs=usable[:, None], multipliers=step.multipliers * (units[:, :1] / units[:, 1:])[:, None])


def _tamed(constraints: Tensor) -> Tensor:
    """Compress huge values, as near a pole, which would drown the others. Where a constraint is 0 does not change."""
    sizes = constraints.abs() / TAME
    return torch.where(sizes > 1, (TAME * (1 + sizes.log())).copysign(constraints), constraints)


def _padded(z: Tensor, count: int) -> Tensor:
    return z[:, :count] if z.shape[1] >= count else torch.nn.functional.pad(z, (0, 0, 0, count - z.shape[1]))
