"""Colours, axes and legends."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.extras import require
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.tables import numbered
from basso_torch.results.history import Variables
from basso_torch.variants import PAPER_VARIANTS

pyplot = require("matplotlib.pyplot", "plot")
if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAMILY_COLOURS = {"A": "#999999", "B": "#56B4E9", "C": "#0072B2"}
_RULE_DASHES = {"a": (0, (4, 2)), "b": (0, (1, 1.5)), "c": "solid", "d": (0, (4, 1.5, 1, 1.5))}
OTHER_COLOURS = ("#E69F00", "#009E73", "#CC79A7", "#000000", "#7B4FBF", "#8C564B")
BLUE = "#0072B2"
MOST_VERTICES, MOST_POINTS = 1000, 5000
BANDS = {"range": " Bands: lowest to highest.", "quartiles": " Bands: quartiles.", None: ""}


def styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    """Return a distinct line style for each label. The paper's variants are coloured by proposal and dashed by rule."""
    found = []
    others = 0
    dashes = ["solid", *(_RULE_DASHES[rule] for rule in "abd")]
    for label in labels:
        if label in PAPER_VARIANTS:
            found.append({"color": _FAMILY_COLOURS[label[0]], "linestyle": _RULE_DASHES[label[1]]})
        elif label == "auto":
            found.append({"color": "#D7191C"})
        else:
            turn, colour = divmod(others, len(OTHER_COLOURS))
            found.append({"color": OTHER_COLOURS[colour], "linestyle": dashes[turn % len(dashes)]})
            others += 1
    return found


def draw_band(ax: "Axes", at: Array, values: Array, band: str | None, solvers: int, **style: Any) -> None:
    """Draw the median of `values` (runs, len(at)), and their band."""
    with np.errstate(invalid="ignore"):
        low, middle, high = np.quantile(values, (0, 0.5, 1) if band == "range" else (0.25, 0.5, 0.75), axis=0)
    ax.plot(at, middle, **style)
    if band and len(values) > 1:
        ax.fill_between(at, low, high, color=style["color"], alpha=0.2 if solvers <= 5 else 0.07, linewidth=0)


def axes_or_new(ax: "Axes | None") -> "Axes":
    return pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1] if ax is None else ax


def with_legend(ax: "Axes", wanted: bool, own: Sequence[str] = ()) -> "Axes":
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


def label_axis(axis: Any, known: Variables, variable: int) -> None:
    """Show a variable's name and options as they were typed, and its scale."""
    axis.set_label_text(labels_of(known)[variable], parse_math=False)
    parameter = None if known.layout is None else known.layout.owner(variable)[1]
    if isinstance(parameter, Choice):
        axis.set_ticks(range(len(parameter.options)), list(map(str, parameter.options)), parse_math=False)
    elif parameter is not None and parameter.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})


def labels_of(known: Variables) -> tuple[str, ...]:
    assert known.ends is not None
    return known.labels or numbered("x", known.ends.shape[1])
