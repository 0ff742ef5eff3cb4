"""The runs that play one move at one stage, and their way to the device."""

import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.window import COARSEST
from basso_torch.core.space import Box


class RunSubset:
    """The runs whose turn it is. A move's arguments and results have a first axis of these.

    Each evaluated point has a *row*, which is its number among the points of its run.

    Attributes:
        runs: Their numbers, ascending. They index a move's NumPy arrays.
        index: It indexes a move's tensors. For all runs it is a slice, so do not write to what it gives.
        context: The search's `Context`.

    Examples:
        >>> import numpy as np
        >>> import basso_torch as bt
        >>> class Mirror(bt.Move):
        ...     def plan(self, subset, stage):
        ...         opposite = 1 - subset.unit(self.reached[subset.runs])
        ...         return subset.from_unit(opposite[:, None]), np.ones(len(subset.runs), int)
    """

    def __init__(self, context: Context, runs: Array) -> None:
        self.state = context.runs
        self.context = context
        self.runs = runs
        everyone = len(runs) == context.space.runs
        self.index: Tensor | slice = slice(None) if everyone else context.space.tensor(runs)
        self.box: Box = context.window.box if everyone else context.window.box[self.index]

    def only(self, among: Array) -> "RunSubset":
        """Return the part of it that a mask selects."""
        return RunSubset(self.context, self.runs[among])

    def tensor(self, array: Array) -> Tensor:
        """Send an array to the search's device."""
        return self.state.space.tensor(array)

    def column(self, array: Array) -> Tensor:
        """Send a number for each run to the device, as (runs, 1)."""
        return self.state.space.tensor(array[:, None])

    def fill(self, state: Tensor, value: float) -> None:
        """Set these runs' part of `state`. Assigning a number by index would be an upload that waits."""
        if isinstance(self.index, slice):
            state.fill_(value)
        else:
            state.index_fill_(0, self.index, value)

    def point(self, rows: Array) -> Tensor:
        """Return the ordered variables of `rows`, (runs,) or (runs, q)."""
        return self.context.window.ordered(
            self.state.ledger.at(self.runs if rows.ndim == 1 else self.runs[:, None], rows)
        )

    def unit(self, rows: Array) -> Tensor:
        """Return `point` in the window's unit cube."""
        return (self.box if rows.ndim == 1 else self.box[:, None]).to_unit(self.point(rows))

    def from_unit(self, unit: Tensor) -> Tensor:
        """Return the points for `unit` (runs, q, dim)."""
        return self.box.from_unit(unit.transpose(0, 1)).transpose(0, 1)

    def resolution(self, differences: bool = False) -> Tensor:
        """Return the smallest step that changes each coordinate, (runs, dim), as the objective sees it.

        A caller who rounds points changes the step too, so for `differences` it is long enough for that not to matter.
        """
        if not self.state.rounded[0]:
            return self.box.resolution
        rounding = self.state.rounding * self.state.space.first_region.half_width
        rounding = self.context.window.ordered(rounding[self.index]) / self.box.half_width
        step = (32 if differences else 8) * rounding
        return torch.maximum(self.box.resolution, torch.minimum(step, 2 * rounding + COARSEST))

    def same_choices(self, row: Array, rows: Array) -> Array:
        """Mark the `rows` (runs, n) with the choices of `row`. To a local model, the others are another function."""
        ledger = self.state.ledger
        choices = self.tensor(self.context.window.choices)
        same = ledger.at(self.runs[:, None], rows) == ledger.at(self.runs, row)[:, None]
        return to_host(same.index_select(-1, choices).all(-1))

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal numbers, (runs, *shape)."""
        return self.state.normal(self.runs, *shape)

    def orthogonal(self, count: int, dim: int) -> Tensor:
        """Return unit vectors (runs, count, dim), of which each `dim` are the axes of a random rotation."""
        # Two passes of Cholesky's method give the rows of a QR, which CUDA would do one matrix at a time.
        rows = self.normal(-(-count // dim), dim, dim)
        for _ in range(2):
            gram = rows @ rows.mT
            gram.diagonal(dim1=2, dim2=3).mul_(1 + 1e-13)
            rows = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, rows, upper=False)
        return rows.flatten(1, 2)[:, :count]

    def explicit_constraints(self, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the allowed points nearest to `unit` (runs, dim), with g (runs, m) and its gradients there."""
        known = self.state.space.explicit
        assert known is not None
        whole = self.context.window.completed(
            self.runs, self.context.iterate.row(self.runs), self.box.from_unit(unit)[:, None]
        )[:, 0]
        allowed = self.state.admitted(self.runs, whole)
        values, gradients = map(self.tensor, known.inequalities(self.runs, to_host(allowed.double())))
        gradients = self.context.window.ordered(gradients) * (2 * self.box.half_width[:, None])
        return self.box.to_unit(self.context.window.ordered(allowed)), values, gradients
