"""Tables that put the paper's claims to the test, from the curves of the comparison."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from basso_torch import theory
from benchmarks.paper.sizes import CENTRE, CENTRED, STARTS, A, B, C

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
    """Report the share of the starting regret that each group leaves, on average."""

    def each(*names: str) -> dict[str, tuple[str, ...]]:
        return {name: (name,) for name in names}

    centred = each(*(name + CENTRED for name in ("Ac", "Bc", "Cc", "CMA-ES", "auto")))
    groups = {
        "proposals, over all rules": (each(CENTRE) | {"A": A, "B": B, "C": C}, dims[:1]),
        "proposals with rule c": (each(CENTRE, "Ac", "Bc", "Cc"), dims[:1]),
        "rules, over A and C": ({rule: ("A" + rule, "C" + rule) for rule in "abcd"}, dims[:1]),
        "start of C's minimizer": (each("Cc", *STARTS), dims[:1]),
        "peers": (each("Cc", "CMA-ES", "NOMAD", "SNOBFIT", "auto"), dims[:1]),
        "all from the centre": (centred, dims[:1]),
        "all from the centre, in many variables": ({n: g for n, g in centred.items() if n[0] != "B"}, [500]),
    }
    rows = []
    for contest, (members, among) in groups.items():
        members = {name: group for name, group in members.items() if set(group) <= curves.regret.keys()}
        solvers, row = [solver for group in members.values() for solver in group], {}
        for placement in PLACEMENTS:
            keys, means = curves.shared(solvers, placement, among) if solvers else ([], {})
            if real := [index for index, key in enumerate(keys) if "sinusoidal" not in key[0]]:
                left = [np.mean([means[s][real, -1] / means[s][real, 0] for s in group]) for group in members.values()]
                row |= {
                    "d": among[0],
                    "evaluations": means[solvers[0]].shape[1],
                    placement: ", ".join(f"{x:.3f}" for x in left),
                }
        if row:
            rows.append(
                {"contest": contest, "solvers": ", ".join(name.removesuffix(CENTRED) for name in members)} | row
            )
    return pd.DataFrame(rows)


def overtaking(curves: Curves, dims: Iterable[int]) -> pd.DataFrame:
    """Report the evaluation from which CMA-ES's mean stays below that of Cc; NaN if it ends no lower."""
    rows = []
    for placement, dim in itertools.product(PLACEMENTS, dims):  # Each dimension has a budget of its own.
        keys, means = curves.shared(("Cc", "CMA-ES"), placement, [dim])
        for (problem, dim), behind in zip(keys, means["CMA-ES"] >= means["Cc"], strict=True):
            ahead = np.nan if behind[-1] else np.flatnonzero(behind).max(initial=0) + 2
            rows.append({"problem": problem, "dim": f"d = {dim}, of {len(behind)}", "ahead from": ahead})
    return pd.DataFrame(rows).pivot(index="problem", columns="dim", values="ahead from").reset_index()


def regret_left(table: pd.DataFrame, dim: int) -> pd.DataFrame:
    """Report the share of the starting regret that is left at one dimension, from `summary`."""
    chosen = table[(table.dim == dim) & table.solver.isin([CENTRE, "Ac", "Cc", "CMA-ES", "auto"])]
    chosen = chosen.assign(
        left=(chosen["mean"] / chosen.start).round(3),
        solver=chosen.solver + " (" + chosen.budget.where(chosen.solver != CENTRE, 1).astype(str) + ")",
    )
    return chosen.pivot(index="problem", columns="solver", values="left").reset_index()
