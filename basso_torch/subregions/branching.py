"""The pool of good places, and the starts of new subregions: anywhere, beside a good place, or between several."""

import math
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from basso_torch.numerics import splitmix
from basso_torch.subregions.folding import SPREAD, Folding
from basso_torch.subregions.habits import Habits

POOL = 16  # Places that are kept. More would spread the children too thinly.
COMPARED = 4 * POOL  # Of very many places, each is compared with only the lowest so many.
SAME_PLACE = 0.02  # In u, as a root mean square: the shortest hop.
SAME_START = 1e-4  # In u, along any axis.
REACH = 40 * SPREAD  # How far from the best place a start may be, as in `minimize` without bounds.
LONGEST_HOP = 0.35  # In one coordinate, where only a few move.
FEWEST_MOVED = 1.5
SIZES = (0.005, SPREAD)  # The range of a child's first spacing, which is half of its distance from the first parent.
WALK_SIZES, WIDEST_WALK = (0.02, 0.16), 0.2  # The range of the least spacing with which a walk begins, and the most.
KINDS = ANYWHERE, CROSSED, AVERAGED, HOP, WALK = range(5)  # Of start.


class Pool(NamedTuple):
    """Distinct places, lowest first. Padding has the value inf."""

    places: Tensor  # (runs, POOL, d), in u, between the mirrors.
    values: Tensor  # (runs, POOL)


class Starts(NamedTuple):
    x: Tensor  # (runs, subregions, d), in u.
    size: Tensor  # (runs, subregions): the first spread in each coordinate.
    walk: Tensor  # (runs, subregions): its rounds, or 0.
    kind: Tensor  # (runs, subregions)
    parent: Tensor  # (runs, subregions, d): the good place from which it comes,
    parent_value: Tensor  # and that one's value, or inf if it has none.


def pooled(pool: Pool, places: Tensor, values: Tensor, ended: Tensor, same_value: float = 0.0) -> tuple[Pool, Pool]:
    """Return the pool with all subregions, from which parents are drawn, and with only those that have `ended`.

    Places whose values differ by less than the share `same_value` count as one, as symmetric copies should.
    """
    lasting = torch.cat([torch.ones_like(pool.values, dtype=torch.bool), ended], 1)
    values, order = torch.cat([pool.values, values], 1).sort(dim=1, stable=True)
    places = _rows(torch.cat([pool.places, places], 1), order)
    lasting = lasting.gather(1, order)
    gaps = places - places[:, :1]
    squares = gaps.square().sum(-1, keepdim=True)
    distances = squares + squares[:, :COMPARED].mT - 2 * gaps @ gaps[:, :COMPARED].mT
    lower = torch.ones_like(distances[0], dtype=torch.bool).tril(-1)
    same = distances < SAME_PLACE**2 * places.shape[-1]
    if same_value:
        same |= values[..., None] - values[:, None, :COMPARED] < same_value * values[..., None].abs()
    shadowed = same & lower

    def without(dropped: Tensor) -> Pool:
        kept, first = values.masked_fill(dropped, torch.inf).sort(dim=1, stable=True)
        return Pool(_rows(places, first[:, :POOL]), kept[:, :POOL])

    return without(shadowed.any(-1)), without(~lasting | (shadowed & lasting[:, None, :COMPARED]).any(-1))


def scatter(local: bool) -> float:
    """Return how far, in u, the first subregions may lie from the start: over the box, or within two first spreads."""
    return 2 * SPREAD if local else 1.0


def first_starts(habits: Habits, box: Folding, x: Tensor, subregions: int, reach: float, key: Tensor) -> Starts:
    """Start the leader at `x` (runs, 1, d), and the others up to `reach` from it, more often near than far."""
    dim = x.shape[-1]
    draws = splitmix.uniform(key, subregions * (dim + 3), x.dtype).unflatten(1, (subregions, -1))
    share, chance, length = draws[..., dim:].unbind(-1)
    other = torch.arange(subregions, device=x.device) > 0
    gap = _anywhere(box, x, reach, draws[..., :dim]) - x
    walk = _between(habits.first_walks, length).round() * (other & (chance < habits.walking[1]))
    x = x + gap * (other * share**0.7)[..., None]
    kind = torch.where(walk > 0, WALK, ANYWHERE)
    return Starts(x, torch.full_like(walk, SPREAD), walk, kind, x, torch.full_like(walk, torch.inf))


def children(habits: Habits, box: Folding, parents: Pool, subregions: int, key: Tensor) -> Starts:
    """Return a new start for every subregion."""
    dim = parents.places.shape[-1]
    sizes = [dim, dim, POOL // 2 + 1, 3, 7]
    draws = splitmix.uniform(key, subregions * sum(sizes), parents.places.dtype).unflatten(1, (subregions, -1))
    each, noise, weights, ranks, numbers = draws.split(sizes, -1)
    which, way, reach, moving, chance, length, least = numbers.split(1, -1)
    count = (parents.values < torch.inf).sum(1)[:, None, None].clamp_min(1)
    ranks = (count * torch.cat([ranks[..., :1] ** habits.greed, ranks[..., 1:]], -1)).long()
    drawn = _rows(parents.places, ranks.flatten(1))
    first, second, third = drawn.unflatten(1, (subregions, 3)).unbind(2)

    # A hop moves all variables, or a few of them further. Logistic noise takes one draw, where normal noise takes two.
    share = torch.where(way < 0.5, 1.0, (FEWEST_MOVED / dim) ** moving)
    moved = each <= share.maximum(each.amin(-1, keepdim=True))
    spread = (_between(habits.hops, reach) / share.sqrt()).clamp_max(LONGEST_HOP)
    hop = first + moved * noise.logit(1e-6) * (spread * (3**0.5 / math.pi))
    # The two operators of differential evolution (Storn and Price 1997).
    crossed = torch.where(way < 0.5, first + (second - third) / 2, torch.where(each < 0.5, first, second))
    # A uniform point in the hull of the better half.
    weights = (1e-6 - (1 - weights).log()) * (torch.arange(sizes[2], device=key.device) <= count // 2)
    averaged = weights @ parents.places[:, : sizes[2]] / weights.sum(-1, keepdim=True)

    edges = accumulate([habits.anywhere, habits.crossed, habits.averaged])
    kind = torch.stack([which >= edge for edge in edges]).sum(0)
    if habits.gradients:
        # A descent has nothing to find at its parent, nor near a start without a value or a gradient.
        copy = torch.where(kind == CROSSED, crossed, averaged).sub(first).abs().amax(-1, keepdim=True) < SAME_START
        kind = kind.masked_fill(copy & (kind != ANYWHERE), HOP) * (parents.values[:, :1, None] < torch.inf)
    x = torch.where(kind == AVERAGED, averaged, hop)
    x = torch.where(kind == CROSSED, crossed, x)
    x = torch.where(kind == ANYWHERE, _anywhere(box, parents.places[:, :1], REACH, each), x)

    gap = (x - first).square().mean(-1, keepdim=True).sqrt()
    leads = torch.arange(subregions, device=key.device)[:, None] == 0
    walks = chance < torch.where(leads, *habits.walking)
    size = torch.where(walks, gap.maximum(_between(WALK_SIZES, least)).clamp_max(WIDEST_WALK), (gap / 2).clamp(*SIZES))
    walk = _between(habits.walks, length).round() * walks
    value = parents.values.gather(1, ranks[..., 0]).masked_fill(kind[..., 0] == ANYWHERE, torch.inf)
    kind = kind.masked_fill(walks, WALK)
    return Starts(x, size[..., 0], walk[..., 0], kind[..., 0], first, value)


def _anywhere(box: Folding, centre: Tensor, reach: float, draws: Tensor) -> Tensor:
    return torch.lerp(box.low.maximum(centre - reach), box.high.minimum(centre + reach), draws)


def _between(ends: tuple[float, float], draws: Tensor) -> Tensor:
    """Spread uniform `draws` evenly over the logarithms of a range."""
    return ends[0] * (draws * math.log(ends[1] / ends[0])).exp()


def _rows(places: Tensor, rows: Tensor) -> Tensor:
    return places.gather(1, rows[..., None].expand(-1, -1, places.shape[-1]))
