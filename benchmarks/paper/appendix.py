"""Our twelve variants beside the tables in the paper's appendix.

appendix.csv holds the last row of each of those tables: the evaluations, the incumbent and the 20% quantile.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import basso_torch as bt
from benchmarks.common import in_parallel
from benchmarks.paper.sizes import Size


def beside_ours(size: Size) -> pd.DataFrame:
    """Add our least, median and greatest figure over the seeds, after the same number of evaluations."""
    table = pd.read_csv(Path(__file__).with_name("appendix.csv"))
    table = table[table.variant.isin(size.appendix_variants)].reset_index(drop=True)

    def ours(variant: str, name: str, dim: int, evaluations: int) -> dict[str, float]:
        problem, seeds = bt.problems.get(name, dim), range(size.appendix_seeds)
        results = bt.minimize_batch(problem, problem.bounds, evaluations, seeds=seeds, variant=variant, progress=False)
        values = np.array([np.asarray(result.history.y) for result in results])
        figures = {"incumbent": values.min(1), "quantile": np.quantile(values, 0.2, axis=1)}
        return {
            f"our {figure}, {label}": float(statistic(found))
            for figure, found in figures.items()
            for label, statistic in (("least", np.min), ("median", np.median), ("greatest", np.max))
        }

    tasks = table[["variant", "problem", "dim", "evaluations"]].itertuples(index=False, name=None)
    return table.join(pd.DataFrame(in_parallel(ours, tasks)))


def agreement(table: pd.DataFrame) -> pd.DataFrame:
    """Count, for each proposal, the cases in which the paper's figure lies below, within and above our range."""
    rows = []
    for figure in ("incumbent", "quantile"):
        for proposal, part in table.groupby(table.variant.str[0]):
            below, above = (
                (part[figure] < part[f"our {figure}, least"]).sum(),
                (part[figure] > part[f"our {figure}, greatest"]).sum(),
            )
            rows.append(
                {
                    "figure": figure,
                    "proposal": proposal,
                    "below": below,
                    "within": len(part) - below - above,
                    "above": above,
                }
            )
    return pd.DataFrame(rows)
