"""Rerun the paper's experiments. Finished runs are kept, so the same command resumes."""

import argparse
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from benchmarks.common import CELLS, FIGURES, RESULTS, one_thread, table
from benchmarks.paper import appendix, assumptions, coco, comparison, figures, findings, origins
from benchmarks.paper.sizes import SIZES


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("size", choices=SIZES)
    parser.add_argument("--cells", type=Path, help="where runs are kept (default: benchmarks/cells/SIZE)")
    options = parser.parse_args()
    size, cells = SIZES[options.size], options.cells or CELLS / options.size
    published = options.size == "standard" and options.cells is None
    tables, pictures = (RESULTS / "paper", FIGURES) if published else (cells / "report",) * 2
    for folder in (cells, tables, pictures):
        folder.mkdir(parents=True, exist_ok=True)
    one_thread()

    def kept(name: str, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        if not (path := cells / f"{name}.csv").exists():
            make().to_csv(path.with_suffix(".partial"), index=False)
            path.with_suffix(".partial").replace(path)
        return pd.read_csv(path)

    checks = kept("assumption_1", lambda: assumptions.assumption_1(size))
    cone = kept("dimension", lambda: assumptions.by_dimension(size.cone_dims, size.replications))
    curves, dims = findings.Curves(comparison.run(size, cells)), sorted({job.dim for job in size.jobs})
    summary = findings.summary(curves)
    beside = kept("appendix", lambda: appendix.beside_ours(size))
    reports = {
        "appendix": beside,
        "agreement": appendix.agreement(beside),
        "origins": kept("origins", lambda: origins.shares(size)),
        "violations": assumptions.violations(checks),
        "assumption_2": assumptions.assumption_2(),
        "dimension": cone,
        "contests": findings.contests(curves, dims),
        "overtaking": findings.overtaking(curves, dims[:2]),
        "regret_left": findings.regret_left(summary, 500 if 500 in dims else dims[-1]),
    } | ({"coco": coco.run(size, cells)} if size.coco_dims else {})
    for name, report in (reports | {"comparison": summary, "assumption_1": checks}).items():
        report.to_csv(tables / f"{name}.csv", index=False, float_format="%.4g")
        if name in reports:
            print(f"\n{name}\n{table(report.to_dict('records'))}")

    drawn = {f"convergence-d{dim}": figures.convergence(curves, dim) for dim in (dims[0], dims[-1])}
    drawn |= {
        "profiles": figures.profiles(curves, dims),
        "assumption-1": figures.assumption_1(checks),
        "dimension": figures.dimension(cone),
    }
    for name, figure in drawn.items():
        figure.savefig(pictures / f"{name}.png", dpi=90)
    print(f"\nTables are in {tables}, and figures in {pictures}.")


if __name__ == "__main__":
    main()
