"""Compare solvers on the same drawn problems.

    python -m benchmarks.paired                     # auto against all rivals, for the manual
    python -m benchmarks.paired --jobs fits         # the same, for only that job's rows
    python -m benchmarks.paired auto auto@main      # the working tree against a commit
    python -m benchmarks.paired auto auto-axes      # against itself without a switch

A gain is how many times fewer evaluations the first solver needs, or rounds where rounds are wide.
"""

import argparse
from itertools import compress
from typing import Any

import numpy as np

from basso_torch import plots
from benchmarks.common import FIGURES, RESULTS, store_rows, table
from benchmarks.paired.problems import JOBS, instances
from benchmarks.paired.rivals import RIVALS
from benchmarks.paired.running import ON_THE_SUM, run
from benchmarks.paired.scoring import Curve, data_profiles, is_level, log_gains, played, shown
from benchmarks.report import stored

Gains = dict[tuple[str, str], np.ndarray]  # Logarithms, by job and rival.
PUBLISHED_DRAW = 0  # Work on other draws, so that this one stays fresh.
SIZE = 8
OURS = {
    "costly functions": ["fast"],
    "from uniform starts": [],
    "few evaluations": ["fast", "auto-linear"],
    "wide rounds": ["fast", "auto-subregions"],
    "many basins": ["auto-subregions"],
    "gradients": ["auto-multistart"],
    "fits": [ON_THE_SUM],
}
LABELS = {
    "auto-linear": "auto, no linear model",
    "auto-multistart": "auto, uniform starts",
    "auto-subregions": "auto, one subregion",
}
GROUPS = {"never tuned on": True, "tuned on": False}


def _held_out(job: str, size: int) -> np.ndarray:
    return np.array([instance.family.held_out for instance in instances(job, 0, size)])


def by_rival(gains: Gains, size: int) -> list[dict[str, Any]]:
    rows = []
    for (job, rival), found in gains.items():
        row = {"job": job, "against": LABELS.get(rival, rival), "problems": len(played(found)), "all": shown(found)}
        row |= {group: shown(found[_held_out(job, size) == held]) for group, held in GROUPS.items()}
        rows.append(row | {"share lost": f"{(played(found) < 0).mean():.0%}"})
    return rows


def headline(gains: Gains, size: int) -> list[dict[str, Any]]:
    """Each column has the peer that is best on its own problems."""
    rows = []
    for job in dict.fromkeys(job for job, _ in gains):
        row: dict[str, Any] = {"job": job, "problems": size * len(JOBS[job])}
        for column, chosen in (("on all problems", slice(None)), ("on those never tuned on", _held_out(job, size))):
            best = min((played(gains[job, rival][chosen]).mean(), rival) for rival in RIVALS[job])[1]
            found = gains[job, best][chosen]
            subset = f", on {len(played(found))}" if np.isnan(found).any() else ""
            row[column] = f"{shown(found)} against {best}{subset}" + ": level" * is_level(found)
        rows.append(row)
    return rows


def losses(gains: Gains) -> list[dict[str, Any]]:
    """List every family on which a rival is ahead, however slightly."""
    rows = []
    for job in dict.fromkeys(job for job, _ in gains):
        for place, family in enumerate(JOBS[job]):
            parts = {
                rival: played(found[place :: len(JOBS[job])]) for (own, rival), found in gains.items() if own == job
            }
            ahead = sorted((part.mean(), rival) for rival, part in parts.items() if len(part) > 1 and part.mean() < 0)
            if ahead:
                listed = "; ".join(f"{LABELS.get(rival, rival)}: {shown(parts[rival])}" for _, rival in ahead)
                rows.append({"job": job, "family": family.name, "gain against those that are ahead": listed})
    return rows


def draw_figure(draw: int, size: int) -> None:
    """Each job's solvers are drawn on the problems that all of them have run."""
    shares = np.linspace(0, 1, 201)
    figure, axes = plots.pyplot.subplots(4, 2, figsize=(10, 10.5), layout="constrained")
    axes[-1, -1].remove()
    for ax, job in zip(axes.flat, JOBS, strict=False):
        folders = {solver: run(solver, job, draw, size) for solver in ("auto", *RIVALS[job])}
        common = [all(each) for each in zip(*folders.values(), strict=True)]
        curves = {solver: list(map(Curve.read, compress(each, common))) for solver, each in folders.items()}
        profiles = data_profiles(curves, shares)
        looks = dict(zip(profiles, plots.styles(list(profiles)), strict=True)) | {"random": {"color": "0.6"}}
        for solver, reached in profiles.items():
            ax.plot(shares, reached, label=solver, **looks[solver])
        ax.set(title=f"{job}: {sum(common)} problems", xlim=(0, 1), ylim=(0, 1))
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    figure.supxlabel("share of the budget, in evaluations or in wide rounds", size="medium")
    figure.supylabel("share of the targets that are reached", size="medium")
    figure.savefig(FIGURES / "overview.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("solvers", nargs="*", metavar="SOLVER", help="the first is compared with each other one")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--draw", type=int, help="picks the problems; by default 1, or 0 for the manual")
    parser.add_argument("--size", type=int, default=SIZE, help="problems of each family")
    options = parser.parse_args()
    if len(options.solvers) == 1 or options.size < 2:
        parser.error("pass at least two solvers or none, and a size of at least 2")
    first, *others = options.solvers or ["auto"]
    draw = (1 if others else PUBLISHED_DRAW) if options.draw is None else options.draw
    gains = {}
    for job in options.jobs:
        ours = run(first, job, draw, options.size)
        for rival in others or [*RIVALS[job], *OURS[job]]:
            gains[job, rival] = log_gains(ours, run(rival, job, draw, options.size))
    tables = {"paired": by_rival(gains, options.size), "losses": losses(gains)}
    print(*map(table, filter(None, tables.values())), sep="\n\n")
    if not others and (draw, options.size) == (PUBLISHED_DRAW, SIZE):
        for name, rows in (tables | {"headline": headline(gains, options.size)}).items():
            rows += [row for row in stored(name) if row["job"] not in options.jobs]
            store_rows(RESULTS / f"{name}.json", sorted(rows, key=lambda row: list(JOBS).index(row["job"])))
        if options.jobs == list(JOBS):
            draw_figure(draw, options.size)


if __name__ == "__main__":
    main()
