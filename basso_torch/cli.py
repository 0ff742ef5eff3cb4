"""The `basso` command."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from basso_torch import problems
from basso_torch.check import check
from basso_torch.drivers.inputs.arguments import search_device
from basso_torch.drivers.minimize import minimize
from basso_torch.strategies.variants import VARIANTS
from basso_torch.sweeps.cells import built_in
from basso_torch.sweeps.grid import sweep
from basso_torch.version import __version__

_PROBLEMS = f"{', '.join(problems.NAMES)}. Add +moved to move the minimum, or +rotated to move it and rotate the space"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        return options.command(options)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        parser.exit(2, f"basso: error: {error}\n")
    except KeyboardInterrupt as interrupt:
        print(getattr(interrupt, "result", "Interrupted."))
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="basso", description="Black-box global optimization on PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="minimize one test problem")
    run.set_defaults(command=_run)
    run.add_argument("problem", help=_PROBLEMS)
    run.add_argument("--dim", type=int, default=20)
    run.add_argument("--variant", default="auto", help=", ".join(VARIANTS))
    run.add_argument("--seed", type=int, help="drawn and reported if left out")
    run.add_argument("--target", type=float, help="stop at a value this low")
    run.add_argument("--time-limit", type=float, metavar="SECONDS")
    run.add_argument("--checkpoint", metavar="FILE", help="keep this file current, and resume from it")

    grid = commands.add_parser("sweep", help="run a grid of problems, dimensions, variants and seeds")
    grid.set_defaults(command=_sweep)
    grid.add_argument(
        "problems", nargs="+", help=f"{_PROBLEMS}; or module:function, which maps a tensor (q, d) to (q,)"
    )
    grid.add_argument("--dims", type=int, nargs="+", default=[20])
    grid.add_argument("--variants", nargs="+", default=["auto"], help=", ".join(VARIANTS))
    grid.add_argument("--seeds", type=int, default=5, metavar="COUNT", help="runs in each cell, with seeds 0, 1, ...")
    grid.add_argument("--out", required=True, metavar="FOLDER", help="finished runs in it are skipped")
    grid.add_argument("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for your own functions")
    grid.add_argument("--common-start", action="store_true", help="start all variants from the same points")
    grid.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    test = commands.add_parser("check", help="run each variant briefly on the CPU and on a GPU, and compare")
    test.set_defaults(command=lambda options: 0 if check(options.device) else 1)
    test.add_argument("--device", help="by default cuda, if there is one")

    for command in (run, grid):
        command.add_argument("--budget", type=float, default=2000, help="evaluations for a run (default: 2000)")
        command.add_argument("--device", help="cpu, cuda, cuda:1, ...")
        command.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    return parser


def _run(options: Any) -> int:
    problem = built_in(options.problem, options.dim, 0, search_device(options.device or "cpu"))
    passed = {
        name: getattr(options, name) for name in ("variant", "seed", "target", "time_limit", "checkpoint", "dtype")
    }
    start = time.perf_counter()
    result = minimize(problem, problem.bounds, options.budget, vectorized=True, **passed)
    seconds = time.perf_counter() - start
    print(result)
    first = float(result.history.y[0])
    print(f"From {first:.6g} to {result.fun:.6g} in {seconds:.1f} s; the minimum is {problem.minimum:.6g}.")
    return 0


def _sweep(options: Any) -> int:
    passed = {name: getattr(options, name) for name in ("seeds", "budget", "bounds", "common_start", "device", "dtype")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ cells failed")  # They are listed below.
        report = sweep(
            options.problems, options.dims, options.variants, path=options.out, client=options.scheduler, **passed
        )
    for cell, cause in report.failed.items():
        print(f"Failed: {cell.problem}, d={cell.dim}, {cell.variant}: {cause}", file=sys.stderr)
    print(
        f"Made {report.ran} runs and skipped {report.skipped}. Load them with basso_torch.load_sweep({options.out!r})."
    )
    return 1 if report.failed else 0
