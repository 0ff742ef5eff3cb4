"""What each size of the experiments runs."""

import dataclasses
import itertools
from dataclasses import dataclass

import basso_torch as bt

DIMS = (20, 50, 100, 500, 1000)
# Once moved, the two sinusoidals are one function.
MOVED = tuple(f"{name}+moved" for name in bt.problems.NAMES if name != "shifted_sinusoidal")
PROBLEMS = (*bt.problems.NAMES, *MOVED)
CENTRE = "centre"  # The baseline: the common start, and then only the centre of the box.
CENTRED = " at centre"  # A solver whose name ends so starts there, and not at the common uniform point.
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


def _centred(*solvers: str) -> tuple[str, ...]:
    return tuple(solver + CENTRED for solver in solvers)


_ROSENBROCK = ("rosenbrock", "rosenbrock+moved")
_SMOOTH = tuple(name for name in MOVED if "sinusoidal" not in name)
_STANDARD = Size(
    jobs=grid((CENTRE, "CMA-ES"), DIMS[:2], 3000)
    + grid((CENTRE, "CMA-ES", "Ac"), DIMS[3:], 1000)
    + grid(A, DIMS[:2], 1000)
    + grid(("Cc",), (20,), 3000)
    + grid(("Cc",), (50,), 1000)
    + grid(("Ca", "Cb", "Cd", *STARTS, "Bc"), (20,), 400)
    + grid(("Ba", "Bb", "Bd"), (20,), 120)
    + grid(("Cc",), DIMS[3:], 200)
    + grid(_centred("Ac", "Bc", "Cc", "CMA-ES"), (20,), 400, _SMOOTH)
    + grid(_centred("Ac", "Cc", "CMA-ES"), (500,), 200, _SMOOTH)
    + grid(SLOW_PEERS, (20,), 400)
    + grid(("auto",), (*DIMS[:2], *DIMS[3:]), 1000)
    + grid(_centred("auto"), (20,), 400, _SMOOTH)
    + grid(_centred("auto"), (500,), 200, _SMOOTH),
    replications=3,
    cap=5.0,
    coco_dims=(20,),
)
SIZES = {
    "smoke": Size(
        grid((*VARIANTS, CENTRE, "CMA-ES", *_centred("Cc", "CMA-ES")), (6,), 6, _ROSENBROCK),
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
        jobs=grid((*VARIANTS, CENTRE, "CMA-ES", *SLOW_PEERS, *_centred(*A, *B, *C, "CMA-ES", "auto")), DIMS, 10_000),
        replications=10,
        cap=600.0,
        samples=20_000,
        assumption_seeds=10,
        coco_dims=(20, 40, 80, 160, 320, 640),
        coco_instances=5,
        coco_budget=50,
    ),
}
