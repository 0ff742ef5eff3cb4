"""Plots of what one run has found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import whole_number
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.goal import sign_of
from basso_torch.inputs.numbers import as_array, real_parts
from basso_torch.inputs.tables import numbered
from basso_torch.plots.style import BLUE, OTHER_COLOURS, axes_or_new, pyplot, with_legend
from basso_torch.results.response import LITTLE
from basso_torch.results.result import Result, Variables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_LINES, _SLICE_POINTS = 5000, 300, 81
_MOST_NAMES = 40
_NEAR_SLICE = 0.05  # In widths of the box: evaluations this near to a slice are drawn on it.


def partition(
    result: Result, ax: "Axes | None" = None, *, variables: tuple[int | str, int | str] = (0, 1), colorbar: bool = True
) -> "Axes":
    """Plot the subregions as seen along two variables, with the points and the chance of being sampled.

    Subregions that overlap in this view add up, so the shade is the marginal density, relative to uniform sampling.

    Args:
        result: Any run's.
        ax: The axes to draw on; by default new ones.
        variables: Two indices or names.
        colorbar: Whether to add the scale of the shade.

    Returns:
        The axes.

    Raises:
        ValueError: `variables` are not two of the run's.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda x: 9 * x[0] ** 2 + x[1] ** 2, [(-1, 2)] * 2, 30, seed=0)
        >>> plots.partition(result).get_xlabel()
        'x0'
    """
    from matplotlib.collections import LineCollection

    known = result.history.variables
    whole = replace(known, layout=known.layout and known.layout.unconditional())
    low = whole.flat(result.partition.low)
    high = whole.flat(result.partition.high)
    points = known.flat(result.history.x)
    labels = known.labels or numbered("x", low.shape[1])
    pair: list[Any] = [labels.index(each) if each in labels else each for each in variables]
    if len(set(pair)) != 2 or not all(variable in range(low.shape[1]) for variable in pair):
        raise ValueError(
            f"variables={variables!r} is not valid; pass two different numbers from 0 to {low.shape[1] - 1}, or names."
        )
    ax = axes_or_new(ax)
    (xs, left, right), (ys, bottom, top) = (_cells(low[:, variable], high[:, variable]) for variable in pair)
    area = (xs[right] - xs[left]) / np.ptp(xs) * (ys[top] - ys[bottom]) / np.ptp(ys)
    density = as_array("result", result.partition.probability) / area
    corners = np.zeros((len(ys), len(xs)))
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
    shown = points[::every, pair]
    feasible = result.history.feasible
    inside = np.ones(len(shown), bool) if feasible is None else feasible[::every]
    size = float(np.clip(2000 / max(len(shown), 1), 1, 9))
    ax.scatter(shown[inside, 0], shown[inside, 1], s=size, color=BLUE, linewidths=0, zorder=3)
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
    """Plot the `top` variables' shares of the variation over the box, and the sum of the others'.

    Args:
        result: Any run's.
        ax: The axes to draw on; by default new ones.
        top: How many variables get a bar of their own.

    Returns:
        The axes.

    Raises:
        ValueError: `top` is no positive whole number.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda x: 9 * x[0] ** 2 + x[1] ** 2, [(-1, 2)] * 2, 30, seed=0)
        >>> plots.importance(result).get_yticklabels()[0].get_text()
        'x0'
    """
    shares = result.history.importance
    top = whole_number("top", top)
    labels = result.history.variables.labels or numbered("x", len(shares))
    order = np.argsort(-shares, kind="stable")
    ax = axes_or_new(ax)
    shown = order[:top]
    rest = order[top:]
    names = [labels[variable] for variable in shown]
    widths = list(shares[shown])
    if len(rest):
        names = [*names, f"the other {len(rest)}"]
        widths = [*widths, shares[rest].sum()]
    bars = ax.barh(range(len(names)), widths, color=[BLUE] * len(shown) + ["0.6"])
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.bar_label(bars, [f"{width:.1%}" for width in widths], padding=3, fontsize="small")
    ax.set(xlabel="share of the variation", xlim=(0, 1.15 * max(widths)), ylim=(len(names) - 0.4, -0.6))
    return ax


def slices(result: Result, axes: Any = None, *, top: int = 4, objective: Any = 0) -> Any:
    """Plot the model along each of the `top` variables, through the best point, with a band of two errors.

    Args:
        result: Any run's.
        axes: One for each variable; by default new ones.
        top: How many variables, the most important first.
        objective: With several, the number or name of the one to show.

    Returns:
        An array of axes, one for each variable.

    Raises:
        ValueError: The objective has fewer than three finite values.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda x: 9 * x[0] ** 2 + x[1] ** 2, [(-1, 2)] * 2, 30, seed=0)
        >>> [ax.get_xlabel() for ax in plots.slices(result)]
        ['x0', 'x1']
    """
    history = result.history
    known = result.history.variables
    top = whole_number("top", top)
    objective = history.names.index(objective) if objective in (history.names or ()) else objective
    if objective not in range(len(history.responses)) or not history.responses[objective].fitted:
        raise ValueError(f"objective={objective!r} has no model; pass one of the run's that has three finite values.")
    assert known.ends is not None
    response = history.responses[objective]
    sign = np.atleast_1d(sign_of(history.maximize))[objective]
    flat = known.flat(history.x)
    values = as_array("y", history.y).reshape(len(history.y), -1)[:, objective]
    best = np.atleast_2d(known.flat(result.x))
    best = best[(sign * as_array("fun", result.fun).reshape(len(best), -1)[:, objective]).argmin()]
    order = np.argsort(-history.importance, kind="stable")
    order = order[(known.ends[0] < known.ends[1])[order] & ~np.isnan(best[order])][:top]
    if axes is None:
        axes = pyplot.subplots(1, len(order), figsize=(1 + 3 * len(order), 3.2), sharey=True, layout="constrained")[1]
    axes = np.atleast_1d(axes).ravel()
    centre = known.unit(best[None], flat)
    for ax, variable in zip(axes, order, strict=False):
        along, discrete = _values_along(known, variable)
        points = np.where(np.arange(len(best)) == variable, along[:, None], best)
        unit = known.unit(points, flat)
        mean, error = response.predict(np.where(np.isnan(unit), 0.5, unit))
        if discrete:
            ax.errorbar(along, sign * mean, 2 * error, fmt="o", color=BLUE, capsize=3)
        else:
            ax.plot(along, sign * mean, color=BLUE)
            ax.fill_between(along, sign * mean - 2 * error, sign * mean + 2 * error, color=BLUE, alpha=0.2, linewidth=0)
        near = np.delete(known.unit(flat, flat) - centre, variable, 1)
        near = np.abs(near).max(1, initial=0.0) < _NEAR_SLICE
        ax.scatter(flat[near, variable][:_MOST_POINTS], values[near][:_MOST_POINTS], s=8, color="0.3", zorder=3)
        ax.axvline(best[variable], color="0.6", linewidth=1, linestyle=":")
        _label_axis(ax.xaxis, known, variable)
    axes[0].set_ylabel(history.names[objective] if history.names else "objective", parse_math=False)
    if response.explained < LITTLE:
        axes[0].figure.suptitle(f"The model explains only {response.explained:.0%} of the variation")
    return axes


def front(result: Result, ax: "Axes | None" = None, *, names: Sequence[str] | None = None) -> "Axes":
    """Plot the front, with some points numbered as in `result.to_pandas()`.

    Two objectives are a scatter among the other evaluations. More are parallel axes, with a line for each point.

    Args:
        result: That of a run with several objectives.
        ax: The axes to draw on; by default new ones.
        names: Labels for the objectives.

    Returns:
        The axes.

    Raises:
        ValueError: The result has no front.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> optimizer = bt.Optimizer([(0, 1)], n_objectives=2, seed=0)
        >>> optimizer.tell([[0.1], [0.5], [0.9]], [[1, 3], [3, 1], [3, 3]])
        >>> plots.front(optimizer.result(), names=["cost", "mass"]).get_xlabel()
        'cost'
    """
    values = as_array("y", result.history.y)
    chosen = np.flatnonzero(result.history.on_front())
    if values.ndim == 1 or not len(chosen):
        raise ValueError("result has no front; pass one of a run with n_objectives, and with a feasible point.")
    values = np.where(result.history.on_front()[:, None], result.history.estimates(), values)
    names = result.history.names or numbered("y", values.shape[1]) if names is None else list(names)
    if len(names) != values.shape[1]:
        raise ValueError(f"names={names!r} does not fit {values.shape[1]} objectives; pass one for each.")
    ax = axes_or_new(ax)
    chosen = chosen[values[chosen, 0].argsort()]
    low = values[chosen].min(0)
    high = values[chosen].max(0)
    if len(names) == 2:
        others = values[(np.abs(values - (low + high) / 2) < 1.5 * (high - low)).all(1)]
        ax.scatter(*others[:: 1 + len(others) // _MOST_POINTS].T, s=6, color="0.75", linewidths=0, label="evaluated")  # type: ignore[misc]
        ax.scatter(*values[chosen].T, s=16, color=BLUE, linewidths=0, label="front")  # type: ignore[misc]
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
        ax.annotate(
            str(result.history.evaluation[chosen[place]]),
            tuple(places[place]),
            (4, 4),
            textcoords="offset points",
            fontsize="small",
        )
    return with_legend(ax, len(names) == 2)


def fit(result: Result, axes: Any = None) -> Any:
    """Plot a fit's residuals, and each parameter with its standard error as a place in its range, on two axes.

    Args:
        result: That of a run with `n_residuals`.
        axes: Two axes; by default new ones.

    Returns:
        The two axes.

    Raises:
        ValueError: The result is no fit, or has no finite value.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda p: p[0] - [1, 2, 3], [(0, 5)], 20, n_residuals=3, seed=0)
        >>> plots.fit(result)[1].get_yticklabels()[0].get_text()
        'x0 = 2 ± 0.58'
    """
    if "residuals" not in result or not np.isfinite(result.fun):
        raise ValueError("result is no fit; pass one of a run with n_residuals, and with a finite value.")
    if axes is None:
        axes = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")[1]
    known = result.history.variables
    parts = real_parts("residuals", result.residuals)
    for part, colour, label in zip(parts, (BLUE, OTHER_COLOURS[0]), ("real part", "imaginary part"), strict=False):
        axes[0].plot(part, ".", color=colour, markersize=4 if len(part) < _MOST_LINES else 1, label=label)
    axes[0].axhline(0, color="0.6", linewidth=1)
    axes[0].set(xlabel="residual number", ylabel="residual")
    with_legend(axes[0], len(parts) > 1)

    best = known.flat(result.x).reshape(1, -1)
    errors = np.sqrt(as_array("covariance", result.covariance).diagonal())
    shown = np.flatnonzero(errors != 0) if errors.any() else np.arange(len(errors))
    labels = _labels(known)
    place = known.unit(best, best)[0]
    sure = np.isfinite(errors)
    logs = (
        np.zeros(len(errors), bool)
        if known.layout is None
        else known.layout.marked(lambda p: getattr(p, "logarithmic", False))
    )
    assert known.ends is not None
    ranges = np.ptp(known.ends if known.layout is None else np.where(logs, known.ends, known.layout.ends), axis=0)
    widths = np.where(sure, errors / np.where(logs, best[0], 1.0) / ranges.clip(1e-300), 1.0)
    for among, colour in ((sure[shown], BLUE), (~sure[shown], "0.7")):
        axes[1].errorbar(
            place[shown[among]], np.flatnonzero(among), xerr=widths[shown[among]], fmt="o", color=colour, markersize=3
        )
    if len(shown) <= _MOST_NAMES:
        names = [f"{labels[i]} = {best[0, i]:.4g} ± {errors[i]:.2g}" for i in shown]
        axes[1].set_yticks(range(len(shown)), names, parse_math=False)
    axes[1].set(xlabel="place in its range, with one error each way", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    return axes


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


def _cells(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the edges along one variable, and each subregion's first and last. A subregion reaches up to the next."""
    starts = np.unique(low)
    end = high.max() if high.max() > starts[-1] else starts[-1] + (np.diff(starts).min() if len(starts) > 1 else 1.0)
    return np.append(starts, end), np.searchsorted(starts, low), np.searchsorted(starts, high, side="right")
