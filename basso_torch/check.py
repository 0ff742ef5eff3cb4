"""`basso check`: whether each variant works on a device, and whether that pays."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np
import torch

from basso_torch import problems
from basso_torch.drivers.inputs.arguments import search_device
from basso_torch.drivers.minimize import minimize_batch
from basso_torch.drivers.optimizer import Optimizer
from basso_torch.state.arrays import synchronize, to_host
from basso_torch.strategies.variants import VARIANTS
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


def check(device: Any = None, show: Callable[[str], object] = print, workloads: Any = WORKLOADS) -> bool:
    """Run each variant on the CPU and on `device`, by default a GPU. Show a table, and return whether all is well."""
    other = search_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    devices = [torch.device("cpu"), *[other] * (other.type != "cpu")]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("torch", "numpy", "scipy", "botorch"))
    show(
        f"basso_torch {__version__}, {versions}, Python {platform.python_version()}, {torch.get_num_threads()} threads"
    )
    if other.type == "cuda":
        show(f"{other}: {torch.cuda.get_device_name(other)}, CUDA {torch.version.cuda}")
    elif len(devices) == 1:
        show(("" if torch.cuda.is_available() else "No GPU was found. ") + "Only the CPU is checked.")
    times = "".join(f"{f'{each}, s':>10}" for each in devices) + f"{'speed-up':>10}" * (len(devices) > 1)
    show(f"{'variant':8}{'d':>6}{'budget':>8}{'runs':>6}{times}  result")
    well = True
    for name in VARIANTS:
        for dim, budget, runs in workloads.get(name, workloads.get(name[0], ())):
            try:
                seconds, values = zip(*(_run(name, dim, budget, runs, each) for each in devices), strict=True)
                times = "".join(
                    f"{each:10.2f}" for each in (*seconds, *[seconds[0] / seconds[-1]] * (len(devices) > 1))
                )
                verdict = _verdict(values[0], values[-1])
            except Exception as error:
                times, verdict = "", f"FAILED: {error!r}"
            show(f"{name:8}{dim:6}{budget:8}{runs:6}{times}  {verdict}")
            well &= verdict == "ok"
    for dim, width, rounds in workloads.get("wide", ()):
        try:
            seconds, values = zip(*(_wide(dim, width, rounds, each) for each in devices), strict=True)
            times = ", ".join(
                f"{1000 * each:.0f} ms on {device}" for each, device in zip(seconds, devices, strict=True)
            )
            verdict = _verdict(values[0], values[-1])
        except Exception as error:
            times, verdict = "", f"FAILED: {error!r}"
        show(f"A wide round of {width} points at d = {dim}, less the objective's time: {times}; result: {verdict}")
        well &= verdict == "ok"
    return well


def _wide(dim: int, width: int, rounds: int, device: torch.device) -> tuple[float, Any]:
    """Return the search's own seconds for a round, after a warm-up, and the values (1, evaluations)."""
    problem = problems.get("rosenbrock", dim, moved=True, device=device)
    optimizer, seconds = Optimizer(problem.bounds, seed=0, dtype=torch.float32), []
    for _ in range(2 + rounds):
        start = time.perf_counter()
        x = optimizer.ask(width)
        synchronize(device)
        asked, y = time.perf_counter(), to_host(problem(x))
        evaluated = time.perf_counter()
        optimizer.tell(x, y)
        seconds.append(asked - start + time.perf_counter() - evaluated)
    return float(np.mean(seconds[2:])), to_host(optimizer.result().history.y)[None]


def _run(name: str, dim: int, budget: int, runs: int, device: torch.device) -> tuple[float, Any]:
    """Return the seconds, after a warm-up, and the values (runs, budget)."""
    problem = problems.get("rosenbrock", dim, moved=True, seed=range(runs), device=device)
    for count in (3, budget):
        start = time.perf_counter()
        results = minimize_batch(problem, problem.bounds, count, seeds=range(runs), variant=name, progress=False)
        values = np.stack([to_host(result.history.y) for result in results])
    return time.perf_counter() - start, values


def _verdict(expected: Any, found: Any) -> str:
    if not np.allclose(found[:, :_COMPARED], expected[:, :_COMPARED], rtol=1e-3):
        return "FAILED: the first points differ from the CPU's"
    gains = [(values[:, 0] - values.min(1)).mean() for values in (expected, found)]
    return "ok" if gains[1] > _AGREEMENT * gains[0] > 0 else "FAILED: it gains too little"
