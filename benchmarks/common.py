"""What every benchmark shares: one thread, fair timing, and result files."""

import argparse
import json
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

RESULTS = Path(__file__).with_name("results")
CELLS = Path(__file__).with_name("cells")
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
FIRST_SEED = 500  # Tuning uses lower seeds, so that the published instances are fresh ones.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def one_thread() -> None:
    import threadpoolctl  # Like loky, it may be missing where `benchmarks.gpu` runs.

    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


def run_parts(description: str | None, parts: dict[str, Callable[[], Any]]) -> None:
    """Run the parts named on the command line, or all, and store what each returns in `results/`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    one_thread()
    for name in chosen:
        rows = parts[name]()
        print(f"\n{name}\n{table(rows)}", flush=True)
        store_rows(RESULTS / f"{name}.json", rows)


def store_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = ",\n".join(json.dumps(_rounded(row)) for row in rows)
    path.write_text(f'{{"machine": {json.dumps(machine())}, "rows": [\n{lines}\n]}}\n')


def machine() -> str:
    cpu = Path("/proc/cpuinfo")
    models = (
        [line.split(":")[1].strip() for line in cpu.read_text().splitlines() if "model name" in line]
        if cpu.exists()
        else []
    )
    return f"{models[0] if models else platform.processor()}, {os.cpu_count()} cores, torch {torch.__version__}"


def _rounded(row: dict[str, Any]) -> dict[str, Any]:
    return {name: float(f"{value:.5g}") if isinstance(value, float) else value for name, value in row.items()}


def table(rows: list[dict[str, Any]]) -> str:
    """Format rows as Markdown."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[f"{v:.4g}" if isinstance(v := row.get(name, ""), float) else str(v) for name in names] for row in rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in [map(str, names), ["---"] * len(names), *cells])


def timed(function: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> tuple[float, Any]:
    """Return the seconds and the value. On one thread CPU time is elapsed time, less what other programs took."""
    start = clock()
    value = function()
    return clock() - start, value


def race(
    contestants: dict[str, Callable[[int], Any]], repeats: int, clock: Callable[[], float] = time.process_time
) -> dict[str, float]:
    """Return median seconds. Contestants take turns, so that a busy moment of the machine hits all alike."""
    times = [[timed(lambda run=run, k=k: run(k), clock)[0] for run in contestants.values()] for k in range(repeats)]
    return dict(zip(contestants, np.median(times, 0).tolist(), strict=True))


def in_parallel(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Map over processes of one thread each. For quality, never for timing."""
    import loky

    processes = int(os.environ.get("BENCHMARK_PROCESSES", os.cpu_count() or 1))
    if processes == 1:
        one_thread()
        return [function(*task) for task in tasks]
    with loky.ProcessPoolExecutor(processes, env=ONE_THREAD) as pool:
        return [future.result() for future in [pool.submit(function, *task) for task in tasks]]


def kept(name: str, make: Callable[[], Any]) -> Any:
    """Return what `make` gave before, if that is in `cells/`. It is for slow peers, which no change here alters."""
    path = CELLS / "peers" / f"{name}.json".replace(" ", "-")
    if not path.exists():
        value = json.dumps(make())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(value)
    return json.loads(path.read_text())


def with_peak_memory(function: Callable[[], Any]) -> tuple[Any, float]:
    """Run in a fresh process, and return the value with that process's peak in GB."""
    import loky

    def measured() -> tuple[Any, float]:
        value, status = function(), Path("/proc/self/status")
        if status.exists():  # On Linux, getrusage would include the peak of the parent.
            return value, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
        return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        ) / 1e9

    with loky.ProcessPoolExecutor(1, env=ONE_THREAD) as pool:
        return pool.submit(measured).result()
