"""Figures of a whole sweep, with a panel for each problem."""

from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.plots.style import BANDS, MOST_VERTICES, draw_band, pyplot, styles
from basso_torch.sweeps import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLOOR = 1e-16  # An exact optimum has no place on a log scale.
_MEASURES = {"regret": "gap to the optimal value", "best": "best value", "seconds": "seconds for a run"}


def convergence_panels(
    curves: Any, axes: Any, minimum: float | None, band: str | None, legend: bool, against: str
) -> Any:
    """Draw the `curves` of `load_sweep`. A solver's line stops, with a dot, where its longest run ended."""
    curves = summary.with_seconds(curves) if against == "seconds" else curves
    if minimum is not None:
        curves = curves.assign(regret=(curves["best"] - minimum).abs())
    axis = summary.steps(curves, against)
    panels = curves.groupby(["problem", "dim"])
    if axes is None:
        note = f"Lines: median of {summary.seeds_of(curves)}.{BANDS[band]}\nDots: the end of the longest run."
        timing = " A run's time is spread evenly over its evaluations." * (against == "seconds")
        axes = _new_axes(panels.ngroups, curves["dim"].nunique(), note + timing)
    if len(axes := np.atleast_1d(axes).ravel()) < panels.ngroups:
        raise ValueError(f"ax has {len(axes)} axes for {panels.ngroups} problems; pass one for each, or none.")
    looks = _looks(curves)
    for ax, ((problem, dim), part) in zip(axes, panels, strict=False):
        column = summary.measure(part)
        worst = -np.inf if column == "best" and np.any(part.get("maximize", False)) else np.inf
        for variant, runs in part.groupby("variant"):
            first = max(runs[axis].min(), 1e-9)
            last = max(runs[axis].max(), first)
            if against == "seconds":
                grid = np.geomspace(first, last, MOST_VERTICES)
            else:
                grid = np.unique(np.linspace(first, last, MOST_VERTICES).round())
            values = np.nan_to_num(summary.on_grid(runs, axis, column, grid), nan=worst, posinf=np.inf, neginf=-np.inf)
            values = values.clip(_FLOOR) if column == "regret" else values
            end = {"marker": "o", "markersize": 3.5, "markevery": [-1]}
            draw_band(ax, grid, values, band, len(looks), label=variant, **end, **looks[variant])
        ax.set_title(f"{problem}, d = {dim}", parse_math=False, fontsize="medium")
        ax.set(xlabel=against, xscale="log" if against == "seconds" else "linear")
        _label_measure(ax, part, column)
    if legend:
        _shared_legend(axes)
    return axes


def scaling(source: Any, axes: Any = None, *, legend: bool = True) -> Any:
    """Plot each solver's final result, and its time, against the dimension. Each problem has a column.

    Args:
        source: A sweep, as its folder or from `load_sweep`.
        axes: Two rows of axes, with a column for each problem; by default new ones.
        legend: Whether to name the solvers beside the axes.

    Returns:
        The axes, (2, problems).

    Raises:
        ValueError: No problem was run in two dimensions or more.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> report = bt.sweep("ackley", [2, 4], "Aa", seeds=3, budget=10, path="grid")
        >>> plots.scaling("grid").shape
        (2, 1)
    """
    table = summary.read(source, curves=False)
    if "seconds" not in table:
        raise ValueError("source holds curves, which have no times; pass the folder, or load_sweep(folder).")
    if table.groupby("problem")["dim"].nunique().max() < 2:
        raise ValueError("The sweep has no problem in two dimensions or more; run it with further dims.")
    problems = table.groupby("problem")
    if axes is None:
        size = max(1.5 + 3.6 * problems.ngroups, 6.5), 6
        figure, axes = pyplot.subplots(2, problems.ngroups, figsize=size, layout="constrained", squeeze=False)
        note = f"Dots: median of {summary.seeds_of(table)}. Bars: its 95% interval or, below six seeds, their range."
        figure.supxlabel(note, fontsize="small")
    if np.size(axes) != 2 * problems.ngroups:
        raise ValueError(f"axes has {np.size(axes)} axes for {problems.ngroups} problems; pass two for each, or none.")
    axes = np.reshape(axes, (2, -1))
    looks = _looks(table)
    for pair, (problem, part) in zip(axes.T, problems, strict=True):
        for ax, column in zip(pair, (summary.measure(part), "seconds"), strict=True):
            for variant, runs in part.groupby("variant"):
                groups = runs.groupby("dim")[column]
                found = np.transpose([summary.median_and_interval(np.sort(each.to_numpy(float))) for _, each in groups])
                median, low, high = found if column == "best" else found.clip(_FLOOR)
                ax.plot(list(groups.groups), median, marker="o", markersize=3.5, label=variant, **looks[variant])
                ax.vlines(list(groups.groups), low, high, color=looks[variant]["color"], linewidth=1)
            dims = sorted(set(part["dim"]))
            ax.set(xlabel="variables", xscale="log")
            ax.set_xticks(dims, map(str, dims))
            ax.set_xticks([], minor=True)
            _label_measure(ax, part, column)
        pair[0].set_title(problem, parse_math=False, fontsize="medium")
    if legend:
        _shared_legend(axes.ravel())
    return axes


def _new_axes(count: int, dims: int, note: str) -> Any:
    """Give each dimension a column, where that makes a sensible grid."""
    columns = min(count, dims if 1 < dims <= 4 else 3)
    rows = -(-count // columns)
    size = max(1.5 + 3.6 * columns, 6.5), 0.4 + 3 * rows
    figure, every = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    figure.supxlabel(note, fontsize="small")
    axes, spare = np.split(np.atleast_1d(every).ravel(), [count])
    for ax in spare:
        ax.remove()
    return axes


def _looks(table: Any) -> dict[str, dict[str, Any]]:
    variants = sorted(set(table["variant"]))
    return dict(zip(variants, styles(variants), strict=True))


def _label_measure(ax: "Axes", part: Any, column: str) -> None:
    logarithmic = column != "best" and np.isfinite(part[column]).any()
    ax.set(ylabel=_MEASURES[column], yscale="log" if logarithmic else "linear")


def _shared_legend(axes: Any) -> None:
    """The names are set afterwards, since Matplotlib would drop those that start with an underscore."""
    lines = {line.get_label(): line for ax in axes for line in ax.lines}
    figure = axes[0].figure
    place = "outside right upper" if figure.get_constrained_layout() else "upper right"
    box = figure.legend(lines.values(), ["-"] * len(lines), loc=place, frameon=False)
    for text, name in zip(box.get_texts(), lines, strict=True):
        text.set(text=name, parse_math=False)
