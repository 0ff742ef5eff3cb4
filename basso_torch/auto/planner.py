"""Whatever plans points in a search: a move, or a routine."""

import re
from abc import ABC, abstractmethod
from typing import Literal

from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset

DONE = -1  # The stage after a cycle's last round.


class Planner(Stateful, ABC):
    """Public arrays are saved in checkpoints. A subset's runs ascend, and arrays have one entry for each."""

    name: str  # What `history.source` calls its points.
    # What its round is. A "design" has a size of its own, and is learned from once all of it is told. A "stream" goes
    # on as soon as its first point has a value. An "elastic" one takes the `room` that the context's `batching` offers.
    round: Literal["design", "stream", "elastic"] = "design"

    def __init__(self, context: Context) -> None:
        self._context = context
        self._state = context.runs
        self._merit = context.merit
        self._iterate = context.iterate

    def __init_subclass__(cls) -> None:
        """A user's move need not declare a name. It then has its class's, and never its parent's."""
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__).lower()

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Whether it has a part in problems of this kind."""
        return context.dim > 0

    def reset(self, subset: RunSubset) -> None:
        """Forget the last search."""

    def start(self, subset: RunSubset) -> None:
        """Begin a cycle, whose first stage is 0."""

    @abstractmethod
    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        """Return a round's points (runs, most, dim), and how many are real in each run.

        They get the options of the iterate, unless they have all variables, and not just the `dim` ordered ones.
        """

    @abstractmethod
    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array | int:
        """Take in the round, and return the next stage or DONE.

        `rows` and `values` are (runs, most). Values are merits: inf for failures, and NaN for padding or if never told.
        """


class Routine(Planner):
    """Goes before the moves whenever it is due, and takes no part in the schedule."""

    @abstractmethod
    def due(self, runs: Array) -> Array:
        """Mark the runs in which it should play now."""
