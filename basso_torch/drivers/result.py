"""What a run returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from basso_torch.drivers.inputs.arguments import as_array
from basso_torch.drivers.inputs.domain import Points
from basso_torch.extras import require
from basso_torch.state.arrays import Array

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


@dataclass(frozen=True, repr=False)
class History:
    """Every evaluation, in the order told."""

    x: Points  # (nfev, variables)
    y: Points  # (nfev,), float64; NaN or inf for a failure.

    def best_so_far(self) -> Array:
        """Return the lowest finite value after each evaluation, (nfev,); inf until there is one."""
        values = as_array("y", self.y)
        return np.minimum.accumulate(np.where(np.isfinite(values), values, np.inf))

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each evaluation, with columns y, best, x0, x1, ..."""
        x = as_array("x", self.x)
        columns = ["y", "best", *(f"x{variable}" for variable in range(x.shape[1]))]
        table = require("pandas", "pandas").DataFrame(
            np.column_stack([as_array("y", self.y), self.best_so_far(), x]), columns=columns, index=range(1, len(x) + 1)
        )
        return table.rename_axis("evaluation")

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
    """SciPy's result, with `stopped_by`, `nfail`, `seed`, `history` and `partition` besides."""

    def __repr__(self) -> str:
        def show(name: str, value: Any) -> str:
            if name == "x":
                return np.array2string(as_array("x", value), precision=4, threshold=8, max_line_width=200)
            return str(value)

        return "\n".join(f"{name:>10}: {show(name, value)}" for name, value in self.items())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
