"""`sweep`: work out which runs of a grid are missing, and run them."""

import dataclasses
import functools
import inspect
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from basso_torch.api.optimizer import Optimizer
from basso_torch.inputs.arguments import (
    brief,
    point_dtype,
    read_jac,
    search_device,
    whole_number,
)
from basso_torch.inputs.limits import check_size, listed
from basso_torch.inputs.resources import bytes_needed, free_memory
from basso_torch.runtime.monitor import progress_bar
from basso_torch.sweeps.baselines import Baseline, check_baseline
from basso_torch.sweeps.cells import Cell, Chunk, run_chunk
from basso_torch.sweeps.cluster import Outcome, connect, run_on_cluster
from basso_torch.sweeps.folder import SCORING, Folder, load_sweep
from basso_torch.sweeps.settings import OPTIONS, Settings, arguments_of, bounds_at, budget_at, describe, options_at
from basso_torch.sweeps.tasks import Task, built_in, read_tasks
from basso_torch.variants import Variant, resolve

if TYPE_CHECKING:
    import pandas

_MOST_SEEDS = 64  # Larger batches are no faster, and lose more when interrupted.
_CLUSTER_MEMORY = 2e9  # Bytes for a chunk, where the workers' memory is not this machine's.


@dataclass
class SweepReport:
    """What one call of `sweep` did.

    Attributes:
        path: The folder.
        ran: Runs that it made.
        skipped: Runs that were already stored.
        failed: The cause for each cell that failed.

    Examples:
        >>> import basso_torch as bt
        >>> report = bt.sweep("branin", 2, ["Aa", "Ac"], seeds=3, budget=10, path="grid")
        >>> report.ran, report.skipped, report.failed
        (6, 0, {})
    """

    path: Path
    ran: int = 0
    skipped: int = 0
    failed: dict[Cell, str] = field(default_factory=dict)

    def table(self) -> "pandas.DataFrame":
        """Return a row for each run in the folder."""
        return load_sweep(self.path)

    def curves(self) -> "pandas.DataFrame":
        """Return a row for each improvement of each run in the folder."""
        return load_sweep(self.path, curves=True)


def sweep(
    problems: Any,
    dims: int | Iterable[int] | None = None,
    variants: str | Iterable[str] | Mapping[str, str | Variant | Baseline] = "auto",
    *,
    seeds: int | Iterable[int],
    budget: float | Callable[[int], float] | Mapping[int, float],
    path: str | os.PathLike[str],
    bounds: Any = None,
    common_start: bool = False,
    device: Any = None,
    dtype: Any = None,
    memory: float | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> SweepReport:
    """Run every combination, store the results in the folder `path`, and skip what is already there.

    Args:
        problems: Names such as "ackley", "ackley+moved", "ackley+rotated" or "module:function"; problem objects, ours
            or BoTorch's; or a mapping from names to functions or objects. A function maps a tensor (q, d) to (q,).
            Each seed moves a built-in problem anew.
        dims: The dimensions. A problem object has its own.
        variants: Names, or a mapping from labels to variants or to baselines: `solve(fun, bounds, budget, seed)`.
        seeds: The seeds, or how many.
        budget: Evaluations for each run, or a function or a mapping from the dimension to those.
        path: The folder.
        bounds: For your own functions: (low, high), such a pair for each variable, a function from the dimension to
            either, or a mapping from the problems' names to any of these.
        common_start: Start all variants from the same uniform point for each seed.
        device: By default the CPU or, on a cluster, each worker's own GPU.
        dtype: Of the points.
        memory: Bytes that one batch of seeds may take; by default a quarter of what is free, or 2 GB on a cluster.
        client: A `distributed.Client`, or the address of a scheduler.
        progress: Whether to show a bar; by default in terminals and notebooks.
        **options: Those of `minimize_batch`, such as `noisy` or `batch_size`. Each may depend on the dimension.

    Returns:
        How many runs were made and skipped, and which cells failed. A failed cell does not stop the others.

    Raises:
        ValueError: A setting is not valid, or differs from those of the runs in the folder. No run is made then.
        TypeError: An option is not known, or a baseline has the wrong arguments.

    Examples:
        >>> import basso_torch as bt
        >>> report = bt.sweep("branin", 2, ["Aa", "Ac"], seeds=3, budget=10, path="grid")
        >>> report.ran, report.table()["variant"].tolist()
        (6, ['Aa', 'Aa', 'Aa', 'Ac', 'Ac', 'Ac'])
    """
    for name in options.keys() - OPTIONS:
        known = ", ".join([*list(inspect.signature(sweep).parameters)[:-1], *OPTIONS])
        raise TypeError(f"The option {name}={brief(options[name])} is not known; choose from {known}.")
    if common_start and options.get("x0") is not None:
        raise ValueError("x0 does not go with common_start=True, which draws the starts; drop either.")
    solvers = _solvers(variants)
    tasks = _tasks(problems, dims)
    seeds = _listed("seeds", seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds)))
    seeds = [whole_number("seeds", seed, least=0) for seed in seeds]
    check_size("The sweep", total := len(tasks) * len(solvers) * len(seeds), "runs")
    shared = {"common_start": bool(common_start), "dtype": str(point_dtype(dtype))[6:]}
    cells = {}
    distinct = list(tasks.values())
    for ((name, dim), task), (label, solver) in itertools.product(tasks.items(), solvers.items()):
        own = budget_at(budget, dim), bounds_at(bounds, task, dim, distinct)
        settings = Settings(*own, options=options_at(options, task, dim), **shared)  # type: ignore[arg-type]
        cell = Cell(name, dim, label)
        cells[cell] = Chunk(cell, (), settings, task, solver)
        _check(cells[cell])
    if client is None:
        device = search_device(device or "cpu")
    if memory is None:
        memory = free_memory(device) / 4 if client is None else _CLUSTER_MEMORY
    memory = whole_number("memory", np.ceil(memory))

    folder = Folder(path)
    folder.path.mkdir(parents=True, exist_ok=True)
    done = folder.finished(lambda cell: _expected(cell, cells, shared, budget))
    chunks = [
        dataclasses.replace(whole, seeds=batch)
        for cell, whole in cells.items()
        for batch in _batches(whole, [seed for seed in seeds if (cell, seed) not in done], memory, folder)
    ]
    report = SweepReport(folder.path, skipped=total - sum(len(chunk.seeds) for chunk in chunks))
    try:
        _run(chunks, folder, report, client, device, progress_bar(progress, total, " runs", report.skipped))
    except KeyboardInterrupt as interrupt:
        vars(interrupt).pop("result", None)
        stored = f"{report.skipped + report.ran} of {total} runs are stored in {folder.path}"
        interrupt.add_note(f"Interrupted. {stored}. Run the same sweep again to go on.")
        raise
    if report.failed:
        cell, cause = next(iter(report.failed.items()))
        warnings.warn(
            f"{len(report.failed)} of {len(cells)} cells failed; see `.failed`. {cell}: {cause}", RuntimeWarning, 2
        )
    return report


def _run(chunks: list[Chunk], folder: Folder, report: SweepReport, client: Any, device: Any, bar: Any) -> None:
    with ExitStack() as cleanup:
        if bar is not None:
            cleanup.callback(bar.close)

        def prepared(chunk: Chunk) -> Chunk:
            if isinstance(chunk.solver, Variant):
                cleanup.callback(folder.tidy, chunk := folder.with_checkpoint(chunk, _definition(chunk)), False)
            return chunk

        if client is None:
            outcomes = _in_process(map(prepared, chunks), device)
        else:
            outcomes = run_on_cluster(connect(client, cleanup), list(map(prepared, chunks)), device)
        for chunk, outcome in outcomes:
            if isinstance(outcome, Exception):
                report.failed[chunk.cell] = f"{type(outcome).__name__}: {outcome}"
            else:
                folder.write(chunk, _definition(chunk), outcome)
                report.ran += len(chunk.seeds)
            folder.tidy(chunk, finished=True)  # After a failure the objective will be mended, so its values are void.
            if bar is not None:
                bar.set_postfix(failed=len(report.failed), refresh=False)
                bar.update(len(chunk.seeds))


def _in_process(chunks: Iterable[Chunk], device: Any) -> Iterator[Outcome]:
    for chunk in chunks:
        try:
            outcome: dict[str, Any] | Exception = run_chunk(chunk, device)
        except Exception as error:
            outcome = error
        yield chunk, outcome


def _batches(whole: Chunk, missing: list[int], memory: int, folder: Folder) -> list[tuple[int, ...]]:
    """Cut the missing seeds of a cell into batches. Those that were interrupted stay together."""
    if not isinstance(whole.solver, Variant):
        return [(seed,) for seed in missing]
    batches = []
    dim = whole.cell.dim
    options = whole.settings.options
    for batch in folder.unfinished(whole, _definition(whole)):
        if set(batch) <= set(missing):
            batches.append(batch)
            missing = [seed for seed in missing if seed not in batch]
    rows = min(whole.settings.budget, 3 * options.get("keep", np.inf)) + 4 * options.get("batch_size", 0)
    outputs = (options.get(name, 0) for name in ("n_constraints", "n_residuals"))
    # The results are copies of the points, and a rotated problem holds a matrix for each seed.
    each = 2 * bytes_needed(
        whole.solver, 1, dim, rows, torch.float64, *outputs
    ) + 16 * dim**2 * whole.cell.problem.endswith("+rotated")
    size = int(np.clip(memory // each, 1, _MOST_SEEDS))
    return batches + [tuple(missing[start : start + size]) for start in range(0, len(missing), size)]


def _check(whole: Chunk) -> None:
    """Refuse bad options before any run, by setting up the problem."""
    options = whole.settings.options
    solver = whole.solver
    dim = whole.cell.dim
    if not isinstance(solver, Variant):
        check_baseline(whole.cell.variant, solver, options, whole.settings.common_start or "x0" in options)
    whole_number("batch_size", options.get("batch_size", 1))
    names = inspect.signature(Optimizer).parameters.keys() - {"x0", "constraints", "sigma0"}
    if problem := {name: options[name] for name in options.keys() & names}:
        problem["jac"] = read_jac("jac", options.get("jac"))
        Optimizer([(0, 1)] * dim, solver if isinstance(solver, Variant) else "fast", seed=0, **problem)


def _definition(chunk: Chunk) -> dict[str, Any]:
    """Return what must not change between the runs of a cell. A file that lacks an entry is not asked for it."""
    found: dict[str, Any] = {"function": describe(chunk.task.objective), "parts": describe(chunk.solver)}
    if isinstance(chunk.task.objective, functools.partial):
        found["problem's arguments"] = arguments_of(chunk.task.objective)
    if not isinstance(chunk.solver, Variant):
        found["arguments"] = arguments_of(chunk.solver)
    if chunk.settings.options.get("noisy"):
        found["scoring"] = SCORING
    if chunk.task.box is not None:
        found |= {"instance": chunk.task.instance(), "box": brief(chunk.task.box.tolist())}
    return found


def _expected(cell: Cell, cells: dict[Cell, Chunk], shared: dict[str, Any], budget: Any) -> dict[str, Any]:
    """Return what this sweep says of a stored cell. Of one that it lacks, it says less."""
    if cell in cells:
        return cells[cell].settings.stored() | _definition(cells[cell])
    if (sibling := cells.get(dataclasses.replace(cell, variant=next(iter(cells)).variant))) is not None:
        return sibling.settings.stored() | {
            k: v for k, v in _definition(sibling).items() if k not in ("parts", "arguments")
        }
    with suppress(ValueError, LookupError):
        return shared | {"budget": budget_at(budget, cell.dim)}
    return shared


def _listed(name: str, values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    if not (distinct := list(dict.fromkeys(listed(name, values, "runs"))) if several else [values]):
        raise ValueError(f"{name}={brief(values)} is empty; pass at least one.")
    return distinct


def _tasks(problems: Any, dims: Any) -> dict[tuple[str, int], Task]:
    given = read_tasks(problems, _listed("problems", problems))
    tasks = dict[tuple[str, int], Task]()
    for task in given:
        if task.box is None and dims is None:
            raise ValueError(f"dims=None is not valid, since {task.name!r} has no dimension of its own; pass some.")
        own = (
            [task.box.shape[1]]
            if task.box is not None
            else [whole_number("dims", each) for each in _listed("dims", dims)]
        )
        for dim in own:
            if task.objective is None:
                built_in(task.name.replace("+rotated", ""), dim, 0)
            if tasks.setdefault((task.name, dim), task) is not task:
                raise ValueError(f"problems has two called {task.name!r} with d={dim}; name them in a mapping.")
    if dims is not None and all(task.box is not None for task in given):
        for dim in set(_listed("dims", dims)) - {dim for _, dim in tasks}:
            raise ValueError(f"dims has {dim!r}, which none of the problem objects has; leave dims out.")
    return tasks


def _solvers(variants: Any) -> dict[str, Variant | Baseline]:
    names = _listed("variants", variants)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"variants={brief(variants)} is not valid; pass names, or a mapping such as {{'mine': Variant(...)}}."
        )
    given = {name: variants[name] if isinstance(variants, Mapping) else name for name in names}
    return {name: each if callable(each) else resolve(each) for name, each in given.items()}
