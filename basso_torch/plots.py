"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.drivers.inputs.arguments import one_of, whole_number
from basso_torch.drivers.inputs.choice import Choice
from basso_torch.drivers.inputs.goal import sign_of
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.inputs.tables import numbered
from basso_torch.drivers.result import History, Result, Variables
from basso_torch.extras import require
from basso_torch.models.response import LITTLE
from basso_torch.state.arrays import Array
from basso_torch.strategies.variants import PAPER_VARIANTS

pyplot = require("matplotlib.pyplot", "plot")
if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAMILY_COLOURS = {"A": "#999999", "B": "#56B4E9", "C": "#0072B2"}
_RULE_DASHES = {"a": (0, (4, 2)), "b": (0, (1, 1.5)), "c": "solid", "d": (0, (4, 1.5, 1, 1.5))}
_OTHER_COLOURS = ("#E69F00", "#009E73", "#CC79A7", "#000000", "#7B4FBF", "#8C564B")
_BLUE = "#0072B2"
_MOST_VERTICES, _MOST_POINTS, _MOST_LINES, _SLICE_POINTS = 1000, 5000, 300, 81
_NEAR_SLICE = 0.05  # In widths of the box: evaluations this near to a slice are drawn on it.


def convergence(
    runs: Any,
    ax: "Axes | None" = None,
    *,
    minimum: float | None = None,
    band: str | None = "range",
    legend: bool = True,
    sources: bool = False,
) -> "Axes":
    """Plot the best feasible value against evaluations: the median of several runs, with a band.

    Args:
        runs: A result, a list of results, or values (runs, evaluations); or a mapping from labels to any of these.
        ax: The axes.
        minimum: The best possible value, if known. The distance to it is shown, on a log scale.
        band: "range", "quartiles" or None.
        legend: Whether to name the solvers beside the axes.
        sources: For one result: mark each improvement by what proposed it.
    """
    one_of("sources", sources, (True, False))
    if sources and not isinstance(runs, Result):
        raise ValueError("sources=True needs one result as runs; plot the runs one at a time.")
    one_of("band", band, ("range", "quartiles", None))
    ax = _axes(ax)
    labelled = runs if isinstance(runs, Mapping) and not isinstance(runs, Result) else {"": runs}
    for (label, group), style in zip(labelled.items(), styles(list(labelled)), strict=True):
        best, sign = _best_so_far(group)
        at = np.unique(np.linspace(0, best.shape[1] - 1, _MOST_VERTICES).astype(int))
        best = best[:, at] if minimum is None else (sign * (best[:, at] - minimum)).clip(1e-16)
        levels = (0, 0.5, 1) if band == "range" else (0.25, 0.5, 0.75)
        with np.errstate(invalid="ignore"):
            low, middle, high = np.quantile(best, levels, axis=0)
        ax.plot(at + 1, middle, label=str(label), **style)
        if band and len(best) > 1:
            opacity = 0.2 if len(labelled) <= 5 else 0.07
            ax.fill_between(at + 1, low, high, color=style["color"], alpha=opacity, linewidth=0)
    ax.set(
        xlabel="evaluations",
        ylabel="best value" if minimum is None else "best value − minimum" if sign > 0 else "maximum − best value",
    )
    if minimum is not None:
        ax.set_yscale("log")
    if sources:
        _mark_sources(ax, runs.history, minimum)
    return _with_legend(ax, legend and (sources or any(labelled)), list(map(str, labelled)))


def profiles(shares: Mapping[str, Any], ax: "Axes | None" = None, *, legend: bool = True) -> "Axes":
    """Plot what `theory.performance_profile` returns."""
    ax = _axes(ax)
    for (label, share), style in zip(shares.items(), styles(list(shares)), strict=True):
        ax.step(np.arange(1, len(share) + 1), share, where="post", label=label, **style)
    ax.set(xlabel="evaluations", ylabel="share of problems solved", ylim=(-0.03, 1.03))
    return _with_legend(ax, legend, list(shares))


def partition(
    result: Result, ax: "Axes | None" = None, *, variables: tuple[int | str, int | str] = (0, 1), colorbar: bool = True
) -> "Axes":
    """Plot the subregions as seen along two variables, with the points and the chance of being sampled.

    Subregions that overlap in this view add up, so the shade is the marginal density, relative to uniform sampling.
    """
    from matplotlib.collections import LineCollection

    known = result.history.variables
    whole = replace(known, layout=known.layout and known.layout.unconditional())
    low, high, points = (
        whole.flat(result.partition.low),
        whole.flat(result.partition.high),
        known.flat(result.history.x),
    )
    labels = known.labels or numbered("x", low.shape[1])
    pair: list[Any] = [labels.index(each) if each in labels else each for each in variables]
    if len(set(pair)) != 2 or not all(variable in range(low.shape[1]) for variable in pair):
        raise ValueError(
            f"variables={variables!r} is not valid; pass two different numbers from 0 to {low.shape[1] - 1}, or names."
        )
    ax = _axes(ax)
    (xs, left, right), (ys, bottom, top) = (_cells(low[:, variable], high[:, variable]) for variable in pair)
    area = (xs[right] - xs[left]) / np.ptp(xs) * (ys[top] - ys[bottom]) / np.ptp(ys)
    density, corners = as_array("result", result.partition.probability) / area, np.zeros((len(ys), len(xs)))
    for row, column, sign in ((bottom, left, 1), (bottom, right, -1), (top, left, -1), (top, right, 1)):
        np.add.at(corners, (row, column), sign * density)
    shade = corners.cumsum(0).cumsum(1)[:-1, :-1].clip(0)
    norm = pyplot.matplotlib.colors.PowerNorm(0.5, 0, max(2.0, shade.max()))
    mesh = ax.pcolormesh(xs, ys, shade, cmap="YlOrBr", norm=norm, alpha=0.8)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="selection density (1 = uniform)")

    boxes = np.unique(np.stack([xs[left], xs[right], ys[bottom], ys[top]], 1), axis=0)
    ax.add_collection(
        LineCollection(list(boxes[:, [[0, 2], [1, 2], [1, 3], [0, 3], [0, 2]]]), colors="0.35", linewidths=0.5)
    )
    every = -(-len(points) // _MOST_POINTS) or 1
    shown, feasible = points[::every, pair], result.history.feasible
    inside = np.ones(len(shown), bool) if feasible is None else feasible[::every]
    size = float(np.clip(2000 / max(len(shown), 1), 1, 9))
    ax.scatter(shown[inside, 0], shown[inside, 1], s=size, color=_BLUE, linewidths=0, zorder=3)
    if not inside.all():
        ax.scatter(
            shown[~inside, 0],
            shown[~inside, 1],
            s=size,
            color="0.45",
            marker="x",
            linewidths=0.6,
            zorder=3,
            label="infeasible",
        )
    best = np.atleast_2d(known.flat(result.x))[:, pair]
    ax.scatter(best[:, 0], best[:, 1], marker="*", s=160, color="white", edgecolors="black", zorder=4)
    for axis, variable in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        _label_axis(axis, known, variable)
    return ax


def importance(result: Result, ax: "Axes | None" = None, *, top: int = 15) -> "Axes":
    """Plot the `top` variables' shares of the variation over the box, and the sum of the others'."""
    shares, top = result.history.importance, whole_number("top", top)
    labels, order = result.history.variables.labels or numbered("x", len(shares)), np.argsort(-shares, kind="stable")
    ax, shown, rest = _axes(ax), order[:top], order[top:]
    names, widths = [labels[variable] for variable in shown], list(shares[shown])
    if len(rest):
        names, widths = [*names, f"the other {len(rest)}"], [*widths, shares[rest].sum()]
    bars = ax.barh(range(len(names)), widths, color=[_BLUE] * len(shown) + ["0.6"])
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.bar_label(bars, [f"{width:.1%}" for width in widths], padding=3, fontsize="small")
    ax.set(xlabel="share of the variation", xlim=(0, 1.15 * max(widths)), ylim=(len(names) - 0.4, -0.6))
    return ax


def slices(result: Result, axes: Any = None, *, top: int = 4, objective: int = 0) -> Any:
    """Plot the model along each of the `top` variables, through the best point, with a band of two errors.

    Returns an array of axes, one for each variable. With several objectives, it shows the one numbered `objective`.
    """
    history, known, top = result.history, result.history.variables, whole_number("top", top)
    if objective not in range(len(history.responses)) or not history.responses[objective].fitted:
        raise ValueError(f"objective={objective!r} has no model; pass one of the run's that has three finite values.")
    assert known.ends is not None
    response, sign = history.responses[objective], np.atleast_1d(sign_of(history.maximize))[objective]
    flat, values = known.flat(history.x), as_array("y", history.y).reshape(len(history.y), -1)[:, objective]
    best = np.atleast_2d(known.flat(result.x))
    best = best[(sign * as_array("fun", result.fun).reshape(len(best), -1)[:, objective]).argmin()]
    order = np.argsort(-history.importance, kind="stable")
    order = order[(known.ends[0] < known.ends[1])[order] & ~np.isnan(best[order])][:top]
    if axes is None:
        axes = pyplot.subplots(1, len(order), figsize=(1 + 3 * len(order), 3.2), sharey=True, layout="constrained")[1]
    axes, centre = np.atleast_1d(axes).ravel(), known.unit(best[None], flat)
    for ax, variable in zip(axes, order, strict=False):
        along, discrete = _values_along(known, variable)
        points = np.where(np.arange(len(best)) == variable, along[:, None], best)
        unit = known.unit(points, flat)
        mean, error = response.predict(np.where(np.isnan(unit), 0.5, unit))
        if discrete:
            ax.errorbar(along, sign * mean, 2 * error, fmt="o", color=_BLUE, capsize=3)
        else:
            ax.plot(along, sign * mean, color=_BLUE)
            ax.fill_between(
                along, sign * mean - 2 * error, sign * mean + 2 * error, color=_BLUE, alpha=0.2, linewidth=0
            )
        near = np.delete(known.unit(flat, flat) - centre, variable, 1)
        near = np.abs(near).max(1, initial=0.0) < _NEAR_SLICE
        ax.scatter(flat[near, variable][:_MOST_POINTS], values[near][:_MOST_POINTS], s=8, color="0.3", zorder=3)
        ax.axvline(best[variable], color="0.6", linewidth=1, linestyle=":")
        _label_axis(ax.xaxis, known, variable)
    axes[0].set_ylabel("objective")
    if response.explained < LITTLE:
        axes[0].figure.suptitle(f"The model explains only {response.explained:.0%} of the variation")
    return axes


def front(result: Result, ax: "Axes | None" = None, *, names: Sequence[str] | None = None) -> "Axes":
    """Plot the front, with some points numbered as in `result.to_pandas()`. `names` label the objectives.

    Two objectives are a scatter among the other evaluations. More are parallel axes, with a line for each point.
    """
    values, chosen = as_array("y", result.history.y), np.flatnonzero(result.history.on_front())
    if values.ndim == 1 or not len(chosen):
        raise ValueError("result has no front; pass one of a run with n_objectives, and with a feasible point.")
    names = numbered("y", values.shape[1]) if names is None else list(names)
    if len(names) != values.shape[1]:
        raise ValueError(f"names={names!r} does not fit {values.shape[1]} objectives; pass one for each.")
    ax, chosen = _axes(ax), chosen[values[chosen, 0].argsort()]
    low, high = values[chosen].min(0), values[chosen].max(0)
    if len(names) == 2:
        others = values[(np.abs(values - (low + high) / 2) < 1.5 * (high - low)).all(1)]
        ax.scatter(*others[:: 1 + len(others) // _MOST_POINTS].T, s=6, color="0.75", linewidths=0, label="evaluated")  # type: ignore[misc]
        ax.scatter(*values[chosen].T, s=16, color=_BLUE, linewidths=0, label="front")  # type: ignore[misc]
        places = values[chosen]
        for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
            axis.set_label_text(name, parse_math=False)
    else:
        scaled = (values[chosen] - low) / np.where(high > low, high - low, 1.0)
        for line in scaled[:: 1 + len(scaled) // _MOST_LINES]:
            ax.plot(line, color=pyplot.get_cmap("viridis")(line[0]), alpha=0.6, linewidth=1)
        ranges = [f"{name}\n{least:.4g} to {most:.4g}" for name, least, most in zip(names, low, high, strict=True)]
        ax.set_xticks(range(len(names)), ranges, parse_math=False)
        ax.set(ylabel="place in the front's range")
        places = np.column_stack([np.zeros(len(scaled)), scaled[:, 0]])
    for place in np.unique(
        np.searchsorted(values[chosen, 0], np.linspace(low[0], high[0], 7)).clip(max=len(chosen) - 1)
    ):
        ax.annotate(str(chosen[place] + 1), tuple(places[place]), (4, 4), textcoords="offset points", fontsize="small")
    return _with_legend(ax, len(names) == 2)


def styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    """Return a distinct line style for each label. The paper's variants are coloured by proposal and dashed by rule."""
    found, others, dashes = [], 0, ["solid", *(_RULE_DASHES[rule] for rule in "abd")]
    for label in labels:
        if label in PAPER_VARIANTS:
            found.append({"color": _FAMILY_COLOURS[label[0]], "linestyle": _RULE_DASHES[label[1]], "linewidth": 1.3})
        elif label == "auto":
            found.append({"color": "#D7191C", "linewidth": 2.2, "zorder": 3})
        else:
            turn, colour = divmod(others, len(_OTHER_COLOURS))
            found.append({"color": _OTHER_COLOURS[colour], "linestyle": dashes[turn % len(dashes)], "linewidth": 1.6})
            others += 1
    return found


def _values_along(known: Variables, variable: int) -> tuple[Array, bool]:
    """Return values across a variable's range, in the user's units, and whether they are options."""
    assert known.ends is not None
    low, high = known.ends[:, variable]
    if known.layout is None:
        return np.linspace(low, high, _SLICE_POINTS), False
    _, parameter, place = known.layout.owner(variable)
    if isinstance(parameter, Choice):
        return np.arange(high + 1), True
    variables = np.linspace(known.ends[0, place], known.ends[1, place], _SLICE_POINTS)
    return np.unique(
        parameter.decode(variables.round() if parameter.spacing else variables)[:, variable - place.start]
    ), False


def _mark_sources(ax: "Axes", history: History, minimum: float | None) -> None:
    best, source = history.best_so_far(), np.asarray(history.source)
    better = np.isfinite(best) & np.append(True, best[1:] != best[:-1])
    shown = best if minimum is None else ((-1 if history.maximize else 1) * (best - minimum)).clip(1e-16)
    ax.lines[-1].set(color="0.6", linewidth=1)
    for place, name in enumerate(dict.fromkeys(source[better])):
        at, colours = np.flatnonzero(better & (source == name)), (_BLUE, *_OTHER_COLOURS)
        style: dict[str, Any] = {"color": colours[place % len(colours)], "marker": "os"[place // len(colours) % 2]}
        ax.plot(at + 1, shown[at], linestyle="", markersize=3.5, label=name, **style)


def _axes(ax: "Axes | None") -> "Axes":
    return pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1] if ax is None else ax


def _with_legend(ax: "Axes", wanted: bool, own: Sequence[str] = ()) -> "Axes":
    """Matplotlib would leave out those of our `own` labels that start with an underscore."""
    if wanted:
        lines = [
            *ax.get_legend_handles_labels()[0],
            *(line for line in ax.lines if line.get_label() in own and str(line.get_label()).startswith("_")),
        ]
        lines.sort(key=lambda line: list(own).index(label) if (label := str(line.get_label())) in own else -1)
        style = {"frameon": False, "fontsize": "small", "handlelength": 2.8}
        legend = ax.legend(lines, ["-"] * len(lines), loc="center left", bbox_to_anchor=(1, 0.5), **style)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
    return ax


def _label_axis(axis: Any, known: Variables, variable: int) -> None:
    """Show a variable's name and options as they were typed, and its scale."""
    axis.set_label_text(_labels(known)[variable], parse_math=False)
    parameter = None if known.layout is None else known.layout.owner(variable)[1]
    if isinstance(parameter, Choice):
        axis.set_ticks(range(len(parameter.options)), list(map(str, parameter.options)), parse_math=False)
    elif parameter is not None and parameter.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})


def _labels(known: Variables) -> tuple[str, ...]:
    assert known.ends is not None
    return known.labels or numbered("x", known.ends.shape[1])


def _best_so_far(group: Any) -> tuple[Array, float]:
    """Return (runs, evaluations), and the sign of minimizing. A run that ended early keeps its last value."""
    members = [group] if isinstance(group, Result) or (len(group) and np.isscalar(group[0])) else list(group)
    curves = [
        (each.history if isinstance(each, Result) else History(np.empty(0), each)).best_so_far() for each in members
    ]
    if any(curve.ndim > 1 and isinstance(each, Result) for curve, each in zip(curves, members, strict=True)):
        raise ValueError("runs holds a result with several objectives, which has no one best value; use plots.front.")
    if not curves or not all(curve.ndim == 1 and len(curve) for curve in curves):
        raise ValueError("runs holds a run without evaluations; pass results, or values of shape (runs, evaluations).")
    longest = max(map(len, curves))
    sign = -1.0 if isinstance(members[0], Result) and members[0].history.maximize else 1.0
    return np.stack([np.pad(curve, (0, longest - len(curve)), mode="edge") for curve in curves]), sign


def _cells(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the edges along one variable, and each subregion's first and last. A subregion reaches up to the next."""
    starts = np.unique(low)
    end = high.max() if high.max() > starts[-1] else starts[-1] + (np.diff(starts).min() if len(starts) > 1 else 1.0)
    return np.append(starts, end), np.searchsorted(starts, low), np.searchsorted(starts, high, side="right")
