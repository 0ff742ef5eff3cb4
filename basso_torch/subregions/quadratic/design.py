"""How a round is shared among subregions, and the directions of their pairs. All of it follows from sizes alone."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, upload

# The steps' radii over the trust radius, as powers of 2. The first is the centre, and a short ladder drops the last.
POWERS = (-0.75, 0.75, -3.0, 2.25, -1.5, 1.5, 0.0, -2.25, 1.5)
SHORTEST = 2  # The rung with the least radius.
BY_RANKS = 5  # The rung that follows the ranks of the last round's values, and not the model.
SHORT_LADDER, LONG_LADDER = 5, 8  # Rungs of the others, and of the leader, which also takes an odd point.
LEAST_WIDTH = 4  # Two steps and a pair.
DAMPINGS = 40  # All are tried at once, so that no loop depends on the data.


class Group(NamedTuple):
    """Subregions that have equally many points. Those of each are its rungs, and then its pairs, one after another."""

    first: int
    size: int  # How many they are.
    rungs: int
    pairs: int

    @property
    def points(self) -> int:
        return self.rungs + 2 * self.pairs

    def of(self, tensor: Tensor) -> Tensor:
        """Return their part of `tensor` (runs, subregions, ...)."""
        return tensor.narrow(1, self.first, self.size)


class Tables(NamedTuple):
    """Constants of all runs. It is the frames that are turned at random."""

    turned: Tensor  # (pairs, d): unit vectors, of which each d are the axes of a rotation.
    aligned: Tensor  # The same, but the first d are the frame's own axes.
    sides: Tensor  # (2, 1): the signs of a pair.
    ladder: Tensor  # (rungs, 1)
    blind: Tensor  # (rungs, d): the steps of a model that has no gradient yet.
    dampings: Tensor  # (DAMPINGS, 1): over that of the shortest step, closest where they matter most.


def others_in(dim: int, width: int) -> int:
    """Count the subregions beside the leader, each of which has a pair for each variable.

    The leader keeps half of the round, or down to a quarter if that still holds a pair for each entry of its Hessian.
    """
    spare = min(width - LONG_LADDER - dim * (dim + 1), 3 * width // 4)
    return max(spare, width // 2) // (SHORT_LADDER + 2 * dim)


def least_points(dim: int, others: int) -> int:
    """Count the points of the narrowest round that is worth its overhead."""
    return others * (SHORT_LADDER + 2 * dim) + (LONG_LADDER if others else 2 * LONG_LADDER)


def groups(dim: int, width: int, others: int) -> tuple[Group, ...]:
    """Return the leader, and the `others` if there are any."""
    rest = Group(1, others, SHORT_LADDER, dim)
    points = width - others * rest.points
    rungs = min(max(points // 4, SHORT_LADDER if others else 2), LONG_LADDER)
    pairs = (points - rungs) // 2
    leader = Group(0, 1, points - 2 * pairs, pairs)
    return (leader, rest) if others else (leader,)


def tables(dim: int, pairs: int, dtype: torch.dtype, device: torch.device, asks_start: bool = True) -> Tables:
    """Return tables with at least so many `pairs`. Longer ones begin with the rows of shorter ones.

    Unless it `asks_start`, a first centre lies just beside the start, whose value the caller has by other means.
    """
    rungs = len(POWERS)
    sets = -(-max(pairs, rungs) // dim)
    turned = _rotations(dim, sets)
    aligned = np.concatenate([np.eye(dim), turned[dim:]])
    ladder = 2 ** np.array(POWERS)[:, None]
    blind = turned[:rungs] * ladder / 3
    blind[0] *= 0 if asks_start else 0.01
    dampings = np.exp(-20 * np.linspace(0, 1, DAMPINGS) ** 1.5)[:, None]
    kind = np.float64 if dtype == torch.float64 else np.float32
    arrays = turned, aligned, np.array([[1], [-1]]), ladder, blind, dampings
    return Tables(*(upload(each.astype(kind), device) for each in arrays))


@lru_cache(4)
def _rotations(dim: int, sets: int) -> Array:
    normal = np.random.default_rng(0).standard_normal((sets, dim, dim))
    return np.linalg.qr(normal)[0].reshape(-1, dim)
