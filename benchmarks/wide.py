"""Wide rounds: noisy policies, and the search's own time, beside EvoTorch."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import basso_torch as bt
from benchmarks.common import FIRST_SEED, in_parallel, kept, run_parts, with_peak_memory
from benchmarks.simulators import NETWORKS, SIMULATORS

Rows = list[dict[str, Any]]
RIVALS = ("CMA-ES", "SNES", "PGPE")
SIGMA0, RATES = 0.1, (0.01, 0.03, 0.06)  # Of a policy's weights, and Adam's, of which the best is taken with hindsight.


def evotorch(
    name: str,
    objective: Callable[[Tensor], Tensor],
    x0: Tensor,
    sigma0: float,
    width: int,
    seed: int,
    rate: float = 0.0,
) -> Any:
    """Return a searcher, whose `step` is a round. PGPE has ClipUp, as EvoTorch advises, or else Adam at `rate`."""
    from evotorch import Problem, algorithms

    logging.getLogger("evotorch").setLevel(logging.ERROR)
    problem = Problem(
        "min", objective, solution_length=len(x0), initial_bounds=(0, 1), dtype=x0.dtype, vectorized=True, seed=seed
    )
    start = {"center_init": x0, "stdev_init": sigma0, "popsize": width}
    if name == "SNES":
        return algorithms.SNES(problem, **start)

    class LeanCMAES(algorithms.CMAES):
        """EvoTorch sums the steps' outer products from a tensor (q, d, d): 33 GB at our largest. We use a product."""

        def update_C(self, zs: Tensor, ys: Tensor, weights: Tensor, h_sig: Tensor) -> None:
            if self.active:
                weights = torch.where(weights > 0, weights, weights * len(x0) / zs.square().sum(1))
            super().update_C(zs[:0], ys[:0], weights[:0], h_sig)
            self.C = self.C + self.c_mu * (ys.T * weights) @ ys

    if name == "CMA-ES":
        return LeanCMAES(problem, **start)
    speed = sigma0 * len(x0) ** 0.5 / 15
    steps = {"optimizer": "adam", "center_learning_rate": rate} if rate else {"center_learning_rate": speed / 2}
    return algorithms.PGPE(problem, **start, **steps, stdev_learning_rate=0.1)


def rounds_of(solver: str, name: str, dim: int, width: int, rounds: int, seed: int) -> tuple[list[float], float]:
    """Return the regret after each round, and the solver's own seconds for a round. All work in the unit cube."""
    problem, bests, inside = bt.problems.get(name, dim, moved=True, rotated=True, seed=seed), [], [0.0]

    def objective(unit: Tensor) -> Tensor:
        start, inner = time.process_time(), unit.clamp(0, 1)
        values = problem(torch.lerp(*problem.bounds, inner.double())) - problem.minimum
        bests.append(float(values.min()))
        values = values * (1 + (unit - inner).square().sum(-1))  # EvoTorch's searchers know no bounds.
        inside[0] += time.process_time() - start
        return values.to(unit.dtype)

    x0 = torch.full((dim,), 0.5, dtype=torch.float64)
    if solver in RIVALS:
        step = evotorch(solver, objective, x0, 0.2, width, seed).step
    else:
        optimizer = bt.Optimizer(torch.stack([0 * x0, 2 * x0]), solver, x0=x0, seed=seed, budget=width * rounds)

        def step() -> None:
            optimizer.tell(x := optimizer.ask(width), objective(x))

    start = time.process_time()
    for _ in range(rounds):
        step()
    return np.minimum.accumulate(bests).tolist(), (time.process_time() - start - inside[0]) / rounds


def wide_time() -> Rows:
    rows = []
    for dim, width, rounds, rival in ((100, 1024, 40, "SNES"), (1000, 4096, 10, "CMA-ES")):
        for solver in ("auto", rival):
            rounds_of(solver, "rosenbrock", 70, 128, 3, 0)
        ours, theirs = (
            rounds_of(solver, "rosenbrock", dim, width, rounds, FIRST_SEED)[1] for solver in ("auto", rival)
        )
        row = {
            "d": dim,
            "points in a round": width,
            "ours, ms": 1000 * ours,
            "rival": rival,
            "rival, ms": 1000 * theirs,
        }
        rows.append(row | {"times as long": ours / theirs})
    return rows


def policy_cost(solver: str, name: str, seed: int, rate: float = 0.0) -> float:
    """Train for 200 rounds of 1024 episodes, and return the mean cost of 4096 fresh ones."""
    x0, generator = NETWORKS[name].start(seed), torch.Generator().manual_seed(seed)
    episodes = partial(SIMULATORS[name], generator=generator)
    if solver == "PGPE":
        searcher = evotorch(solver, lambda read_only: episodes(read_only.clone()), x0.float(), SIGMA0, 1024, seed, rate)
        searcher.run(200)
        policy = torch.as_tensor(searcher.status["center"]).clone()
    else:
        options = {"x0": x0, "sigma0": SIGMA0, "noisy": True, "batch_size": 1024, "keep": 10_000, "seed": seed}
        policy = bt.minimize(
            episodes, torch.stack([x0 - 5, x0 + 5]), 200 * 1024, vectorized=True, progress=False, **options
        ).x
    return float(episodes(policy.expand(4096, -1)).mean())


def policies() -> Rows:
    def costs(name: str, seed: int) -> list[float]:
        rivals = [kept(f"PGPE {name} {seed} {rate}", partial(policy_cost, "PGPE", name, seed, rate)) for rate in RATES]
        return [policy_cost("auto", name, seed), min(rivals)]

    keys = [(name, seed) for name in SIMULATORS for seed in (FIRST_SEED, FIRST_SEED + 1)]
    return [
        {"simulator": name, "weights": NETWORKS[name].weights, "seed": seed, "auto": ours, "PGPE": theirs}
        for (name, seed), (ours, theirs) in zip(keys, in_parallel(costs, keys), strict=True)
    ]


def millions() -> Rows:
    """5,000,000 evaluations of moved Rosenbrock at d = 200, in rounds of 4096, with `keep=20000`."""

    def run() -> list[float]:
        problem, clock = bt.problems.get("rosenbrock", 200, moved=True), []
        options = {"vectorized": True, "batch_size": 4096, "keep": 20_000, "seed": 0, "progress": False}
        bt.minimize(problem, problem.bounds, 5_000_000, callback=lambda x: clock.append(time.process_time()), **options)
        return np.diff(clock).tolist()

    seconds, peak = with_peak_memory(run)
    return [{"peak, GB": peak, "first 100 rounds, s": sum(seconds[:100]), "last 100 rounds, s": sum(seconds[-100:])}]


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (wide_time, policies, millions)})
