"""What a run returns."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from basso_torch.drivers.inputs.domain import Points
from basso_torch.drivers.inputs.layout import Layout
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.inputs.parameters import Choice
from basso_torch.drivers.inputs.tables import numbered
from basso_torch.extras import require
from basso_torch.models.importance import shares_of_variation
from basso_torch.state.arrays import Array, upload
from basso_torch.state.regions import without_penalties

if TYPE_CHECKING:
    import pandas

# Why a run ended: SciPy's `status`, whether that is a success, and the message.
ENDINGS = {
    "budget": (0, True, "Spent the budget."),
    "target": (1, True, "Reached the target."),
    "exhausted": (2, True, "Evaluated every point of the box: the search space is exhausted."),
    "time_limit": (3, True, "Reached the time limit."),
    "running": (4, True, "Still running."),
    "interrupted": (5, False, "Interrupted by an exception."),
    "callback": (99, False, "The callback asked to stop."),
}


@dataclass(frozen=True)
class Variables:
    """What a result knows of its variables."""

    layout: Layout | None = None
    labels: tuple[str, ...] | None = None
    suspects: Array | None = None  # The few that the search found to matter, if it did.

    @property
    def named(self) -> Layout | None:
        return self.layout if self.layout is not None and self.layout.names else None

    def flat(self, points: Points) -> Array:
        """Return points as (q, variables), in the user's units and with choices as indices."""
        return as_array("x", points) if self.named is None else self.named.flatten("x", list(points.values()))

    def by_name(self, numbers: Any) -> Any:
        """Arrange a number for each variable as a point is arranged."""
        if self.named is None:
            return numbers
        return {
            name: numbers[at].reshape(p.shape) if p.shape else float(numbers[at.start])
            for name, p, at in self.named.parts
        }


@dataclass(frozen=True, repr=False)
class History:
    """Every evaluation, in the order told."""

    x: Points  # (nfev, variables), or a dict of arrays whose first axis is the evaluation.
    y: Points  # (nfev,), float64; NaN or inf for a failure.
    constraints: Points = None  # (nfev, n_constraints), as the objective returned them.
    feasible: Array | None = None  # (nfev,); None without constraints.
    maximize: bool = False
    variables: Variables = Variables()
    source: Array | None = None  # (nfev,): what proposed each point, such as "corners" or "told".

    def best_so_far(self) -> Array:
        """Return the best finite, feasible value after each evaluation, (nfev,); infinite until there is one."""
        sign = -1.0 if self.maximize else 1.0
        values = sign * as_array("y", self.y)
        usable = np.isfinite(values) & (True if self.feasible is None else self.feasible)
        return sign * np.minimum.accumulate(np.where(usable, values, np.inf))

    @cached_property
    def importance(self) -> Array:
        """Each variable's share of the variation seen, (variables,)."""
        x, layout = self.variables.flat(self.x), self.variables.layout
        y = as_array("y", self.y) * (-1.0 if self.maximize else 1.0)
        usable = np.isfinite(without_penalties(np.where(np.isfinite(y), y, np.inf)[None])[0])
        unordered = np.zeros(x.shape[1], bool) if layout is None else layout.marked(lambda p: isinstance(p, Choice))
        variables = torch.from_numpy((x if layout is None else layout.encode(x))[usable])
        suspects = None if self.variables.suspects is None else torch.from_numpy(self.variables.suspects)
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            return shares_of_variation(
                variables, torch.from_numpy(y[usable]), torch.from_numpy(unordered), suspects
            ).numpy()

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each evaluation: y, best, the variables, then feasible, g0, g1, ..., and source."""
        pandas, named = require("pandas", "pandas"), self.variables.named
        if named is None:
            x = as_array("x", self.x)
            points = pandas.DataFrame(x, columns=numbered("x", x.shape[1]))
        else:
            blocks = (values.numpy(force=True) if torch.is_tensor(values) else values for values in self.x.values())
            flat = (
                block.reshape(len(block), at.stop - at.start)
                for block, (_, _, at) in zip(blocks, named.parts, strict=True)
            )
            points = pandas.concat(map(pandas.DataFrame, flat), axis=1).set_axis(named.labels, axis=1)

        def beside(columns: dict[str, Array]) -> Any:
            """A parameter keeps its name, so these gain underscores until theirs are free."""
            spellings = ((name + "_" * count for count in itertools.count()) for name in columns)
            names = [next(name for name in each if name not in points.columns) for each in spellings]
            return pandas.DataFrame(dict(zip(names, columns.values(), strict=True)))

        parts = [beside({"y": as_array("y", self.y), "best": self.best_so_far()}), points]
        if self.feasible is not None:
            g = as_array("constraints", self.constraints).T
            parts.append(beside({"feasible": self.feasible, **dict(zip(numbered("g", len(g)), g, strict=True))}))
        if self.source is not None:
            parts.append(beside({"source": self.source}))
        return pandas.concat(parts, axis=1).set_axis(pandas.RangeIndex(1, len(points) + 1, name="evaluation"))

    def __repr__(self) -> str:
        return f"History({len(self.y)} evaluations)"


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


class Result(OptimizeResult):
    """SciPy's result, with `stopped_by`, `nfail`, `seed`, `history`, `partition` and `importance` besides."""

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

        unused = {name for name in ("fun_error", "constr_violation") if self.get(name) == 0}
        return "\n".join(f"{name:>10}: {show(value)}" for name, value in self.items() if name not in unused)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
