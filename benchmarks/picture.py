"""Draw the picture of the README: two of the real problems, with one seed."""

import numpy as np

from basso_torch import plots
from benchmarks import real
from benchmarks.common import FIGURES

PANELS = {
    "200-bar truss": (("auto", "SLSQP"), "weight, under 200 stress limits"),
    "dynamic dispatch, CEC 2011": (("auto", "BOBYQA", "CMA-ES"), "cost, of 240 outputs of power plants"),
}


def main() -> None:
    found = real.curves(
        [(solver, label, real.SEEDS[0]) for label, (solvers, _) in PANELS.items() for solver in solvers]
    )
    figure, axes = plots.pyplot.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
    for ax, (label, (solvers, meaning)) in zip(axes, PANELS.items(), strict=True):
        plots.convergence({solver: np.array(found[solver, label, real.SEEDS[0]]) for solver in solvers}, ax)
        ax.set(title=label, ylabel=meaning, yscale="log")
    figure.savefig(FIGURES / "overview.png", dpi=90)


if __name__ == "__main__":
    main()
