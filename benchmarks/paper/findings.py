"""Tables that put the paper's claims to the test, from the curves of the comparison."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from basso_torch import theory
from benchmarks.paper.sizes import STARTS, A, B, C

PLACEMENTS = ("printed", "moved")
Key = tuple[str, int]  # A problem and a dimension.


class Curves:
    """Regret after each evaluation, (replications, budget). A capped run keeps its last value."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.regret: dict[str, dict[Key, np.ndarray]] = {}
        self.evaluations: dict[tuple[str, Key], list[int]] = {}
        for (solver, problem, dim), cell in table.groupby(["variant", "problem", "dim"]):
            runs, steps = [run for _, run in cell.groupby("seed")], np.arange(1, cell.budget.iloc[0] + 1)
            dense = [run.regret.to_numpy()[run.evaluation.searchsorted(steps, "right") - 1] for run in runs]
            self.regret.setdefault(solver, {})[problem, dim] = np.stack(dense)
            self.evaluations[solver, (problem, dim)] = [run.evaluation.iloc[-1] for run in runs]

    def shared(
        self, solvers: Iterable[str], placement: str, dims: Iterable[int]
    ) -> tuple[list[Key], dict[str, np.ndarray]]:
        """Return the problems that all solvers ran, and mean curves (problems, evaluations) to the least budget."""
        solvers = [solver for solver in solvers if solver in self.regret]
        keys = sorted(set.intersection(*(set(self.regret[solver]) for solver in solvers)))
        keys = [key for key in keys if key[1] in dims and key[0].endswith("+moved") == (placement == "moved")]
        length = min((self.regret[solver][key].shape[1] for solver in solvers for key in keys), default=0)
        return keys, {
            solver: np.array([self.regret[solver][key][:, :length].mean(0) for key in keys]) for solver in solvers
        }

    def profile(self, solvers: Iterable[str], placement: str, dims: Iterable[int], tau: float) -> dict[str, np.ndarray]:
        keys, means = self.shared(solvers, placement, dims)
        # Where every solver stays on a plateau, all would pass the test without having done anything.
        start = next(iter(means.values()))[:, 0] if keys else np.zeros(0)
        moving = np.min([mean[:, -1] for mean in means.values()], 0) < 0.999 * start if keys else start > 0
        return (
            theory.performance_profile({s: mean[moving] for s, mean in means.items()}, start[moving], tau)
            if moving.any()
            else {}
        )


def summary(curves: Curves) -> pd.DataFrame:
    rows = []
    for solver, cells in curves.regret.items():
        for key, regret in cells.items():
            made, final = curves.evaluations[solver, key], regret[:, -1]
            rows.append(
                {"solver": solver, "problem": key[0], "dim": key[1], "budget": regret.shape[1], "runs": len(made)}
                | {"capped": sum(count < regret.shape[1] for count in made), "evaluations": round(np.mean(made))}
                | {"start": regret[:, 0].mean(), "mean": final.mean(), "min": final.min(), "max": final.max()}
            )
    return pd.DataFrame(rows)


def contests(curves: Curves, dims: Sequence[int]) -> pd.DataFrame:
    """Report the share of the starting regret that each group leaves, on average, and how often it leaves the least."""
    peers = [name for name in ("Cc", "CMA-ES", "NOMAD", "SNOBFIT", "auto") if name in curves.regret]
    groups = {
        "proposals": ({"A": A, "B": B, "C": C}, dims[:2]),
        "proposals with rule c": ({name: (name,) for name in ("Ac", "Bc", "Cc", "Cc from best")}, dims[:1]),
        "A against C": ({"A": A, "C": C}, dims),
        "rules": ({rule: ("A" + rule, "C" + rule) for rule in "abcd"}, dims),
        "start of C": ({"centre": ("Cc",)} | {name.split()[-1]: (name,) for name in STARTS}, dims),
        "peers": ({name: (name,) for name in peers}, dims[:1]),
    }
    rows = []
    for contest, (members, among) in groups.items():
        for placement in PLACEMENTS:
            keys, means = curves.shared([solver for group in members.values() for solver in group], placement, among)
            real = [index for index, key in enumerate(keys) if "sinusoidal" not in key[0]]
            left = np.array(
                [np.mean([means[s][real, -1] / means[s][real, 0] for s in group], 0) for group in members.values()]
            )
            for name, shares, wins in zip(members, left, (left == left.min(0)).sum(1), strict=True):
                rows.append(
                    {"contest": contest, "placement": placement, "evaluations": next(iter(means.values())).shape[1]}
                    | {"group": name, "regret left": round(shares.mean(), 3), "best on": f"{wins} of {len(real)}"}
                )
    return pd.DataFrame(rows)


def overtaking(curves: Curves, dims: Iterable[int]) -> pd.DataFrame:
    """Report the evaluation from which CMA-ES's mean stays below that of Cc; NaN if it ends no lower."""
    rows = []
    for placement in PLACEMENTS:
        keys, means = curves.shared(("Cc", "CMA-ES"), placement, dims)
        for (problem, dim), behind in zip(keys, means["CMA-ES"] >= means["Cc"], strict=True):
            ahead = np.nan if behind[-1] else np.flatnonzero(behind).max(initial=0) + 2
            rows.append({"problem": problem, "dim": dim, "ahead from": ahead})
    return pd.DataFrame(rows).pivot(index="problem", columns="dim", values="ahead from").reset_index()


def regret_left(table: pd.DataFrame, dim: int) -> pd.DataFrame:
    """Report the share of the starting regret that is left at one dimension, from `summary`."""
    chosen = table[(table.dim == dim) & table.solver.isin(["Ac", "Cc", "CMA-ES", "auto"])]
    chosen = chosen.assign(
        left=(chosen["mean"] / chosen.start).round(3), solver=chosen.solver + " (" + chosen.budget.astype(str) + ")"
    )
    return chosen.pivot(index="problem", columns="solver", values="left").reset_index()
