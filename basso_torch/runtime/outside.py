"""Evaluations that stay in the history and are never the result: those outside the problem, and withdrawn ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basso_torch.arrays import Array, to_host
from basso_torch.core.outcome import Outcome
from basso_torch.core.runs import Hints
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.layout import Layout

MOST_HINTS = 96
FARTHEST = 3.0  # In widths of the box. A point further out tells a model nothing.
_ARRAYS = ("points", "turn", "source", "withdrawn", "excused", "round")


@dataclass(frozen=True)
class Outside:
    layout: Layout | None  # The problem's, and after each choice's options those that it no longer has.
    outcome: Outcome  # In the user's sign.
    points: Array  # (n, variables), in the user's units and with choices as indices.
    turn: Array  # (n,): places in the history, ascending.
    source: Array  # (n,): places among the ledger's names.
    withdrawn: Array  # (n,): marks those that count for nothing.
    excused: Array  # (n,): as in the ledger.
    round: Array  # (n,)

    @classmethod
    def restored(cls, layout: Layout | None, saved: Mapping[str, Array]) -> "Outside":
        """Invert `arrays` and the outcome's `columns`. Those that an old file lacks are 0."""
        count = len(saved["turn"])
        blank = {"withdrawn": np.zeros(count, bool), "excused": np.zeros(count), "round": np.zeros(count, np.int64)}
        return cls(layout, Outcome.from_columns(saved), *({**blank, **saved}[name] for name in _ARRAYS))

    def __len__(self) -> int:
        return len(self.turn)

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _ARRAYS}

    def extended(self, more: "Outside") -> "Outside":
        columns = map(np.concatenate, zip(self.arrays().values(), more.arrays().values(), strict=True))
        return Outside(more.layout, Outcome.joined([self.outcome, more.outcome]), *columns)

    def order(self, turns: Array) -> tuple[Array, Array]:
        """Return the places in the history of rows with the ledger's `turns` and then of its own, and their order."""
        places = np.append(self.places(turns), self.turn)
        return np.sort(places), places.argsort()

    def places(self, turns: Array) -> Array:
        return turns + (self.turn - np.arange(len(self))).searchsorted(turns, "right")

    @np.errstate(all="ignore")
    def hints(self, domain: Domain, goal: Goal) -> Hints | None:
        box = domain.space.first_region
        variables = domain.encode(self.points)
        unit = (variables[:, domain.searched] / 2 - to_host(box.half_low)) / to_host(box.half_width)
        fixed = np.delete(np.arange(domain.variables), domain.searched)
        gaps: Any = variables[:, fixed] - domain.low[0, fixed]
        gaps = np.where(domain.choices[fixed], gaps != 0, gaps)
        gaps = np.nan_to_num(gaps / np.ptp(np.vstack([gaps, np.zeros_like(gaps[:1])]), axis=0))
        away = gaps[:, 0] if len(fixed) == 1 else np.linalg.norm(gaps, axis=1)
        outputs = np.column_stack([goal.sign * self.outcome.values, self.outcome.constraints])
        usable = np.isfinite(outputs).all(1) & (np.abs(unit - 0.5) < FARTHEST).all(1) & ~self.withdrawn
        rows = np.flatnonzero(usable)[np.argsort(outputs[usable, 0], kind="stable")[:MOST_HINTS]]
        return Hints(np.column_stack([unit, away])[rows], outputs[rows]) if len(rows) else None
