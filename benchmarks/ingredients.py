"""What each ingredient of the default is worth, and what it costs to ask for 16 points at a time."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel, run_parts
from benchmarks.comparing import SOLVED, Case, coco_case, curves, finals, paper_cases

Rows = list[dict[str, Any]]


def without(*switches: str) -> bt.Variant:
    return dataclasses.replace(bt.VARIANTS["auto"], proposal=bt.Zoom(**dict.fromkeys(switches, False)))


def ablation() -> Rows:
    """Report the decades of regret that are lost without each ingredient, on problems where it plays."""

    def smooth(seed: int) -> objectives.Task:
        name = ("rosenbrock", "branin", "hartmann")[seed % 3]
        objective, bounds = objectives.paper(name, 1000, seed, rotated=bool(seed % 2))
        return lambda u: objective(bounds[:, 0] + u * np.ptp(bounds, axis=1)), objectives.box(0, 1, 1000)

    groups = {
        "COCO, d=10, 300": (coco_case(10, 300), ("models", "metric")),
        "COCO, d=80, 4000": (
            coco_case(80, 4000),
            ("axes", "newton", "ranks", "narrowing", "steady_steps", "kinks", "side_scales", "leaps"),
        ),
        "COCO f15 to f18, d=10, 10,000": (coco_case(10, 10_000, range(15, 19), 2), ("covariance", "giving_up")),
        "Hartmann among 200, 200": (Case(partial(objectives.hidden, "Hartmann", 200), 200, 12), ("sparse",)),
        "three smooth functions, d=1000, 10,000": (Case(smooth, 10_000, 12), ("span",)),
    }
    rows = []
    for label, (case, switches) in groups.items():
        values = finals({label: case}, {"": without()} | {switch: without(switch) for switch in switches})
        for switch in switches:
            lost = np.log10(values[label, switch].clip(SOLVED) / values[label, ""].clip(SOLVED))
            error = lost.std(ddof=1) / len(lost) ** 0.5
            rows.append({"left out": switch, "problems": label, "decades lost": lost.mean(), "standard error": error})
    return rows


def restarts() -> Rows:
    """Report the share of 150 runs that miss the global minimum, with the partition and with random restarts."""
    cases = {
        "Shekel, d=4": Case(lambda _: objectives.from_botorch("Shekel"), 1000, 150),
        "Hartmann, d=6": Case(lambda _: objectives.from_botorch("Hartmann"), 700, 150),
        "Gallagher 101 peaks, d=5": Case(lambda seed: objectives.coco(21, 5, seed % 15 + 1), 2500, 150),
        "Gallagher 21 peaks, d=5": Case(lambda seed: objectives.coco(22, 5, seed % 15 + 1), 2500, 150),
    }
    variants = {"partition": without(), "random restarts": without("scouts")}

    def missed(case: str, name: str) -> float:
        return float((curves(variants[name], cases[case], target=1e-3)[:, -1] > 1e-3).mean())

    shares = iter(in_parallel(missed, [(case, name) for case in cases for name in variants]))
    return [
        {"problem": case, "budget": cases[case].budget} | {name: next(shares) for name in variants} for case in cases
    ]


def parallel() -> Rows:
    """Compare the evaluations that batches of 16 need, to reach what free batch sizes reach in the budget."""
    # At d = 100 some runs stall in a shallow basin at any batch size, so the median of a few is unstable.
    cases = paper_cases(10, 7, (False,)) | paper_cases(100, 28) | paper_cases(1000, 3)

    def ratio(label: str) -> float:
        case = cases[label]
        longer = dataclasses.replace(case, budget=case.budget * (6 if case.budget < 1000 else 2))
        free = np.median(curves("auto", case, target=SOLVED), 0)
        level = max(free[-1], SOLVED)
        fixed = np.median(curves("auto", longer, batch_size=16, target=level), 0)
        return float((np.argmax(fixed <= level) + 1) / (np.argmax(free <= level) + 1)) if fixed[-1] <= level else np.inf

    ratios = in_parallel(ratio, [(label,) for label in cases])
    return [{"problem": label, "ratio": value} for label, value in zip(cases, ratios, strict=True)]


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (ablation, restarts, parallel)})
