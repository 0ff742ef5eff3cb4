"""Plots of how runs went on."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import one_of
from basso_torch.plots.panels import convergence_panels
from basso_torch.plots.style import (
    BANDS,
    BLUE,
    MOST_VERTICES,
    OTHER_COLOURS,
    axes_or_new,
    draw_band,
    pyplot,
    styles,
    with_legend,
)
from basso_torch.results.result import History, Result
from basso_torch.results.sources import name_of
from basso_torch.sweeps import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        against: "evaluations", "rounds" or, for a sweep, "seconds".

    Returns:
        The axes or, for a sweep, an array of them.

    Raises:
        ValueError: A run has no evaluations or several objectives, or did not store what `against` needs.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda x: 9 * x[0] ** 2 + x[1] ** 2, [(-1, 2)] * 2, 30, seed=0)
        >>> plots.convergence(result, minimum=0).get_yscale()
        'log'
    """
    one_of("sources", sources, (True, False))
    if sources and not isinstance(runs, Result):
        raise ValueError("sources=True needs one result as runs; plot the runs one at a time.")
    one_of("band", band, ("range", "quartiles", None))
    one_of("against", against, tuple(summary.AXES))
    if summary.is_sweep(runs):
        return convergence_panels(summary.read(runs, curves=True), ax, minimum, band, legend, against)
    if against == "seconds":
        raise ValueError("against='seconds' is for a sweep; pass its folder, or leave it out.")
    ax = axes_or_new(ax)
    labelled = runs if isinstance(runs, Mapping) and not isinstance(runs, Result) else {"": runs}
    counts = set()
    for (label, group), style in zip(labelled.items(), styles(list(labelled)), strict=True):
        best, sign = _best_so_far(group, against)
        counts.add(len(best))
        at = np.unique(np.linspace(0, best.shape[1] - 1, MOST_VERTICES).astype(int))
        best = best[:, at] if minimum is None else (sign * (best[:, at] - minimum)).clip(1e-16)
        draw_band(ax, at + 1, best, band, len(labelled), label=str(label), **style)
    ax.set(
        xlabel=against,
        ylabel="best value" if minimum is None else "best value − minimum" if sign > 0 else "maximum − best value",
    )
    if minimum is not None:
        ax.set_yscale("log")
    if max(counts) > 1:
        how_many = " or ".join(map(str, sorted(counts)))
        ax.set_title(f"Lines: median of {how_many} runs.{BANDS[band]}", loc="right", fontsize="small")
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
    """Plot the share of problems that each solver has solved, against its cost (Moré and Wild 2009).

    Args:
        shares: A sweep, as its folder or from `load_sweep`; or what `theory.performance_profile` returns.
        ax: The axes to draw on; by default new ones.
        legend: Whether to name the solvers beside the axes.
        kind: "performance" divides a run's cost by the least of any solver, and "data" by d + 1.
        tau: A run has solved its problem once it has made 1 − tau of the greatest gain of any solver.
        against: The cost: "evaluations", "rounds" or "seconds".

    Returns:
        The axes.

    Raises:
        ValueError: No problem and seed has been finished by every solver.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> report = bt.sweep("branin", 2, ["Aa", "Ac"], seeds=3, budget=10, path="grid")
        >>> len(plots.profiles("grid", kind="data").lines)
        2
    """
    if not summary.is_sweep(shares):
        if (kind, tau, against) != ("performance", 1e-3, "evaluations"):
            raise ValueError("kind, tau and against are for a sweep; pass its folder, or leave them out.")
        lines = {name: (np.arange(1, len(share) + 1), share) for name, share in shares.items()}
        label = against
    else:
        costs = summary.profile(shares, kind, tau, against)
        grid = np.unique(np.concatenate([[1.0 * (kind == "performance")], *costs.values()]))
        grid = grid[np.isfinite(grid)]
        grid = np.append(grid, 1.1 * max(grid[-1], 2))
        lines = {name: (grid, np.sort(cost).searchsorted(grid, "right") / len(cost)) for name, cost in costs.items()}
        label = f"{against} over those of the quickest solver" if kind == "performance" else against
        label += " / (d + 1)" * (kind == "data" and against == "evaluations")
    ax = axes_or_new(ax)
    for (name, line), style in zip(lines.items(), styles(list(lines)), strict=True):
        ax.step(*line, where="post", label=name, **style)
    if summary.is_sweep(shares) and kind == "performance":
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    if summary.is_sweep(shares):
        ax.set_title(
            f"Solved: a run has made {100 * (1 - tau):.10g}% of the greatest gain of any solver (τ = {tau:g}).\n"
            f"Each problem, dimension and seed counts once: {len(next(iter(costs.values())))} in all.",
            fontsize="small",
        )
    ax.set(xlabel=label, ylabel="share of problems solved", ylim=(-0.03, 1.03))
    return with_legend(ax, legend, list(lines))


def trace(result: Result, axes: Any = None) -> Any:
    """Plot each cycle's gain, radius and cost by its move, on three axes.

    Args:
        result: That of `auto` or `fast`.
        axes: Three axes; by default new ones.

    Returns:
        The three axes.

    Raises:
        ValueError: The result has no trace.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda x: 9 * x[0] ** 2 + x[1] ** 2, [(-1, 2)] * 2, 30, seed=0)
        >>> [ax.get_ylabel() for ax in plots.trace(result)]
        ['gain', 'radius', 'cost']
    """
    if not result.get("trace"):
        raise ValueError("result has no trace; pass one of 'auto' or 'fast' in which a cycle has ended.")
    if axes is None:
        axes = pyplot.subplots(3, figsize=(7, 6.5), sharex=True, layout="constrained")[1]
    cycles = result.trace
    for ax, name in zip(axes, ("gain", "radius", "cost"), strict=True):
        for place, move in enumerate(dict.fromkeys(cycles.move)):
            shown = (cycles.move == move) & (getattr(cycles, name) > 0)
            ax.plot(cycles.evaluation[shown], getattr(cycles, name)[shown], label=name_of(move), **_dots(place))
        ax.set(ylabel=name, yscale="log" if (getattr(cycles, name) > 0).any() else "linear")
    axes[-1].set_xlabel("evaluations")
    with_legend(axes[0], True)
    return axes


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
        ax.plot(_counts(history, against)[at], shown[at], label=name_of(name), **_dots(place))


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
