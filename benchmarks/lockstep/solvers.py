"""Each solver as a function that plays one round, in float32 and in the box [-1, 1]."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import basso_torch as bt
from basso_torch.arrays import synchronize
from benchmarks.wide import evotorch

Objective = Callable[[Tensor], Tensor]  # From (runs, width, d) to (runs, width).
Round = Callable[[], Tensor]  # It returns its lowest values, (runs,).
SIGMA0 = 0.4  # For the peers: a fifth of the box, as in the other benchmarks.


class CrossEntropy:
    """The cross-entropy method with a diagonal Gaussian (Rubinstein 1999), under the names of `BatchOptimizer`."""

    def __init__(self, x0: Tensor, width: int, seed: int, sigma0: float = SIGMA0) -> None:
        torch.manual_seed(seed)
        self.width = width
        self.sigma0 = sigma0
        self.restart(x0)

    def restart(self, x0: Tensor) -> None:
        self.x = x0.clone()
        self.fun = torch.full_like(x0[:, 0], torch.inf)
        self.mean = x0[:, None].clone()
        self.sigma = torch.full_like(self.mean, self.sigma0)

    def ask(self) -> Tensor:
        noise = torch.randn(len(self.x), self.width, self.x.shape[1], device=self.x.device)
        noise[:, 0] = 0  # The mean itself is often the best point.
        self.points = torch.addcmul(self.mean, self.sigma, noise).clamp_(-1, 1)
        return self.points

    def tell(self, values: Tensor) -> None:
        lowest, places = values.topk(max(self.width // 10, 8), largest=False)
        elite = self.points.take_along_dim(places[..., None], 1)
        self.mean = elite.mean(1, keepdim=True)
        self.sigma = self.sigma.lerp(elite.std(1, keepdim=True), 0.7)  # Without smoothing it collapses early.
        self.x = torch.where(lowest[:, :1] < self.fun[:, None], elite[:, 0], self.x)
        self.fun = self.fun.minimum(lowest[:, 0])


def batch_optimizer(x0: Tensor, width: int, seed: int, sigma0: float | None = None) -> bt.BatchOptimizer:
    ones = torch.ones_like(x0[0])
    return bt.BatchOptimizer(torch.stack([-ones, ones]), len(x0), width, x0=x0, sigma0=sigma0, seed=seed)


def _asked_and_told(make: Callable[..., Any], objective: Objective, x0: Tensor, width: int, seed: int) -> Round:
    solver = make(x0, width, seed)

    def play() -> Tensor:
        solver.tell(objective(solver.ask()))
        return solver.fun

    return play


def _from_evox(name: str, objective: Objective, x0: Tensor, width: int, seed: int) -> Round:
    """Like EvoTorch's, its solvers take one problem and know no bounds, so the optima lie well inside."""
    from evox import algorithms, core, workflows

    class Problem(core.Problem):
        def evaluate(self, population: Tensor) -> Tensor:
            values = objective(population[None])
            lowest.copy_(values.amin(1))
            return values[0]

    torch.manual_seed(seed)
    lowest = torch.zeros_like(x0[:, 0])
    solver = algorithms.SNES(width, x0[0], SIGMA0) if name == "SNES" else algorithms.CMAES(x0[0], SIGMA0, width)
    workflow = workflows.StdWorkflow(solver, Problem())

    def play() -> Tensor:
        workflow.step()
        return lowest

    return play


def _from_evotorch(name: str, objective: Objective, x0: Tensor, width: int, seed: int) -> Round:
    def recorded(population: Tensor) -> Tensor:
        values = objective(population.clone()[None])  # It hands out a read-only subclass, whose operators are slow.
        lowest.copy_(values.amin(1))
        return values[0]

    lowest = torch.zeros_like(x0[:, 0])
    searcher = evotorch(name, recorded, x0[0], SIGMA0, width, seed)

    def play() -> Tensor:
        searcher.step()
        return lowest

    return play


OURS, PLAIN = "BatchOptimizer", "cross-entropy"
SOLVERS: dict[str, Callable[[Objective, Tensor, int, int], Round]] = {
    OURS: partial(_asked_and_told, batch_optimizer),
    PLAIN: partial(_asked_and_told, CrossEntropy),
    **{f"EvoX {name}": partial(_from_evox, name) for name in ("CMA-ES", "SNES")},
    **{f"EvoTorch {name}": partial(_from_evotorch, name) for name in ("CMA-ES", "SNES")},
}


def compiles(solver: str) -> bool:
    """EvoTorch's searchers keep their state in Python objects, which torch cannot trace."""
    return not solver.startswith("EvoTorch")


def compiled(play: Round) -> Round:
    torch.compiler.reset()  # Many rounds share their code, and torch keeps only a few graphs for each piece.
    return torch.compile(play, fullgraph=True, dynamic=False)


def played(play: Round, rounds: int, clock: Callable[[], float] = time.process_time) -> tuple[float, np.ndarray]:
    """Return the mean seconds of a round, and the best values so far, (runs, 3 + rounds). Three rounds warm it up."""
    lowest = [play().clone() for _ in range(3)]
    synchronize(lowest[0].device)
    start = clock()
    lowest += [play().clone() for _ in range(rounds)]
    synchronize(lowest[0].device)
    seconds = (clock() - start) / rounds
    return seconds, np.fmin.accumulate(torch.stack(lowest, 1).cpu().numpy(), 1)
