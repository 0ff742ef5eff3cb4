"""The search with gradients: atomic clusters, its own time, and many small fits at once."""

import time
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

import basso_torch as bt
from benchmarks.common import in_parallel, run_parts, timed
from benchmarks.objectives import lennard_jones

Rows = list[dict[str, Any]]
LEAST_ENERGIES = {19: -72.659782, 38: -173.928427, 55: -279.248470}  # Wales and Doye (1997).
BUDGETS = {19: 160_000, 38: 500_000, 55: 160_000}
WIDTH, SEEDS = 64, range(500, 510)


def clusters() -> Rows:
    def evaluations(atoms: int, seed: int) -> float:
        bounds = torch.tensor([[-0.7], [0.7]]).expand(2, 3 * atoms) * atoms ** (1 / 3)
        options = {"jac": "autograd", "vectorized": True, "batch_size": WIDTH, "keep": 5000, "progress": False}
        target = LEAST_ENERGIES[atoms] + 1e-4
        result = bt.minimize(lennard_jones, bounds, BUDGETS[atoms], target=target, seed=seed, **options)
        return result.nfev if result.stopped_by == "target" else np.inf

    found = np.reshape(in_parallel(evaluations, [(atoms, seed) for atoms in LEAST_ENERGIES for seed in SEEDS]), (3, -1))
    rows = []
    for atoms, counts in zip(LEAST_ENERGIES, found, strict=True):
        solved = counts[np.isfinite(counts)]
        row = {"atoms": atoms, "budget": BUDGETS[atoms], "found in": f"{len(solved)} of {len(counts)} seeds"}
        costs = np.quantile(solved, [0, 0.5, 1]).tolist() if len(solved) else ()
        rows.append(row | dict(zip(("fewest evaluations", "median", "most"), costs, strict=False)))
    return rows


def descent_time() -> Rows:
    """The solvers' own time for 256 evaluations of Rosenbrock's function at d = 300, without the objective's."""
    dim, width, rounds = 300, 256, 60
    inside = []

    def valley(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        began = time.process_time()
        bend = x[..., 1:] - x[..., :-1] ** 2
        gradient = np.zeros_like(x)
        gradient[..., :-1] = 2 * (x[..., :-1] - 1) - 400 * x[..., :-1] * bend
        gradient[..., 1:] += 200 * bend
        value = (100 * bend**2 + (1 - x[..., :-1]) ** 2).sum(-1)
        inside.append(time.process_time() - began)
        return value, gradient

    bounds = scipy.optimize.Bounds(np.full(dim, -2.0), 2.0)
    options = {"jac": True, "vectorized": True, "batch_size": width, "seed": 0, "progress": False}
    ours = (timed(lambda: bt.minimize(valley, bounds, width * rounds, **options))[0] - sum(inside)) / rounds
    inside.clear()
    options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": {"maxfun": rounds}}
    starts = np.random.default_rng(0).uniform(-2, 2, (width, dim))
    seconds = timed(lambda: [scipy.optimize.minimize(valley, start, **options) for start in starts])[0]
    theirs = (seconds - sum(inside)) / len(inside) * width
    return [{"ours, ms": 1000 * ours, "256 of L-BFGS-B, ms": 1000 * theirs, "times faster": theirs / ours}]


def many_fits() -> Rows:
    """500 damped cosines. A fit is solved if its sum is at most that of the true parameters."""
    count = 500
    rng = np.random.default_rng(0)
    times = np.linspace(0, 5, 60)
    bounds = np.array([(0.1, 3), (0.01, 2), (0.5, 8), (-np.pi, np.pi)])

    def curve(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height, rate, frequency, phase = np.moveaxis(p, -1, 0)[..., None]
        envelope = np.exp(-rate * times)
        cosine = envelope * np.cos(frequency * times + phase)
        sine = -height * envelope * np.sin(frequency * times + phase)
        return height * cosine, np.stack([cosine, -times * height * cosine, times * sine, sine], -1)

    noise = rng.normal(0, 0.02, (count, len(times)))
    data = curve(rng.uniform([0.5, 0.1, 1, -3], [2.5, 1, 7, 3], (count, 4)))[0] + noise

    def together(budget: int) -> list[float]:
        def residuals(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = curve(p)
            return values - data[:, None], jacobian

        options = {"seeds": range(count), "n_residuals": len(times), "jac": True, "progress": False}
        return [result.fun for result in bt.minimize_batch(residuals, bounds, budget, **options)]

    def one_by_one() -> list[float]:
        def solve(y: np.ndarray, start: np.ndarray) -> float:
            found = scipy.optimize.least_squares(lambda p: curve(p)[0] - y, start, lambda p: curve(p)[1], bounds.T)
            return 2 * found.cost

        return [min(solve(y, start) for start in rng.uniform(*bounds.T, (3, 4))) for y in data]

    rows = []
    solvers = {f"minimize_batch, {budget} evaluations": partial(together, budget) for budget in (80, 120)}
    for name, solver in (solvers | {"least_squares, three starts": one_by_one}).items():
        seconds, sums = timed(solver)
        rows.append({"solver": name, "s": seconds, "solved": f"{np.mean(sums <= np.square(noise).sum(1)):.1%}"})
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (clusters, descent_time, many_fits)})
