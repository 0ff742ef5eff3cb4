"""Real problems that others wrote. They come from BOCoDe, minionpy and BoTorch."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

import basso_torch as bt
from benchmarks import objectives
from benchmarks.common import in_parallel, kept, run_parts
from benchmarks.peers import Finished

Outputs = Callable[[np.ndarray], np.ndarray]  # From a point of the unit cube to its value and then its constraints.
TOLERANCE, SEEDS = 1e-6, (500, 501, 502)


def from_bocode(name: str) -> tuple[Outputs, int]:
    import bocode

    problem = bocode.get_problem(name)()
    low, high = np.transpose(problem.bounds)

    def outputs(unit: np.ndarray) -> np.ndarray:
        values, constraints = problem.evaluate(torch.from_numpy(low + (high - low) * unit)[None])
        return np.append(-values[0].numpy(), [] if constraints is None else constraints[0].numpy())

    return outputs, len(low)


def from_cec_2011(number: int) -> tuple[Outputs, int]:
    from minionpy.cec import CEC2011Functions

    problem = CEC2011Functions(number)
    low, high = np.array(problem.lb), np.array(problem.ub)
    return lambda unit: np.array(problem([(low + (high - low) * unit).tolist()])), len(low)


def from_botorch(name: str) -> tuple[Outputs, int]:
    from botorch import test_functions

    problem = getattr(test_functions, name)()

    def outputs(unit: np.ndarray) -> np.ndarray:
        x = torch.lerp(*problem.bounds, torch.as_tensor(unit)).clamp(*problem.bounds)[None]
        return np.append(float(problem(x)), -problem.evaluate_slack(x)[0].numpy())

    return outputs, problem.dim


FREE = {
    "silicon cluster, CEC 2011": partial(from_cec_2011, 6),
    "hydrothermal schedule 2, CEC 2011": partial(from_cec_2011, 19),
    "hydrothermal schedule 3, CEC 2011": partial(from_cec_2011, 20),
    "portfolio": partial(from_bocode, "PortfolioPort2"),
    "rover trajectory": partial(from_bocode, "Rover_200D"),
    "dynamic dispatch, CEC 2011": partial(from_cec_2011, 12),
}
CONSTRAINED = {
    "tension spring": partial(from_botorch, "TensionCompressionString"),
    "pressure vessel": partial(from_botorch, "PressureVessel"),
    "welded beam": partial(from_botorch, "WeldedBeamSO"),
    "speed reducer": partial(from_botorch, "SpeedReducer"),
    "25-bar truss": partial(from_bocode, "Truss25D"),
    "72-bar truss, one load": partial(from_bocode, "Truss72D_SingleForce"),
    "200-bar truss": partial(from_bocode, "Truss200D"),
}


def budget_for(dim: int) -> int:
    return min(50 * (dim + 1), 500 + 8 * dim)


def scaled_scipy(method: str, outputs: Outputs, start: np.ndarray, budget: int, seed: int) -> list[np.ndarray]:
    """Return each distinct point's outputs. They are scaled by their first slopes, and it aims just inside."""
    seen: dict[bytes, np.ndarray] = {}
    rng, dim = np.random.default_rng(seed), len(start)

    def once(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in seen:
            if len(seen) >= budget:
                raise Finished
            seen[key] = np.nan_to_num(outputs(x.clip(0, 1)), nan=1e30)
        return seen[key]

    with contextlib.suppress(Finished):
        scale = np.linalg.norm([once(start) - once(start + step) for step in 1e-3 * np.eye(dim)], axis=0) / 1e-3
        scale = np.where(scale > 0, scale, 1) * np.append(3 / dim**0.5, np.ones(len(scale) - 1))
        limits = scipy.optimize.NonlinearConstraint(lambda x: (once(x) / scale)[1:], -np.inf, -1e-5)
        options = (
            {"ftol": 1e-12, "maxiter": budget}
            if method == "SLSQP"
            else {"initial_tr_radius": 0.1, "final_tr_radius": 1e-10}
        )
        while True:
            scipy.optimize.minimize(
                lambda x: once(x)[0] / scale[0],
                start,
                method=method,
                bounds=[(0, 1)] * dim,
                constraints=limits,
                options=options,
            )
            start = rng.random(dim)
    return list(seen.values())


def curve(solver: str, label: str, seed: int) -> list[float]:
    """Return the best feasible value after each evaluation. All solvers start at one point near the centre."""
    with warnings.catch_warnings(action="ignore"):
        outputs, dim = CONSTRAINED[label]()
        start, cube, budget = (
            np.random.default_rng(seed).uniform(0.45, 0.55, dim),
            objectives.box(0, 1, dim),
            budget_for(dim),
        )
        if solver not in bt.VARIANTS:
            seen = np.array(scaled_scipy(solver, outputs, start, budget, seed))
        else:
            count = len(outputs(start)) - 1
            fun = (lambda x: ((found := outputs(x))[0], found[1:])) if count else outputs
            history = bt.minimize(
                fun, cube, budget, variant=solver, x0=start, seed=seed, n_constraints=count, progress=False
            ).history
            seen = np.column_stack([history.y, history.constraints])
    return np.fmin.accumulate(np.where((seen[:, 1:] <= TOLERANCE).all(1), seen[:, 0], np.inf)).tolist()


def curves(keys: list[tuple[str, str, int]]) -> dict[tuple[str, str, int], list[float]]:
    def one(*key: Any) -> list[float]:
        return curve(*key) if key[0] in bt.VARIANTS else kept(" ".join(map(str, key)), partial(curve, *key))

    return dict(zip(keys, in_parallel(one, keys), strict=True))


def _runs(problems: dict[str, Any], solvers: tuple[str, ...]) -> list[tuple[str, str, int]]:
    """COBYQA takes hours from some tens of variables on, and the largest truss a minute for each run."""
    dims = {label: build()[1] for label, build in problems.items()}
    return [
        (solver, label, seed)
        for label, dim in dims.items()
        for solver in solvers
        for seed in (SEEDS[:1] if label in CONSTRAINED and dim > 50 else SEEDS)
        if solver != "COBYQA" or dim < 10
    ]


def _medians(problems: dict[str, Any], solvers: tuple[str, ...]) -> list[dict[str, Any]]:
    found, rows = curves(_runs(problems, solvers)), []
    for label, build in problems.items():
        finals = {solver: [found[key][-1] for key in found if key[:2] == (solver, label)] for solver in solvers}
        row = {"problem": label, "d": (dim := build()[1]), "budget": budget_for(dim), "seeds": len(finals["auto"])}
        rows.append(row | {solver: float(np.median(values)) for solver, values in finals.items() if values})
    return rows


def structures() -> list[dict[str, Any]]:
    return _medians(CONSTRAINED, ("auto", "SLSQP", "COBYQA"))


def noisy_policy() -> list[dict[str, Any]]:
    """A linear policy for MuJoCo's Hopper, from 1000 random episodes. Its true return is the mean of 50 new ones."""

    def run(solver: str, seed: int) -> float:
        import cma
        import gymnasium

        environment = gymnasium.make("Hopper-v5", reset_noise_scale=0.05).unwrapped
        environment.reset(seed=seed)

        def episode(weights: np.ndarray) -> float:
            observation, total = environment.reset()[0], 0.0
            for _ in range(150):
                observation, reward, fallen, *_ = environment.step(np.clip(weights.reshape(3, 11) @ observation, -1, 1))
                total += reward
                if fallen:
                    break
            return total

        if solver == "CMA-ES":
            search = cma.CMAEvolutionStrategy(np.zeros(33), 0.4, {"bounds": [-1, 1], "seed": seed, "verbose": -9})
            while search.countevals < 1000:
                candidates = search.ask()
                search.tell(candidates, [-episode(weights) for weights in candidates])
            chosen = np.asarray(search.result.xfavorite)  # The mean, which pycma recommends under noise.
        else:
            options = {"noisy": True, "maximize": True, "x0": np.zeros(33), "seed": seed, "progress": False}
            chosen = bt.minimize(episode, objectives.box(-1, 1, 33), 1000, variant=solver, **options).x
        return float(np.mean([episode(chosen) for _ in range(50)]))

    returns = {solver: in_parallel(run, [(solver, seed) for seed in SEEDS]) for solver in ("auto", "CMA-ES")}
    return [
        {"solver": s, "least": min(r), "median": float(np.median(r)), "greatest": max(r)} for s, r in returns.items()
    ]


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (structures, noisy_policy)})
