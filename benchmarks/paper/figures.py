"""The figures of docs/paper.md."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from basso_torch import plots
from basso_torch.plots import pyplot
from benchmarks.paper.findings import PLACEMENTS, Curves
from benchmarks.paper.sizes import CENTRE, PROBLEMS, SLOW_PEERS

SOLVERS = ("Ac", "Bc", "Cc", CENTRE, "CMA-ES", *SLOW_PEERS, "auto")


def _grid(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    return pyplot.subplots(rows, columns, figsize=(width, height), layout="constrained", squeeze=False)


def _one_legend(figure: Any, columns: int = 9) -> Any:
    found = {label: line for ax in figure.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    # Each panel picks colours for its own solvers, but the legend serves them all.
    styles = dict(zip(SOLVERS, plots.styles(SOLVERS), strict=True))
    styles[CENTRE] |= {"linestyle": (0, (2, 2))}  # Cc often lies below it.
    for line in (line for ax in figure.axes for line in ax.lines if line.get_label() in styles):
        line.set(**styles[line.get_label()])
    figure.legend(found.values(), found, loc="outside lower center", ncols=columns, frameon=False, handlelength=3)
    return figure


def convergence(curves: Curves, dim: int) -> Any:
    figure, axes = _grid(3, 4, 14, 8.5)
    solvers = [solver for solver in SOLVERS if solver in curves.regret]
    axes[-1, -1].remove()
    for ax, problem in zip(axes.flat, sorted(PROBLEMS), strict=False):
        key, (name, _, ending) = (problem, dim), problem.partition("+")
        # A capped solver is drawn only as far as it got.
        runs = {
            s: curves.regret[s][key][:, : max(curves.evaluations[s, key])].clip(1e-4)
            for s in solvers
            if key in curves.regret[s]
        }
        if runs:
            plots.convergence(runs, ax, minimum=0, legend=False)
        ax.set_title("", loc="right")  # The figure's title says what lines and bands are.
        title = f"{name.replace('_', ' ')}, {'moved' if ending else 'as printed'}"
        ax.set(title=title, ylabel="regret", xscale="log")
        if runs and max(run.max() for run in runs.values()) < 30 * min(run.min() for run in runs.values()):
            ax.set(yscale="linear")
    figure.suptitle(f"d = {dim}: median and range of the replications, with regret cut off at 1e-4")
    return _one_legend(figure)


def profiles(curves: Curves, dims: Sequence[int]) -> Any:
    figure, axes = _grid(2, 4, 14, 6.5)
    fields = {
        "the paper's solvers": (("Bc", "Cc", CENTRE, "CMA-ES", "NOMAD"), dims[:1]),
        "with auto": (("Cc", CENTRE, "CMA-ES", "auto"), dims[:2]),
    }
    for row, (title, (solvers, among)) in zip(axes, fields.items(), strict=True):
        for ax, (placement, tau) in zip(row, itertools.product(PLACEMENTS, (1e-1, 1e-3)), strict=True):
            # Shares of a few problems flicker from one evaluation to the next, so only some budgets are drawn.
            for solver, shares in curves.profile(solvers, placement, among, tau).items():
                marker = "Pos^DvX*"[SOLVERS.index(solver)]
                budgets = np.geomspace(min(10, len(shares)), len(shares), 7).round().astype(int)
                ax.plot(budgets, shares[budgets - 1], marker=marker, fillstyle="none", label=solver)
            used = sorted({dim for _, dim in curves.shared(solvers, placement, among)[0]})
            ax.set_title(f"{title}, d = {', '.join(map(str, used))}\n{placement}, τ = {tau:g}", fontsize=10)
            ax.set(xscale="log", xlabel="evaluations", ylabel="share of problems solved", ylim=(-0.05, 1.05))
    return _one_legend(figure)


def assumption_1(checks: pd.DataFrame) -> Any:
    figure, axes = _grid(1, 4, 13, 3.9)
    for ax, rule in zip(axes[0], "abcd", strict=True):
        own = checks[checks.variant.str[1] == rule]
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=1, zorder=0)
        for violated, colour, label in (
            (False, "#0072B2", "holds, or within two standard errors"),
            (True, "#D7191C", "violated"),
        ):
            part = own[own.violated == violated]
            ax.scatter(part.right, part.left, s=14, color=colour, alpha=0.7, linewidths=0, label=label)
        ax.set(
            title=f"rule {rule}",
            xlabel="right side (20% quantile)",
            ylabel="left side (incumbent)",
            xscale="log",
            yscale="log",
        )
        ax.set(xlim=(1e-4, 1), ylim=(1e-4, 1))
    return _one_legend(figure)


def dimension(table: pd.DataFrame) -> Any:
    figure, ((ax,),) = _grid(1, 1, 7, 4.4)
    ax.loglog(table.dim, table.bound, color="black", linestyle="--", label="Corollary 1, B = 1")
    ax.loglog(table.dim, 5 * table.bound - 4, color="black", linestyle=":", label="Corollary 1, B = 0.2")
    names = [name for name in table.columns[2:] if np.isfinite(table[name]).any()]
    for name, style in zip(names, plots.styles(names), strict=True):
        ax.loglog(table.dim, table[name], marker="o", label=name, **style)
    ax.set(xlabel="dimension", ylabel="evaluations", title="Reaching 1% of the radius on a cone")
    ax.legend(frameon=False)
    return figure
