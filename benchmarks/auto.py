"""How good the default is beside its peers on test problems."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from basso_torch.auto.methods import Axes, Corners, Newton, Quadratic
from benchmarks import objectives, real
from benchmarks.common import in_parallel, run_parts
from benchmarks.comparing import SOLVED, Case, coco_case, curves, finals, medians, paper_cases

Rows = list[dict[str, Any]]
TARGETS = np.logspace(2, -8, 51)
GRADIENTS = (10, 25, 50)
# None of these was used for tuning.
CUTEST = ("BARD", "BIGGS6", "BOXBODLS", "BRKMCC", "BROWNDEN", "CHNROSNB", "CUBE", "DENSCHNF", "ENGVAL2", "EXPFIT")
CUTEST += ("HIMMELBF", "JENSMP", "KOWOSB", "POWELLSG", "SISSER", "VARDIM")


def cutest() -> Rows:
    """The share of the targets from 1e-1 to 1e-10 that are reached, as shares of the greatest gain of any solver."""
    solvers = ("auto", "fast", "BOBYQA", "L-BFGS-B", "CMA-ES")

    def regrets(name: str) -> np.ndarray:
        task = objectives.cutest(name)
        gradient = len(task[1]) + 1
        found = np.concatenate([curves(solver, Case(lambda _: task, 50 * gradient, 1)) for solver in solvers])
        return (found[:, gradient * np.array(GRADIENTS) - 1] - found.min()) / (found[0, 0] - found.min())

    reached = (
        np.array(in_parallel(regrets, [(name,) for name in CUTEST]))[..., None] <= np.logspace(-1, -10, 46)
    ).mean((0, 3))
    return [
        {"evaluations": f"{count} (d + 1)"} | dict(zip(solvers, shares.round(3).tolist(), strict=True))
        for count, shares in zip(GRADIENTS, reached.T, strict=True)
    ]


def coco() -> Rows:
    """The share of COCO's 51 targets that each solver reaches on its 24 functions."""
    cases = {"d=10": coco_case(10, 300), "d=20": coco_case(20, 2000), "d=80": coco_case(80, 4000)}
    solvers = ("auto", "fast", "CMA-ES", "L-BFGS-B")
    values = finals(cases, {name: name for name in solvers})
    return [
        {"suite": label, "budget": case.budget}
        | {s: round((values[label, s][:, None] <= TARGETS).mean(), 3) for s in solvers}
        for label, case in cases.items()
    ]


def few_variables() -> Rows:
    cases = {
        f"{name} among {dim}": Case(partial(objectives.hidden, name, dim), budget, 5)
        for name in ("Branin", "Hartmann", "Shekel")
        for dim, budget in ((200, 200), (1000, 300))
    }
    return medians(cases, ("auto", "fast", "sep-CMA"))


def awkward(budget: int, seeds: int) -> dict[str, Case]:
    kinds = ("stepped", "stepped_valley", "kinked", "chaotic", "penalized", "badly_scaled")
    return {
        f"{kind.replace('_', ' ')}, d=40": Case(partial(getattr(objectives, kind), 40), budget, seeds) for kind in kinds
    }


def hydrothermal(number: int, seed: int) -> objectives.Task:
    outputs, dim = real.from_cec_2011(number)
    return lambda x: np.array([outputs(point)[0] for point in x]), objectives.box(0, 1, dim)


def half_budget() -> Rows:
    """What sharing costs: `auto` beside `fast` and beside each move alone, which get half of its budget."""
    cases = awkward(4000, 7) | {
        f"hydrothermal schedule {number - 17}": Case(partial(hydrothermal, number), 1268, 7) for number in (19, 20)
    }
    alone = {kind.__name__: bt.variant("auto", moves=[kind]) for kind in (Corners, Axes, Quadratic, Newton)}
    whole = finals(cases, {"auto": "auto"})
    halves = finals({k: replace(case, budget=case.budget // 2) for k, case in cases.items()}, alone | {"fast": "fast"})
    found = {key: max(float(np.median(values)), SOLVED) for key, values in (whole | halves).items()}
    best = {label: min((found[label, name], name) for name in alone)[1] for label in cases}
    return [
        {"problem": label, "budget": case.budget, "auto": found[label, "auto"], "fast": found[label, "fast"]}
        | {"best move": found[label, best[label]], "which": best[label]}
        for label, case in cases.items()
    ]


def quality() -> Rows:
    cases = awkward(4000, 3) | paper_cases(100, 3) | paper_cases(1000, 1, (True,))
    return medians(cases, ("auto", "fast", "CMA-ES", "sep-CMA", "L-BFGS-B"))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (cutest, coco, few_variables, quality, half_budget)})
