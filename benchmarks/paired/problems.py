"""The problems of each job, drawn afresh with their sizes and budgets. All lie in the unit cube."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import basso_torch as bt
from benchmarks import objectives, real
from benchmarks.paired import held_out

Rng = np.random.Generator
Function = Callable[[Tensor], Tensor]
PAPER = ("ackley", "rosenbrock", "branin", "hartmann")
AWKWARD = ("stepped", "stepped_valley", "kinked", "chaotic", "penalized", "badly_scaled")
CUTEST = ("BARD", "BIGGS6", "BOXBODLS", "BRKMCC", "BROWNDEN", "CHNROSNB", "CUBE", "DENSCHNF", "ENGVAL2", "EXPFIT")
CUTEST += ("HIMMELBF", "JENSMP", "KOWOSB", "POWELLSG", "SISSER", "VARDIM")


@dataclass(frozen=True)
class Problem:
    function: Function
    dim: int
    budget: int
    options: dict[str, Any] = field(default_factory=dict)  # Of `sweep`.
    spread: float = 0.1  # The side of the cube about the centre in which the common start is drawn.


@dataclass(frozen=True)
class Family:
    name: str
    draw: Callable[[Rng], Problem]
    held_out: bool = False


def _size(rng: Rng, low: int, high: int, multiple: int = 1) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high)))) // multiple * multiple


def _seed(rng: Rng) -> int:
    return int(rng.integers(1000, 10**6))


def _with_budget(function: Function, dim: int, rng: Rng) -> Problem:
    """Give it 15 to 60 evaluations for each variable, and 100 to 2000 in all."""
    return Problem(function, dim, int(np.clip(dim * _size(rng, 15, 60), 100, 2000)))


def _of_task(task: objectives.Task, rng: Rng) -> Problem:
    function, bounds = task
    low, high = bounds.T
    return _with_budget(lambda unit: torch.as_tensor(function(low + (high - low) * unit.numpy())), len(low), rng)


def paper(low: int, high: int, rng: Rng) -> Problem:
    dim = _size(rng, low, high, 6)
    problem = bt.problems.get(str(rng.choice(PAPER)), dim, moved=True, rotated=bool(rng.integers(2)), seed=_seed(rng))
    return _with_budget(lambda unit: problem(torch.lerp(*problem.bounds, unit)) - problem.minimum, dim, rng)


def coco(functions: range, rng: Rng, dims: tuple[int, ...] = (3, 5, 10, 20, 40, 80)) -> Problem:
    number = int(rng.choice(functions))
    return _of_task(objectives.coco(number, int(rng.choice(dims)), int(rng.integers(71, 81))), rng)


def awkward(rng: Rng) -> Problem:
    return _of_task(getattr(objectives, rng.choice(AWKWARD))(_size(rng, 10, 60), _seed(rng)), rng)


def cutest(rng: Rng) -> Problem:
    return _of_task(objectives.cutest(str(rng.choice(CUTEST))), rng)


def few_of_many(rng: Rng) -> Problem:
    task = objectives.hidden(str(rng.choice(["Branin", "Hartmann", "Shekel"])), _size(rng, 100, 1000), _seed(rng))
    return replace(_of_task(task, rng), budget=_size(rng, 200, 300))


def published(rng: Rng) -> Problem:
    outputs, dim = real.FREE[str(rng.choice(list(real.FREE)))]()
    return Problem(lambda unit: torch.tensor([outputs(x)[0] for x in unit.numpy()]), dim, real.budget_for(dim))


def design(build: Callable[[int, Rng], Function], low: int, high: int, rng: Rng) -> Problem:
    dim = _size(rng, low, high, 2)
    return _with_budget(build(dim, rng), dim, rng)


def cluster(low: int, high: int, rng: Rng) -> Problem:
    atoms = _size(rng, low, high)
    return Problem(lambda unit: objectives.lennard_jones(atoms ** (1 / 3) * 1.5 * unit), 3 * atoms, 0, spread=0.8)


def fit(build: Callable[[int, Rng], Function], low: int, high: int, rng: Rng) -> Problem:
    """The data have a little noise, so that the last digits of a perfect fit decide nothing."""
    dim = _size(rng, low, high, 2)
    simulate = build(dim, rng)
    data = simulate(torch.from_numpy(rng.uniform(0.15, 0.85, (1, dim))))[0]
    data += 1e-4 * data.std() * torch.from_numpy(rng.normal(size=len(data)))
    return Problem(lambda unit: simulate(unit) - data, dim, (dim + 1) * _size(rng, 6, 20), {"n_residuals": len(data)})


def _simulator(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[int, Rng], Function]:
    return lambda dim, rng: lambda unit: torch.from_numpy(np.array([function(x) for x in unit.numpy()]))


def _changed(family: Family, change: Callable[[Problem, Rng], Problem]) -> Family:
    return replace(family, draw=lambda rng: change(family.draw(rng), rng))


def _in_rounds(problem: Problem, rng: Rng) -> Problem:
    width = 2 ** int(rng.integers(7, 11))
    return replace(problem, budget=30 * width, options={"batch_size": width})


def _in_many_rounds(problem: Problem, rng: Rng) -> Problem:
    width = 2 ** int(rng.integers(8, 11))
    return replace(problem, budget=120 * width, options={"batch_size": width})


def _anywhere(problem: Problem, rng: Rng) -> Problem:
    return replace(problem, spread=1.0)


def _scarce(problem: Problem, rng: Rng) -> Problem:
    return replace(problem, budget=_size(rng, problem.dim, 4 * problem.dim))


def _with_gradients(problem: Problem, rng: Rng) -> Problem:
    return replace(problem, budget=800, options={"jac": "autograd"})


def _designs(low: int, high: int) -> list[Family]:
    return [Family(build.__name__, partial(design, build, low, high), True) for build in held_out.DESIGNS]


COSTLY = [
    Family("the paper's", partial(paper, 6, 120)),
    Family("the paper's, from a poor start", lambda rng: replace(paper(6, 120, rng), spread=1.0)),
    Family("the paper's, large", partial(paper, 200, 1000)),
    Family("COCO, one basin", partial(coco, range(1, 15))),
    Family("COCO, many basins", partial(coco, range(15, 25))),
    Family("steps, kinks and penalties", awkward),
    Family("CUTEst", cutest),
    Family("few variables of many", few_of_many),
    Family("published applications", published),
    *_designs(8, 80),
]
JOBS = {
    "costly functions": COSTLY,
    "from uniform starts": [_changed(family, _anywhere) for family in COSTLY if "poor start" not in family.name],
    "few evaluations": [
        _changed(family, _scarce)
        for family in (
            Family("the paper's", partial(paper, 54, 500)),
            Family("COCO", partial(coco, range(1, 25), dims=(80, 160))),
            *_designs(50, 200),
        )
    ],
    "wide rounds": [
        _changed(family, _in_rounds)
        for family in (
            Family("the paper's", partial(paper, 24, 300)),
            Family("steps, kinks and penalties", awkward),
            *_designs(12, 60),
        )
    ],
    "many basins": [
        _changed(family, _in_many_rounds)
        for family in (
            Family("COCO, many basins", partial(coco, range(15, 25), dims=(5, 10, 20))),
            Family("atoms", partial(cluster, 6, 15)),
            *_designs(12, 40),
        )
    ],
    "gradients": [
        _changed(family, _with_gradients)
        for family in (
            Family("the paper's", partial(paper, 12, 300)),
            Family("atoms", partial(cluster, 10, 38)),
            *_designs(12, 100),
        )
    ],
    "fits": [
        Family("decays", partial(fit, _simulator(objectives.decays), 4, 8)),
        Family("oscillators", partial(fit, _simulator(objectives.oscillators), 8, 40)),
        Family("tomography", partial(fit, _simulator(objectives.tomography), 20, 60)),
        Family("dose response", partial(fit, held_out.dose_response, 4, 10), True),
        Family("arm", partial(fit, held_out.arm, 6, 30), True),
        Family("ladder", partial(fit, held_out.ladder, 4, 12), True),
    ],
}


@dataclass(frozen=True)
class Instance:
    """Names a problem. It is built only where it is run."""

    job: str
    place: int  # Of its family.
    draw: int
    index: int

    @property
    def family(self) -> Family:
        return JOBS[self.job][self.place]

    def build(self) -> tuple[Problem, np.ndarray, int]:
        """Return the problem, the common start and the solvers' seed."""
        rng = np.random.default_rng([self.draw, self.index, zlib.crc32(f"{self.job} {self.family.name}".encode())])
        problem = self.family.draw(rng)
        return problem, 0.5 + problem.spread * (rng.random(problem.dim) - 0.5), _seed(rng)


def instances(job: str, draw: int, size: int) -> Iterator[Instance]:
    """Yield `size` problems of each family."""
    return (Instance(job, place, draw, index) for index in range(size) for place in range(len(JOBS[job])))
