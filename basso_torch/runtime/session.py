"""An engine with the user's side of it: domain, goal, seeds and budget. Every entry point drives one."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from basso_torch.arrays import Array, rank_in_run, to_host
from basso_torch.core.columns import ASKED, PLANNED, TOLD
from basso_torch.core.engine import Engine
from basso_torch.core.forgetting import SLACK, Renumbering
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.arguments import brief, whole_number
from basso_torch.inputs.bounds import Labels
from basso_torch.inputs.derivatives import by_variables, explained
from basso_torch.inputs.domain import Domain, Points
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.layout import Layout
from basso_torch.inputs.outputs import OutputReader
from basso_torch.inputs.problem import read_starts
from basso_torch.inputs.resources import bytes_needed, bytes_of_round, check_memory
from basso_torch.runtime.exclusive import Exclusive
from basso_torch.runtime.outside import Outside
from basso_torch.runtime.patience import Patience, Progress
from basso_torch.variants import Variant

_FAR = 1e12  # In widths of the first region, or in units if those are larger. No start is so far off its scale.
_BLANK_EVALUATIONS = 6  # A residual that is NaN at so many points is likely to be so everywhere.
_SHARE_ABOVE = 2**20  # Bytes. A finished run hands over larger buffers instead of copying them.
_DISAGREEMENTS = 3  # So many replicates that differ from their originals are noise, and no slip of the pen.


class Session:
    def __init__(
        self,
        domain: Domain,
        goal: Goal,
        variant: Variant,
        seeds: Sequence[int],
        keep: Any = None,
        patience: Patience | None = None,
    ) -> None:
        self.domain = domain
        self.goal = goal
        self.seeds = list(seeds)
        self.variant = variant
        self.keep = None if keep is None else whole_number("keep", keep)
        # Those of the first table that was told.
        self.labels: dict[str, Labels] = dict.fromkeys(("x", "y", "constraints", "residuals"))
        self.reader = OutputReader(goal, domain, self.labels)
        self.outside: Outside | None = None
        self.counted_outside = 0  # Those of them that count against the budget.
        self.resumed = self.warned_of_noise = False
        self.after_renumbering: Callable[[Renumbering], None] = lambda renumbering: None
        self._disagreements = 0
        self._warned_of_gradient = self._warned_of_blanks = False
        self._open = domain.open[..., domain.searched] if domain.open.any() else None
        self._diverged = np.full(len(seeds), -1), np.zeros(len(seeds), bool)  # The best rows, and the verdicts on them.
        self.exclusive = Exclusive()
        self._check_memory(variant, 0)
        with self.exclusive:
            self.engine = Engine(goal.space(domain), variant, seeds)
        self.ledger = self.engine.runs.ledger
        self.progress = Progress(self.engine, patience)
        self.budget = np.full(len(self.seeds), np.inf)
        self.require("keep", keep)
        self.require("sigma0", goal.spread)

    def like(self, domain: Domain | None = None, goal: Goal | None = None, seeds: Sequence[int] = ()) -> "Session":
        """Return an empty session with the same settings, but for those that are given."""
        parts = domain or self.domain, goal or self.goal, self.variant, seeds or self.seeds
        new = Session(*parts, self.keep, self.progress.patience)
        new.budget = self.budget
        new.reader.blanks = self.reader.blanks
        return new

    def require(self, option: str, given: Any) -> None:
        if given is not None and option not in self.engine.search.supports:
            shown = f"keep={given}" if option == "keep" else option
            if self.goal.jac:
                raise ValueError(f"{shown} is not supported with jac; leave either out.")
            raise ValueError(
                f"{shown} is not supported by this variant; leave it out, or choose variant='auto' or 'fast'."
            )

    @property
    def known_layout(self) -> Layout | None:
        """The problem's, with the further options of the evaluations that lie outside it."""
        return self.domain.layout if self.outside is None else self.outside.layout

    @property
    def evaluations(self) -> Array:
        return self.ledger.told + self.counted_outside

    @property
    def budget(self) -> Array:
        """(runs,), with inf for none."""
        return self.engine.runs.budget + self.counted_outside

    @budget.setter
    def budget(self, budget: Array) -> None:
        self.engine.runs.budget = budget - self.counted_outside
        rows = self.variant.rows_expected(self.domain.space.dim, self._held(budget.max()))
        self.ledger.expected = int(rows) if np.isfinite(rows) else 0
        self.engine.runs.partition.expected = self.ledger.expected // 2

    def set_aside(self, more: Outside) -> None:
        """Keep evaluations that the problem does not hold. They count against the budget."""
        self.set_outside(more if self.outside is None else self.outside.extended(more))

    def set_outside(self, outside: Outside | None) -> None:
        budget = self.budget
        self.outside = outside
        self.counted_outside = 0 if outside is None else int((~outside.withdrawn).sum())
        self.budget = budget
        self.engine.runs.hints = None if outside is None else outside.hints(self.domain, self.goal)

    @property
    def numbered(self) -> int:
        """Count all that a single run has ever had in its history."""
        return int(self.ledger.told[0]) + len(self.outside or ())

    def numbers(self, rows: Array) -> Array:
        """Return the lasting places in the history, from 0, of told `rows` of a single run."""
        turns = self.ledger.turn[0, rows]
        return turns if self.outside is None else self.outside.places(turns)

    def forget(self) -> None:
        if self.keep is not None and (renumbering := self.engine.forget(self.keep)) is not None:
            self.after_renumbering(renumbering)

    def by_variables(self, run: Array, rows: Array, outcome: Outcome) -> torch.Tensor:
        """Return the derivatives of `outcome` as the engine takes them."""
        return by_variables(outcome.jacobian, self.ledger.at(run, rows), self.domain, self.goal)

    def check_memory(self, budget: float, at_once: int = 0) -> None:
        """Refuse a budget for which the memory is not free. Even with `keep`, the points of one round must fit."""
        held = self.ledger.points[:, : self.ledger.size.max()]
        self._check_memory(self.variant, budget, held.numel() * held.element_size(), at_once)

    def start_at(self, x0: Any) -> None:
        """Queue the starts in `x0` as the first points of each run."""
        domain = self.domain
        starts = read_starts(x0, domain)
        count = starts.shape[1]
        if count > max(self.budget.min(), 1):
            raise ValueError(
                f"x0 has {count} starts for budget={self.budget.min():.0f}; pass fewer, or a larger budget."
            )
        run = np.arange(len(self.seeds)).repeat(count)
        with self.exclusive:
            wanted = domain.inward(domain.encode(starts.reshape(len(run), -1)), run)
            known = self.engine.runs.space.explicit
            violation = 0.0 if known is None else known.violation(run, to_host(wanted.double())).max()
            self.engine.start(run, wanted, "x0")
            self.engine.rounds += 1
            moved = not torch.equal(self.ledger.at(run, rank_in_run(run)), wanted)
        if violation > 0 and moved:
            warnings.warn(
                f"x0={brief(x0)} breaks the constraints, so a point near it that keeps them is evaluated in its place.",
                stacklevel=5,
            )

    def remaining(self) -> Array:
        """Count the points that each run may still ask for; inf without a budget."""
        ledger = self.ledger
        left = np.maximum(self.engine.runs.budget - (ledger.told + ledger.pending), 0)
        left[self.diverged()] = 0
        if self.progress.patience is not None:
            left[self.progress.converged()] = 0
        return np.where(self.engine.runs.exhausted, np.minimum(left, ledger.queued), left)

    def ask(self, runs: Array, count: int | None) -> tuple[Array, Array]:
        """Hand out equally many points for `runs`, but for those whose box turns out to be used up.

        Returns the runs served and their rows, (runs, q).
        """
        with self.exclusive:
            self.forget()
            self.progress.asking(runs, count or 1)
            self.correct_scales(runs)
            self.engine.fill(runs, count)
            if not self.warned_of_noise and self.engine.search.noticed_noise():
                self._warn_of_noise("points that differ only in their last digit")
            if not self._warned_of_gradient and (doubt := self.engine.search.doubt()):
                self._warned_of_gradient = True
                warnings.warn(explained(doubt, self.domain, self.goal), stacklevel=4)
            runs = runs[self.ledger.queued[runs] > 0]
            rows = np.zeros((0, 0), np.int64)
            if len(runs):
                available = min(np.minimum(self.ledger.queued, self.remaining())[runs].min(), count or np.inf)
                rows = self.ledger.hand_out(runs, int(available))
            return runs, rows

    def correct_scales(self, runs: Array) -> None:
        """If the objective has corrected the engine's first region, measure all else by the new one too."""
        if not self.engine.rescale(runs):
            return
        space = self.engine.runs.space
        assert self.domain.region is not None
        region = self.domain.region.copy()
        region[..., self.domain.searched] = to_host(torch.stack([space.first_region.low, space.first_region.high]))
        self.domain = replace(self.domain, region=region)
        self.goal = replace(self.goal, spread=space.spread)
        space.explicit = self.goal.space(self.domain).explicit

    def record(self, run: Array, rows: Array, outcome: Outcome, status: int = TOLD) -> None:
        """Store an outcome whose values are in the user's sign."""
        with self.exclusive:
            if self.goal.maximize is not False:
                outcome = replace(outcome, values=self.goal.sign * outcome.values)
            if self.reader.blanks.freed.any():
                self._fail_overmasked()
            self.ledger.tell(run, rows, outcome, status)
            if self.goal.jac:
                self.engine.receive(run, rows, self.by_variables(run, rows, outcome))
            self.progress.update()
        if self.goal.n_residuals and not self._warned_of_blanks:
            for failing in np.flatnonzero((self.ledger.best.row < 0) & (self.ledger.told >= _BLANK_EVALUATIONS)):
                if not self._warned_of_blanks and (remark := self.blank_residuals(int(failing))):
                    self._warned_of_blanks = True
                    warnings.warn(remark.strip(), stacklevel=4)

    def blank_residuals(self, run: int) -> str:
        """Name the residuals that have been NaN at every point, if others have not."""
        blank = np.isnan(self.ledger.residuals[run, self.ledger.history(run)]).all(0)
        if blank.all() or not blank.any():
            return ""
        return (
            f" The residuals {brief(np.flatnonzero(blank).tolist())} are NaN at every point, so every evaluation "
            "fails. If those data are blank, drop them, or mask them with numpy.ma.masked_invalid(data)."
        )

    def pending_rows(self) -> Array:
        """Return the rows of a single run that were handed out, before or since a resume, and have no value yet."""
        status = self.ledger.status[0]
        return np.flatnonzero((status == ASKED) | ((status == PLANNED) & (self.ledger.offers[0] > 0)))

    def compare_replicates(self, originals: Array, rows: Array) -> None:
        """Count the `rows` whose values differ from those of the rows that first held their points."""
        before = self.ledger.score[0, originals]
        again = self.ledger.score[0, rows]
        self._disagreements += (np.isfinite(before) & np.isfinite(again) & ~np.isclose(before, again, atol=0)).sum()

    def warn_of_replicates(self) -> None:
        if self._disagreements >= _DISAGREEMENTS and not (
            self.warned_of_noise or self.goal.noisy or self.goal.n_objectives > 1
        ):
            self._warn_of_noise("replicates of one point")

    def points(self, run: Array, rows: Array) -> Points:
        with self.exclusive:
            return self.domain.outward(self.ledger.at(run, rows), run)

    def handed_over(self, points: torch.Tensor, run: int, final: bool, whole: bool = False) -> Points:
        """With `final`, the session is not used again. With `whole`, nothing is left out as inactive."""
        domain = self.domain
        shared = final and points.numel() * points.element_size() > _SHARE_ABOVE
        if whole and domain.layout is not None and domain.layout.conditions:
            domain = replace(domain, layout=domain.layout.unconditional())
        return domain.outward(points if shared else points.clone(), run)

    def diverged(self) -> Array:
        """Mark the runs whose best values have led them so far through an open side that they will not stop."""
        if self._open is None:
            return np.zeros(len(self.seeds), bool)
        runs = np.arange(len(self.seeds))
        best = self.ledger.best
        if not np.array_equal(best.row, self._diverged[0]):
            first = self.domain.space.first_region
            box = self.domain.space.box
            point = self.ledger.at(runs, best.row.clip(0))
            z = (point / 2 - first.half_low) / first.half_width.clamp_min(1)
            # A logarithm reaches the end of the numbers first.
            ends = torch.stack([(z < -_FAR) | (point <= box.low + 1), (z > _FAR) | (point >= box.high - 1)])
            far = (to_host(ends) & self._open).any((0, 2))
            low = best.score < -(torch.finfo(self.domain.dtype).max ** 0.75)
            self._diverged = best.row.copy(), (far | low) & (best.row >= 0) & (best.infeasibility == 0)
        return self._diverged[1]

    def natural_endings(self) -> list[str]:
        """Say of each run why it cannot go on, or "running"."""
        ledger = self.ledger
        causes = {
            "exhausted": self.engine.runs.exhausted & (ledger.queued + ledger.pending == 0),
            "unbounded": self.diverged(),
            "converged": self.progress.converged(),
            "budget": ledger.told >= self.engine.runs.budget,
        }
        return list(map(str, np.select(list(causes.values()), list(causes), "running")))

    def _fail_overmasked(self) -> None:
        """Count all points so far as failures in the runs where they masked residuals that have data."""
        ledger = self.ledger
        freed = self.reader.blanks.freed
        runs = np.flatnonzero(freed.any(1))
        for run in runs:
            rows = np.flatnonzero(np.isfinite(ledger.score[run]))
            ledger.residuals[run, rows[:, None], np.flatnonzero(freed[run])] = ledger.value[run, rows] = np.nan
        freed[:] = False
        ledger.rescore(runs)
        self.engine.start_over(runs)
        self.progress.replay()

    def _held(self, budget: float) -> float:
        """Bound the rows in memory. While some are dropped, there are two copies."""
        return budget if self.keep is None else min(budget, (2 + SLACK) * self.keep)

    def _check_memory(self, variant: Variant, budget: float, held: int = 0, at_once: int = 0) -> None:
        domain = self.domain
        runs = len(self.seeds)
        dim = len(self.domain.searched)
        constraints = self.goal.n_constraints or (
            0 if self.goal.constraints is None else 1 + len(self.goal.constraints.linear) // 10
        )
        rows = max(self._held(budget), at_once * (1 if self.keep is None else 2))
        needed = bytes_needed(variant, runs, dim, rows, domain.dtype, constraints, self.goal.n_residuals)
        known = self.engine.runs.space.explicit if at_once else None
        limits = self.goal.n_constraints + (0 if known is None else known.rows)
        needed += runs * bytes_of_round(at_once, dim, self.goal.n_residuals, self.goal.jac, limits)
        check_memory(needed - held, domain.device, runs, dim, budget, at_once)

    def _warn_of_noise(self, evidence: str) -> None:
        self.warned_of_noise = True
        warnings.warn(
            f"The objective looks noisy: {evidence} gave clearly different values, so the result is its luckiest "
            "draw. Pass noisy=True for a recommendation with an estimate of its true value.",
            stacklevel=4,
        )
