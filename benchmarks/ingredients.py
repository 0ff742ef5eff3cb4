"""What each ingredient of the default is worth, on the class of problems that it is there for."""

from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import run_parts
from benchmarks.comparing import SOLVED, Case, coco_case, finals

Rows = list[dict[str, Any]]


def smooth(seed: int) -> objectives.Task:
    name = ("rosenbrock", "branin", "hartmann")[seed % 3]
    objective, bounds = objectives.paper(name, 120, seed, rotated=bool(seed % 2))
    return lambda u: objective(bounds[:, 0] + u * np.ptp(bounds, axis=1)), objectives.box(0, 1, 120)


# For each variant and class of problems: the runs, and the switches.
CLASSES = {
    ("auto", "all of COCO, d=10, 300"): (coco_case(10, 300), ("models", "metric")),
    ("auto", "a plateau at the centre, d=5, 50"): (Case(partial(objectives.plateau, 5), 50, 40), ("survey",)),
    ("auto", "Hartmann among 200, 200"): (Case(partial(objectives.hidden, "Hartmann", 200), 200, 6), ("sparse",)),
    ("auto", "three smooth functions, d=120, 1200"): (Case(smooth, 1200, 12), ("quadratic",)),
    ("fast", "random peaks, COCO f21 and f22, d=3, 1000"): (
        coco_case(3, 1000, range(21, 23), 100),
        ("multistart", "giving_up"),
    ),
    ("fast", "separable, COCO f2 to f4, d=20, 2000"): (coco_case(20, 2000, range(2, 5), 8), ("axes",)),
    ("fast", "smooth valleys, COCO f8 to f14, d=20, 2000"): (coco_case(20, 2000, range(8, 15), 2), ("newton",)),
    ("fast", "badly scaled Rosenbrock, d=40, 2000"): (
        Case(partial(objectives.badly_scaled, 40), 2000, 16),
        ("side_scales",),
    ),
    ("fast", "scattered penalties, d=40, 2000"): (Case(partial(objectives.penalized, 40), 2000, 16), ("ranks",)),
    ("fast", "ripples, COCO f15 to f18, d=20, 2000"): (coco_case(20, 2000, range(15, 19), 6), ("steady_steps",)),
    ("fast", "ripples, COCO f15 to f18, d=10, 10,000"): (coco_case(10, 10_000, range(15, 19), 3), ("covariance",)),
}


def ablation() -> Rows:
    """Report the decades of regret that are lost without each ingredient."""
    rows = []
    for (name, label), (case, switches) in CLASSES.items():
        values = finals(
            {label: case}, {"": name} | {switch: bt.variant(name, **{switch: False}) for switch in switches}
        )
        for switch in switches:
            lost = np.log10(values[label, switch].clip(SOLVED) / values[label, ""].clip(SOLVED))
            figures = {
                "decades lost": round(lost.mean(), 2),
                "standard error": round(lost.std(ddof=1) / len(lost) ** 0.5, 2),
            }
            rows.append({"left out": switch, "of": name, "problems and budget": label, "runs": len(lost)} | figures)
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"ablation": ablation})
