"""What a run returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from basso_torch.arrays import Array, upload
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
from basso_torch.results.response import LITTLE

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
class Subregions:
    """The partition: closed boxes that do not overlap and leave out no point."""

    low: Points  # (subregions, variables)
    high: Points
    probability: Points  # (subregions,): of being chosen, at the last update.
    of_history: Points  # (nfev,): the subregion of each evaluation.
    iterations: int  # Branchings so far: the paper's k.

    def __len__(self) -> int:
        return len(self.probability)

    def __repr__(self) -> str:
        return f"Subregions({len(self)} after {self.iterations} branchings)"


@dataclass(frozen=True, repr=False)
class Trace:
    """A row for each cycle of the search that has ended. Each field is (cycles,)."""

    evaluation: Array  # How many there had been by its end.
    move: Array
    cost: Array  # Its evaluations.
    gain: Array  # By how much it improved its move's own path.
    radius: Array  # How far its points lay from its centre, in widths of the box; NaN if it has no centre.
    value: Array  # Where its search stood afterwards.

    def __len__(self) -> int:
        return len(self.move)

    def __repr__(self) -> str:
        return f"Trace({len(self)} cycles)"

    def to_pandas(self) -> "pandas.DataFrame":
        return require("pandas", "pandas").DataFrame(vars(self)).rename_axis("cycle")


@dataclass(frozen=True, repr=False)
class Minima:
    """The distinct local minima at which descents converged, best first."""

    x: Points  # (minima, variables), or a dict of arrays whose first axis is the minimum.
    fun: Points  # (minima,)
    count: Array  # (minima,): how many descents ended at each.
    variables: Variables

    def __len__(self) -> int:
        return len(self.count)

    def __repr__(self) -> str:
        return f"Minima({len(self)} from {self.count.sum()} descents)"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each minimum: its value, its count and its variables."""
        points = self.variables.table(self.x)
        for name, column in zip(
            beside(["count", "fun"], tuple(points)), (self.count, as_array("fun", self.fun)), strict=True
        ):
            points.insert(0, name, column)
        return points.rename_axis("minimum")


class Result(OptimizeResult):
    """SciPy's result, with `stopped_by`, `nfail`, `seed`, `errors`, `history`, `partition` and more: docs/api.md.

    A fit also has `residuals`, `covariance` and `x_error`.

    With several objectives, `x` and `fun` hold the front: (p, variables) and (p, n_objectives).
    """

    def predict(self, points: Any) -> tuple[Any, Any]:
        """Return the objective's mean and standard error at one point or several, from a model of the run's points."""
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
            found = [upload(np.array(each), history.y.device) for each in found]
        return found[0], found[1]

    def hypervolume(self, reference: Any) -> float:
        """Return the volume that the front dominates, up to `reference`: each objective's worst value of interest."""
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
        """Return the history's rows that nothing dominates, by their first objective. Noisy values are estimated."""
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
        shares = upload(history.importance, history.y.device) if torch.is_tensor(history.y) else history.importance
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
        return "\n".join(f"{name:>10}: {show(value)}" for name, value in self.items() if name not in unused)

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
