"""What the three moves have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.runs import Runs
from basso_torch.state.space import Box

TINY = torch.finfo(torch.float64).tiny


class Cohort:
    """Some of the runs: `runs` indexes host arrays, and `index` tensors on the device.

    For all runs `index` is a slice, which is much faster, and gives views that must not be written to.
    """

    def __init__(self, state: Runs, runs: Array) -> None:
        self.state, self.runs = state, runs
        everyone = len(runs) == state.space.runs
        self.index: Tensor | slice = slice(None) if everyone else state.space.tensor(runs)
        self.box: Box = state.space.box if everyone else state.space.box[self.index]

    def column(self, array: Array) -> Tensor:
        """Send a number for each run to the device, as (runs, 1)."""
        return self.state.space.tensor(array[:, None])

    def point(self, rows: Array) -> Tensor:
        return self.state.ledger.at(self.runs, rows)

    def grain(self) -> Tensor:
        """Return the smallest step that changes each coordinate, (runs, d), as the objective sees it."""
        return torch.maximum(self.box.grain, 8 * self.state.rounding[self.index])


@dataclass(frozen=True)
class Aim:
    """A line to search: `origin + length * direction`, with both (runs, d) in the unit cube."""

    origin: Tensor
    direction: Tensor
    score: Array  # (runs,): the value at the origin, or inf if unknown.
    length: Array | float  # The length that is expected to be best.
    ratio: Array | float  # Between the lengths that are tried.
    shortest: float = 0.0  # The move steps at least this far, even uphill.


@dataclass(frozen=True)
class Landing:
    """Where a line search ended. All are (runs,)."""

    row: Array  # Of the lowest point; -1 where that is the origin.
    length: Array  # The best, as far as can be told. Where the line only rose, the shortest.
    untried: Array  # Whether that length is the vertex of a parabola.
    tried: tuple[Array, Array]  # All lengths and their values, (runs, lengths), the origin included.

    @property
    def failed(self) -> Array:
        return (self.row < 0) & ~self.untried


class Move(Stateful, ABC):
    @abstractmethod
    def reset(self, cohort: Cohort, start: Tensor, radius: Array) -> None:
        """Begin a search at `start` (runs, d), in the unit cube."""

    @abstractmethod
    def probe(self, cohort: Cohort, wanted: Array) -> tuple[Tensor, Array]:
        """Return points (runs, probes, d), about `wanted` (runs,) of them, and how many are real in each run."""

    @abstractmethod
    def aim(self, cohort: Cohort, rows: Array, scores: Array) -> Aim:
        """Fit the probes' `scores` (runs, probes): inf for failures, NaN for padding and for values never told."""

    def land(self, cohort: Cohort, landing: Landing, origin: Tensor, direction: Tensor) -> None:
        """Learn from the line search."""


def between(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip`, without the checks that make it several times slower on a few numbers."""
    return np.minimum(np.maximum(values, low), high)


def root_mean_square(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True).div_(vectors.shape[-1] ** 0.5).clamp_min_(TINY)


def can_descend(slope: Tensor, at: Tensor, margin: Tensor | float = 0.0) -> Tensor:
    """Mark the coordinates in which going downhill does not leave the unit cube."""
    return torch.where(slope > 0, at, 1 - at) > margin


def one_side_changed(centre: Tensor, side: Tensor, value: Tensor) -> Tensor:
    """Return copies of `centre` (runs, d), the j-th with `value[:, j]` in coordinate `side[:, j]`."""
    return centre[:, None].expand(-1, side.shape[1], -1).scatter(2, side[..., None], value[..., None])
