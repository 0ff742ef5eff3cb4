"""Draw the picture of the README, from its second example."""

import basso_torch as bt
from basso_torch import plots
from benchmarks.common import FIGURES
from benchmarks.objectives import box
from benchmarks.peers import run_peer


def main() -> None:
    hartmann, bounds = bt.problems.get("hartmann", 6), box(-1, 1, 1000)

    def objective(x):
        return hartmann(x[..., [17, 140, 333, 508, 761, 902]])

    result = bt.minimize(objective, bounds, 300, seed=0)
    peers = {name: run_peer(name, objective, bounds, 300, result.history.x[0], 0) for name in ("sep-CMA", "L-BFGS-B")}
    figure, (left, right) = plots.pyplot.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
    plots.convergence({"auto": result} | peers, left, minimum=hartmann.minimum).set_title("Six variables among 1000")
    plots.importance(result, right, top=6)
    figure.savefig(FIGURES / "overview.png", dpi=90)


if __name__ == "__main__":
    main()
