"""How points are compared under constraints: by the exact penalty function (Han 1977), with a weight for each."""

import numpy as np

from basso_torch.arrays import Array, Stateful, clip
from basso_torch.core.ledger import Ledger
from basso_torch.core.space import Space

ROUNDING = 1e-13  # A smaller relative gain is no progress.
FIRST_POINTS = 8  # That show how large each constraint usually is.
NARROWING = 2.0  # Sweeps after which a search may stray half as far outside as at first.
HEAVIEST = 1e150  # So that a weight's square is finite.


class Merit(Stateful):
    def __init__(self, space: Space, ledger: Ledger) -> None:
        self._space = space
        self._ledger = ledger
        self.weights = np.zeros((space.runs, space.constraints + 1))  # The explicit constraints share the last.
        self.usual = np.full((space.runs, space.constraints), np.inf)  # The constraints' sizes among the first points.
        self.kinked = np.zeros(space.runs, bool)  # A model has found one to be an absolute value.

    def __call__(self, runs: Array, rows: Array) -> Array:
        """Return the merit of `rows`, (runs,) or (runs, q): inf for a failure or row -1, and NaN while unknown."""
        ledger = self._ledger
        owner = runs if rows.ndim == 1 else runs[:, None]
        values = np.where(rows < 0, np.inf, ledger.score[owner, rows])
        if not self._space.constrained:
            return values
        beyond = ledger.explicit_violation[owner, rows][..., None] - self._space.tolerance
        violations = np.maximum(np.concatenate([ledger.constraints[owner, rows], beyond], -1), 0)
        penalty = (violations * self.weights[owner]).sum(-1)
        return values + np.where(np.isnan(penalty), np.inf, penalty)

    def follow(self, runs: Array, multipliers: Array, growth: float) -> None:
        """Keep the weights above the `multipliers` (runs, m), and let them fall slowly (Powell 1978)."""
        weights = self.weights[runs, :-1]
        wanted = 2 * multipliers
        # A constraint that is slack now keeps its weight, for when it is met again.
        lowered = np.where(wanted > 1e-6 * weights, np.sqrt(weights * wanted), weights)
        most = np.where(weights > 0, growth * weights, HEAVIEST)
        self.weights[runs, :-1] = np.where(np.isfinite(wanted), clip(lowered, wanted, most), weights)

    def stiffen(self, runs: Array) -> None:
        self.weights[runs] = np.minimum(10 * self.weights[runs], HEAVIEST)

    def rein_in(self, runs: Array, rows: Array) -> bool:
        """Raise the weights of the constraints that `rows` break by more than is usual. Return whether any does.

        A multiplier is local, and where a constraint is steep it would let a search trade its way ever further out.
        """
        ledger = self._ledger
        age = (ledger.size[runs] - ledger.recent.since[runs]) / (NARROWING * (self._space.dim + 4))
        own = ledger.constraints[runs, rows]
        least = ledger.constraints[runs, ledger.best.row[runs]]
        # Only a trade for a lower objective counts. Weights that answered trades between constraints would leapfrog.
        bought = (rows >= 0) & (((own.clip(0) - least.clip(0)) * self.weights[runs, :-1]).sum(1) > 0)
        far = (own > np.maximum(self.usual[runs] / (1 + age[:, None] ** 2), least)) & bought[:, None]
        self.weights[runs, :-1] = np.minimum(self.weights[runs, :-1] * np.where(far, 10, 1), HEAVIEST)
        return bool(far.any())

    def guess(self, runs: Array, latest: int) -> None:
        """Set the unknown weights so that, among the `latest` rows, a typical violation outweighs the objective."""
        ledger = self._ledger
        for run in runs[np.isinf(self.usual[runs]).any(1) & (ledger.told[runs] >= FIRST_POINTS)]:
            first = ledger.constraints[run, : min(latest, ledger.size[run])]
            self.usual[run] = np.nan_to_num(
                np.nanmedian(np.vstack([np.abs(first), 0 * self.weights[run, :-1]]), 0), posinf=HEAVIEST
            )
        if not len(runs := runs[(self.weights[runs] == 0).any(1)]):
            return
        cells = runs[:, None], (ledger.size[runs, None] - 1 - np.arange(latest)).clip(0)
        seen = np.concatenate([ledger.outputs(*cells), ledger.explicit_violation[cells][..., None]], -1)
        seen = np.where(np.isfinite(seen) & np.isfinite(seen[..., :1]), seen, np.nan)
        spread = np.nan_to_num(np.fmax.reduce(seen, 1) - np.fmin.reduce(seen, 1))
        largest = np.fmax.reduce(seen[..., 1:], 1)
        sizes = np.where(spread[:, 1:] > 0, spread[:, 1:], largest)
        guess = np.where(largest > self._space.tolerance, 10 * np.where(spread[:, :1] > 0, spread[:, :1], 1) / sizes, 0)
        several = np.isfinite(seen[:, 1:, 0]).any(1) & (ledger.told[runs] > 1)
        known = self.weights[runs] > 0
        self.weights[runs] = np.where(known, self.weights[runs], clip(guess, 0, HEAVIEST) * several[:, None])
