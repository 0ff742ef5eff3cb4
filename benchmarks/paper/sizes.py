"""What each size of the experiments runs."""

import dataclasses
import itertools
from dataclasses import dataclass

import basso_torch as bt

DIMS = (20, 50, 100, 500, 1000)
PROBLEMS = tuple(name + ending for name in bt.problems.NAMES for ending in ("", "+moved"))
A, B, C = (tuple(name for name in bt.PAPER_VARIANTS if name[0] == letter) for letter in "ABC")
STARTS = {f"Cc from {start}": bt.Variant(bt.LassoQuadratic(start)) for start in ("best", "uniform")}
VARIANTS = bt.VARIANTS | STARTS
SLOW_PEERS = ("NOMAD", "SNOBFIT")


@dataclass(frozen=True)
class Job:
    solver: str
    problem: str
    dim: int
    budget: int


@dataclass(frozen=True)
class Size:
    jobs: tuple[Job, ...]
    replications: int
    cap: float  # Seconds for one run of a slow peer above 20 dimensions.
    assumption_budget: int = 250
    assumption_variants: tuple[str, ...] = (*A, *B, *C)
    samples: int = 4000  # In each subregion, for level-set volumes.
    assumption_seeds: int = 1
    appendix_variants: tuple[str, ...] = (*A, *B, *C)
    appendix_seeds: int = 5
    share_dims: tuple[int, ...] = (20, 100, 500)
    share_budget: int = 200
    cone_dims: tuple[int, ...] = (2, 5, 20, 50, 100, 500, 1000)
    coco_dims: tuple[int, ...] = ()
    coco_instances: int = 1
    coco_budget: int = 20  # For each dimension.

    def cap_at(self, dim: int) -> float:
        """At d = 20 the slow peers get over ten times what they need to finish."""
        return self.cap if dim > DIMS[0] else 600.0


def grid(
    solvers: tuple[str, ...], dims: tuple[int, ...], budget: int, problems: tuple[str, ...] = PROBLEMS
) -> tuple[Job, ...]:
    return tuple(Job(*key, budget) for key in itertools.product(solvers, problems, dims))


_ROSENBROCK = ("rosenbrock", "rosenbrock+moved")
_STANDARD = Size(
    jobs=grid(("CMA-ES",), DIMS[:3], 3000)
    + grid(("CMA-ES",), DIMS[3:], 1000)
    + grid(("auto",), DIMS, 1000)
    + grid(A, DIMS, 1000)
    + grid(("Cc",), (20,), 3000)
    + grid(("Cc",), (50, 100), 1000)
    + grid(("Ca", "Cb", "Cd", *STARTS), DIMS[:2], 400)
    + grid(("Bc",), (20,), 400)
    + grid(("Ba", "Bb", "Bd"), (20,), 120)
    + grid(("Cc",), DIMS[3:], 200)
    + grid(B, (50,), 120)
    + grid(("Ca", "Cb", "Cd"), DIMS[2:], 200, _ROSENBROCK)
    + grid(B, DIMS[2:], 60, _ROSENBROCK)
    + grid(SLOW_PEERS, (20,), 400)
    + grid(SLOW_PEERS, DIMS[1:], 400, _ROSENBROCK[1:]),
    replications=3,
    cap=5.0,
    coco_dims=(20,),
)
SIZES = {
    "smoke": Size(
        grid((*VARIANTS, "CMA-ES"), (6,), 6, _ROSENBROCK),
        2,
        1.0,
        25,
        ("Aa", "Cc"),
        100,
        cone_dims=(1, 2),
        appendix_variants=("Aa",),
        appendix_seeds=2,
        share_dims=(6,),
        share_budget=6,
    ),
    "standard": _STANDARD,
    "full": dataclasses.replace(
        _STANDARD,
        jobs=grid((*VARIANTS, "CMA-ES", *SLOW_PEERS), DIMS, 10_000),
        replications=10,
        cap=600.0,
        samples=20_000,
        assumption_seeds=10,
        coco_dims=(20, 40, 80, 160, 320, 640),
        coco_instances=5,
        coco_budget=50,
    ),
}
