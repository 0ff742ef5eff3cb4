"""Plots of the partition."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.tables import numbered
from basso_torch.plots.style import BLUE, MOST_POINTS, axes_or_new, label_axis, pyplot
from basso_torch.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTLINED = 0.01  # A smaller share has no room for an outline.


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
    every = -(-len(points) // MOST_POINTS) or 1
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
        label_axis(axis, known, variable)
    return ax


def probabilities(result: Result, ax: "Axes | None" = None, *, colorbar: bool = True) -> "Axes":
    """Plot how the shares of the subregions moved over a run, in any dimension.

    Each subregion is a band, whose height is its probability and whose shade is its best value so far. The two parts
    of a split lie next to each other. In wide rounds, the bands are the search's own subregions, the oldest lowest,
    and their heights are their shares of a round. A subregion without a value, as during a walk, is grey.
    All but the 256 largest are left pale.

    Args:
        result: Any run's. The numbers are those of `result.partition.shares`.
        ax: The axes to draw on; by default new ones.
        colorbar: Whether to add the scale of the shade.

    Returns:
        The axes.

    Raises:
        ValueError: The run has no record of shares, since its search has not begun.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(sum, [(0, 1)] * 50, 100, variant="Ac", seed=0)
        >>> plots.probabilities(result).get_ylabel()
        'probability'
    """
    from matplotlib.collections import PolyCollection

    shares = result.partition.shares
    if not len(shares.share):
        raise ValueError("result has no record of shares, since its search has not begun; let it evaluate more points.")
    ax = axes_or_new(ax)
    places = shares.subregion if shares.of_rounds else _places(result.partition.parent)[shares.subregion]
    order = np.lexsort((places, shares.moment))
    moment = shares.moment[order]
    height = shares.share[order]
    firsts = np.flatnonzero(np.diff(moment, prepend=-1))
    below = height.cumsum() - height
    below -= below[firsts][moment]
    # A probability holds until the next update. A round's shares are noted at its end.
    times = shares.evaluation[firsts]
    edges = np.append(0, times) if shares.of_rounds else np.append(times, max(result.nfev, times[-1] + 1))
    corners = np.stack([edges[moment], edges[moment + 1], below, below + height], 1)

    # Values may span any range, so each shade covers an equal part of the picture.
    sign = -1 if result.history.maximize is True else 1
    best = sign * shares.best[order]
    valued = np.isfinite(best)
    levels, level = np.unique(best[valued], return_inverse=True)
    area = np.bincount(level, (height * np.diff(edges)[moment])[valued] + 1e-12, len(levels))
    shades = (area.cumsum() - area / 2) / area.sum()
    shade = np.full(len(best), np.nan)
    shade[valued] = shades[level]
    colours = pyplot.get_cmap("viridis").with_extremes(bad="0.6")
    outlines = list(corners[:, [[0, 2], [1, 2], [1, 3], [0, 3]]])
    bands = PolyCollection(outlines, array=shade, cmap=colours, clim=(0, 1), linewidths=0, antialiaseds=False)
    ax.add_collection(bands)
    ax.hlines(*corners[height > _OUTLINED][:, [3, 0, 1]].T, color="white", linewidth=0.5)
    if shares.of_rounds:
        born = corners[np.unique(shares.subregion[order], return_index=True)[1]]
        ax.vlines(*born[:, [0, 2, 3]].T, color="white", linewidth=1.2)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), facecolor="0.92", xlabel="evaluations")
    ax.set_ylabel("share of a round" if shares.of_rounds else "probability")
    if colorbar and len(levels):
        ticks = np.unique(np.abs(shades - np.linspace(0, 1, 6)[:, None]).argmin(1))
        scale = ax.figure.colorbar(bands, ax=ax, label="the subregion's best value")
        scale.set_ticks(shades[ticks].tolist(), labels=[f"{value:.4g}" for value in sign * levels[ticks]])
    return ax


def _places(parent: Array) -> Array:
    """Order the subregions so that each comes, with all that is later cut from it, right after its parent."""
    children: list[list[int]] = [[] for _ in parent]
    for child in range(1, len(parent)):
        children[parent[child]].append(child)
    order = []
    waiting = [0]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]]
    return np.argsort(order)


def _cells(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the edges along one variable, and each subregion's first and last. A subregion reaches up to the next."""
    starts = np.unique(low)
    end = high.max() if high.max() > starts[-1] else starts[-1] + (np.diff(starts).min() if len(starts) > 1 else 1.0)
    return np.append(starts, end), np.searchsorted(starts, low), np.searchsorted(starts, high, side="right")
