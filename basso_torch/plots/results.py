"""Plots of what one run has found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import whole_number
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.goal import sign_of
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.tables import numbered
from basso_torch.plots.style import (
    BLUE,
    MOST_POINTS,
    axes_or_new,
    label_axis,
    pyplot,
    with_legend,
)
from basso_torch.results.response import LITTLE
from basso_torch.results.result import Result, Variables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _SLICE_POINTS = 300, 81
_NEAR_SLICE = 0.05  # In widths of the box: evaluations this near to a slice are drawn on it.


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
        ax.scatter(flat[near, variable][:MOST_POINTS], values[near][:MOST_POINTS], s=8, color="0.3", zorder=3)
        ax.axvline(best[variable], color="0.6", linewidth=1, linestyle=":")
        label_axis(ax.xaxis, known, variable)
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
        ax.scatter(*others[:: 1 + len(others) // MOST_POINTS].T, s=6, color="0.75", linewidths=0, label="evaluated")  # type: ignore[misc]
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
    # No point lies on the good side of a front, nor left of the first of the parallel axes.
    away = -np.broadcast_to(sign_of(result.history.maximize), len(names)) if len(names) == 2 else np.array([-1, 0])
    style: dict[str, Any] = {"ha": "right" if away[0] < 0 else "left", "va": ("center", "bottom", "top")[int(away[1])]}
    for place in _spread_out(places):
        number = str(result.history.evaluation[chosen[place]])
        ax.annotate(number, tuple(places[place]), tuple(4 * away), textcoords="offset points", size="small", **style)
    ax.margins(0.08)
    return with_legend(ax, len(names) == 2)


def _spread_out(places: Array) -> Array:
    """Pick a few of `places` (n, 2), which lie along a curve, at even distances."""
    steps = np.diff(places / np.ptp(places, axis=0).clip(1e-300), axis=0)
    along = np.append(0, np.linalg.norm(steps, axis=1).cumsum())
    return np.unique(np.abs(along - np.linspace(0, along[-1], 7)[:, None]).argmin(1))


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
