"""Plots of how runs went on."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import one_of
from basso_torch.plots.style import BLUE, OTHER_COLOURS, axes_or_new, pyplot, styles, with_legend
from basso_torch.results.result import History, Result
from basso_torch.sweeps import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VERTICES = 1000


def convergence(
    runs: Any,
    ax: Any = None,
    *,
    minimum: float | None = None,
    band: str | None = "range",
    legend: bool = True,
    sources: bool = False,
    against: str = "evaluations",
) -> Any:
    """Plot the best feasible value against evaluations: the median of several runs, with a band.

    Args:
        runs: A result, a list of results, or values (runs, evaluations); or a mapping from labels to any of these.
            Or a sweep, as its folder or from `load_sweep`, which gets a panel for each problem and dimension.
        ax: The axes or, for a sweep, one for each panel.
        minimum: The best possible value, if known. The distance to it is shown, on a log scale.
        band: "range", "quartiles" or None.
        legend: Whether to name the solvers beside the axes.
        sources: For one result: mark each improvement by what proposed it.
        against: "evaluations" or "rounds".
    """
    one_of("sources", sources, (True, False))
    if sources and not isinstance(runs, Result):
        raise ValueError("sources=True needs one result as runs; plot the runs one at a time.")
    one_of("band", band, ("range", "quartiles", None))
    one_of("against", against, tuple(summary.AXES))
    if summary.is_sweep(runs):
        return _panels(summary.read(runs, curves=True), ax, minimum, band, legend, against)
    ax = axes_or_new(ax)
    labelled = runs if isinstance(runs, Mapping) and not isinstance(runs, Result) else {"": runs}
    for (label, group), style in zip(labelled.items(), styles(list(labelled)), strict=True):
        best, sign = _best_so_far(group, against)
        at = np.unique(np.linspace(0, best.shape[1] - 1, _MOST_VERTICES).astype(int))
        best = best[:, at] if minimum is None else (sign * (best[:, at] - minimum)).clip(1e-16)
        _draw(ax, at + 1, best, band, len(labelled), label=str(label), **style)
    ax.set(
        xlabel=against,
        ylabel="best value" if minimum is None else "best value − minimum" if sign > 0 else "maximum − best value",
    )
    if minimum is not None:
        ax.set_yscale("log")
    if sources:
        _mark_sources(ax, runs.history, minimum, against)
    return with_legend(ax, legend and (sources or any(labelled)), list(map(str, labelled)))


def profiles(
    shares: Any,
    ax: "Axes | None" = None,
    *,
    legend: bool = True,
    kind: str = "performance",
    tau: float = 1e-3,
    against: str = "evaluations",
) -> "Axes":
    """Plot a sweep's "performance" or "data" profile at the tolerance `tau`, or a `theory.performance_profile`."""
    if not summary.is_sweep(shares):
        if (kind, tau, against) != ("performance", 1e-3, "evaluations"):
            raise ValueError("kind, tau and against are for a sweep; pass its folder, or leave them out.")
        lines = {name: (np.arange(1, len(share) + 1), share) for name, share in shares.items()}
        label = against
    else:
        costs = summary.profile(shares, kind, tau, against)
        grid = np.unique(np.concatenate([[1.0 * (kind == "performance")], *costs.values()]))
        grid = grid[np.isfinite(grid)]
        grid = np.append(grid, 1.1 * max(grid[-1], 1))
        lines = {name: (grid, np.sort(cost).searchsorted(grid, "right") / len(cost)) for name, cost in costs.items()}
        label = f"{against} over those of the quickest variant" if kind == "performance" else against
        label += " / (d + 1)" * (kind == "data" and against == "evaluations")
    ax = axes_or_new(ax)
    for (name, line), style in zip(lines.items(), styles(list(lines)), strict=True):
        ax.step(*line, where="post", label=name, **style)
    if summary.is_sweep(shares) and kind == "performance":
        ax.set_xscale("log", base=2)
    ax.set(xlabel=label, ylabel="share of problems solved", ylim=(-0.03, 1.03))
    return with_legend(ax, legend, list(lines))


def trace(result: Result, axes: Any = None) -> Any:
    """Plot each cycle's gain, radius and cost by its move, on three axes."""
    if not result.get("trace"):
        raise ValueError("result has no trace; pass one of 'auto' or 'fast' in which a cycle has ended.")
    if axes is None:
        axes = pyplot.subplots(3, figsize=(7, 6.5), sharex=True, layout="constrained")[1]
    cycles = result.trace
    for ax, name in zip(axes, ("gain", "radius", "cost"), strict=True):
        for place, move in enumerate(dict.fromkeys(cycles.move)):
            shown = (cycles.move == move) & (getattr(cycles, name) > 0)
            ax.plot(cycles.evaluation[shown], getattr(cycles, name)[shown], label=move, **_dots(place))
        ax.set(ylabel=name, yscale="log" if (getattr(cycles, name) > 0).any() else "linear")
    axes[-1].set_xlabel("evaluations")
    with_legend(axes[0], True)
    return axes


def _panels(curves: Any, axes: Any, minimum: float | None, band: str | None, legend: bool, against: str) -> Any:
    if minimum is not None:
        curves = curves.assign(regret=(curves["best"] - minimum).abs())
    axis = summary.steps(curves, against)
    panels = curves.groupby(["problem", "dim"])
    variants = sorted(set(curves["variant"]))
    if axes is None:
        columns = min(panels.ngroups, max(curves["dim"].nunique(), 3), 4)
        rows = -(-panels.ngroups // columns)
        every = pyplot.subplots(rows, columns, figsize=(1.5 + 3.6 * columns, 3 * rows), layout="constrained")[1]
        axes, spare = np.split(np.atleast_1d(every).ravel(), [panels.ngroups])
        for ax in spare:
            ax.remove()
    if len(axes := np.atleast_1d(axes).ravel()) < panels.ngroups:
        raise ValueError(f"ax has {len(axes)} axes for {panels.ngroups} problems; pass one for each, or none.")
    looks = dict(zip(variants, styles(variants), strict=True))
    handles = {}
    for ax, ((problem, dim), part) in zip(axes, panels, strict=False):
        column = summary.measure(part)
        worst = -np.inf if column == "best" and np.any(part.get("maximize", False)) else np.inf
        for variant, runs in part.groupby("variant"):
            grid = np.unique(np.append(np.linspace(1, part[axis].max(), _MOST_VERTICES).round(), runs[axis].min()))
            values = np.nan_to_num(summary.on_grid(runs, axis, column, grid), nan=worst, posinf=np.inf, neginf=-np.inf)
            _draw(
                ax,
                grid,
                values.clip(1e-16) if column == "regret" else values,
                band,
                len(variants),
                label=variant,
                **looks[variant],
            )
            handles[variant] = ax.lines[-1]
        ax.set_title(f"{problem}, d = {dim}", parse_math=False, fontsize="medium")
        logarithmic = column == "regret" and np.isfinite(part[column]).any()
        ax.set(
            xlabel=against,
            ylabel="regret" if column == "regret" else "best value",
            yscale="log" if logarithmic else "linear",
        )
    if legend:
        box = axes[0].figure.legend(
            handles.values(),
            ["-"] * len(handles),
            loc="outside right upper" if axes[0].figure.get_constrained_layout() else "upper right",
            frameon=False,
        )
        for text, variant in zip(box.get_texts(), handles, strict=True):
            text.set(text=variant, parse_math=False)
    return axes


def _draw(ax: "Axes", at: Array, values: Array, band: str | None, solvers: int, **style: Any) -> None:
    """Draw the median of `values` (runs, len(at)), and their band."""
    with np.errstate(invalid="ignore"):
        low, middle, high = np.quantile(values, (0, 0.5, 1) if band == "range" else (0.25, 0.5, 0.75), axis=0)
    ax.plot(at, middle, **style)
    if band and len(values) > 1:
        ax.fill_between(at, low, high, color=style["color"], alpha=0.2 if solvers <= 5 else 0.07, linewidth=0)


def _dots(place: int) -> dict[str, Any]:
    colours = (BLUE, *OTHER_COLOURS)
    return {
        "color": colours[place % len(colours)],
        "marker": "os^"[place // len(colours) % 3],
        "linestyle": "",
        "markersize": 3.5,
    }


def _counts(history: History, against: str) -> Array:
    """Return the number of each evaluation, or of its round."""
    if against == "rounds" and history.round is None:
        raise ValueError("against='rounds' needs results, and not bare values; pass those, or leave it out.")
    counts = history.round if against == "rounds" else history.evaluation
    return np.arange(1, len(history.y) + 1) if counts is None else np.maximum.accumulate(counts.clip(1))


def _mark_sources(ax: "Axes", history: History, minimum: float | None, against: str) -> None:
    best = history.best_so_far()
    source = np.asarray(history.source)
    better = np.isfinite(best) & np.append(True, best[1:] != best[:-1])
    shown = best if minimum is None else ((-1 if history.maximize else 1) * (best - minimum)).clip(1e-16)
    ax.lines[-1].set(color="0.6", linewidth=1)
    for place, name in enumerate(dict.fromkeys(source[better])):
        at = np.flatnonzero(better & (source == name))
        ax.plot(_counts(history, against)[at], shown[at], label=name, **_dots(place))


def _best_so_far(group: Any, against: str) -> tuple[Array, float]:
    """Return (runs, evaluations), and the sign of minimizing. A run that ended early keeps its last value."""
    members = [group] if isinstance(group, Result) or (len(group) and np.isscalar(group[0])) else list(group)
    histories = [each.history if isinstance(each, Result) else History(np.empty(0), each) for each in members]
    curves = [history.best_so_far() for history in histories]
    if any(curve.ndim > 1 and isinstance(each, Result) for curve, each in zip(curves, members, strict=True)):
        raise ValueError("runs holds a result with several objectives, which has no one best value; use plots.front.")
    if not curves or not all(curve.ndim == 1 and len(curve) for curve in curves):
        raise ValueError("runs holds a run without evaluations; pass results, or values of shape (runs, evaluations).")
    counts = [_counts(history, against) for history in histories]
    curves = [
        c[n.searchsorted(np.arange(1, n[-1] + 1), "right").clip(1) - 1] for c, n in zip(curves, counts, strict=True)
    ]
    longest = max(map(len, curves))
    sign = -1.0 if isinstance(members[0], Result) and members[0].history.maximize else 1.0
    return np.stack([np.pad(curve, (0, longest - len(curve)), mode="edge") for curve in curves]), sign
