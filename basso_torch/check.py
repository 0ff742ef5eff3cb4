"""`basso check`: whether each variant works on a device, and whether that pays."""

import platform
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import torch

from basso_torch import problems
from basso_torch.api.minimize import minimize_batch
from basso_torch.api.optimizer import Optimizer
from basso_torch.arrays import Array, synchronize, to_host
from basso_torch.inputs.arguments import search_device
from basso_torch.variants import VARIANTS
from basso_torch.version import __version__

# Dimension, budget and runs, by a variant's name or first letter. `auto` is also tried where its quadratic is large.
WORKLOADS = {
    "auto": ((10, 60, 8), (1000, 2500, 1)),
    "fast": ((1000, 2000, 8),),
    "A": ((100, 300, 8),),
    "B": ((20, 10, 8),),
    "C": ((50, 20, 8),),
    "wide": ((300, 2048, 4),),  # Dimension, points in a round, and rounds.
}
_COMPARED = 2  # First points, which only rounding may set apart. Later, a search amplifies it.
_AGREEMENT = 0.5  # Of the gain on the CPU, which the device must reach too.
_EARLY = 4  # What the CPU holds after one such part of its run, the device must reach by the end.
_WARM_ROUNDS = 2  # The first rounds load kernels and allocate buffers, and are not timed.


class Timing(NamedTuple):
    seconds: float
    values: Array  # (runs, evaluations)


def check(device: Any = None, show: Callable[[str], object] = print, workloads: Any = WORKLOADS) -> bool:
    """Run each variant on the CPU and on `device`, by default a GPU. Show a table, and return whether all is well."""
    other = search_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    devices = beside_the_cpu(other)
    show(versions())
    if other.type == "cuda":
        show(f"{other}: {torch.cuda.get_device_name(other)}, CUDA {torch.version.cuda}")
    elif len(devices) == 1:
        show(("" if torch.cuda.is_available() else "No GPU was found. ") + "Only the CPU is checked.")
    times = "".join(f"{f'{each}, s':>10}" for each in devices) + f"{'speed-up':>10}" * (len(devices) > 1)
    show(f"{'variant':8}{'d':>6}{'budget':>8}{'runs':>6}{times}  result")
    well = True
    for name in VARIANTS:
        for dim, budget, runs in workloads.get(name, workloads.get(name[0], ())):
            seconds, outcome = _compare(partial(time_runs, name, dim, budget, runs), devices)
            if len(seconds) > 1:
                seconds.append(seconds[0] / seconds[1])
            times = "".join(f"{each:10.2f}" for each in seconds)
            show(f"{name:8}{dim:6}{budget:8}{runs:6}{times}  {outcome}")
            well &= outcome == "ok"
    for dim, width, rounds in workloads.get("wide", ()):
        seconds, outcome = _compare(partial(time_rounds, "auto", dim, width, rounds, torch.float32), devices)
        times = ", ".join(f"{1000 * each:.0f} ms on {device}" for each, device in zip(seconds, devices, strict=False))
        show(f"A wide round of {width} points at d = {dim}, less the objective's time: {times}; result: {outcome}")
        well &= outcome == "ok"
    return well


def beside_the_cpu(device: torch.device) -> list[torch.device]:
    return [device] if device.type == "cpu" else [torch.device("cpu"), device]


def versions() -> str:
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("torch", "numpy", "scipy", "botorch"))
    return (
        f"basso_torch {__version__}, {libraries}, Python {platform.python_version()}, {torch.get_num_threads()} threads"
    )


def time_runs(variant: str, dim: int, budget: int, runs: int, device: torch.device) -> Timing:
    """Time a batch of whole runs on moved Rosenbrock, after a warm-up."""
    problem = problems.get("rosenbrock", dim, moved=True, seed=range(runs), device=device)
    for count in (min(4, budget), budget):
        start = time.perf_counter()
        results = minimize_batch(problem, problem.bounds, count, seeds=range(runs), variant=variant, progress=False)
        values = np.stack([to_host(result.history.y) for result in results])
    return Timing(time.perf_counter() - start, values)


def time_rounds(variant: str, dim: int, width: int, rounds: int, dtype: torch.dtype, device: torch.device) -> Timing:
    """Time the search's own part of a mean round of `width` points on moved Rosenbrock, after a warm-up."""
    problem = problems.get("rosenbrock", dim, moved=True, device=device)
    optimizer = Optimizer(problem.bounds, variant, seed=0, dtype=dtype, budget=width * (_WARM_ROUNDS + rounds))
    seconds = []
    values = []
    for _ in range(_WARM_ROUNDS + rounds):
        start = time.perf_counter()
        x = optimizer.ask(width)
        synchronize(device)
        asked = time.perf_counter()
        values.append(to_host(problem(x)))
        evaluated = time.perf_counter()
        optimizer.tell(x, values[-1])
        synchronize(device)
        seconds.append(asked - start + time.perf_counter() - evaluated)
    return Timing(float(np.mean(seconds[_WARM_ROUNDS:])), np.concatenate(values)[None])


def verdict(expected: Array, found: Array) -> str:
    """Judge the values (runs, evaluations) that a device found by those of the CPU."""
    if not np.allclose(found[:, :_COMPARED], expected[:, :_COMPARED], rtol=1e-3):
        return "FAILED: the first points differ from the CPU's"
    gains = [(values[:, 0] - values.min(1)).mean() for values in (expected, found)]
    if not gains[1] > _AGREEMENT * gains[0] > 0:
        return "FAILED: it gains too little"
    # One huge first value makes all gains alike. So the later part of the run is judged, and by order alone.
    early = max(expected.shape[1] // _EARLY, 1)
    held = [values[:, :early].min(1) for values in (expected, found)]
    if (expected.min(1) < held[0]).any() and not (found.min(1) < held[1]).any():
        return "FAILED: it stops gaining early"
    return "ok" if np.median(found.min(1) - held[0]) <= 0 else "FAILED: it ends above what the CPU had early"


def _compare(measure: Callable[[torch.device], Timing], devices: list[torch.device]) -> tuple[list[float], str]:
    """Return the seconds on each device, and the verdict."""
    try:
        timings = [measure(device) for device in devices]
    except Exception as error:
        return [], f"FAILED: {error!r}"
    return [timing.seconds for timing in timings], verdict(timings[0].values, timings[-1].values)
