"""What the search asks of a move, beyond planning and learning."""

import numpy as np

from basso_torch.arrays import Array, Names
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.planner import DONE, Planner
from basso_torch.auto.scheduler import Report

__all__ = ["DONE", "Move", "Report"]


class Move(Planner):
    """A method that competes for evaluations in `auto` by what it gains. It knows nothing of the other moves.

    A subclass defines `plan`, which returns the points of one round, and `learn`, which takes their values. Its public
    arrays and tensors are saved in checkpoints. `basso_torch.testing.check_move` tests it.

    Args:
        context: What a move may read of the problem and of the search. The search passes it.

    Attributes:
        name: What `history.source` calls its points; by default the class's name in lower case.
        reached: For each run, the row of the best point on the move's own path.
        holds_rows: The names of its arrays that hold row numbers, so that `keep` can renumber them.
        round: "design", the default, if it learns once its whole round is told; "stream" if it goes on after the first
            value; "elastic" if it can use any number of points.
        averages_noise: Whether it copes with noise itself. Otherwise its best point has to win a race of replicates.

    Examples:
        >>> import numpy as np
        >>> import basso_torch as bt
        >>> class Jiggle(bt.Move):
        ...     def plan(self, subset, stage):
        ...         centre = subset.unit(self.reached[subset.runs])
        ...         points = centre[:, None] + 0.01 * subset.normal(8, centre.shape[1])
        ...         return subset.from_unit(points.clamp(0, 1)), np.full(len(subset.runs), 8)
        ...
        ...     def learn(self, subset, stage, rows, values):
        ...         return bt.DONE
        >>> variant = bt.variant("fast", moves=[*bt.MOVES, Jiggle])
        >>> "jiggle" in bt.minimize(sum, [(0, 1)] * 3, 60, variant=variant, seed=0).history.source
        True
    """

    averages_noise = False
    holds_rows: Names = ("reached",)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.reached = np.full(context.space.runs, -1, np.int64)

    def first_turn(self, runs: Array) -> Array | float:
        """Return the age of a search, in sweeps, at which the move should first be tried, or inf for never."""
        return 1.0

    def start(self, subset: RunSubset) -> None:
        """By default the move's path goes on from the iterate."""
        self.reached[subset.runs] = self._iterate.row(subset.runs)

    def report(self, runs: Array, gain: Array, cost: Array) -> Report:
        """Sum up a cycle that lowered the merit of `reached` by `gain`, and took `cost` sweeps."""
        return Report(gain, cost)

    def _lag(self, runs: Array) -> Array:
        """Return how far its own path trails the iterate."""
        return self._merit(runs, self.reached[runs]) - self._iterate.value(runs)
