"""`patience` and `tol`: whether a run has converged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.engine import Engine
from basso_torch.inputs.arguments import brief, whole_number
from basso_torch.inputs.numbers import as_array

# "auto" waits for the most of: a few restarts in few variables, so many sweeps, and so many rounds.
FEWEST, SWEEPS, ROUNDS = 300, 20, 10
NOISY = 4  # Times as long under noise, where a gain takes several sets of replicates to show.
ROUNDING, TRIFLE = 1e-13, 1e-11  # For "auto", a gain below these shares of the value, or of all gains so far, is none.


@dataclass(frozen=True)
class Patience:
    evaluations: int | str
    tol: float = 0.0

    @property
    def gains(self) -> tuple[bool, float]:
        """All that decides what counts as a gain."""
        return self.evaluations == "auto", self.tol

    @classmethod
    def parse(cls, patience: Any, tol: Any, objectives: int) -> "Patience | None":
        if patience is None and tol is None:
            return None
        if objectives > 1:
            name, value = ("tol", tol) if patience is None else ("patience", patience)
            raise ValueError(f"{name}={brief(value)} is not supported with several objectives; use a callback.")
        least = as_array("tol", 0.0 if tol is None else tol)
        if least.shape or not 0 <= least < np.inf or isinstance(tol, bool):
            raise ValueError(f"tol={brief(tol)} is not valid; pass a number of at least 0.")
        if isinstance(patience, str) and patience != "auto":
            raise ValueError(f"patience={patience!r} is not valid; pass a number of evaluations, or 'auto'.")
        automatic = patience is None or isinstance(patience, str)
        return cls("auto" if automatic else whole_number("patience", patience), float(least))


class Progress:
    """Follows each run's last gain. Arrays are (runs,)."""

    def __init__(self, engine: Engine, patience: Patience | None) -> None:
        self._engine = engine
        self._ledger = engine.runs.ledger
        self.patience = patience
        # At the last gain: the evaluations so far, and the value, its error and its violation. Then the first value.
        self.marks = np.tile([0.0, np.inf, 0.0, np.inf, np.nan], (engine.runs.space.runs, 1))
        self.width = 1  # The most points that were asked for at once.
        self.began = np.full(engine.runs.space.runs, np.inf)  # The evaluations before the first request.

    def asking(self, runs: Array, count: int) -> None:
        self.width = max(self.width, count)
        self.began[runs] = np.minimum(self.began[runs], self._ledger.told[runs])

    def change(self, patience: Patience | None) -> None:
        """The marks are worked out anew only if other gains count now, since `keep` may have dropped some."""
        old = self.patience
        self.patience = patience
        if old is None or patience is None or old.gains != patience.gains:
            self.replay()

    def converged(self) -> Array:
        space = self._engine.runs.space
        since, value, error, _, _ = self.marks.T
        if self.patience is None:
            return np.zeros(space.runs, bool)
        wait = self.patience.evaluations
        if isinstance(wait, str):
            wait = max(FEWEST, SWEEPS * (space.dim + 4), ROUNDS * self.width) * (NOISY if space.noisy else 1)
        wait = max(wait, 2 * self.width - 1)  # One whole round must have been planned after the last gain.
        return (self._ledger.told - np.maximum(since, self.began) >= wait) & np.isfinite(value + error)

    def update(self) -> None:
        """Under noise the recommendation counts, whose value was measured after it was chosen."""
        if self.patience is not None:
            best = self._engine.search.standing()
            runs = np.arange(len(self.marks))
            at = self._ledger.told if self._engine.runs.space.noisy else self._ledger.turn[runs, best.row] + 1
            self._see(runs, at, best.value, best.error, best.violation)

    def replay(self) -> None:
        """Work the marks out from the history, which may have been made with another patience or none."""
        self.marks[:] = 0.0, np.inf, 0.0, np.inf, np.nan
        self.began = np.where(np.isfinite(self.began), np.minimum(self.began, self._ledger.told), np.inf)
        if self.patience is None or self._engine.runs.space.noisy:
            if self.patience is not None and self._ledger.told.any():
                self.update()
            return
        for run in np.flatnonzero(self._ledger.told).tolist():
            rows = self._ledger.history(run)
            ledger = self._ledger
            ranked = ledger.ranked(np.array([run]))[0, rows]
            for row in rows[ranked < np.minimum.accumulate(np.append(np.inf, ranked[:-1]))]:
                cell = np.array([run]), np.array([row])
                self._see(cell[0], ledger.turn[cell] + 1, ledger.score[cell], np.zeros(1), ledger.violation[cell])

    @np.errstate(invalid="ignore")
    def _see(self, runs: Array, at: Array, value: Array, error: Array, violation: Array) -> None:
        assert self.patience is not None
        _, mark, mark_error, excess, first = self.marks[runs].T
        violation = np.where(violation > self._engine.runs.space.tolerance, violation, 0.0)
        least = self.patience.tol
        if self.patience.evaluations == "auto":
            least = np.fmax(least, np.fmax(ROUNDING * np.abs(value), TRIFLE * (first - value)))
        lower = value < mark - least - 2 * np.hypot(error, mark_error)
        gained = np.isfinite(value + error) & ((violation < excess) | ((violation == excess) & lower))
        first = np.where(np.isnan(first) | (violation < excess), value, first)
        self.marks[runs[gained]] = np.column_stack([at, value, error, violation, first])[gained]
