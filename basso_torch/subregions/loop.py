"""The outer loop: each subregion descends until it cannot catch up, and its place then goes to a child of good ones.

Without gradients, the first subregion is the *leader*, which has the most points of a round. Numbers are
(runs, subregions).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from basso_torch.numerics import splitmix
from basso_torch.subregions import branching, folding
from basso_torch.subregions.branching import POOL, Pool, Starts
from basso_torch.subregions.folding import Folding
from basso_torch.subregions.habits import Habits

PATIENCE = 20  # At this age the horizon has doubled, since a long descent costs more to repeat.
PACE_MEMORY = 0.7  # The weight of the old pace in the new one.
STALLED_AGE = 12  # From this age on, a subregion without progress ends.
CLEAR_GAIN = 100  # Last digits of a value. In rounds that gain less, a model learns only rounding.
PROMOTED_AGE = 4  # A new leader is young again, since it has a new number of points.
MODEL, CHILDREN, FIRST = range(3)  # The uses of random numbers in a round.


class News(NamedTuple):
    """What a local model says of a round."""

    place: Tensor  # In the round, of the point that has become its best, or -1.
    converged: Tensor  # It has nothing left to try.
    gain: Tensor  # By how much its value has fallen.


class LocalModel(Protocol):
    """Its state is a named tuple of tensors (runs, subregions, ...). The loop reads only `x`, `value` and `walk`."""

    @property
    def habits(self) -> Habits: ...

    def begin(self, starts: Starts, values: torch.dtype) -> Any:
        """Return the state of new subregions, whose values will have this dtype."""

    def replaced(self, state: Any, starts: Starts, ended: Tensor) -> Any:
        """Return the state in which the subregions that have `ended` are new."""

    def curvature(self, state: Any) -> Any:
        """Return what would help with a changed objective, as a named tuple that has the `value` too."""

    def restarted(self, old: Any, new: Any) -> Any:
        """Return the state `new`, with the curvature `old`."""

    def plan(self, state: Any) -> Tensor:
        """Decide a round."""

    def points(self, state: Any, plan: Tensor) -> Tensor:
        """Return that round in u, (runs, width, d)."""

    def tell(self, state: Any, plan: Tensor, values: Any, key: Tensor) -> tuple[Any, News]:
        """Learn from its values, with their derivatives if the model takes those."""


class Search(NamedTuple):
    local: Any  # The state of the local model.
    pool: Pool  # Where subregions have ended.
    pace: Tensor  # The recent gain of a round.
    age: Tensor  # Rounds since its start, or since the end of its walk.
    key: Tensor  # (runs,). Random numbers are a function of it and of `round`.
    round: Tensor  # (runs,)

    def named(self) -> dict[str, Tensor]:
        """Return all its tensors."""
        tensors = [*self.local, *self.pool, *self[2:]]
        return {name: tensors[place] for place, name in enumerate(names(type(self.local)))}


def names(local: Any) -> list[str]:
    """Name the tensors of a search whose model has this kind of state."""
    inner = [f"local_{name}" for name in local._fields] + [f"pool_{name}" for name in Pool._fields]
    return [*inner, *Search._fields[2:]]


def assembled(tensors: Mapping[str, Tensor], local: Any) -> Search:
    """Invert `Search.named`."""
    ordered = [tensors[name] for name in names(local)]
    count = len(local._fields)
    return Search(local(*ordered[:count]), Pool(*ordered[count : count + 2]), *ordered[count + 2 :])


def begin(
    model: LocalModel, box: Folding, x0: Tensor, subregions: int, reach: float, key: Tensor, values: torch.dtype
) -> Search:
    """Start at the points `x0` (runs, d), with the others up to `reach` from them in u."""
    u = (folding.scaled if model.habits.gradients else folding.from_points)(box, x0[:, None])
    counter = torch.zeros_like(key)
    starts = branching.first_starts(model.habits, box, u, subregions, reach, _key(key, counter, FIRST))
    local = model.begin(starts, values)
    pool = Pool(u.expand(-1, POOL, -1), local.value[:, :1].expand(-1, POOL))
    return Search(local, pool, torch.zeros_like(local.value), torch.zeros_like(local.walk), key, counter)


def lowest_curvature(model: LocalModel, search: Search, known: Any = None) -> Any:
    """Return the curvature of the lowest subregion, (runs, 1, ...), unless that is not clearly below a `known` one."""
    found = model.curvature(search.local)
    if search.age.shape[1] > 1:
        found = _picked(found, found.value.argmin(1, keepdim=True))
    if known is None:
        return found
    rounding = CLEAR_GAIN * torch.finfo(found.value.dtype).eps * found.value.abs()
    return chosen(found.value + rounding < known.value, found, known)


def restart(model: LocalModel, box: Folding, old: Search, curvature: Any, x0: Tensor, reach: float) -> Search:
    """Begin again for a changed objective, with a leader that has this `curvature`."""
    new = begin(model, box, x0, old.age.shape[1], reach, _key(old.key, old.round, FIRST), old.pace.dtype)
    return new._replace(local=chosen(_leads(old.age), model.restarted(curvature, new.local), new.local))


def ask(model: LocalModel, box: Folding, search: Search) -> tuple[Tensor, Tensor]:
    """Return the points of a round, (runs, width, d), and the plan that `tell` needs."""
    plan = model.plan(search.local)
    to_points = folding.unscaled if model.habits.gradients else folding.to_points
    return to_points(box, model.points(search.local, plan)), plan


def tell(model: LocalModel, search: Search, plan: Tensor, values: Any) -> tuple[Search, News]:
    """Take in the `values` of a round. One that is not finite is a failure."""
    local, news = model.tell(search.local, plan, values, _key(search.key, search.round, MODEL))
    gain = news.gain.nan_to_num(0.0, 0.0, 0.0)
    pace = PACE_MEMORY * search.pace + (1 - PACE_MEMORY) * gain
    # One huge early gain must not outweigh many poor rounds.
    pace = pace.minimum((3 * gain).maximum(0.4 * search.pace))
    pace = torch.where(search.pace == 0, gain, pace)
    age = torch.where(search.local.walk > 0, 1, search.age + 1)
    return search._replace(local=local, pace=pace, age=age, round=search.round + 1), news


def merged(told: Tensor, new: Search, old: Search) -> Search:
    """Undo a `tell` for the subregions that were not `told`."""
    pace = torch.where(told, new.pace, old.pace)
    age = torch.where(told, new.age, old.age)
    return old._replace(local=chosen(told, new.local, old.local), pace=pace, age=age, round=old.round + told.any(1))


def ending(habits: Habits, search: Search, news: News) -> Tensor:
    """Mark the subregions that have converged, or whose pace cannot bring them to the bar.

    The leader's bar is the lowest value of all. That of the others, which are slower, is the lowest end so far or the
    best tenth among them.
    """
    value = search.local.value
    leads = _leads(value)
    bar = value.amin(1, keepdim=True)
    if habits.gradients:
        bar = value.sort(1).values[:, value.shape[1] // 10, None]
    elif others := value.shape[1] - 1:
        bar = torch.where(leads, bar, value[:, 1:].sort(1).values[:, others // 10, None])
    bar = bar.minimum(search.pool.values[:, :1])
    horizon = torch.where(leads, *habits.horizon) * (1 + search.age / PATIENCE)
    hopeless = value - horizon * search.pace > bar
    least_pace = max(habits.stalled, torch.finfo(value.dtype).eps) * value.abs()
    stalled = (search.pace <= least_pace) & (search.age > STALLED_AGE)
    mature = search.age > torch.where(leads, *habits.young)
    return mature & (hopeless | stalled) | news.converged & (mature | habits.gradients)


def branch(
    model: LocalModel, box: Folding, search: Search, ended: Tensor, most: int | None = None
) -> tuple[Search, Tensor]:
    """Replace the subregions that have `ended`. Return too which old one each place holds, or -1 for a child.

    A leader that ends is followed by the lowest subregion, if that is under way, and otherwise by a child. A caller
    who knows the `most` that have ended in a run saves the time of children that are not needed.
    """
    local = search.local
    subregions = ended.shape[1]
    places = local.x if model.habits.gradients else folding.mirrored(box, local.x)
    parents, pool = branching.pooled(search.pool, places, local.value, ended, model.habits.same_value)
    starts = branching.children(
        model.habits, box, parents, most or subregions, _key(search.key, search.round, CHILDREN)
    )
    if most:
        starts = _picked(starts, (ended.cumsum(1) - 1).relu())
    pace = search.pace
    age = search.age
    origin = torch.arange(subregions, device=ended.device).expand_as(ended)
    if subregions > 1 and not model.habits.gradients:
        lowest, heir = local.value.masked_fill(ended, torch.inf).min(1, keepdim=True)
        promoted = ended[:, :1] & (lowest <= parents.values[:, :1]) & (lowest < torch.inf)
        heir = heir * promoted
        origin = torch.where(origin == 0, heir, origin * (origin != heir))
        local = _picked(local, origin)
        pace = pace.gather(1, origin)
        age = age.gather(1, origin)
        age = torch.where(promoted & _leads(age), age.clamp_max(PROMOTED_AGE), age)
        ended = ended.gather(1, origin)
    search = search._replace(local=local, pool=pool, pace=pace, age=age)
    return started(model, search, starts, ended), origin.masked_fill(ended, -1)


def started(model: LocalModel, search: Search, starts: Starts, new: Tensor) -> Search:
    """Put `starts` in the places that `new` marks."""
    local = model.replaced(search.local, starts, new)
    return search._replace(local=local, pace=search.pace.masked_fill(new, 0), age=search.age.masked_fill(new, 0))


def led_to(move: Callable[[Any, Tensor], Any], box: Folding, search: Search, points: Tensor) -> Search:
    """Move the leader to `points` (runs, 1, d), which were found by other means. `move` takes a state there."""
    leader = _picked(search.local, torch.zeros_like(search.key[:, None]))
    u = folding.nearest_image(box, folding.from_points(box, points), leader.x)
    leads = _leads(search.age)
    local = chosen(leads, move(leader, u), search.local)
    return search._replace(local=local, age=search.age.masked_fill(leads, 0))


def resized(model: LocalModel, box: Folding, search: Search, subregions: int) -> Search:
    """Drop the last subregions, or add children, until there are so many."""
    runs, held = search.age.shape
    place = torch.arange(subregions, device=search.key.device).expand(runs, -1)
    origin = place.clamp_max(held - 1)
    added = place >= held
    local = _picked(search.local, origin)
    local = local._replace(value=local.value.masked_fill(added, torch.inf))
    search = search._replace(local=local, pace=search.pace.gather(1, origin), age=search.age.gather(1, origin))
    return branch(model, box, search, added)[0]


def where(marked: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`torch.where`, for a mask of the first axes."""
    return torch.where(marked.reshape(*marked.shape, *[1] * (old.ndim - marked.ndim)), new, old)


def chosen(marked: Tensor, new: Any, old: Any) -> Any:
    """`where`, for all tensors of two states."""
    return type(old)(*[where(marked, new[place], tensor) for place, tensor in enumerate(old)])


def _picked(local: Any, subregion: Tensor) -> Any:
    """Return the states of the subregions `subregion` (runs, n)."""
    runs, held = local[0].shape[:2]
    flat = (subregion + torch.arange(0, runs * held, held, device=subregion.device)[:, None]).flatten()
    return type(local)(*[each.flatten(0, 1).index_select(0, flat).unflatten(0, subregion.shape) for each in local])


def _leads(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], device=like.device)[None] == 0


def _key(key: Tensor, counter: Tensor, use: int) -> Tensor:
    return splitmix.random_bits(key, 3 * counter + use)
