"""An engine with the user's side of it: domain, goal, seeds and budget. Every entry point drives one."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from basso_torch.drivers.inputs.arguments import brief
from basso_torch.drivers.inputs.bounds import Labels
from basso_torch.drivers.inputs.domain import Domain, Points
from basso_torch.drivers.inputs.goal import Goal
from basso_torch.drivers.inputs.points import read_points
from basso_torch.drivers.running.exclusive import Exclusive
from basso_torch.drivers.running.outside import Outside
from basso_torch.drivers.running.resources import bytes_needed, check_memory, rows_expected
from basso_torch.engine import Engine
from basso_torch.state.arrays import Array, to_host
from basso_torch.state.ledger import TOLD
from basso_torch.strategies.variants import Variant

_DISAGREEMENTS = 3  # So many replicates that differ from their originals are noise, and no slip of the pen.


class Session:
    def __init__(self, domain: Domain, goal: Goal, variant: Variant, seeds: Sequence[int]) -> None:
        self.domain, self.goal, self.seeds = domain, goal, list(seeds)
        self.labels: dict[str, Labels] = {"x": None, "constraints": None}  # Of the first table that was told.
        self.outside: Outside | None = None
        self.resumed = self.warned_of_noise = False
        self._disagreements = 0
        self.exclusive = Exclusive()
        self._check_memory(variant, 0)
        with self.exclusive:
            self.engine = Engine(goal.space(domain), variant, seeds)
        self.ledger = self.engine.runs.ledger
        self.budget = np.full(len(self.seeds), np.inf)

    @property
    def budget(self) -> Array:
        """(runs,), with inf for none."""
        return self.engine.runs.budget + len(self.outside or ())

    @budget.setter
    def budget(self, budget: Array) -> None:
        self.engine.runs.budget = budget - len(self.outside or ())
        rows = rows_expected(self.engine.variant, self.domain.space.dim, budget.max())
        self.ledger.expected = int(rows) if np.isfinite(rows) else 0
        self.engine.runs.partition.expected = self.ledger.expected // 2

    def set_aside(self, more: Outside) -> None:
        """Keep evaluations that the problem does not hold. They count against the budget."""
        budget = self.budget
        self.outside = more if self.outside is None else self.outside.extended(more)
        self.budget, self.engine.runs.hints = budget, self.outside.hints(self.domain, self.goal)

    def check_memory(self, budget: float) -> None:
        """Refuse a budget for which the memory is not free."""
        held = self.ledger.points[:, : self.ledger.size.max()]
        self._check_memory(self.engine.variant, budget, held.numel() * held.element_size())

    def start_at(self, x0: Any) -> None:
        """Queue `x0`, one point or one for each run, as the first point of each run."""
        domain, runs = self.domain, np.arange(len(self.seeds))
        sheet = read_points("x0", x0, domain)
        if len(sheet.points) not in (1, len(runs)):
            hint = ", or one for each run" * (len(runs) > 1)
            raise ValueError(f"x0 has {len(sheet.points)} rows; pass one point{hint}.")
        points = np.broadcast_to(sheet.points, (len(runs), domain.variables))
        if domain.layout is None:  # As in SciPy, integer variables are rounded.
            inside = (points >= domain.low) & (points <= domain.high)
            points = np.where(domain.integer & inside, points.round().clip(*domain.usable), points)
        domain.check_inside("x0", points, runs)
        with self.exclusive:
            wanted, known = domain.inward(domain.encode(points), runs), self.engine.runs.space.known
            violation = 0.0 if known is None else known.violation(runs, to_host(wanted.double())).max()
            self.engine.start(runs, wanted, "x0")
            self.engine.rounds += 1
            moved = not torch.equal(self.ledger.at(runs, 0 * runs), wanted)
        if violation > 0 and moved:
            warnings.warn(
                f"x0={brief(x0)} breaks the constraints, so a point near it that keeps them is evaluated in its place.",
                stacklevel=5,
            )

    def remaining(self) -> Array:
        """Count the points that each run may still ask for; inf without a budget."""
        ledger = self.ledger
        left = np.maximum(self.engine.runs.budget - (ledger.told + ledger.pending), 0)
        return np.where(self.engine.runs.exhausted, np.minimum(left, ledger.queued), left)

    def ask(self, runs: Array, count: int | None) -> tuple[Array, Array]:
        """Hand out equally many points for `runs`, but for those whose box turns out to be used up.

        Returns the runs served and their rows, (runs, q).
        """
        with self.exclusive:
            self.engine.fill(runs, count)
            if not self.warned_of_noise and self.engine.search.noticed_noise():
                self._warn_of_noise("points that differ only in their last digit")
            runs = runs[self.ledger.queued[runs] > 0]
            rows = np.zeros((0, 0), np.int64)
            if len(runs):
                available = min(np.minimum(self.ledger.queued, self.remaining())[runs].min(), count or np.inf)
                rows = self.ledger.hand_out(runs, int(available))
            return runs, rows

    def record(self, run: Array, rows: Array, values: Array, constraints: Array | None, status: int = TOLD) -> None:
        """Store `values` (points,), in the user's sign, and `constraints` (points, m)."""
        with self.exclusive:
            self.ledger.tell(run, rows, self.goal.sign * values, constraints, status)

    def compare_replicates(self, originals: Array, rows: Array) -> None:
        """Count the `rows` whose values differ from those of the rows that first held their points."""
        before, again = self.ledger.score[0, originals], self.ledger.score[0, rows]
        self._disagreements += (np.isfinite(before) & np.isfinite(again) & ~np.isclose(before, again, atol=0)).sum()

    def warn_of_replicates(self) -> None:
        if self._disagreements >= _DISAGREEMENTS and not (
            self.warned_of_noise or self.goal.noisy or self.goal.n_objectives > 1
        ):
            self._warn_of_noise("replicates of one point")

    def points(self, run: Array, rows: Array) -> Points:
        with self.exclusive:
            return self.domain.outward(self.ledger.at(run, rows), run)

    def natural_ending(self, run: int) -> str:
        ledger = self.ledger
        if self.engine.runs.exhausted[run] and not ledger.queued[run] + ledger.pending[run]:
            return "exhausted"
        return "budget" if ledger.told[run] >= self.engine.runs.budget[run] else "running"

    def _check_memory(self, variant: Variant, budget: float, held: int = 0) -> None:
        domain, runs, dim = self.domain, len(self.seeds), len(self.domain.searched)
        constraints = self.goal.n_constraints or (
            0 if self.goal.constraints is None else 1 + len(self.goal.constraints.linear) // 10
        )
        needed = bytes_needed(variant, runs, dim, budget, domain.dtype, constraints)
        check_memory(needed - held, domain.device, runs, dim, budget)

    def _warn_of_noise(self, evidence: str) -> None:
        self.warned_of_noise = True
        warnings.warn(
            f"The objective looks noisy: {evidence} gave clearly different values, so the result is its luckiest "
            "draw. Pass noisy=True for a recommendation with an estimate of its true value.",
            stacklevel=4,
        )
