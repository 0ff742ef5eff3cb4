"""Everything that needs a GPU, in under eight minutes: the CUDA tests, then the GPU's times beside the CPU's.

It runs from the source tree, and needs only torch, GPyTorch, BoTorch, NumPy, SciPy, tqdm and pytest.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import basso_torch as bt
from basso_torch.arrays import synchronize, to_host
from basso_torch.check import Timing, beside_the_cpu, time_rounds, time_runs, verdict, versions
from basso_torch.inputs.arguments import search_device
from benchmarks.common import RESULTS, store_rows, table
from benchmarks.lockstep.solvers import OURS, PLAIN, SOLVERS, compiled, played
from benchmarks.lockstep.tasks import SHAPES, nearly_free
from benchmarks.objectives import lennard_jones
from benchmarks.simulators import NETWORKS, arm

ROOT = Path(__file__).parents[1]
# In seconds: for the whole command, for the tests, and for one case on both devices.
TIME_LIMIT, TESTS_LIMIT, CASE_LIMIT = 460, 170, 75
COMPILING_LIMIT = 180  # For a case that compiles.
PROFILED_BUDGET = 6
PARTS = ("tests", "paper", "auto", "wide", "lockstep", "gradients", "simulator", "sweep", "checkpoint", "profile")
ON_REQUEST = ("compiled",)  # Its compilations take the whole time limit.


@dataclass(frozen=True)
class Case:
    part: str
    name: str
    measure: Callable[[torch.device], Timing]
    profiled: Callable[[torch.device], Timing] | None = None  # The same work, but short: a profile is slow to read.
    limit: float = CASE_LIMIT


def cases(quick: bool, device: torch.device) -> list[Case]:
    dim, runs, width = (12, 2, 4) if quick else (1000, 32, 64)
    budgets, rounds = ({"Cc": 8, "Bc": 6}, 1) if quick else ({"Cc": 30, "Bc": 16}, 3)
    found = []
    for variant, budget in budgets.items():
        name = f"{variant}, d = {dim}"
        whole, short = (partial(time_runs, variant, dim, count, runs) for count in (budget, PROFILED_BUDGET))
        found += [
            Case("paper", f"{name}, one run of {budget}", partial(time_runs, variant, dim, budget, 1)),
            Case("paper", f"{name}, a round of {width}", partial(time_rounds, variant, dim, width, rounds, None)),
            Case("paper", f"{name}, {runs} runs of {budget}", whole, short),
        ]
    budget = 20 if quick else 2500
    found.append(Case("auto", f"auto, d = {dim}, one run of {budget}", partial(time_runs, "auto", dim, budget, 1)))
    for wide_dim in (40,) if quick else (100, 1000):
        for width in (128,) if quick else (1024, 4096, 16_384):
            for dtype in ("float32", "float64"):
                name = f"auto, d = {wide_dim}, a round of {width} in {dtype}"
                measure = partial(time_rounds, "auto", wide_dim, width, rounds + 1, dtype)
                profiled = (wide_dim, width, dtype) == (1000, 4096, "float32")
                found.append(Case("wide", name, measure, measure if profiled else None))
    for shape in ((2, 32, 3),) if quick else ((1, 4096, 100), *SHAPES):
        for solver in (OURS, PLAIN):
            name = "{}, {} × {} at d = {}".format(solver, *shape)
            found.append(Case("lockstep", name, partial(time_lockstep, solver, shape, None)))
            if not quick:
                part = "lockstep" if (solver, shape[1]) == (OURS, 4096) else "compiled"
                measure = partial(time_lockstep, solver, shape, device)
                found.append(Case(part, f"{name}, compiled on the device", measure, limit=COMPILING_LIMIT))
    for atoms, width, rounds in ((4, 8, 5),) if quick else ((38, 256, 50), (38, 4096, 15)):
        name = f"{atoms} atoms with autograd, {rounds} rounds of {width}"
        measure = partial(time_descents, atoms, width, rounds)
        found.append(Case("gradients", name, measure, measure if width == 4096 else None))
    width, rounds = (128, 3) if quick else (4096, 30)
    found.append(Case("simulator", f"an arm, {rounds} rounds of {width}", partial(time_simulator, width, rounds)))
    budget = 8 if quick else 20
    name = f"a sweep of Cc and fast, d = {dim}, {runs} seeds of {budget}"
    found.append(Case("sweep", name, partial(time_sweep, dim, budget, runs)))
    budget = 20 if quick else 1200
    name = f"auto, d = {dim}, resumed from the other device at {budget // 2} of {budget}"
    found.append(Case("checkpoint", name, partial(time_resume, dim, budget, beside_the_cpu(device))))
    return found


def time_lockstep(
    solver: str, shape: tuple[int, int, int], compiles_on: torch.device | None, device: torch.device
) -> Timing:
    """Time a round with its objective. The values are the start's, twice, and then the best after each round."""
    runs, width, dim = shape
    x0 = torch.zeros(runs, dim, device=device)
    play = SOLVERS[solver](nearly_free, x0, width, 0)
    seconds, values = played(compiled(play) if device == compiles_on else play, 20, time.perf_counter)
    start = to_host(nearly_free(x0[:, None]))
    return Timing(seconds, np.hstack([start, start, values]))


def time_descents(atoms: int, width: int, rounds: int, device: torch.device) -> Timing:
    """Relax Lennard-Jones clusters, with one backward pass for each round."""
    bounds = torch.tensor([[-0.7], [0.7]]).repeat(1, 3 * atoms).to(device) * atoms ** (1 / 3)
    options = {"jac": "autograd", "vectorized": True, "batch_size": width, "seed": 0, "progress": False}
    for count in (2, rounds):
        start = time.perf_counter()
        result = bt.minimize(lennard_jones, bounds, count * width, **options)
        synchronize(device)
    return Timing(time.perf_counter() - start, to_host(result.history.y)[None])


def time_simulator(width: int, rounds: int, device: torch.device) -> Timing:
    """Train a policy, with the episodes on the device too. The values are the mean costs before and after."""
    x0 = NETWORKS["arm"].start(0)
    bounds = torch.stack([x0 - 5, x0 + 5]).to(device)
    episodes = partial(arm, generator=None)
    options = {"sigma0": 0.1, "noisy": True, "vectorized": True, "batch_size": width, "dtype": "float32", "seed": 0}
    torch.manual_seed(0)
    for count in (2, rounds):
        start = time.perf_counter()
        result = bt.minimize(episodes, bounds, count * width, x0=x0, progress=False, **options)
        synchronize(device)
    seconds = time.perf_counter() - start
    # Each device draws other episodes, so both policies are judged on the same ones, on the CPU.
    policies = (x0, x0, result.x.cpu())
    costs = [float(arm(policy.expand(4096, -1), torch.Generator().manual_seed(1)).mean()) for policy in policies]
    return Timing(seconds, np.array([costs]))


def time_sweep(dim: int, budget: int, seeds: int, device: torch.device) -> Timing:
    """Sweep a built-in problem and one of BoTorch's, which has to be moved to the device."""
    from botorch.test_functions import Levy

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        problems = ["rosenbrock+moved", Levy(dim)]
        options = {"seeds": seeds, "budget": budget, "path": folder, "device": device, "progress": False}
        sweep = bt.sweep(problems, dim, ["Cc", "fast"], **options)
        seconds = time.perf_counter() - start
        if sweep.failed:
            raise RuntimeError(f"Cells failed: {sweep.failed}")
        # Reading the files as they are needs no pandas.
        records = [json.loads(path.read_text()) for path in sorted(Path(folder).glob("*.cell.json"))]
    curves = [run["improved_to"] for record in records for run in record["runs"]]
    return Timing(seconds, np.array([[curve[0], curve[0], curve[-1]] for curve in curves]))


def time_resume(dim: int, budget: int, devices: list[torch.device], device: torch.device) -> Timing:
    """Make half of a run on the other one of `devices`, and time the second half on `device`."""
    other = devices[-1] if device == devices[0] else devices[0]
    with tempfile.TemporaryDirectory() as folder:
        options = {"vectorized": True, "seed": 0, "checkpoint": Path(folder, "run"), "progress": False}
        values = []
        for place, count in ((other, budget // 2), (device, budget)):
            problem = bt.problems.get("rosenbrock", dim, moved=True, device=place)
            start = time.perf_counter()
            values.append(to_host(bt.minimize(problem, problem.bounds, count, **options).history.y))
            seconds = time.perf_counter() - start
    np.testing.assert_array_equal(values[1][: budget // 2], values[0], "The resumed run lost its first half.")
    return Timing(seconds, values[1][None])


def compared(case: Case, device: torch.device) -> dict[str, Any]:
    """Return a row of the table. The device's columns carry the card's name."""
    timings = [case.measure(each) for each in beside_the_cpu(device)]
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    named = dict(zip(("CPU", card), timings, strict=False))
    row: dict[str, Any] = {"case": case.name}
    row |= {f"{name}, s": timing.seconds for name, timing in named.items()}
    if len(timings) > 1:
        row["times as fast"] = timings[0].seconds / timings[1].seconds
    row |= {f"{name}, value": float(timing.values.min(1).mean()) for name, timing in named.items()}
    return row | {"result": verdict(timings[0].values, timings[-1].values)}


def profile(measure: Callable[[torch.device], Timing], device: torch.device) -> str:
    """Return the operators that take the most time on the device, and on the host."""
    with torch.profiler.profile() as profiler:
        measure(device)
    operators = profiler.key_averages()
    orders = ["self_cpu_time_total"] + ["self_device_time_total"] * (device.type == "cuda")
    return "\n".join(operators.table(order, row_limit=12, max_name_column_width=40) for order in orders)


class Isolated:
    """Runs calls in another process, which is replaced after a failure: a CUDA error spoils all later calls in it."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._pool: ProcessPoolExecutor | None = None

    def call(self, function: Callable[..., Any], *arguments: Any, limit: float = CASE_LIMIT) -> Any:
        seconds = min(limit, self._deadline - time.monotonic())
        if seconds <= 0:
            raise TimeoutError("No time was left for it.")
        self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self._pool.submit(function, *arguments).result(seconds)
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()
            self.close()
            raise

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None


def cuda_tests() -> dict[str, Any]:
    """Run the tests that take a CUDA device. Without one they are skipped."""
    command = [sys.executable, "-u", "-m", "pytest", "tests/test_devices.py", "-k", "cuda", "-q", "--tb=short"]
    # With no plugin and no cache, the tests depend on nothing else that the machine has.
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    subprocess.run([*command, "-p", "no:cacheprovider"], cwd=ROOT, env=environment, timeout=TESTS_LIMIT, check=True)
    return {"case": "the CUDA tests", "result": "ok" if torch.cuda.is_available() else "skipped"}


def run(chosen: list[Case], parts: list[str], device: torch.device, out: Path | None) -> bool:
    """Run the parts, write each row to `out` as it comes, and return whether all went well."""
    isolated = Isolated(time.monotonic() + TIME_LIMIT)
    steps = [("the CUDA tests", cuda_tests)] * ("tests" in parts)
    for case in chosen:
        if case.part in parts:
            steps.append((case.name, partial(isolated.call, compared, case, device, limit=case.limit)))
    rows = []
    for name, step in steps:
        try:
            rows.append(step())
        except Exception as error:
            traceback.print_exc()
            rows.append({"case": name, "result": f"FAILED: {type(error).__name__}"})
        print(rows[-1], flush=True)
        rows.sort(key=len, reverse=True)  # The fullest row gives the order of the columns.
        if out is not None:
            store_rows(out, rows)
    for case in chosen:
        if case.profiled and "profile" in parts:
            try:
                print(f"\n{case.name}\n{isolated.call(profile, case.profiled, device)}", flush=True)
            except Exception:
                traceback.print_exc()
    isolated.close()
    print(f"\n{table(rows)}")
    return not any(row["result"].startswith("FAILED") for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    known = ", ".join(PARTS + ON_REQUEST)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {known}; by default all but the last")
    parser.add_argument("--quick", action="store_true", help="take small sizes")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--out", type=Path, help="the file for the results; for a whole run on a GPU, the manual's")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS + ON_REQUEST):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {known}")
    device = search_device(arguments.device)
    publishable = device.type == "cuda" and not arguments.quick and not arguments.parts
    out = arguments.out or (RESULTS / "gpu.json" if publishable else None)
    print(versions(), flush=True)
    return 0 if run(cases(arguments.quick, device), arguments.parts or list(PARTS), device, out) else 1


if __name__ == "__main__":
    sys.exit(main())
