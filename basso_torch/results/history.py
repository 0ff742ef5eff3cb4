"""Every evaluation of a run, as a table and as a model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from basso_torch.arrays import Array
from basso_torch.core.front import nondominated
from basso_torch.core.regions import without_penalties
from basso_torch.extras import require
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain, Points
from basso_torch.inputs.goal import sign_of, value_labels
from basso_torch.inputs.layout import ABSENT, Layout
from basso_torch.inputs.numbers import as_array, real_parts
from basso_torch.inputs.points import read_points
from basso_torch.inputs.tables import beside, numbered
from basso_torch.results.response import Response

if TYPE_CHECKING:
    import pandas

NO_VALUE = "The objective returned no finite value"


@dataclass(frozen=True)
class Variables:
    """What a result knows of its variables."""

    layout: Layout | None = None
    labels: tuple[str, ...] | None = None
    suspects: Array | None = None  # The few that the search found to matter, if it did.
    ends: Array | None = None  # (2, variables): the box, or what was explored of a huge one.
    shape: tuple[int, ...] | None = None  # Of a plain point that has several axes.

    @property
    def named(self) -> Layout | None:
        return self.layout if self.layout is not None and self.layout.names else None

    def flat(self, points: Points) -> Array:
        """Return points as (q, variables), in the user's units and with choices as indices."""
        if self.named is None:
            array = as_array("x", points)
            return array if self.shape is None else array.reshape(-1, math.prod(self.shape))
        return self.named.flatten("x", [points.get(name, ABSENT) for name in self.named.names or ()])

    def table(self, x: Points) -> "pandas.DataFrame":
        """Return a row for each point, and a column for each variable."""
        pandas = require("pandas", "pandas")
        named = self.named
        if named is None:
            x = self.flat(x)
            points = pandas.DataFrame(x, columns=numbered("x", x.shape[1]))
        else:
            blocks = (values.numpy(force=True) if torch.is_tensor(values) else values for values in x.values())
            flat = (
                block.reshape(len(block), at.stop - at.start)
                for block, (_, _, at) in zip(blocks, named.parts, strict=True)
            )
            points = pandas.concat(map(pandas.DataFrame, flat), axis=1).set_axis(named.labels, axis=1)
        return points

    def read(self, points: Any) -> Array:
        """`flat`, for points in any form that `tell` takes."""
        assert self.ends is not None
        low, high = self.ends[:, None]
        domain = Domain(
            low, high, low[0] > high[0], torch.float64, torch.device("cpu"), None, self.layout, self.labels, self.shape
        )
        return read_points("points", points, domain).points

    def unit(self, flat: Array, others: Array) -> Array:
        """Map points to the unit cube. Where the box has no width, the range of the `others` stands in for it."""
        variables, seen = (each if self.layout is None else self.layout.encode(each) for each in (flat, others))
        seen = np.where(np.isfinite(seen), seen, np.nan)
        ends = np.stack([np.fmin.reduce(seen, initial=np.nan), np.fmax.reduce(seen, initial=np.nan)])
        low, high = (ends if self.ends is None else np.where(self.ends[0] < self.ends[1], self.ends, ends)) / 2
        return np.where(low < high, (variables / 2 - low) / np.where(low < high, high - low, 1.0), 0.5)

    def by_name(self, numbers: Any) -> Any:
        """Arrange a number for each variable as a point is arranged."""
        if self.named is None:
            return numbers if self.shape is None else numbers.reshape(*numbers.shape[:-1], *self.shape)
        return {
            name: numbers[..., at].reshape((*numbers.shape[:-1], *p.shape))
            if p.shape or numbers.ndim > 1
            else float(numbers[at.start])
            for name, p, at in self.named.parts
        }


@dataclass(frozen=True, repr=False)
class History:
    """Every evaluation, in the order told.

    Attributes:
        x: (nfev, variables), or a dict of arrays whose first axis is the evaluation.
        y: (nfev,) or (nfev, n_objectives), float64; NaN or inf for a failure.
        constraints: (nfev, n_constraints), as the objective returned them.
        feasible: (nfev,); None if every point is.
        source: (nfev,): what proposed each point, such as "corners" or "told".
        outside: (nfev,): marks what a revised problem no longer holds; None if nothing is.
        residuals: (nfev, n_residuals), for a fit.
        seconds: (nfev,): how long each took, or its share of a call; NaN where that is unknown.
        error: (nfev,): why each failed, as text; None where it did not, or where that is unknown.
        withdrawn: (nfev,): marks those that count for nothing; None if none does.
        evaluation: (nfev,): the number of each, from 1. With `keep` it has gaps.
        round: (nfev,): the request that handed each out, from 1; 0 where there is no record of one.
        names: Of the objectives.
        front: (nfev, n_objectives), under noise: estimates on the front, and NaN elsewhere.

    Examples:
        >>> import basso_torch as bt
        >>> optimizer = bt.Optimizer([(0, 10)], seed=0)
        >>> optimizer.tell([[2], [5], [7]], [3, 1, 2])
        >>> history = optimizer.result().history
        >>> history.best_so_far()
        array([3., 1., 1.])
        >>> list(history.to_pandas())
        ['y', 'best', 'x0', 'source']
    """

    x: Points
    y: Points
    constraints: Points = None
    feasible: Array | None = None
    maximize: bool | list[bool] = False
    variables: Variables = Variables()
    source: Array | None = None
    outside: Array | None = None
    noisy: bool = False
    residuals: Points = None
    seconds: Array | None = None
    error: Array | None = None
    withdrawn: Array | None = None
    evaluation: Array | None = None
    round: Array | None = None
    names: tuple[str, ...] | None = None
    front: Array | None = None

    def best_so_far(self) -> Array:
        """Return the best finite, feasible value after each evaluation, (nfev,); infinite until there is one.

        With several objectives it is the best of each, (nfev, n_objectives).
        """
        values, usable = self._minimized()
        return sign_of(self.maximize) * np.minimum.accumulate(np.where(usable, values.T, np.inf).T)

    def estimates(self) -> Array:
        """Return the values by which the front is judged."""
        return as_array("y", self.y) if self.front is None else self.front

    def on_front(self) -> Array:
        """Mark the feasible evaluations that no other dominates, (nfev,)."""
        if self.front is not None:
            return ~np.isnan(self.front[:, 0])
        values, usable = self._minimized()
        usable[usable] = nondominated(values[usable, None] if values.ndim == 1 else values[usable])
        return usable

    @cached_property
    def responses(self) -> list[Response]:
        """A model of each objective over the box, in the sign that is minimized."""
        flat = self.variables.flat(self.x)
        layout = self.variables.layout
        known = self.variables
        x = known.unit(flat, flat)
        options = np.zeros(x.shape[1], np.int64)
        if layout is not None and known.ends is not None:
            options = (layout.marked(lambda p: isinstance(p, Choice)) * (known.ends[1] + 1)).astype(np.int64)
        found = []
        for y in np.atleast_2d(self._minimized()[0].T):
            y = np.where(np.isfinite(y) & (True if self.withdrawn is None else ~self.withdrawn), y, np.inf)
            usable = np.isfinite(without_penalties(y[None])[0]) & np.isfinite(x).all(1)
            found.append(Response(x[usable], y[usable], options, known.suspects, self.noisy))
        return found

    @cached_property
    def importance(self) -> Array:
        """Each variable's share of the variation over the box, (variables,). Several objectives weigh alike."""
        ends = self.variables.ends
        layout = self.variables.layout

        def settled(unit: Array) -> Array:
            if ends is None or layout is None or not layout.conditions:
                return unit
            variables = ends[0] + unit * (ends[1] - ends[0])
            return np.where(
                layout.active(variables), unit, (layout.resting - ends[0]) / np.ptp(ends, axis=0).clip(1e-300)
            )

        return np.mean([response.shares(settled) for response in self.responses], 0)

    def to_pandas(self, seconds: bool = False) -> "pandas.DataFrame":
        """Return a row for each evaluation: y, best, the variables, then feasible, g0, ..., r0, ..., and source.

        With several objectives, y0, y1, ... and front stand for y and best. The times differ from run to run, so they
        are there only with `seconds`.
        """
        pandas = require("pandas", "pandas")
        points = self.variables.table(self.x)
        values = np.atleast_2d(as_array("y", self.y).T)
        taken = {*points.columns, *(self.names or ())}
        objectives = pandas.DataFrame(
            dict(zip(value_labels(self.names, len(values), tuple(points.columns)), values, strict=True))
        )
        before = {"best": self.best_so_far()} if len(values) == 1 else {"front": self.on_front()}
        after = {"feasible": self.feasible}
        if self.feasible is not None:
            g = as_array("constraints", self.constraints).T
            after |= zip(numbered("g", len(g)), g, strict=True)
        raised = self.error is not None and any(cause not in (None, NO_VALUE) for cause in self.error)
        after |= {"outside": self.outside, "withdrawn": self.withdrawn, "source": self.source}
        after |= {"error": self.error if raised else None, "seconds": self.seconds if seconds else None}
        parts = [] if self.residuals is None else real_parts("residuals", self.residuals)
        residuals = [
            pandas.DataFrame(part, columns=beside(numbered(letter, part.shape[1]), taken))
            for letter, part in zip("ri", parts, strict=False)
        ]
        left, right = (
            pandas.DataFrame(
                {name: c for name, c in zip(beside(list(part), taken), part.values(), strict=True) if c is not None}
            )
            for part in (before, after)
        )
        index = pandas.RangeIndex(1, len(points) + 1)
        if self.evaluation is not None and not np.array_equal(self.evaluation, index):
            index = pandas.Index(self.evaluation)
        table = pandas.concat([objectives, left, points, *residuals, right], axis=1)
        return table.set_axis(index.rename(beside(["evaluation"], taken)[0]))

    def _minimized(self) -> tuple[Array, Array]:
        """Return the values in the sign that is minimized, and marks of the finite, feasible evaluations."""
        values = sign_of(self.maximize) * as_array("y", self.y)
        finite = np.isfinite(values) if values.ndim == 1 else np.isfinite(values).all(1)
        return values, finite & (True if self.feasible is None else self.feasible)

    def __repr__(self) -> str:
        return f"History({len(self.y)} evaluations)"
