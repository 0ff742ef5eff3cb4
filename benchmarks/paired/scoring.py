"""How many times fewer evaluations, or rounds, one solver needs than another."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

STAGES = (0.25, 0.5, 1.0)  # The shares of the budget at which each solver's value becomes a target for both.
NEVER = 2.0  # A target that is not reached costs so many budgets.
AT_ONCE = 1 / 16  # No target costs less, since the first few values are mostly luck.
CLOSE = 1e-4  # A value within this share of a target reaches it,
SOLVED = 1e-8  # and so does one within this distance.
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class Curve:
    spent: np.ndarray  # Shares of the budget, at each improvement.
    values: np.ndarray

    @classmethod
    def read(cls, folder: Path) -> "Curve":
        """In wide rounds, a round costs the same however many of its points a solver uses."""
        (path,) = folder.glob("*.cell.json")
        record = json.loads(path.read_text(encoding="utf-8"))
        (run,) = record["runs"]
        width = record["settings"]["options"].get("batch_size")
        spent = np.array(run["improved_at"]) if width is None else width * np.array(run["improved_in"])
        return cls(spent / record["settings"]["budget"], np.array(run["improved_to"]))

    def value_at(self, share: float) -> float:
        return float(self.values[self.spent <= share].min(initial=np.inf))

    def cost_of(self, target: float) -> float:
        reached = (self.values <= target + CLOSE * abs(target) + SOLVED) & (self.spent <= 1)
        return max(float(self.spent[reached].min(initial=NEVER)), AT_ONCE)


def log_gain(ours: Curve, theirs: Curve) -> float:
    targets = [curve.value_at(share) for curve in (ours, theirs) for share in STAGES]
    return float(np.mean([np.log(theirs.cost_of(target) / ours.cost_of(target)) for target in targets]))


def log_gains(ours: list[Path | None], theirs: list[Path | None]) -> np.ndarray:
    """Return NaN for a problem that either solver was not run on."""
    pairs = zip(ours, theirs, strict=True)
    return np.array([log_gain(Curve.read(a), Curve.read(b)) if a and b else np.nan for a, b in pairs])


def data_profiles(curves: dict[str, list[Curve]], shares: np.ndarray) -> dict[str, np.ndarray]:
    """Return the share of the targets that each solver has reached at these `shares` of the budget.

    All solvers have the same targets (Moré and Wild 2009): on each problem, all but each of `TOLERANCES` of the way
    from the common start, which the first solver evaluates first, to the lowest value that any has found.
    """
    costs: dict[str, list[float]] = {solver: [] for solver in curves}
    for runs in zip(*curves.values(), strict=True):
        start = runs[0].values[0]
        lowest = min(run.value_at(1) for run in runs)
        for solver, run in zip(curves, runs, strict=True):
            targets = [lowest + tolerance * (start - lowest) for tolerance in TOLERANCES]
            costs[solver] += [run.spent[run.values <= target].min(initial=np.inf) for target in targets]
    return {solver: (np.array(each)[:, None] <= shares).mean(0) for solver, each in costs.items()}


def played(gains: np.ndarray) -> np.ndarray:
    return gains[~np.isnan(gains)]


def summary(gains: np.ndarray) -> tuple[float, float]:
    """Return the geometric mean of the gains, whose logarithms are given, and its standard error."""
    gains = played(gains)
    mean = float(np.exp(gains.mean()))
    return mean, mean * float(gains.std(ddof=1)) / len(gains) ** 0.5


def shown(gains: np.ndarray) -> str:
    return "{:.2f} ± {:.2f}".format(*summary(gains))


def is_level(gains: np.ndarray) -> bool:
    """Whether the gain is within two standard errors of 1."""
    mean, error = summary(gains)
    return abs(mean - 1) <= 2 * error
