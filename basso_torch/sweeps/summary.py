"""What figures and tables take from a sweep: curves on a common axis, profiles, and medians with intervals."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief, one_of
from basso_torch.inputs.tables import is_table
from basso_torch.sweeps.folder import KEYS, load_sweep

if TYPE_CHECKING:
    import pandas

AXES = {"evaluations": "evaluation", "rounds": "round", "seconds": "seconds"}
COVERAGE = 0.95


def is_sweep(source: Any) -> bool:
    return (
        isinstance(source, str | os.PathLike) or hasattr(source, "curves") or (is_table(source) and "variant" in source)
    )


def read(source: Any, curves: bool) -> "pandas.DataFrame":
    """Return either table of `load_sweep`, from a folder, a sweep's report, or some rows of either table."""
    if not is_sweep(source):
        raise TypeError(f"{brief(source)} is no sweep; pass its folder, or what load_sweep returns.")
    table = source if is_table(source) else load_sweep(getattr(source, "path", source), curves)
    if not len(table):
        raise ValueError("The sweep has no finished runs; wait for one, or check the folder.")
    if not curves or "evaluation" in table:
        return table.drop_duplicates(KEYS, keep="last") if not curves else table
    if "path" not in table.attrs:
        raise ValueError("The table holds no curves; pass the folder, or load_sweep(folder, curves=True).")
    chosen = load_sweep(table.attrs["path"], True).merge(table[KEYS])
    chosen.attrs = table.attrs
    return chosen


def seeds_of(table: "pandas.DataFrame") -> str:
    """Say how many seeds each problem and variant has."""
    counts = table.groupby(KEYS[:-1])["seed"].nunique()
    if counts.min() < counts.max():
        return f"{counts.min()} to {counts.max()} seeds"
    return "1 seed" if counts.max() == 1 else f"{counts.max()} seeds"


def with_seconds(curves: "pandas.DataFrame") -> "pandas.DataFrame":
    """Add the time of each row. Only a run's whole time is stored, so that is spread evenly over its evaluations."""
    if "path" not in curves.attrs:
        raise ValueError("against='seconds' needs the runs' times; pass the sweep's folder.")
    runs = load_sweep(curves.attrs["path"])
    timed = curves.merge(runs[KEYS].assign(seconds=runs["seconds"] / runs["nfev"].clip(1)))
    return timed.assign(seconds=timed["seconds"] * timed["evaluation"])


def measure(table: "pandas.DataFrame") -> str:
    """Return the column to show: the regret, where the optimum is known."""
    return "regret" if table["regret"].notna().all() else "best"


def steps(curves: "pandas.DataFrame", against: str) -> str:
    one_of("against", against, tuple(AXES))
    if AXES[against] not in curves or curves[AXES[against]].isna().any():
        raise ValueError(
            "against='rounds' needs runs that stored their rounds; plot these older ones against evaluations."
        )
    return AXES[against]


def on_grid(curves: "pandas.DataFrame", axis: str, column: str, grid: Array) -> Array:
    """Return each seed's value at `grid`, (seeds, len(grid)). It is NaN before the first, and stays after the last."""
    runs = (run for _, run in curves.groupby("seed"))
    return np.stack([np.append(np.nan, run[column])[run[axis].to_numpy().searchsorted(grid, "right")] for run in runs])


def profile(source: Any, kind: str, tau: float, against: str) -> dict[str, Array]:
    """Return for each variant the cost at which it solved each run's problem, or inf, by Moré and Wild (2009).

    A run solves its problem once it has made 1 − `tau` of the greatest gain of any, from their worst first value. For
    a "performance" profile the cost is over the least of any variant, and for a "data" profile over d + 1.
    Only problems and seeds that every variant has finished count.
    """
    one_of("kind", kind, ("performance", "data"))
    if not 0 <= tau <= 1:
        raise ValueError(f"tau={tau!r} is not a tolerance; pass a number from 0 to 1.")
    curves = read(source, curves=True)
    curves = with_seconds(curves) if against == "seconds" else curves
    axis = steps(curves, against)
    variants = list(curves["variant"].unique())
    costs = []
    for (_, dim, _), runs in curves.groupby(["problem", "dim", "seed"]):
        if runs["variant"].nunique() == len(variants):
            values = (np.where(runs.get("maximize", False), -1, 1) * runs["best"]).replace(np.inf, np.nan)
            first = values.groupby(runs["variant"]).first().max()
            lowest = values.min()
            solved = runs[values <= lowest + tau * (first - lowest)].groupby("variant")[axis].min()
            cost = solved.reindex(variants).fillna(np.inf).to_numpy(float)
            costs.append(
                cost / (min(cost.min(), 1e300) if kind == "performance" else dim + 1 if axis == "evaluation" else 1)
            )
    if not costs:
        raise ValueError(
            "No problem and seed has been finished by every variant; wait, or pass only some variants' rows."
        )
    return dict(zip(variants, np.transpose(costs), strict=True))


def median_and_interval(values: Array) -> tuple[float, float, float]:
    """The interval lies between order statistics, by the binomial distribution (Thompson 1936). `values` ascend."""
    count = len(values)
    outside = max(int((special.bdtr(np.arange(count), count, 0.5) <= (1 - COVERAGE) / 2).sum()) - 1, 0)
    return (
        float(values[(count - 1) // 2] / 2 + values[count // 2] / 2),
        float(values[outside]),
        float(values[-1 - outside]),
    )
