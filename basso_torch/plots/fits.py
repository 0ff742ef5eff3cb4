"""The plot of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.numbers import as_array, real_parts
from basso_torch.plots.style import BLUE, OTHER_COLOURS, labels_of, pyplot, with_legend
from basso_torch.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 40
_CROWDED = 300  # Residuals, from which dots are small.


def fit(result: Result, axes: Any = None, *, x: Any = None, data: Any = None, curve: Any = None) -> Any:
    """Plot a fit's residuals, and each parameter's standard error as a share of its value.

    A run sees only residuals. Pass `data` and `curve` to draw the fit itself above them.

    Args:
        result: That of a run with `n_residuals`.
        axes: Two axes, and a third for `data`; by default new ones.
        x: (n_residuals,): where the data were measured; by default their numbers.
        data: (n_residuals,): the measurements.
        curve: (n_residuals,): the model's values at `result.x`.

    Returns:
        The axes of the residuals, of the parameters, and of any data.

    Raises:
        ValueError: The result is no fit or has no finite value, or an array does not match its residuals.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch import plots
        >>> result = bt.minimize(lambda p: p[0] - [1, 2, 3], [(0, 5)], 20, n_residuals=3, seed=0)
        >>> plots.fit(result, data=[1, 2, 3], curve=result.x.repeat(3))[1].get_yticklabels()[0].get_text()
        'x0 = 2 ± 0.58'
    """
    if "residuals" not in result or not np.isfinite(result.fun):
        raise ValueError("result is no fit; pass one of a run with n_residuals, and with a finite value.")
    if (data is None) != (curve is None):
        raise ValueError("data and curve go together; pass the measurements and the model's values, or neither.")
    parts = real_parts("residuals", result.residuals)
    count = len(parts[0])
    places = np.arange(count) if x is None else _beside_residuals("x", x, count)
    lines = [] if data is None else [_beside_residuals("data", data, count), _beside_residuals("curve", curve, count)]
    if axes is None:
        mosaic = "cb\ncb\nab" if lines else "ab"
        panels = pyplot.subplot_mosaic(mosaic, figsize=(10, 4.6), width_ratios=(3, 2), layout="constrained")[1]
        axes = np.array([panels[name] for name in sorted(panels)])
    if len(axes) < 2 + bool(lines):
        raise ValueError(f"axes has {len(axes)} axes; pass {2 + bool(lines)}, or none.")
    dots = {"marker": ".", "linestyle": "", "markersize": 4 if count < _CROWDED else 1}
    for part, colour, label in zip(parts, (BLUE, OTHER_COLOURS[0]), ("real part", "imaginary part"), strict=False):
        axes[0].plot(places, part, color=colour, label=label, **dots)
    axes[0].axhline(0, color="0.6", linewidth=1)
    axes[0].set(xlabel="residual number" if x is None else "x", ylabel="residual")
    with_legend(axes[0], len(parts) > 1)
    _draw_errors(axes[1], result)
    if lines:
        order = places.argsort(kind="stable")
        axes[2].plot(places[order], lines[1][order], color=OTHER_COLOURS[0], label="fit")
        axes[2].plot(places, lines[0], color=BLUE, label="data", **dots)
        axes[2].legend(frameon=False)
    return axes


def _beside_residuals(name: str, given: Any, count: int) -> Array:
    numbers = as_array(name, given).ravel()
    if len(numbers) != count:
        raise ValueError(f"{name} has {len(numbers)} numbers for {count} residuals; pass one for each.")
    return numbers


def _draw_errors(ax: "Axes", result: Result) -> None:
    """An error beyond the value itself, or an infinite one, is a grey bar of 100%."""
    known = result.history.variables
    best = known.flat(result.x).ravel()
    errors = np.sqrt(as_array("covariance", result.covariance).diagonal())
    shown = np.flatnonzero(errors != 0) if errors.any() else np.arange(len(errors))
    with np.errstate(all="ignore"):
        percent = np.fmin(100 * errors / np.abs(best), 100)[shown]
    for among, colour in ((percent < 100, BLUE), (percent == 100, "0.7")):
        ax.errorbar(
            0 * percent[among], np.flatnonzero(among), xerr=percent[among], fmt="o", color=colour, capsize=4, ms=3
        )
    if len(shown) <= _MOST_NAMES:
        labels = labels_of(known)
        names = [f"{labels[i]} = {best[i]:.4g} ± {errors[i]:.2g}" for i in shown]
        ax.set_yticks(range(len(shown)), names, parse_math=False)
    ax.set(xlabel="one error each way, in % of the value", ylim=(len(shown) - 0.5, -0.5))
