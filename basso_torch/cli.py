"""The `basso` command."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds

from basso_torch import problems
from basso_torch.api.minimize import minimize
from basso_torch.check import check
from basso_torch.core.loss import LOSSES
from basso_torch.inputs.arguments import search_device
from basso_torch.sweeps.grid import sweep
from basso_torch.sweeps.settings import OPTIONS, bounds_at, budget_at, options_at
from basso_torch.sweeps.summary import read, seeds_of
from basso_torch.sweeps.table import CAPTION, sweep_table
from basso_torch.sweeps.tasks import Task, built_in, imported, read_tasks
from basso_torch.variants import VARIANTS
from basso_torch.version import __version__

_PROBLEMS = (
    f"{', '.join(problems.NAMES)}, to which +moved moves the minimum and +rotated also rotates the space; "
    "or module:function, which maps a tensor (q, d) to (q,)"
)
_DIM = "by default 20, or a problem object's own"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        return options.command(options)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        parser.exit(2, f"basso: error: {error}\n")
    except KeyboardInterrupt as interrupt:
        print(getattr(interrupt, "result", "\n".join(getattr(interrupt, "__notes__", ["Interrupted."]))))
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="basso", description="Black-box global optimization on PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="minimize one problem")
    run.set_defaults(command=_run)
    run.add_argument("problem", help=_PROBLEMS)
    run.add_argument("--dim", type=int, help=_DIM)
    run.add_argument("--variant", default="auto", help=", ".join(VARIANTS))
    run.add_argument("--seed", type=int, help="drawn and reported if left out")
    run.add_argument("--time-limit", type=float, metavar="SECONDS")
    run.add_argument("--checkpoint", metavar="FILE", help="keep this file current, and resume from it")

    grid = commands.add_parser("sweep", help="run a grid of problems, dimensions, variants and seeds")
    grid.set_defaults(command=_sweep)
    grid.add_argument("problems", nargs="+", help=_PROBLEMS)
    grid.add_argument("--dims", type=int, nargs="+", help=_DIM)
    grid.add_argument(
        "--variants", nargs="+", default=["auto"], help=f"{', '.join(VARIANTS)}; or a baseline, as module:function"
    )
    grid.add_argument("--seeds", type=int, default=5, metavar="COUNT", help="runs in each cell, with seeds 0, 1, ...")
    grid.add_argument("--out", required=True, metavar="FOLDER", help="finished runs in it are skipped")
    grid.add_argument("--common-start", action="store_true", help="start all variants from the same points")
    grid.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    report = commands.add_parser("report", help="write the figures and tables of a sweep, finished or not")
    report.set_defaults(command=_report)
    report.add_argument("folder")
    report.add_argument("--out", metavar="FOLDER", help="by default the folder report, inside the sweep's")

    test = commands.add_parser("check", help="run each variant briefly on the CPU and on a GPU, and compare")
    test.set_defaults(command=lambda options: 0 if check(options.device) else 1)
    test.add_argument("--device", help="by default cuda, if there is one")

    _add_problem_flags(run)
    _add_problem_flags(grid)
    return parser


def _add_problem_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--budget", type=_count, default=2000, help="evaluations, as 2000 (the default) or 10d")
    command.add_argument(
        "--bounds",
        nargs="+",
        action="append",
        metavar="BOUND",
        help="for your own functions: [PROBLEM] LOW HIGH, or a LOW HIGH for each variable; repeat it for each problem",
    )
    for flag in ("--noisy", "--maximize"):
        command.add_argument(flag, action="store_true")
    for flag in ("--batch-size", "--n-constraints", "--n-residuals", "--keep", "--patience"):
        command.add_argument(flag, type=_count, metavar="COUNT", help="as in minimize; 2d is twice the dimension")
    for flag in ("--f-scale", "--sigma0", "--target", "--tol", "--constraint-tol"):
        command.add_argument(flag, type=float, help="as in minimize")
    command.add_argument("--loss", choices=tuple(LOSSES))
    command.add_argument("--on-error", choices=("raise", "skip"))
    command.add_argument("--device", help="cpu, cuda, cuda:1, ...")
    command.add_argument("--dtype", choices=("float64", "float32"), default="float64")


def _count(text: str) -> Any:
    """Read a number, or a multiple of the dimension such as 10d."""
    try:
        if (multiple := re.fullmatch(r"(.*?)\*?d", text)) is None:
            return text if text == "auto" else int(float(text)) if float(text).is_integer() else float(text)
        factor = float(multiple[1] or 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count; pass one such as 2000, or such as 10d") from None
    return lambda dim: round(factor * dim)


def _bounds(groups: list[list[str]] | None) -> Any:
    found = {}
    for words in groups or ():
        name = words[0] if len(words) % 2 else None
        numbers = list(map(float, words[len(words) % 2 :]))
        found[name] = numbers if len(numbers) == 2 else Bounds(numbers[::2], numbers[1::2])
    if None in found and len(found) > 1:
        raise ValueError("--bounds is given both with and without a problem's name; name the problem each time.")
    return found.get(None, found or None)


def _run(options: Any) -> int:
    device = search_device(options.device or "cpu")
    (task,) = read_tasks([options.problem], [options.problem])
    given = _bounds(options.bounds)
    dim = _dimension(task, given, options.dim)
    box = bounds_at(given, task, dim, [task])
    if task.objective is None:
        task = Task(task.name, built_in(task.name, dim, 0, device))
    bounds = torch.tensor(task.box if box is None else np.broadcast_to(box, (dim, 2)).T).to(device)
    passed = {name: getattr(options, name) for name in ("variant", "seed", "checkpoint", "dtype")}
    passed |= options_at(_given(options, OPTIONS), task, dim)
    start = time.perf_counter()
    result = minimize(task.on(device).on_rows, bounds, budget_at(options.budget, dim), vectorized=True, **passed)
    seconds = time.perf_counter() - start
    print(result)
    known = "" if task.optimum is None or options.maximize else f"; the minimum is {task.optimum:.6g}"
    print(f"From {float(result.history.y[0]):.6g} to {result.fun:.6g} in {seconds:.1f} s{known}.")
    return 0


def _dimension(task: Task, bounds: Any, dim: int | None) -> int:
    """A problem object has its own, and so have bounds for each variable."""
    if task.box is not None and dim not in (None, task.box.shape[1]):
        raise ValueError(f"--dim {dim} does not fit {task.name}, which has {task.box.shape[1]} variables; drop it.")
    if task.box is not None:
        return int(task.box.shape[1])
    usual = len(bounds.lb) if isinstance(bounds, Bounds) else 20
    return usual if dim is None else dim


def _given(options: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _sweep(options: Any) -> int:
    passed = _given(options, ("seeds", "budget", "common_start", "device", "dtype", *OPTIONS))
    variants = {name: imported(name) if ":" in name else name for name in options.variants}
    carried = all(task.box is not None for task in read_tasks(options.problems, options.problems))
    passed |= {"path": options.out, "client": options.scheduler, "bounds": _bounds(options.bounds)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ cells failed")  # They are listed below.
        report = sweep(options.problems, options.dims or (None if carried else 20), variants, **passed)
    for cell, cause in report.failed.items():
        print(f"Failed: {cell.problem}, d={cell.dim}, {cell.variant}: {cause}", file=sys.stderr)
    print(
        f"Made {report.ran} runs and skipped {report.skipped}. Load them with basso_torch.load_sweep({options.out!r})."
    )
    return 1 if report.failed else 0


def _report(options: Any) -> int:
    from basso_torch import plots
    from basso_torch.plots.style import pyplot

    curves = read(options.folder, curves=True)
    out = Path(options.out or Path(options.folder) / "report").expanduser()
    out.mkdir(parents=True, exist_ok=True)
    runs = read(options.folder, curves=False)
    caption = f"Results of {seeds_of(runs)}. {CAPTION}"
    tables = {
        "md": f"{sweep_table(runs, 'markdown')}\n{caption}\n",
        "csv": sweep_table(runs, "csv"),
        "tex": f"% {caption}\n{sweep_table(runs, 'latex')}",
    }
    for ending, text in tables.items():
        (out / f"table.{ending}").write_text(text, encoding="utf-8")
    figures = {
        "convergence": lambda: plots.convergence(curves)[0],
        "convergence-rounds": lambda: plots.convergence(curves, against="rounds")[0],
        "convergence-seconds": lambda: plots.convergence(curves, against="seconds")[0],
        "scaling": lambda: plots.scaling(runs)[0, 0],
        "performance-profile": lambda: plots.profiles(curves),
        "data-profile": lambda: plots.profiles(curves, kind="data"),
    }
    for name, draw in figures.items():
        try:
            figure = draw().figure
        except ValueError as error:
            print(f"Left out {name}: {error}", file=sys.stderr)
            continue
        for ending in ("png", "pdf"):
            figure.savefig(out / f"{name}.{ending}", dpi=150)
        pyplot.close(figure)
    print(f"Wrote the figures and tables of {len(runs)} runs to {out}.")
    return 0
