"""What the engine asks of a variant's parts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.core.minima import Minima
from basso_torch.core.regions import RegionStats
from basso_torch.core.runs import Runs
from basso_torch.core.space import Box
from basso_torch.core.streams import Streams


@dataclass(frozen=True)
class Cuts:
    """What a branching strategy returns: which subregions to split, and how. Tensors are (runs, subregions).

    Attributes:
        chosen: Marks the subregions to split.
        side: The coordinate to cut; by default the longest side.
        fraction: Where along it, in (0, 1); by default the middle.
        top_up: Both parts get uniform points until they hold this many.

    Examples:
        >>> import basso_torch as bt
        >>> def cut_the_best(regions):
        ...     return bt.Cuts(regions.best == regions.best.amin(-1, keepdim=True), top_up=1)
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform, branching=cut_the_best), seed=0).nfev
        20
    """

    chosen: Tensor
    side: Tensor | None = None
    fraction: Tensor | None = None
    top_up: int = 2


@dataclass(frozen=True)
class Draws:
    """What a proposal gets: drawn subregions, from any runs, each with its observations.

    Attributes:
        box: Its `low` and `high` are (subregions, d). `to_unit` and `from_unit` map to and from the unit cube.
        x: The points (subregions, n, d), in float64, oldest first.
        y: Their values, (subregions, n).
        seen: (subregions, n), false for padding. Failures and penalties are left out.
        count: (subregions,): real rows, at least 1.
        notes: (subregions, n, 4): kept beside each observation for the proposal, which may overwrite them.

    Examples:
        >>> import basso_torch as bt
        >>> def near_best(draws):
        ...     step = 0.2 * draws.uniform(draws.x.shape[-1]) - 0.1
        ...     return draws.best + step * (draws.box.high - draws.box.low)
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(near_best), seed=0).nfev
        20
    """

    box: Box
    x: Tensor
    y: Tensor
    seen: Tensor
    count: Array
    notes: Tensor
    streams: Streams

    def uniform(self, *shape: int) -> Tensor:
        """Return numbers in [0, 1) of shape (subregions, *shape), from the stream of each subregion's run."""
        return self.streams.uniform_on(self.y.device, np.arange(len(self.y)), *shape)

    @property
    def best(self) -> Tensor:
        """The lowest point of each subregion: (subregions, d)."""
        row = self.y.masked_fill(~self.seen, torch.inf).argmin(-1)
        return self.x[torch.arange(len(row), device=row.device), row]


Branching = Callable[[RegionStats], Cuts]
Rule = Callable[[RegionStats], Tensor]  # Weights (runs, subregions), which the engine normalizes.
Proposal = Callable[[Draws], Tensor]  # Points (subregions, d), which the engine snaps into their boxes.


@dataclass(frozen=True)
class Standing:
    """What a search recommends: arrays (runs,), or numbers for one run."""

    row: Any  # -1 without a finite value.
    value: Any
    error: Any  # The standard error of the value.
    violation: Any

    def of(self, run: int) -> "Standing":
        return Standing(*(array[run].item() for array in vars(self).values()))


@dataclass(frozen=True)
class Request:
    """Limits on the points of one call: a `pool` (n, d) to pick from, or else a map to allowed points, or fewer."""

    pool: Tensor | None = None
    admit: Callable[[Tensor], Tensor] = lambda points: points
    pinned: Array | None = None  # (d,): the values that `admit` gives some variables, and NaN for the others.


@dataclass(frozen=True)
class Doubt:
    """The derivatives are "missing", "wrong" or "cut"."""

    kind: str
    output: int = 0  # The one that is wrong: the value, or a constraint, from 1.
    factor: float = np.nan  # Its change, over that which the derivatives expect.
    variables: Array | None = None  # They have no derivative, and at least one of them matters.


class Search(Stateful, ABC):
    """The paper's step 1: plans points in drawn subregions until it is time to branch.

    `runs` is always an ascending array of the runs that the call is about.
    """

    # Change it when the state's arrays change their meaning. A change of their names or shapes is noticed anyway.
    revision: ClassVar[str]
    supports: ClassVar[tuple[str, ...]] = ()  # Those of `keep`, `sigma0`, `fixed` and `among` that it can.

    def __init__(self, state: Runs) -> None:
        self._state = state

    @abstractmethod
    def first_points(self, runs: Array) -> Tensor:
        """Return the points of step 0, (len(runs), d)."""

    def challenges_start(self, runs: Array) -> Array:
        """Mark the runs in which its own first point is evaluated too, after the one that the user gave."""
        return np.zeros(len(runs), bool)

    @abstractmethod
    def begin(self, runs: Array) -> None:
        """Start step 1, with fresh probabilities."""

    @abstractmethod
    def advance(self, runs: Array) -> Array:
        """Take in the values told so far, and return for each run whether its step 1 is over."""

    @abstractmethod
    def propose(self, runs: Array, wanted: Array | None) -> None:
        """Plan at least `wanted` points for each run or, given None, as many as suit the method."""

    def position(self, runs: Array) -> Array:
        """Return the rows at which the search stands, or -1. The region is kept around them."""
        return self._state.ledger.best.row[runs]

    def after_growth(self, runs: Array) -> None:
        """Go on from its position in a region that has grown, since it reached the edge of the old one."""

    def start_over(self, runs: Array) -> None:
        """Forget what it has measured, since lengths or values have changed. `begin` follows, as for a first search."""

    def receive(self, run: Array, rows: Array, jacobian: Tensor) -> None:
        """Take the derivatives (points, outputs, d) at `rows`, whose values were just told. Nothing else keeps them."""

    def inherit(self, old: Any, new_rows: Array) -> None:
        """Take over the records of the search before a correction. `new_rows` is -1 for a row that has changed."""

    def local_minima(self) -> Minima | None:
        """Return the distinct local minima of all runs, if the search keeps them."""
        return None

    def doubt(self, run: int | None = None) -> Doubt | None:
        """Return what is wrong with the derivatives of a run now or, given None, for good in any run."""
        return None

    def standing(self) -> Standing:
        """Return what each run would recommend now. This must be cheap."""
        ledger = self._state.ledger
        best = ledger.best
        violation = np.zeros(len(ledger.size))
        if self._state.space.constrained:
            found = np.flatnonzero(best.row >= 0)
            violation[best.row < 0] = np.inf
            violation[found] = ledger.violation[found, best.row[found]]
        return Standing(best.row, best.score, np.zeros_like(violation), violation)

    def recommendation(self, run: int) -> Standing:
        return self.standing().of(run)

    def rows_in_use(self) -> Array:
        """Mark the rows, (runs, rows), that it will read again without holding their numbers."""
        return np.zeros((self._state.space.runs, self._state.ledger.size.max()), bool)

    def front(self, run: int) -> Standing:
        """Return the front that a run recommends. Each field has a first axis of its points."""
        ledger = self._state.ledger
        rows = self._state.fronts.rows(run)
        return Standing(rows, ledger.value[run, rows], 0.0, ledger.violation[run, rows])

    def choose(self, count: int, request: "Request") -> Tensor:
        """Return up to `count` points (q, d) of the one run that `request` allows. They need not be new."""
        raise NotImplementedError

    def trace(self, run: int) -> dict[str, Array] | None:
        """Return the columns of a table with a row for each cycle, if the search has cycles."""
        return None

    def shares(self, run: int) -> dict[str, Array] | None:
        """Return `Shares.of` for subregions of its own, if it has shared its rounds out among those."""
        return None

    def suspects(self, run: int) -> Array | None:
        """Return the few variables that were found to matter, if the search knows of any."""
        return None

    def check_saved(self) -> None:
        """Raise if the search has state that a checkpoint misses."""

    def residual_noise(self, run: int) -> float:
        """Return the length of the noise that a near copy of a point showed in the residuals, or NaN."""
        return np.nan

    def noticed_noise(self) -> bool:
        return False


class Parts(Protocol):
    """A variant, as the engine sees it."""

    @property
    def rule(self) -> Rule: ...

    @property
    def branching(self) -> Branching: ...

    def search(self, state: Runs) -> Search: ...
