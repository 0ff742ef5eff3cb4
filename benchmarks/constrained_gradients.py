"""Gradients under constraints, beside SLSQP with restarts and the same exact Jacobians."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

import basso_torch as bt
from benchmarks.common import FIRST_SEED, in_parallel, kept, run_parts
from benchmarks.peers import Finished

# From a point of the unit cube to its value and constraints (1 + m,), and their derivatives (1 + m, d).
Linearized = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
TOLERANCE, SEEDS = 1e-6, range(FIRST_SEED, FIRST_SEED + 3)


def circles(count: int) -> tuple[Linearized, int]:
    """The greatest sum of the radii of circles in the unit square, negated."""
    first, second = np.triu_indices(count, 1)
    pairs = np.arange(len(first))
    radius = np.kron(np.eye(count), [0, 0, 0.5])
    walls = np.vstack(
        [radius + np.kron(np.eye(count), side) for side in ([-1, 0, 0], [0, -1, 0], [1, 0, 0], [0, 1, 0])]
    )
    linear = np.vstack([-radius.sum(0), walls, radius[first] + radius[second]])
    offsets = np.concatenate([np.zeros(1 + 2 * count), -np.ones(2 * count)])

    def linearized(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres = unit.reshape(count, 3)[:, :2]
        gaps = centres[first] - centres[second]
        distances = np.sqrt(np.square(gaps).sum(1) + 1e-30)
        slopes = np.zeros((len(pairs), count, 3))
        slopes[pairs, second, :2] = gaps / distances[:, None]
        slopes[pairs, first, :2] = -gaps / distances[:, None]
        jacobian = linear.copy()
        jacobian[len(offsets) :] += slopes.reshape(len(pairs), -1)
        return linear @ unit + np.append(offsets, -distances), jacobian

    return linearized, 3 * count


def from_botorch(name: str) -> tuple[Linearized, int]:
    from botorch import test_functions

    problem = getattr(test_functions, name)()

    def outputs(unit: torch.Tensor) -> torch.Tensor:
        x = torch.lerp(*problem.bounds, unit)[None]
        return torch.cat([problem._evaluate_true(x), -problem._evaluate_slack_true(x)[0]])

    def linearized(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = torch.tensor(unit)
        return outputs(point).numpy(), torch.autograd.functional.jacobian(outputs, point).numpy()

    return linearized, problem.dim


# Each with its budget.
PROBLEMS = {
    **{f"{count} circles": (partial(circles, count), 600) for count in (10, 16, 25)},
    "tension spring": (partial(from_botorch, "TensionCompressionString"), 100),
    "welded beam": (partial(from_botorch, "WeldedBeamSO"), 100),
    "speed reducer": (partial(from_botorch, "SpeedReducer"), 100),
}


def slsqp(linearized: Linearized, start: np.ndarray, budget: int, seed: int, scaled: bool) -> np.ndarray:
    """Return the outputs of each distinct point. It aims just inside, and if `scaled` divides by the first slopes."""
    seen: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    rng = np.random.default_rng(seed)

    def once(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := x.tobytes()) not in seen:
            if len(seen) >= budget:
                raise Finished
            seen[key] = linearized(x.clip(0, 1))
        return seen[key]

    scale = np.linalg.norm(once(start)[1], axis=1) ** scaled
    limits = {
        "type": "ineq",
        "fun": lambda x: -(once(x)[0] / scale)[1:] - 1e-9,
        "jac": lambda x: -(once(x)[1] / scale[:, None])[1:],
    }
    options = {"jac": True, "method": "SLSQP", "bounds": [(0, 1)] * len(start), "constraints": limits, "tol": 1e-9}
    with contextlib.suppress(Finished):
        while True:
            scipy.optimize.minimize(lambda x: [part[0] / scale[0] for part in once(x)], start, **options)
            start = rng.random(len(start))
    return np.array([outputs for outputs, _ in seen.values()])


def lowest(solver: str, label: str, seed: int) -> float:
    """Return the lowest feasible value. Both start at one uniform point, and SLSQP gets the better of two runs."""
    build, budget = PROBLEMS[label]
    linearized, dim = build()
    start = np.random.default_rng([seed, 1]).random(dim)

    def fun(x: np.ndarray) -> Any:
        outputs, jacobian = linearized(x)
        return (outputs[0], outputs[1:]), (jacobian[0], jacobian[1:])

    if solver == "SLSQP":
        with warnings.catch_warnings(action="ignore"):
            seen = np.vstack([slsqp(linearized, start, budget, seed, scaled) for scaled in (False, True)])
        return float(seen[(seen[:, 1:] <= TOLERANCE).all(1), 0].min(initial=np.inf))
    options = {"x0": start, "n_constraints": len(fun(start)[0][1]), "jac": True, "seed": seed, "progress": False}
    result = bt.minimize(fun, [(0, 1)] * dim, budget, **options)
    return result.fun if result.success else np.inf


def constrained_gradients() -> list[dict[str, Any]]:
    def both(label: str, seed: int) -> tuple[float, float]:
        theirs = kept(f"SLSQP with Jacobians {label} {seed}", partial(lowest, "SLSQP", label, seed))
        return lowest("auto", label, seed), theirs

    found = in_parallel(both, [(label, seed) for label in PROBLEMS for seed in SEEDS])
    rows = []
    for label, (ours, theirs) in zip(PROBLEMS, np.reshape(found, (len(PROBLEMS), -1, 2)).swapaxes(1, 2), strict=True):
        behind = [
            f"{round(100 * (own - other) / abs(other), 2) + 0:g}" if np.isfinite(other) else "SLSQP infeasible"
            for own, other in zip(ours, theirs, strict=True)
        ]
        row = {"problem": label, "budget": PROBLEMS[label][1], "auto": np.median(ours), "SLSQP": np.median(theirs)}
        rows.append(row | {"auto's excess in each seed, %": ", ".join(behind)})
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"constrained_gradients": constrained_gradients})
