"""Draw the picture of the README."""

from functools import partial

import numpy as np

import basso_torch as bt
from basso_torch import plots
from benchmarks import objectives
from benchmarks.auto import curve
from benchmarks.common import FIGURES, in_parallel

SOLVERS, SEEDS, BUDGET = ("auto", "CMA-ES", "L-BFGS-B", "Ac"), 3, 20_000


def main() -> None:
    figure, (left, right) = plots.pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    problem = bt.problems.get("branin", 2)
    plots.partition(bt.minimize(problem, problem.bounds, 200, variant="Cc", seed=0, vectorized=True), left)
    left.set_title("The paper's Cc on Branin: subregions and points")

    build = partial(objectives.paper, "ackley", 1000, rotated=True)
    curves = in_parallel(curve, [(solver, build, BUDGET, seed) for solver in SOLVERS for seed in range(SEEDS)])
    plots.convergence(dict(zip(SOLVERS, np.reshape(curves, (-1, SEEDS, BUDGET)), strict=True)), right, minimum=0)
    right.set_title("Moved and rotated Ackley, d = 1000")
    figure.savefig(FIGURES / "overview.png", dpi=90)


if __name__ == "__main__":
    main()
