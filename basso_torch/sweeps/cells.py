"""The unit of work of a sweep: some seeds of one problem, dimension and variant, run as one batch."""

import importlib
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from basso_torch import problems
from basso_torch.drivers.inputs.arguments import brief
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.minimize import minimize_batch
from basso_torch.drivers.result import History
from basso_torch.strategies.variants import Variant
from basso_torch.version import __version__

PLACEMENTS = ("printed", "moved", "rotated")
_START_SEED = 1  # Keeps starting points independent of where a problem with the same seed has its minimum.


@dataclass(frozen=True)
class Settings:
    """What all cells of a sweep share. Cells with different settings must not be compared, so they are never mixed."""

    budget: int
    bounds: tuple[float, float] | None  # Of every variable, for the user's own functions.
    common_start: bool
    dtype: str


@dataclass(frozen=True)
class Cell:
    problem: str
    dim: int
    variant: str


@dataclass(frozen=True)
class Chunk:
    cell: Cell
    seeds: tuple[int, ...]
    settings: Settings
    objective: Callable[..., Any] | None  # None for a built-in problem.
    variant: Variant


def built_in(name: str, dim: int, seeds: Any, device: Any = "cpu") -> problems.Problem:
    """Return the problem called "ackley", "ackley+moved" or "ackley+rotated", which is moved too."""
    base, _, placement = name.partition("+")
    if placement and placement not in PLACEMENTS:
        raise ValueError(f"problem={name!r} has an unknown ending; choose one of +{', +'.join(PLACEMENTS)}.")
    moved, rotated = placement in PLACEMENTS[1:], placement == "rotated"
    return problems.get(base, dim, moved=moved, rotated=rotated, seed=seeds, device=device)


def imported(name: str) -> Callable[..., Any]:
    """Return the object called "module:function", looking in the working directory too."""
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"problem={name!r} cannot be imported ({error}); pass module:function.") from error
    if not callable(found):
        raise TypeError(f"problem={name!r} is {brief(found)}; name a function.")
    return found


def common_start(bounds: Any, seed: int) -> Any:
    """Return the uniform point in `bounds` (2, d) at which every solver starts with this seed."""
    low, high = as_array("bounds", bounds)
    return low + (high - low) * np.random.default_rng([seed, len(low), _START_SEED]).random(len(low))


def run_chunk(chunk: Chunk, device: Any) -> dict[str, Any]:
    """Run a chunk, and return its record as plain data. It touches no file, so a worker needs no shared disk."""
    cell, settings, start = chunk.cell, chunk.settings, time.perf_counter()
    objective: Callable[..., Any]
    minimum = None
    if chunk.objective is None:
        problem = built_in(cell.problem, cell.dim, chunk.seeds, device)
        objective, bounds, minimum = problem, problem.bounds, problem.minimum
    else:
        objective = _over_runs(chunk.objective)
        bounds = torch.tensor(settings.bounds, dtype=torch.float64)[:, None].repeat(1, cell.dim).to(device)
    x0 = np.stack([common_start(bounds, seed) for seed in chunk.seeds]) if settings.common_start else None
    results = minimize_batch(
        objective,
        bounds,
        settings.budget,
        seeds=chunk.seeds,
        variant=chunk.variant,
        x0=x0,
        dtype=settings.dtype,
        progress=False,
    )
    seconds = (time.perf_counter() - start) / len(results)
    return record_of([(result.seed, result.history, result.x) for result in results], seconds, minimum, device)


def record_of(
    runs: list[tuple[int, History, Any]], seconds: float, minimum: float | None, device: Any
) -> dict[str, Any]:
    """Return what is stored of some runs, each given as its seed, its history and its best point."""
    stored = []
    for seed, history, x in runs:
        best = history.best_so_far()
        improved = np.flatnonzero(best < np.append(np.inf, best[:-1]))
        failures = int((~np.isfinite(as_array("y", history.y))).sum())
        stored.append(
            {"seed": seed, "nfev": len(best), "nfail": failures, "seconds": seconds}
            | {"x": x.tolist() if len(improved) and x is not None else None}
            | {"improved_at": (improved + 1).tolist(), "improved_to": best[improved].tolist()}
        )
    versions = {"basso_torch": __version__, "torch": str(torch.__version__), "numpy": np.__version__}
    return {"minimum": minimum, "device": str(device), "versions": versions, "runs": stored}


def _over_runs(function: Callable[..., Any]) -> Callable[[torch.Tensor], Any]:
    """Let a function of points (q, d) serve a batch (runs, q, d)."""

    def objective(x: torch.Tensor) -> Any:
        values = as_array("The objective's value", function(x.flatten(0, 1)))
        if values.shape not in ((len(x) * x.shape[1],), (len(x) * x.shape[1], 1)):
            raise ValueError(
                f"The objective's value has shape {values.shape} for points of shape {tuple(x.flatten(0, 1).shape)}; "
                "return one value for each row."
            )
        return values.reshape(x.shape[:2])

    return objective
