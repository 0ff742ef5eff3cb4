"""How good the default is: against peers, on real problems, with ingredients left out, and as dimension grows."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel, run_parts
from benchmarks.peers import run_peer

Build = Callable[[int], objectives.Task]  # From a seed.
SOLVED = 1e-8
FOUR = ("ackley", "rosenbrock", "branin", "hartmann")
BUDGETS = {20: 2000, 100: 5000, 1000: 10_000}
RIVALS = ("auto", "CMA-ES", "L-BFGS-B")


def curve(solver: Any, build: Build, budget: int, seed: int, options: dict[str, Any] | None = None) -> np.ndarray:
    """Return the best value after each evaluation. Every solver starts at the same point near the centre."""
    objective, bounds = build(seed)
    x0 = bounds[:, 0] + np.ptp(bounds, axis=1) * np.random.default_rng(seed).uniform(0.45, 0.55, len(bounds))
    if solver in RIVALS[1:]:
        return np.minimum.accumulate(run_peer(solver, objective, bounds, budget, x0, seed))
    result = bt.minimize(objective, bounds, budget, variant=solver, seed=seed, x0=x0, vectorized=True, **options or {})
    return result.history.best_so_far()


def finals(cases: dict[str, tuple[Build, int, int]], solvers: dict[str, Any]) -> dict[tuple[str, str], np.ndarray]:
    """Run each solver on each case, given as (build, budget, seeds), and return the final values."""
    keys = [(case, name, seed) for case in cases for name in solvers for seed in range(cases[case][2])]
    values = in_parallel(lambda case, name, seed: curve(solvers[name], *cases[case][:2], seed)[-1], keys)
    return {
        key[:2]: np.array([v for other, v in zip(keys, values, strict=True) if other[:2] == key[:2]]) for key in keys
    }


def medians(cases: dict[str, tuple[Build, int, int]], floor: float) -> list[dict[str, Any]]:
    values = finals(cases, {name: name for name in RIVALS})
    return [
        {"problem": case, "budget": budget, "seeds": seeds}
        | {name: max(float(np.median(values[case, name])), floor) for name in RIVALS}
        for case, (_, budget, seeds) in cases.items()
    ]


def paper_cases(
    dims: tuple[int, ...], seeds: int, placements: tuple[bool, ...] = (False, True)
) -> dict[str, tuple[Build, int, int]]:
    return {
        f"{name}, {'rotated' if rotated else 'moved'}, d={dim}": (
            partial(objectives.paper, name, dim, rotated=rotated),
            BUDGETS[dim],
            seeds,
        )
        for dim in dims
        for rotated in placements
        for name in FOUR
    }


def awkward_cases(seeds: int) -> dict[str, tuple[Build, int, int]]:
    kinds = (
        objectives.stepped,
        objectives.stepped_valley,
        objectives.kinked,
        objectives.chaotic,
        objectives.penalized,
        objectives.badly_scaled,
    )
    return {f"{kind.__name__.replace('_', ' ')}, d=40": (partial(kind, 40), 4000, seeds) for kind in kinds} | {
        f"{name}, d={dim}, few evaluations": (partial(objectives.paper, name, dim), dim, seeds)
        for name, dim in (("ackley", 100), ("rosenbrock", 500))
    }


def quality() -> list[dict[str, Any]]:
    return medians(paper_cases((20, 100), 5, (True,)) | paper_cases((1000,), 3, (True,)) | awkward_cases(5), SOLVED)


def real() -> list[dict[str, Any]]:
    cases = {
        "Lennard-Jones, 38 atoms, d=114": (lambda _: objectives.lennard_jones(), 20_000, 5),
        "trajectory, d=60": (lambda _: objectives.from_botorch("TrajectoryPlanning", dim=60), 2000, 5),
        "trajectory, d=100": (lambda _: objectives.from_botorch("TrajectoryPlanning", dim=100), 2000, 5),
        "Swimmer, d=16": (lambda _: objectives.swimmer(), 600, 5),
    }
    return medians(cases, -np.inf)


def ablation() -> list[dict[str, Any]]:
    """Report the decades of regret that are lost, on average, without each ingredient."""
    auto = bt.VARIANTS["auto"]
    solvers = {"auto": auto} | {
        field.name: dataclasses.replace(auto, proposal=bt.Zoom(**{field.name: False}))
        for field in dataclasses.fields(bt.Zoom)
    }
    groups = {
        "paper, d=20 and 100": paper_cases((20, 100), 4),
        "paper, d=1000": paper_cases((1000,), 2, (True,)),
        "awkward": awkward_cases(6),
    } | {
        f"COCO, d={d}": {f"f{n}": (lambda s, n=n, d=d: objectives.coco(n, d, s + 6), budget, 4) for n in range(1, 25)}
        for d, budget in ((20, 2000), (320, 6400))
    }
    rows = [{"left out": name} for name in list(solvers)[1:]]
    for group, cases in groups.items():
        logs = {key: np.log10(values.clip(SOLVED)).mean() for key, values in finals(cases, solvers).items()}
        for row in rows:
            row[group] = round(float(np.mean([logs[case, row["left out"]] - logs[case, "auto"] for case in cases])), 2)
    return rows


def restarts() -> list[dict[str, Any]]:
    """Report the share of runs that find the global minimum, with the partition and with plain random restarts."""
    runs, auto = 150, bt.VARIANTS["auto"]
    variants = {
        "partition": auto,
        "random restarts": dataclasses.replace(auto, branching=lambda regions: bt.Cuts(~regions.exists, top_up=0)),
        "partition, never giving up": dataclasses.replace(auto, proposal=bt.Zoom(giving_up=False)),
    }
    cases = {
        "Shekel, d=4": (lambda _: objectives.from_botorch("Shekel"), 1000),
        "Hartmann, d=6": (lambda _: objectives.from_botorch("Hartmann"), 700),
        "Gallagher 101 peaks, d=5": (lambda instance: objectives.coco(21, 5, instance + 1), 2500),
        "Gallagher 21 peaks, d=5": (lambda instance: objectives.coco(22, 5, instance + 1), 2500),
    }

    def solved(case: str, name: str) -> float:
        build, budget = cases[case]
        tasks = [build(instance) for instance in range(15)]

        def objective(x: np.ndarray) -> np.ndarray:
            return np.stack([tasks[run % 15][0](points) for run, points in enumerate(x)])

        results = bt.minimize_batch(
            objective, tasks[0][1], budget, seeds=range(1000, 1000 + runs), variant=variants[name]
        )
        return float(np.mean([result.fun < 1e-3 for result in results]))

    shares = iter(in_parallel(solved, [(case, name) for case in cases for name in variants]))
    return [
        {"problem": case, "budget": cases[case][1], "runs": runs} | {name: next(shares) for name in variants}
        for case in cases
    ]


def dimension() -> list[dict[str, Any]]:
    """Count the evaluations that reach 0.01 on rotated, moved Ackley."""
    dims, seeds = (30, 120, 480, 1000), 5

    def needed(dim: int, seed: int) -> float:
        values = curve(
            "auto", partial(objectives.paper, "ackley", dim, rotated=True), 100 * dim, seed, {"target": 0.01}
        )
        return float(np.argmax(values <= 0.01) + 1) if values[-1] <= 0.01 else np.inf

    counts = np.median(
        np.reshape(in_parallel(needed, [(dim, seed) for dim in dims for seed in range(seeds)]), (-1, seeds)), 1
    )
    slope = float(np.polyfit(np.log(dims), np.log(counts), 1)[0])
    return [
        {"d": dim, "evaluations": int(count), "log-log slope": slope} for dim, count in zip(dims, counts, strict=True)
    ]


def parallel() -> list[dict[str, Any]]:
    """Compare the evaluations that batches of 16 need, to reach what free batch sizes reach in the budget."""
    # At d = 100 some runs stall in a shallow basin at any batch size, so the median of a few is unstable.
    cases = paper_cases((100,), 28) | paper_cases((1000,), 3)

    def ratio(case: str) -> float:
        build, budget, seeds = cases[case]
        free, fixed = (
            np.median([curve("auto", build, length, seed, options) for seed in range(seeds)], 0)
            for length, options in ((budget, None), (2 * budget, {"batch_size": 16}))
        )
        level = max(free[-1], SOLVED)
        return float((np.argmax(fixed <= level) + 1) / (np.argmax(free <= level) + 1)) if fixed[-1] <= level else np.inf

    return [
        {"problem": case, "ratio": value}
        for case, value in zip(cases, in_parallel(ratio, [(c,) for c in cases]), strict=True)
    ]


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (quality, real, ablation, restarts, dimension, parallel)})
