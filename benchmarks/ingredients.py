"""What each ingredient of the default is worth."""

from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import run_parts
from benchmarks.comparing import SOLVED, Case, coco_case, finals

Rows = list[dict[str, Any]]


def ablation() -> Rows:
    """Report the decades of regret that are lost without each ingredient, on problems where it plays."""

    def smooth(seed: int) -> objectives.Task:
        name = ("rosenbrock", "branin", "hartmann")[seed % 3]
        objective, bounds = objectives.paper(name, 120, seed, rotated=bool(seed % 2))
        return lambda u: objective(bounds[:, 0] + u * np.ptp(bounds, axis=1)), objectives.box(0, 1, 120)

    groups = {
        ("auto", "COCO, d=10, 300"): (coco_case(10, 300), ("models", "metric")),
        ("auto", "Shekel, 40"): (Case(lambda _: objectives.from_botorch("Shekel"), 40, 40), ("survey",)),
        ("auto", "Shekel, 400"): (Case(lambda _: objectives.from_botorch("Shekel"), 400, 40), ("scouts", "giving_up")),
        ("auto", "Hartmann among 200, 200"): (Case(partial(objectives.hidden, "Hartmann", 200), 200, 6), ("sparse",)),
        ("auto", "three smooth functions, d=120, 1200"): (Case(smooth, 1200, 12), ("quadratic",)),
        ("fast", "COCO, d=20, 2000"): (
            coco_case(20, 2000, instances=3),
            ("axes", "newton", "ranks", "steady_steps", "side_scales"),
        ),
        ("fast", "COCO f15 to f18, d=10, 10,000"): (coco_case(10, 10_000, range(15, 19), 3), ("covariance",)),
    }
    rows = []
    for (name, label), (case, switches) in groups.items():
        values = finals(
            {label: case}, {"": name} | {switch: bt.variant(name, **{switch: False}) for switch in switches}
        )
        for switch in switches:
            lost = np.log10(values[label, switch].clip(SOLVED) / values[label, ""].clip(SOLVED))
            figures = {
                "decades lost": round(lost.mean(), 2),
                "standard error": round(lost.std(ddof=1) / len(lost) ** 0.5, 2),
            }
            rows.append({"left out": switch, "of": name, "problems and budget": label} | figures)
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"ablation": ablation})
