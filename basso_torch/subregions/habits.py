"""What the outer loop does differently for each kind of local model."""

from typing import NamedTuple


class Habits(NamedTuple):
    """Lengths are root mean squares in u. A pair is the ends of a range, unless it is for the leader and the others."""

    # Without gradients, the first subregion leads, space is folded into the box, and an early convergence is doubted.
    gradients: bool
    young: tuple[int, int]  # For the leader and the others: the rounds before which a pace says nothing,
    horizon: tuple[float, float]  # those at its present pace in which a subregion must be able to reach the bar,
    walking: tuple[float, float]  # and the chance that a child begins with a walk.
    stalled: float  # A pace under this share of the value is no progress.
    same_value: float  # Places whose values differ by less than this share are symmetric copies.
    anywhere: float  # The shares of these kinds of child. The rest are hops.
    crossed: float
    averaged: float
    greed: float  # The first parent's rank is a uniform share to this power.
    hops: tuple[float, float]
    walks: tuple[float, float]  # The rounds of a child's walk,
    first_walks: tuple[float, float]  # and of one with which a search begins.
