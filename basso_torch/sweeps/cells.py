"""The unit of work of a sweep: some seeds of one problem, dimension and variant, run as one batch."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from basso_torch.api.minimize import minimize_batch
from basso_torch.checkpoint.contents import Checkpoint
from basso_torch.inputs.numbers import as_array, real_parts
from basso_torch.sweeps.baselines import Baseline, run_baseline
from basso_torch.sweeps.judging import Judge, stored
from basso_torch.sweeps.settings import Settings
from basso_torch.sweeps.tasks import Task, built_in
from basso_torch.variants import Variant
from basso_torch.version import __version__

_START_SEED = 1  # Keeps starting points independent of where a problem with the same seed has its minimum.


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
    task: Task
    solver: Variant | Baseline
    checkpoint: Path | None = None  # Where it is saved if it runs long, should that folder be in reach.


def common_start(bounds: Any, seed: int) -> Any:
    """Return the uniform point in `bounds` (2, d) at which every solver starts with this seed."""
    low, high = as_array("bounds", bounds)
    return low + (high - low) * np.random.default_rng([seed, len(low), _START_SEED]).random(len(low))


def run_chunk(chunk: Chunk, device: Any) -> dict[str, Any]:
    """Run a chunk, and return its record as plain data, so that a worker needs no shared disk."""
    cell = chunk.cell
    settings = chunk.settings
    task = chunk.task.on(device)
    start = time.perf_counter()
    options = dict(settings.options)
    objective: Callable[..., Any]
    if task.objective is None:
        objective = problem = built_in(cell.problem, cell.dim, chunk.seeds, device)
        bounds = problem.bounds
        optimum = None if options.get("maximize") else problem.minimum
    else:
        box = task.box if settings.bounds is None else np.broadcast_to(settings.bounds, (cell.dim, 2)).T
        objective = _over_runs(task.on_rows)
        bounds = torch.tensor(box).to(device)
        optimum = task.optimum if bool(options.get("maximize")) == getattr(task.objective, "negate", False) else None

    def judge(seed: int) -> Judge:
        on_rows = built_in(cell.problem, cell.dim, seed, device) if task.objective is None else task.on_rows
        return Judge(on_rows, bounds, dict(settings.options), settings.dtype)

    x0 = options.pop("x0", None)
    if settings.common_start:
        x0 = np.stack([common_start(bounds, seed) for seed in chunk.seeds])
    elif np.ndim(x0) == 2 and not callable(chunk.solver):  # Rows are the starts of every run.
        x0 = np.repeat(as_array("x0", x0)[None], len(chunk.seeds), 0)
    if isinstance(chunk.solver, Variant):
        if callable(options.get("jac")):
            options["jac"] = _over_runs(options["jac"])
        if chunk.checkpoint is not None and chunk.checkpoint.parent.is_dir():
            options["checkpoint"] = Checkpoint(chunk.checkpoint, scratch=True)
        options |= {"seeds": chunk.seeds, "variant": chunk.solver, "x0": x0, "dtype": settings.dtype, "progress": False}
        results = list(minimize_batch(objective, bounds, settings.budget, **options))
    else:
        (seed,) = chunk.seeds
        x0 = x0[0] if settings.common_start else x0
        width = options.get("batch_size") or settings.budget
        results = [run_baseline(chunk.solver, judge(seed), settings.budget, seed, x0, width)]
    seconds = (time.perf_counter() - start) / len(results)
    versions = {"basso_torch": __version__, "torch": str(torch.__version__), "numpy": np.__version__}
    runs = [stored(result, partial(judge, result.seed)) | {"seconds": seconds} for result in results]
    return {"minimum": optimum, "device": str(device), "versions": versions, "runs": runs}


def _over_runs(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function of points (q, d) serve a batch (runs, q, d)."""

    def by_run(returned: Any, x: torch.Tensor) -> Any:
        if isinstance(returned, tuple):
            return tuple(by_run(part, x) for part in returned)
        values = returned
        if not torch.is_tensor(returned):  # A tensor keeps its graph.
            parts = real_parts("The objective's value", returned)
            values = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        if values.shape[:1] != (len(x) * x.shape[1],):
            rows = tuple(x.flatten(0, 1).shape)
            raise ValueError(
                f"The objective's value has shape {tuple(values.shape)} for points of shape {rows}; "
                "return one value for each row."
            )
        return values.reshape(*x.shape[:2], *values.shape[1:])

    return lambda x, *args: by_run(function(x.flatten(0, 1), *args), x)
