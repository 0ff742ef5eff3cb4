"""What a run returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from basso_torch.arrays import Array, handed_to
from basso_torch.core.front import hypervolume
from basso_torch.extras import require
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.domain import Points
from basso_torch.inputs.goal import sign_of
from basso_torch.inputs.limits import TooLarge
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.points import count_points
from basso_torch.inputs.resources import free_memory
from basso_torch.inputs.tables import beside, required_places
from basso_torch.results.history import History, Variables
from basso_torch.results.partition import Subregions
from basso_torch.results.response import LITTLE
from basso_torch.results.sources import spending

if TYPE_CHECKING:
    import pandas

__all__ = ["ENDINGS", "History", "Minima", "Result", "Subregions", "Trace", "Variables"]

# Why a run ended: SciPy's `status`, whether that is a success, and the message.
ENDINGS = {
    "budget": (0, True, "Spent the budget."),
    "target": (1, True, "Reached the target."),
    "exhausted": (2, True, "Evaluated every point of the box: the search space is exhausted."),
    "time_limit": (3, True, "Reached the time limit."),
    "running": (4, True, "Still running."),
    "interrupted": (5, False, "Interrupted by an exception."),
    "converged": (6, True, "Converged: the last evaluations gained nothing."),
    "unbounded": (7, False, "The objective seems to have no bound: it keeps improving ever further out."),
    "callback": (99, False, "The callback asked to stop."),
}


@dataclass(frozen=True, repr=False)
class Trace:
    """A row for each cycle of the search, which is one turn of one method. Each field is (cycles,).

    Attributes:
        evaluation: How many there had been by its end.
        move: The method's label, as in `history.source`.
        cost: Its evaluations.
        gain: By how much it improved its move's own path.
        radius: How far its points lay from its centre, in widths of the box; NaN if it has no centre.
        value: Where its search stood afterwards.

    Examples:
        >>> import basso_torch as bt
        >>> trace = bt.minimize(sum, [(0, 1)] * 2, 40, variant="fast", seed=0).trace
        >>> list(trace.to_pandas())
        ['evaluation', 'move', 'cost', 'gain', 'radius', 'value']
    """

    evaluation: Array
    move: Array
    cost: Array
    gain: Array
    radius: Array
    value: Array

    def __len__(self) -> int:
        return len(self.move)

    def __repr__(self) -> str:
        return f"Trace({len(self)} cycles)"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the fields as the columns of a table."""
        return require("pandas", "pandas").DataFrame(vars(self)).rename_axis("cycle")


@dataclass(frozen=True, repr=False)
class Minima:
    """The distinct local minima at which descents or subregions converged, best first. The lowest 64 are kept.

    Attributes:
        x: (minima, variables), or a dict of arrays whose first axis is the minimum.
        fun: Their values, (minima,).
        count: (minima,): how many of them ended at each.

    Examples:
        >>> import basso_torch as bt
        >>> def wells(x):
        ...     return (x[0] ** 2 - 1) ** 2 + x[0] / 10
        >>> minima = bt.minimize(wells, [(-2, 2)], 300, jac="autograd", seed=0).minima
        >>> minima.x.round(2).ravel()
        array([-1.01,  0.99])
    """

    x: Points
    fun: Points
    count: Array
    variables: Variables

    def __len__(self) -> int:
        return len(self.count)

    def __repr__(self) -> str:
        return f"Minima({len(self)} from {self.count.sum()} local searches)"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each minimum: its value, its count and its variables."""
        points = self.variables.table(self.x)
        for name, column in zip(
            beside(["count", "fun"], tuple(points)), (self.count, as_array("fun", self.fun)), strict=True
        ):
            points.insert(0, name, column)
        return points.rename_axis("minimum")


class Result(OptimizeResult):
    """What a run has found. It is a `scipy.optimize.OptimizeResult`, so each field is an attribute and a key.

    Attributes:
        x: The best feasible point, in the kind of the bounds. With several objectives it is the front, (p, d).
        fun: Its value; (p, n_objectives) for a front. If no value was finite, it is inf and `x` is NaN.
        fun_error: With `noisy=True`, the standard error of `fun`, which is then an estimate.
        constr_violation: The largest violation of a constraint at `x`.
        success: False if no feasible, finite value was found, or the run was interrupted or diverged.
        stopped_by: "budget", "target", "time_limit", "converged", "exhausted", "unbounded", "callback",
            "interrupted" or "running".
        status: The same as a number.
        message: The same as a sentence, with any remarks on the result.
        nfev: The number of evaluations.
        nfail: How many of them failed.
        errors: The exceptions that `on_error="skip"` caught, counted by type.
        nit: The number of rounds of planning.
        seed: The seed, given or drawn.
        history: Every evaluation. See `History`.
        partition: The subregions. See `Subregions`.
        trace: For `auto` and `fast` without gradients, what each turn of a method gained. See `Trace`.
        importance: Each variable's share of the objective's variation over the box. It is computed when first read.
        jac: With `jac`, the gradient at `x`, or a fit's Jacobian.
        minima: With `jac`, and in wide rounds of a plain problem, the distinct local minima. See `Minima`.
        residuals: For a fit, the residuals at `x`.
        covariance: For a fit, the parameters' covariance, as `pcov` of SciPy's `curve_fit`.
        x_error: For a fit, the parameters' standard errors.

    Examples:
        >>> import basso_torch as bt
        >>> result = bt.minimize(lambda x: (x[0] - 0.25) ** 2, [(0, 1)], 20, seed=0)
        >>> result.x.round(2), result.stopped_by, result.history.y.shape
        (array([0.25]), 'budget', (20,))
    """

    def predict(self, points: Any) -> tuple[Any, Any]:
        """Estimate the objective anywhere, from a Gaussian process on the run's points.

        It warns if that model explains under half of the variation.

        Args:
            points: One point or several, in any form that `Optimizer.tell` takes.

        Returns:
            The mean and its standard error, each with one entry for each point.

        Raises:
            ValueError: A point is not valid, or the run has fewer than three finite values.

        Examples:
            >>> import basso_torch as bt
            >>> result = bt.minimize(lambda x: (x[0] - 0.25) ** 2, [(0, 1)], 20, seed=0)
            >>> mean, error = result.predict([0.35])
            >>> round(float(mean), 2)
            0.01
        """
        history, known = self["history"], self["history"].variables
        needed = 64 * count_points(points) * (known.ends.shape[1] + 1)
        if needed > 1e8 and needed > (available := free_memory(torch.device("cpu"))):
            raise TooLarge(
                f"points has {count_points(points):,} rows, which need about {needed / 1e9:,.1f} GB of memory, and "
                f"{available / 1e9:.1f} GB are free; predict them in parts."
            )
        flat = known.read(points)
        if not np.isfinite(unit := known.unit(flat, known.flat(history.x))).all():
            raise ValueError(f"points={brief(points)} has a value that is missing or impossible; correct that row.")
        if not all(response.fitted for response in history.responses):
            raise ValueError("predict needs at least three finite values, and the run has fewer; evaluate more points.")
        if (explained := min(response.explained for response in history.responses)) < LITTLE:
            warnings.warn(
                f"The model explains only {explained:.0%} of the variation, so its errors are wide.", stacklevel=2
            )
        mean, error = np.stack([response.predict(unit) for response in history.responses], -1)
        found = [each if history.y.ndim > 1 else each[:, 0] for each in (mean * sign_of(history.maximize), error)]
        if _is_one_point(points, known, flat):
            found = [each[0] for each in found]
        if torch.is_tensor(history.y):
            found = [handed_to(history.y.device, np.array(each)) for each in found]
        return found[0], found[1]

    def hypervolume(self, reference: Any) -> float:
        """Measure a front by the volume that it dominates. A large front of many objectives gets an estimate.

        Args:
            reference: Each objective's worst value of interest, in your signs, as a list or by name.

        Returns:
            The volume between the front and `reference`.

        Raises:
            ValueError: The run has one objective, or `reference` has not one finite number for each.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 1)], n_objectives=2, seed=0)
            >>> optimizer.tell([[0.1], [0.5], [0.9]], [[1, 3], [3, 1], [3, 3]])
            >>> optimizer.result().hypervolume([4, 4])
            5.0
        """
        history = self["history"]
        if isinstance(reference, Mapping) and history.names:
            reference = [
                list(reference.values())[at] for at in required_places("reference", history.names, list(reference))
            ]
        corner = as_array("reference", reference)
        if history.y.ndim == 1:
            raise ValueError("hypervolume needs a front, and this run has one objective; pass n_objectives.")
        if corner.shape != tuple(history.y.shape[1:]) or not np.isfinite(corner).all():
            raise ValueError(f"reference={brief(reference)} is not valid; pass {history.y.shape[1]} finite numbers.")
        sign = sign_of(history.maximize)
        volume, error = hypervolume(sign * history.estimates()[history.on_front()], sign * corner)
        if error:
            warnings.warn(
                f"The exact hypervolume would take too long, so this is an estimate, with an error of {error:.2g}.",
                stacklevel=2,
            )
        return volume

    def to_pandas(self) -> "pandas.DataFrame":
        """Tabulate the evaluations that nothing dominates.

        Returns:
            Their rows of the history, sorted by the first objective. Noisy values are replaced by estimates.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 1)], n_objectives=2, seed=0)
            >>> optimizer.tell([[0.1], [0.5], [0.9]], [[1, 3], [3, 1], [3, 3]])
            >>> optimizer.result().to_pandas()["x0"].tolist()
            [0.1, 0.5]
        """
        history = self["history"]
        table = history.to_pandas()[history.on_front()]
        if history.front is not None:
            table.iloc[:, : history.y.shape[1]] = history.front[history.on_front()]
        return table.sort_values(table.columns[0])

    def __missing__(self, name: str) -> Any:
        # It takes a model of its own, so it is worked out when first read.
        if name != "importance" or "history" not in self:
            raise KeyError(name)
        history = self["history"]
        shares = handed_to(history.y.device, history.importance) if torch.is_tensor(history.y) else history.importance
        return history.variables.by_name(shares)

    def __dir__(self) -> list[str]:
        return [*self, *["importance"] * ("history" in self)]

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, dict):
                return "{" + ", ".join(f"{name!r}: {show(part)}" for name, part in value.items()) + "}"
            if isinstance(value, np.ndarray | torch.Tensor):
                array = value if isinstance(value, np.ndarray) else as_array("x", value)
                return " ".join(np.array2string(array, precision=4, threshold=8, max_line_width=200).split())
            return str(value)

        unused = {name for name in ("fun_error", "constr_violation") if np.isscalar(self.get(name)) and not self[name]}
        unused |= {name for name in ("errors", "trace") if not self.get(name)} | {"covariance"}
        lines = {name: show(value) for name, value in self.items() if name not in unused}
        if "history" in self and len(source := self["history"].source):
            lines["spent on"] = spending(source) + f" (of the {len(source)} that are kept)" * (
                len(source) < self["nfev"]
            )
        return "\n".join(f"{name:>10}: {text}" for name, text in lines.items())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def _is_one_point(points: Any, known: Variables, flat: Array) -> bool:
    if isinstance(points, Mapping) and known.named is not None:
        plain = ((points[name], p) for name, p, _ in known.named.parts if name in points)
        return len(flat) == 1 and all(
            not hasattr(v, "__len__") or isinstance(v, str | tuple) or np.shape(v) == p.shape for v, p in plain
        )
    if known.shape is not None:
        return np.shape(points) == known.shape
    return (
        len(flat) == 1
        and np.ndim(points if hasattr(points, "ndim") else np.array(points, object)) < 2
        and not (isinstance(points, list) and isinstance(points[0], Mapping))
    )
