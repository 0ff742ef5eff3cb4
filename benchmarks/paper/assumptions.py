"""The numerical tests of Assumptions 1.3 and 2, and the ideal searches beside their bounds."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import basso_torch as bt
from basso_torch import theory
from benchmarks.common import in_parallel
from benchmarks.paper.sizes import Size

LEVEL = 1.808  # The paper's y, recovered from its uniform row.
# The paper does not list its points. In each third: three shared ones, the base case's fourth, and a better one.
POINTS = {(0, 60): ((5, 28, 45), 55, 17), (60, 120): ((63, 75, 115), 102, 95), (120, 180): ((135, 150, 174), 124, 164)}


def assumption_1(size: Size) -> pd.DataFrame:
    """Return a row for each update of the probabilities."""

    def checks(variant: str, name: str, dim: int, seed: int) -> list[dict[str, Any]]:
        problem = bt.problems.get(name, dim)
        found = theory.check_assumption_1(
            problem, problem.bounds, variant, size.assumption_budget, samples=size.samples, seed=seed
        )
        return [
            {"variant": variant, "problem": name, "dim": dim, "seed": seed, "evaluations": check.evaluations}
            | {
                "left": check.left.value,
                "right": check.right.value,
                "error": check.difference.error,
                "violated": check.violated,
            }
            for check in found
        ]

    tasks = itertools.product(
        size.assumption_variants, ("shifted_sinusoidal", "rosenbrock"), (2, 5), range(size.assumption_seeds)
    )
    return pd.DataFrame(itertools.chain.from_iterable(in_parallel(checks, tasks)))


def violations(checks: pd.DataFrame) -> pd.DataFrame:
    """Count by rule. An update is resolved if the samples reached the incumbent's level set."""
    counts = checks.assign(rule=checks.variant.str[1], updates=1, resolved=checks.left + checks.right > 0)
    counts["lower"] = checks.left < checks.right - 1e-12
    return counts.groupby("rule")[["updates", "resolved", "lower", "violated"]].sum().reset_index()


def assumption_2() -> pd.DataFrame:
    problem, rows = bt.problems.get("centered_sinusoidal", 1), {}
    for (low, high), (shared, base, better) in POINTS.items():
        # In one variable, a grid gives the digits for which Monte Carlo needs a hundred times the points.
        column = {"uniform": np.mean(problem(np.linspace(low, high, 10**5)[:, None]) <= LEVEL)}
        for model, estimate in (("GP", theory.gp_improvement), ("quadratic", theory.quadratic_improvement)):
            for case, fourth in (("base case", base), ("better incumbent", better)):
                x = np.array([*shared, fourth], float)[:, None]
                column[f"{model}, {case}"] = estimate(x, problem(x), [low], [high], LEVEL)[0]
        rows[f"[{low}, {high}]"] = column
    return pd.DataFrame(rows).round(3).rename_axis("proposal").reset_index()


def by_dimension(dims: tuple[int, ...], replications: int) -> pd.DataFrame:
    """Count evaluations to come within 1% of the starting distance on a cone, beside Corollary 1.

    The ideal searches sample the unit ball's level sets. Solvers get the cube [-1, 1]^d, the tip at a random place, and
    a budget of 100 d; inf marks a median run that did not get there.
    """

    def needed(variant: str, dim: int) -> float:
        tips = np.random.default_rng(dim).uniform(-0.6, 0.6, (replications, 1, dim))
        radius = np.sqrt(dim)  # Of the ball around the cube, so that the bound's L D / ε is 200 for all.
        results = bt.minimize_batch(
            lambda x: np.linalg.norm(x - tips, axis=-1),
            [(-1, 1)] * dim,
            100 * dim,
            seeds=range(replications),
            variant=variant,
            target=radius / 100,
        )
        return float(np.median([result.nfev if result.stopped_by == "target" else np.inf for result in results]))

    rows = []
    for dim in dims:
        row = {"dim": dim, "bound": theory.corollary_1(dim, 1, 2, 0.01), "auto": needed("auto", dim)}
        for name, bettering in (("pure adaptive search", 1.0), ("hesitant, B = 0.2", 0.2)):
            row[name] = theory.simulate(theory.Cone(dim), 0.01, bettering=bettering, runs=20).double().mean().item()
        rows.append(row | ({"Cc": needed("Cc", dim)} if dim <= 5 else {}))
    return pd.DataFrame(rows)
