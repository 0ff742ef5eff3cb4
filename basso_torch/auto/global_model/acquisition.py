"""Where the global model would look next: candidates from drawn subregions, scored, and then refined."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.global_model.model import View
from basso_torch.numerics.gp.kriging import squared_distances

Utility = Callable[[Tensor], Tensor]  # From points (runs, q, d) of the whole box's unit cube to logarithms (runs, q).

DRAWN = 96  # Candidates from subregions, and as many again near told points.
LEADERS, FOLLOWERS = 4, 24  # A refinement scatters so many around each of the best.
SPREADS = (0.1, 0.03, 0.01)  # Of the refinements.
CHOICE = 8  # A point of the first design is the most distant of so many. More would crowd the corners.
CROWDING = 30.0  # Over the squared lengthscale. At 8, the points of a batch kept too far from the best of them.
ADMITTED = 12  # Candidates that are moved inside the explicit constraints, which runs the user's functions.


def design_size(dim: int) -> int:
    """Return how many points are spread out before the model is believed."""
    return 3 + dim // 2


def expected_improvement(view: View, noisy: bool, allowed: Tensor | None = None) -> Utility:
    """Over the lowest mean at a feasible told point, times the chance of being feasible (Gardner et al. 2014).

    Where only points like `allowed` (runs, q, d) can be had, it is over the best that is fairly sure among those.
    """
    mean, deviation = view.predict(view.unit if allowed is None else allowed)
    counts = (view.margins(mean, deviation) > 0).all(1)
    level = mean[:, 0]
    if allowed is None:
        counts &= view.by_run(view.model.data.seen)[:, 0]
    else:
        level = level + deviation[:, 0]
    best = torch.where(counts, level, level.amax(1, keepdim=True)).amin(1, keepdim=True)
    noise = view.by_run(view.model.noise)[:, 0]

    def utility(unit: Tensor) -> Tensor:
        mean, deviation = view.predict(unit)
        spread = deviation[:, 0].clamp_min(1e-15)
        logs = _log_improvement((best - mean[:, 0]) / spread).add_(spread.log()) + view.log_chance(
            unit, mean, deviation
        )
        # One more value teaches little where the uncertainty is already below the noise (Huang and others 2006).
        return logs + (1 - noise / spread.hypot(noise)).clamp_min_(1e-15).log_() if noisy else logs

    return utility


def most_promising(
    subset: RunSubset, view: View, utility: Utility, count: int, spreads: tuple[float, ...] = SPREADS
) -> Tensor:
    """Return `count` points (runs, count, d). Until a first design has its values, they are merely far apart."""
    state = subset.state
    runs = subset.runs
    space = subset.state.space
    box = state.region[subset.index][:, None]

    def settled(unit: Tensor) -> Tensor:
        plain = box.integer is None and space.logarithms is None
        return unit if plain else box.to_unit(space.canonical(box.from_unit(unit)))

    def scored(unit: Tensor) -> Tensor:
        return utility(unit).nan_to_num_(-1e300)

    run = runs.repeat(DRAWN)
    pool = settled(box.to_unit(state.uniform_in(run, state.draw_subregions(run)).unflatten(0, (len(runs), DRAWN))))
    early = state.ledger.told[runs] + (0 if state.hints is None else len(state.hints.unit)) < design_size(space.dim)
    acquisition = torch.zeros_like(pool[..., 0])
    if not early.all():
        # The best told point leads half of the time, and random ones otherwise.
        rows = (state.streams.uniform(runs, LEADERS) * (view.rows >= 0).sum(1, keepdims=True)).astype(np.int64)
        rows[:, : LEADERS // 2] = (view.rows == state.ledger.best.row[runs, None]).argmax(1)[:, None]
        starts = subset.tensor(rows)
        pool = torch.cat(
            [pool, settled(scattered(subset, view.unit.take_along_dim(starts[..., None], 1), 2 * spreads[0]))], 1
        )
        acquisition = scored(pool)
        for spread in spreads:
            leaders = pool.take_along_dim(acquisition.topk(LEADERS).indices[..., None], 1)
            new = settled(scattered(subset, leaders, spread))
            pool = torch.cat([pool, new], 1)
            acquisition = torch.cat([acquisition, scored(new)], 1)
    if early.any():
        gaps = (
            squared_distances(pool, view.unit)
            .masked_fill_(subset.tensor(view.rows[:, None] < 0), torch.inf)
            .amin(2)
            .log_()
        )
        gaps[:, min(CHOICE * count, DRAWN) :] = -torch.inf
        acquisition = torch.where(subset.column(early), gaps, acquisition)
    if space.explicit is not None:
        size = max(ADMITTED, count)
        picks = torch.cat(
            [acquisition[:, :DRAWN].topk(size // 2).indices, acquisition.topk(size - size // 2).indices], 1
        )
        points = box.from_unit(pool.take_along_dim(picks[..., None], 1)).flatten(0, 1)
        pool = box.to_unit(state.admitted(runs.repeat(size), points).unflatten(0, (len(runs), size)))
        acquisition = torch.where(subset.column(early), acquisition.gather(1, picks), scored(pool))
    return box.from_unit(pool.take_along_dim(apart(view, pool, acquisition, count, not space.noisy)[..., None], 1))


def scattered(subset: RunSubset, around: Tensor, spread: float) -> Tensor:
    """Return FOLLOWERS points for each of `around` (runs, k, d), with some variables moved and some options changed."""
    space = subset.state.space
    dim = around.shape[2]
    around = around.repeat_interleave(FOLLOWERS, 1)
    draws, size, chance = subset.state.uniform(subset.runs, 3, around.shape[1], dim).unbind(1)
    moved = around + (chance < 0.5 + 0.5 / dim) * spread * (4 * size - 2) * (3 * draws[..., :1] + 0.2)
    if space.box.integer is not None:  # A short step would be rounded away, and options have no neighbours.
        other = around + subset.state.region.resolution[subset.index][:, None] * (size - 0.5).sign()
        if space.choices is not None:
            unordered = space.tensor(space.choices)
            other = torch.where(unordered, size, other)
            moved = torch.where(unordered, around, moved)
        moved = torch.where(space.box.integer & (chance > 1 - 0.7 / dim), other, moved)
    return moved.clamp_(0, 1)


def apart(view: View, pool: Tensor, acquisition: Tensor, count: int, exact: bool) -> Tensor:
    """Return the places of the best `count`. Picks and pending points penalize their neighbours (González 2016)."""
    if exact:
        acquisition = acquisition - 1e9 * (squared_distances(pool, view.unit).amin(2) < 1e-14)
    picks = []
    scales = view.by_run(view.model.logs)[:, :1, : pool.shape[2]].exp().clamp_max(1.0)
    last = view.pending
    for _ in range(count):
        if last is not None:
            nearness = squared_distances(pool / scales, last / scales).nan_to_num_(torch.inf)
            acquisition = acquisition + nearness.mul_(-CROWDING).expm1_().neg_().clamp_min_(1e-300).log_().sum(2)
        picks.append(acquisition.argmax(1, keepdim=True))
        last = pool.take_along_dim(picks[-1][..., None], 1)
        acquisition = acquisition.scatter(1, picks[-1], -torch.inf)
    return torch.cat(picks, 1)


def _log_improvement(z: Tensor) -> Tensor:
    """Return ln(z Φ(z) + φ(z)), also far below 0 (Ament and others 2023)."""
    low = z.clamp(-1e3, 0)
    tail = torch.log1p(low * math.sqrt(math.pi / 2) * torch.special.erfcx(low / -math.sqrt(2))) - z.square() / 2
    head = z * torch.special.ndtr(z) * math.sqrt(2 * math.pi) + z.square().div_(-2).exp_()
    return torch.where(z < 0, tail, head.log_()) - math.log(2 * math.pi) / 2
