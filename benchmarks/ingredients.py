"""What each ingredient of the default is worth, on the problems that it is there for, and on the general mix."""

from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import FIRST_SEED, run_parts
from benchmarks.comparing import SOLVED, Case, coco_case, finals
from benchmarks.paired.running import run
from benchmarks.paired.scoring import log_gains, shown

MIX = 3  # Problems of each family of the paired benchmark.
Rows = list[dict[str, Any]]


def smooth(seed: int) -> objectives.Task:
    name = ("rosenbrock", "branin", "hartmann")[seed % 3]
    objective, bounds = objectives.paper(name, 120, seed, rotated=bool(seed % 2))
    return lambda u: objective(bounds[:, 0] + u * np.ptp(bounds, axis=1)), objectives.box(0, 1, 120)


# For each variant and class of problems: the runs, and the switches.
CLASSES = {
    ("auto", "all of COCO, d=10, 300"): (coco_case(10, 300, range(1, 25), 10), ("models", "metric")),
    ("auto", "Hartmann among 200, 200"): (Case(partial(objectives.hidden, "Hartmann", 200), 200, 60), ("sparse",)),
    ("auto", "three smooth functions, d=120, 1200"): (Case(smooth, 1200, 60), ("quadratic",)),
    ("auto", "the same functions, d=120, 240"): (Case(smooth, 240, 30), ("linear",)),
    ("fast", "random peaks, COCO f21 and f22, d=5, 1200"): (
        coco_case(5, 1200, range(21, 23), 200),
        ("multistart", "giving_up"),
    ),
    ("fast", "separable ellipsoids, COCO f2, d=40, 1000"): (coco_case(40, 1000, range(2, 3), 16), ("axes",)),
    ("fast", "smooth valleys, COCO f8 to f14, d=20, 2000"): (coco_case(20, 2000, range(8, 15), 2), ("newton",)),
    ("fast", "scattered penalties, d=40, 2000"): (Case(partial(objectives.penalized, 40), 2000, 16), ("ranks",)),
    ("fast", "ripples, COCO f15 to f18, d=10, 10,000"): (coco_case(10, 10_000, range(15, 19), 3), ("covariance",)),
}


def under_noise(variant: Any) -> np.ndarray:
    """Return the true regrets of the recommendations. The noise is a tenth of the spread of the values in the box."""
    seeds, regrets = range(FIRST_SEED, FIRST_SEED + 20), []
    for name, dim in (("branin", 2), ("hartmann", 6)):
        problem, rng = bt.problems.get(name, dim, moved=True, seed=seeds), np.random.default_rng(FIRST_SEED)
        bounds = problem.bounds.numpy().T
        noise = 0.1 * problem(rng.uniform(*bounds.T, (len(seeds), 1000, dim))).std()

        def measured(x: np.ndarray, problem: Any = problem, noise: float = noise, rng: Any = rng) -> np.ndarray:
            return problem(x) + noise * rng.normal(size=x.shape[:2])

        results = bt.minimize_batch(measured, bounds, 60, seeds=seeds, variant=variant, noisy=True, progress=False)
        regrets.extend(problem(np.stack([result.x for result in results])[:, None])[:, 0] - problem.minimum)
    return np.array(regrets)


def row(switch: str, name: str, label: str, whole: np.ndarray, without: np.ndarray) -> dict[str, Any]:
    lost = np.log10(without.clip(SOLVED) / whole.clip(SOLVED))
    decades = f"{lost.mean():.2f} ± {lost.std(ddof=1) / len(lost) ** 0.5:.2f}"
    mix = log_gains(*(run(solver, "costly functions", 0, MIX) for solver in ("auto", f"auto-{switch}")))
    its_class = f"{label}; {len(lost)} runs of {name}"
    return {"switch": switch, "its class": its_class, "decades gained there": decades, "gain on the mix": shown(mix)}


def ablation() -> Rows:
    """Report the decades of regret that are lost without each ingredient."""
    noisy = (under_noise(bt.variant("auto", survey=on)) for on in (True, False))
    rows = [row("survey", "auto", "noisy Branin and Hartmann, 60", *noisy)]
    for (name, label), (case, switches) in CLASSES.items():
        variants = {"": name} | {switch: bt.variant(name, **{switch: False}) for switch in switches}
        values = finals({label: case}, variants)
        rows += [row(switch, name, label, values[label, ""], values[label, switch]) for switch in switches]
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"ablation": ablation})
