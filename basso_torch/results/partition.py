"""The subregions of a run, and how their shares moved."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from basso_torch.arrays import Array
from basso_torch.extras import require
from basso_torch.inputs.domain import Points
from basso_torch.inputs.numbers import as_array

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Shares:
    """A row for each subregion at each moment. A long run keeps 48 to 96 moments, and the 256 largest shares of each.

    Where the search in wide rounds has played alone, these are its own subregions, which are numbered as they begin,
    and their shares of a round. Otherwise they are those of the partition, and their probabilities.

    Attributes:
        moment: Its number, from 0.
        evaluation: How many evaluations there had been by then.
        subregion: Its number. When a box is split, its lower part keeps that.
        share: Between 0 and 1.
        best: Its best value at that moment, or NaN.
        of_rounds: Whether these are shares of wide rounds.

    Examples:
        >>> import basso_torch as bt
        >>> shares = bt.minimize(sum, [(0, 1)] * 2, 40, variant="Aa", seed=0).partition.shares
        >>> set(shares.to_pandas().groupby("moment").share.sum().round(9))
        {1.0}
    """

    moment: Array
    evaluation: Array
    subregion: Array
    share: Array
    best: Array
    of_rounds: bool

    def __repr__(self) -> str:
        return f"Shares({self.moment.max(initial=-1) + 1} moments)"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the arrays as the columns of a table."""
        columns = {name: column for name, column in vars(self).items() if name != "of_rounds"}
        return require("pandas", "pandas").DataFrame(columns)


@dataclass(frozen=True, repr=False)
class Subregions:
    """The partition: closed boxes that do not overlap and leave out no point.

    Attributes:
        low: The lower corners, (subregions, d).
        high: The upper corners.
        probability: (subregions,): of being chosen, at the last update.
        of_history: (nfev,): the subregion of each evaluation.
        iterations: Branchings so far: the paper's k.
        parent: (subregions,): the one from which each was cut, which keeps the lower part; -1 for the first.
        birth: (subregions,): the branching that made each, from 1; 0 for the first.
        count: (subregions,): the evaluations of the history that lie in each.
        best: (subregions,): the best feasible value among those, or NaN. With several objectives, all are NaN.
        shares: How the probabilities moved over the run. See `Shares`.

    Examples:
        >>> import basso_torch as bt
        >>> partition = bt.minimize(sum, [(0, 1)] * 2, 40, variant="Aa", seed=0).partition
        >>> round(float((partition.high - partition.low).prod(1).sum()), 6)
        1.0
        >>> list(partition.to_pandas())
        ['parent', 'birth', 'count', 'best', 'probability']
    """

    low: Points
    high: Points
    probability: Points
    of_history: Points
    iterations: int
    parent: Array
    birth: Array
    count: Array
    best: Array
    shares: Shares

    def __len__(self) -> int:
        return len(self.probability)

    def __repr__(self) -> str:
        return f"Subregions({len(self)} after {self.iterations} branchings)"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each subregion: its parent, birth, count, best value and probability."""
        columns = {name: getattr(self, name) for name in ("parent", "birth", "count", "best")}
        columns["probability"] = as_array("probability", self.probability)
        return require("pandas", "pandas").DataFrame(columns).rename_axis("subregion")
