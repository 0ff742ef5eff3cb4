"""What figures and tables show of a sweep: curves on a common axis, profiles, and medians with intervals."""

import csv
import io
import os
import re
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief, one_of
from basso_torch.inputs.tables import is_table
from basso_torch.sweeps.folder import KEYS, load_sweep

if TYPE_CHECKING:
    import pandas

AXES = {"evaluations": "evaluation", "rounds": "round"}
COVERAGE = 0.95
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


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
    return load_sweep(table.attrs["path"], True).merge(table[KEYS])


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


def sweep_table(source: Any, format: str = "markdown") -> str:
    """Return the median result of each problem and variant with its interval, as "markdown", "csv" or "latex".

    `source` is a folder, or what `load_sweep` returns. The result is the regret where the optimum is known, and else
    the best value. The interval holds the true median with 95% confidence; below six runs it is their range.
    """
    one_of("format", format, ("markdown", "csv", "latex"))
    table = read(source, curves=False)
    rows = []
    for (problem, dim), part in table.groupby(["problem", "dim"]):
        for variant, runs in part.groupby("variant"):
            values = np.sort(runs[measure(part)].to_numpy(float))
            rows.append((problem, int(dim), variant, measure(part), len(values), *_median_and_interval(values)))
    if format == "csv":
        text = io.StringIO()
        headings = ("problem", "dim", "variant", "measure", "runs", "median", "low", "high")
        inert = ([_for_spreadsheets(cell) for cell in row] for row in rows)
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows([headings, *inert])
        return text.getvalue()
    variants = sorted(table["variant"].unique())
    cells = dict[tuple[str, int, str], dict[str, str]]()
    for problem, dim, variant, shown, _, median, low, high in rows:
        cells.setdefault((problem, dim, shown), {})[variant] = f"{median:.4g} [{low:.4g}, {high:.4g}]"
    escaped = _for_latex if format == "latex" else _for_markdown
    lines = [["problem", "d", "measure", *map(escaped, variants)]]
    lines += [
        [escaped(name), str(dim), shown, *(row.get(v, "") for v in variants)]
        for (name, dim, shown), row in cells.items()
    ]
    if format == "markdown":
        return "".join(f"| {' | '.join(line)} |\n" for line in (lines[0], ["---"] * len(lines[0]), *lines[1:]))
    # After a line's end, LaTeX would read a bracket or a star as an argument.
    head, *body = (f"{'{}' * line[0].startswith(('[', '*'))}{' & '.join(line)} \\\\\n" for line in lines)
    opening = rf"\begin{{tabular}}{{lrl{'r' * len(variants)}}}" + "\n"
    return "\\hline\n".join([opening, head, "".join(body), "\\end{tabular}\n"])


def _median_and_interval(values: Array) -> tuple[float, float, float]:
    """The interval lies between order statistics, by the binomial distribution (Thompson 1936). `values` ascend."""
    count = len(values)
    outside = max(int((special.bdtr(np.arange(count), count, 0.5) <= (1 - COVERAGE) / 2).sum()) - 1, 0)
    return (
        float(values[(count - 1) // 2] / 2 + values[count // 2] / 2),
        float(values[outside]),
        float(values[-1 - outside]),
    )


def _for_spreadsheets(cell: Any) -> Any:
    """An apostrophe keeps text that looks like a formula from being run as one."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _for_markdown(name: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", " ".join(str(name).splitlines()))


def _for_latex(name: Any) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(str(name).splitlines()))
