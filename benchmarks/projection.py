"""What a GPU could gain: the time outside torch operators, and a projection from a trace. Nothing here ran on a GPU."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from basso_torch.testing.simulated_device import DEVICE, simulation
from benchmarks.batching import together
from benchmarks.common import race, run_parts, timed
from benchmarks.launches import cost_of

# Variant, dimension, budget and runs.
WORKLOADS = (("auto", 1000, 2000, 1), ("auto", 1000, 1200, 32), ("fast", 1000, 2000, 32), ("auto", 10, 50, 1))
WORKLOADS += (("Bc", 1000, 8, 32), ("Cc", 1000, 12, 32))


@dataclass(frozen=True)
class Processor:
    launch: float  # Seconds for an operator, however small.
    wait: float  # Seconds for a round trip to the host.
    bandwidth: float  # Bytes a second.
    float32: float  # Operations a second.
    float64: float


# Bandwidth and arithmetic are the peaks in NVIDIA's data sheets, without tensor cores. The latencies are assumed.
GPUS = {"T4": Processor(8e-6, 2e-5, 320e9, 8.1e12, 0.25e12), "A100": Processor(8e-6, 2e-5, 1555e9, 19.5e12, 9.7e12)}


def this_cpu() -> Processor:
    def seconds(function: Any, repeats: int) -> float:
        return race({"": lambda _: [function() for _ in range(repeats)]}, 3)[""] / repeats

    small, large = torch.ones(4), torch.ones(2**23, dtype=torch.float64)
    squares = [torch.ones(512, 512, dtype=dtype) for dtype in (torch.float32, torch.float64)]
    arithmetic = [2 * 512**3 / seconds(partial(torch.mm, square, square), 5) for square in squares]
    return Processor(seconds(small.neg, 10_000), 0.0, 2 * large.nbytes / seconds(large.neg_, 3), *arithmetic)


class Stopwatch(TorchFunctionMode):
    """Adds up the time inside torch's functions."""

    def __init__(self) -> None:
        super().__init__()
        self.inside, self.calls = 0.0, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        start = time.process_time()
        result = func(*args, **kwargs or {})
        self.inside += time.process_time() - start
        self.calls += 1
        return result


def share_outside(run: Any) -> float:
    """Return the share of the time outside torch's functions, less what the stopwatch adds on either side."""
    tensor = torch.ones(1)
    with Stopwatch() as idle:
        whole = timed(lambda: [tensor.dim() for _ in range(20_000)])[0]
    with Stopwatch() as watch:
        seconds = timed(run)[0]
    inside = watch.inside - watch.calls * idle.inside / idle.calls
    return 1 - inside / (seconds - watch.calls * whole / idle.calls)


def trace(workload: tuple[str, int, int, int]) -> np.ndarray:
    """Return a row for each launch: bytes moved, float32 and float64 operations, and whether the host waits."""
    rows = []

    def watch(operator: Any, arguments: Any, result: Any, waits: bool) -> None:
        if cost := cost_of(operator, arguments, result):
            rows.append((*cost, waits))

    with simulation(watch):
        together(*workload, device=DEVICE)
    return np.array(rows, float)


def projected(launches: np.ndarray, outside: float, on: Processor) -> float:
    """Each launch takes the longest of its latency, its traffic and its arithmetic. Nothing overlaps the host."""
    moved, singles, doubles, waits = launches.T
    kernels = np.maximum(moved / on.bandwidth, singles / on.float32 + doubles / on.float64).clip(on.launch)
    return float(outside + kernels.sum() + waits.sum() * on.wait)


def projection() -> list[dict[str, Any]]:
    rows, processors = [], {"CPU": this_cpu()} | GPUS
    for workload in WORKLOADS:
        run = partial(together, *workload)
        together(workload[0], workload[1], 6, 2)
        seconds, share, launches = timed(run)[0], share_outside(run), trace(workload)
        totals = (launches.sum(0) / [1e9, 1e9, 1e9, 1]).tolist()
        rows.append(
            dict(zip(("variant", "d", "budget", "runs"), workload, strict=True))
            | {"launches": len(launches)}
            | dict(zip(("GB", "GFLOP, float32", "GFLOP, float64", "waits"), totals, strict=True))
            | {"outside, %": 100 * share, "CPU measured, s": seconds}
            | {f"{name} projected, s": projected(launches, share * seconds, on) for name, on in processors.items()}
        )
    return rows


if __name__ == "__main__":
    run_parts(__doc__, {"projection": projection})
