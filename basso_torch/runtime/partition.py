"""A session's partition as users see it, in a result or in a callback."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from basso_torch.arrays import Array
from basso_torch.core.engine import UNWEIGHTED
from basso_torch.core.space import Box
from basso_torch.paper import rules
from basso_torch.results.partition import Shares, Subregions
from basso_torch.results.result import Result
from basso_torch.runtime.session import Session
from basso_torch.variants import name_of


class Intermediate(Result):
    """What a callback gets. Its `partition` costs a copy, so it is made only if the callback reads it."""

    def watch(self, read: Callable[[], Any] | None) -> None:
        object.__setattr__(self, "read_partition", read)  # A result's own attributes are its keys.

    def __missing__(self, name: str) -> Any:
        if name != "partition" or (read := vars(self).get("read_partition")) is None:
            raise KeyError(name)
        return self.setdefault(name, read())

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (dict(self),)


def partition_of(session: Session, run: int, rows: Array, final: bool = False) -> Subregions:
    """`rows` are those of the history, and have been located."""
    state = session.engine.runs
    ledger = session.ledger
    domain = session.domain
    boxes = _boxes(session, run, rows)
    size = len(boxes.low)
    located = ledger.subregion[run, rows]
    count = np.bincount(located, minlength=size)
    best = np.full(size, np.inf)
    if session.goal.n_objectives == 1:
        feasible = ledger.infeasibility(np.array(run), rows) == 0
        np.minimum.at(best, located[feasible], ledger.score[run, rows[feasible]])
    if (outside := session.outside) is not None:
        located = np.append(located, np.full(len(outside), -1))[outside.order(ledger.turn[run, rows])[1]]
    own = session.engine.search.shares(run)
    shares = session.engine.shares.of(run) if own is None else own
    return Subregions(
        low=session.handed_over(boxes.low, run, final, whole=True),
        high=session.handed_over(boxes.high, run, final, whole=True),
        probability=domain.beside_points(state.partition.probability[run, :size].copy()),
        of_history=domain.beside_points(located),
        iterations=int(state.iteration[run]),
        parent=np.append(-1, state.partition.parent[run, 1:size]),
        birth=state.partition.generation[run, :size].copy(),
        count=count,
        best=_signed(session, best),
        shares=Shares(**shares | {"best": _signed(session, shares["best"])}, of_rounds=own is not None),
    )


def idle_rule(session: Session, run: int) -> str:
    """Say why the selection rule had no effect on a run, if it had none."""
    engine = session.engine
    rule = session.variant.rule
    name = getattr(rule, "__name__", repr(rule))
    if engine.unweighted[run] >= UNWEIGHTED:
        return (
            f"The rule {name} gave no positive, finite weight in at least {UNWEIGHTED} updates in a row, so sampling "
            "was uniform there. Weights that are negative, NaN or infinite count as 0."
        )
    chosen = name_of(session.variant) is None and rule is not rules.unexplored
    if chosen and not engine.runs.consulted[run] and session.ledger.told[run]:
        return (
            f"The rule {name} was never consulted, since the search has not drawn among subregions. Zoom uses "
            "it only for restarts, and not in wide rounds or with jac. Other proposals use it after a first branching."
        )
    return ""


def _signed(session: Session, scores: Array) -> Array:
    if session.goal.n_objectives > 1:
        return np.full_like(scores, np.nan)
    return np.where(np.isfinite(scores), session.goal.sign * scores, np.nan)


def _boxes(session: Session, run: int, rows: Array) -> Box:
    """Return the partition. Its outer faces move out to any of `rows` that lie beyond the region."""
    state = session.engine.runs
    boxes = state.partition.whole(run)
    if state.space.region is None or not len(rows):
        return boxes
    low, high = session.ledger.at(np.array(run), rows).aminmax(dim=0)
    low = torch.where(boxes.low == state.region.low[run], boxes.low.minimum(low), boxes.low)
    high = torch.where(boxes.high == state.region.high[run], boxes.high.maximum(high), boxes.high)
    return Box(low, high, boxes.integer)
