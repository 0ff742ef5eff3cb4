"""How good the default is beside its peers, and how its cost grows with dimension."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import objectives
from benchmarks.common import in_parallel, run_parts
from benchmarks.comparing import Case, coco_case, curves, finals, medians, paper_cases

Rows = list[dict[str, Any]]
TARGETS = np.logspace(2, -8, 51)
# None of these was used for tuning.
CUTEST = ("BARD", "BIGGS6", "BOXBODLS", "BRKMCC", "BROWNDEN", "CHNROSNB", "CUBE", "DENSCHNF", "ENGVAL2", "EXPFIT")
CUTEST += ("HIMMELBF", "JENSMP", "KOWOSB", "POWELLSG", "SISSER", "VARDIM")


def cutest() -> Rows:
    """50 (d + 1) evaluations. Regret is the share that is left of the greatest gain that any solver made."""
    solvers = ("auto", "fast", "BOBYQA", "L-BFGS-B", "CMA-ES")

    def row(name: str) -> dict[str, Any]:
        task = objectives.cutest(name)
        found = np.concatenate([curves(s, Case(lambda _: task, 50 * (len(task[1]) + 1), 1)) for s in solvers])
        lowest = found[:, -1].min()
        regrets = ((found[:, -1] - lowest) / (found[0, 0] - lowest)).clip(1e-10)
        return {"problem": name, "d": len(task[1])} | dict(zip(solvers, regrets.tolist(), strict=True))

    return in_parallel(row, [(name,) for name in CUTEST])


def coco() -> Rows:
    """The share of COCO's 51 targets that each solver reaches on its 24 functions."""
    cases = {"d=10": coco_case(10, 300), "d=20": coco_case(20, 2000), "d=80": coco_case(80, 4000)}
    solvers = ("auto", "fast", "CMA-ES", "L-BFGS-B", "annealing")
    values = finals(cases, {name: name for name in solvers})
    return [
        {"suite": label, "budget": case.budget} | {s: (values[label, s][:, None] <= TARGETS).mean() for s in solvers}
        for label, case in cases.items()
    ]


def few_variables() -> Rows:
    cases = {
        f"{name} among {dim}": Case(partial(objectives.hidden, name, dim), budget, 5)
        for name in ("Branin", "Hartmann", "Shekel")
        for dim, budget in ((200, 200), (1000, 300))
    }
    return medians(cases, ("auto", "fast", "sep-CMA", "L-BFGS-B"))


def small_budgets() -> Rows:
    cases = {
        "Branin, d=2": Case(lambda _: objectives.from_botorch("Branin"), 25, 3),
        "Hartmann, d=6": Case(lambda _: objectives.from_botorch("Hartmann"), 40, 3),
        "Hartmann among 100": Case(partial(objectives.hidden, "Hartmann", 100), 60, 1),
    }
    return medians(cases, ("auto", "BoTorch", "BOBYQA"))


def quality() -> Rows:
    kinds = ("stepped", "stepped_valley", "kinked", "chaotic", "penalized", "badly_scaled")
    awkward = {
        f"{kind.replace('_', ' ')}, d=40": Case(partial(getattr(objectives, kind), 40), 4000, 3) for kind in kinds
    }
    solvers = ("auto", "fast", "sep-CMA", "L-BFGS-B")
    smaller = medians(awkward | paper_cases(100, 3, (True,)), (*solvers, "CMA-ES"))
    return smaller + medians(paper_cases(1000, 3, (True,)), solvers)


def real() -> Rows:
    cases = {
        "Lennard-Jones, 38 atoms, d=114": Case(lambda _: objectives.lennard_jones(), 20_000, 3),
        "trajectory, d=60": Case(lambda _: objectives.from_botorch("TrajectoryPlanning", dim=60), 2000, 3),
        "Swimmer, d=16": Case(lambda _: objectives.swimmer(), 600, 3),
    }
    return medians(cases, ("auto", "CMA-ES", "L-BFGS-B"), -np.inf)


def dimension() -> Rows:
    """Count the evaluations that reach 0.01 on rotated, moved Ackley, with the exponent from the row before."""
    dims = (30, 120, 480, 1000)

    def needed(dim: int) -> float:
        found = curves("auto", Case(partial(objectives.paper, "ackley", dim, rotated=True), 100 * dim, 5), target=0.01)
        return float(np.median(np.where(found[:, -1] <= 0.01, (found <= 0.01).argmax(1) + 1, np.inf)))

    counts = in_parallel(needed, [(dim,) for dim in dims])
    slopes = ["", *(np.diff(np.log(counts)) / np.diff(np.log(dims))).tolist()]
    return [{"d": d, "evaluations": n, "exponent": slope} for d, n, slope in zip(dims, counts, slopes, strict=True)]


if __name__ == "__main__":
    parts = (cutest, coco, few_variables, small_budgets, quality, real, dimension)
    run_parts(__doc__, {part.__name__: part for part in parts})
