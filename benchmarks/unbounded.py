"""What it costs to give no bounds: beside a snug box about the start and the optimum, and beside pycma."""

from typing import Any

import numpy as np

import basso_torch as bt
from benchmarks.common import in_parallel, run_parts
from benchmarks.paired.scoring import Curve, log_gain, shown

PROBLEMS = 20
# Functions of the offset from the optimum, in units of the start's distance from it. The last two saturate.
FUNCTIONS = (
    lambda z: np.square(z) @ np.geomspace(1, 100, z.shape[-1]),
    lambda z: np.abs(z).sum(-1),
    lambda z: (100 * (z[..., 1:] - z[..., :-1] * (z[..., :-1] / 2 + 2)) ** 2 + z[..., :-1] ** 2).sum(-1),
    lambda z: (np.tanh(z / 2) ** 2).sum(-1),
    lambda z: -np.expm1(-np.square(z).mean(-1) / 2),
)


def curves(index: int) -> list[Curve]:
    """The start is 0 and `sigma0` is 1. The optimum's coordinates have a root mean square of 1 to 100."""
    import cma

    rng = np.random.default_rng([500, index])
    dim = round(np.geomspace(10, 500, PROBLEMS)[index])
    distance = 10 ** rng.uniform(0, 2)
    optimum = distance * rng.normal(size=dim)
    budget = min(60 * dim, 4000)
    start = np.zeros(dim)

    def objective(x: np.ndarray) -> np.ndarray:
        return FUNCTIONS[index % len(FUNCTIONS)]((x - optimum) / distance)

    options = {"x0": start, "sigma0": 1.0, "vectorized": True, "seed": index, "progress": False}
    snug = [(-1.25 * np.abs(optimum).max(), 1.25 * np.abs(optimum).max())] * dim
    values = [bt.minimize(objective, bounds, budget, **options).history.y for bounds in (None, snug)]
    search = cma.CMAEvolutionStrategy(start, 1.0, {"seed": index + 1, "verbose": -9})
    found = [objective(start)]
    while len(found) < budget:
        points = search.ask()
        found += objective(np.array(points)).tolist()
        search.tell(points, found[-len(points) :])
    return [Curve(np.arange(1, budget + 1) / budget, np.fmin.accumulate(y[:budget])) for y in (*values, found)]


def unbounded() -> list[dict[str, Any]]:
    found = in_parallel(curves, [(index,) for index in range(PROBLEMS)])
    rows = []
    for place, rival in enumerate(("auto in a snug box", "pycma"), 1):
        gains = np.array([log_gain(each[0], each[place]) for each in found])
        extremes = {"least": float(np.exp(gains.min())), "greatest": float(np.exp(gains.max()))}
        rows.append({"bounds=None against": rival, "gain": shown(gains)} | extremes)
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"unbounded": unbounded})
