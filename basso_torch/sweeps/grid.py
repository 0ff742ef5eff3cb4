"""`sweep`: work out which runs of a grid are missing, and run them."""

import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.drivers.inputs.arguments import (
    brief,
    function,
    listing_options,
    point_dtype,
    search_device,
    whole_number,
)
from basso_torch.drivers.inputs.limits import check_size, listed
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.running.monitor import progress_bar
from basso_torch.drivers.running.resources import bytes_needed, free_memory
from basso_torch.strategies.variants import Variant, resolve
from basso_torch.sweeps.cells import Cell, Chunk, Settings, built_in, imported, run_chunk
from basso_torch.sweeps.cluster import Outcome, connect, run_on_cluster
from basso_torch.sweeps.folder import Folder, load_sweep

if TYPE_CHECKING:
    import pandas

_MOST_SEEDS = 64  # Larger batches are no faster, and lose more when interrupted.
_CLUSTER_MEMORY = 2e9  # Bytes for a chunk, where the workers' memory is not this machine's.


@dataclass
class SweepReport:
    path: Path
    ran: int = 0
    skipped: int = 0  # Runs that were already stored.
    failed: dict[Cell, str] = field(default_factory=dict)

    def table(self) -> "pandas.DataFrame":
        """Return a row for each run in the folder."""
        return load_sweep(self.path)

    def curves(self) -> "pandas.DataFrame":
        """Return a row for each improvement of each run in the folder."""
        return load_sweep(self.path, curves=True)


@listing_options
def sweep(
    problems: str | Iterable[str] | Mapping[str, Callable[..., Any]],
    dims: int | Iterable[int],
    variants: str | Iterable[str] | Mapping[str, str | Variant] = "auto",
    *,
    seeds: int | Iterable[int],
    budget: float,
    path: str | os.PathLike[str],
    bounds: tuple[float, float] | None = None,
    common_start: bool = False,
    device: Any = None,
    dtype: Any = None,
    memory: float | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> SweepReport:
    """Run every combination, store the results in the folder `path`, and skip what is already there.

    Args:
        problems: Names such as "ackley", "ackley+moved", "ackley+rotated" or "module:function", or a mapping from
            names to functions. A function maps a tensor (q, d) to (q,). Each seed moves a built-in problem anew.
        dims: The dimensions.
        variants: Names, or a mapping from labels to variants.
        seeds: The seeds, or how many.
        budget: Evaluations for each run.
        path: The folder.
        bounds: (low, high) of every variable, for your own functions.
        common_start: Start all variants from the same uniform point for each seed.
        device: By default the CPU or, on a cluster, each worker's own GPU.
        dtype: Of the points.
        memory: Bytes that one batch of seeds may take; by default a quarter of what is free, or 2 GB on a cluster.
        client: A `distributed.Client`, or the address of a scheduler.
        progress: Whether to show a bar; by default in terminals and notebooks.
    """
    objectives, named_variants = _objectives(problems), _variants(variants)
    dims = [whole_number("dims", dim) for dim in _listed("dims", dims)]
    seeds = _listed("seeds", seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds)))
    seeds = [whole_number("seeds", seed, least=0) for seed in seeds]
    own = any(objective is not None for objective in objectives.values())
    settings = Settings(
        whole_number("budget", budget), _bounds(bounds, own), bool(common_start), str(point_dtype(dtype))[6:]
    )
    for name, dim in itertools.product(objectives, dims):
        if objectives[name] is None:
            built_in(name.replace("+rotated", ""), dim, 0)
    if client is None:
        device = search_device(device or "cpu")
    if memory is None:
        memory = free_memory(device) / 4 if client is None else _CLUSTER_MEMORY
    memory = whole_number("memory", np.ceil(memory))

    check_size("The sweep", len(objectives) * len(dims) * len(named_variants) * len(seeds), "runs")
    cells = [Cell(*key) for key in itertools.product(objectives, dims, named_variants)]
    definitions = {
        c: {"function": _describe(objectives[c.problem]), "parts": _describe(named_variants[c.variant])} for c in cells
    }
    folder = Folder(path)
    folder.path.mkdir(parents=True, exist_ok=True)
    done, chunks = folder.finished(settings, definitions), []
    for cell in cells:
        missing, variant = [seed for seed in seeds if (cell, seed) not in done], named_variants[cell.variant]
        # The results are copies of the points, and a rotated problem holds a matrix for each seed.
        rotation = 16 * cell.dim**2 * cell.problem.endswith("+rotated")
        each = 2 * bytes_needed(variant, 1, cell.dim, settings.budget) + rotation
        size = int(np.clip(memory // each, 1, _MOST_SEEDS))
        batches = [tuple(missing[start : start + size]) for start in range(0, len(missing), size)]
        chunks += [Chunk(cell, batch, settings, objectives[cell.problem], variant) for batch in batches]

    total = len(cells) * len(seeds)
    report = SweepReport(folder.path, skipped=total - sum(len(chunk.seeds) for chunk in chunks))
    with ExitStack() as cleanup:
        outcomes = (
            _in_process(chunks, device) if client is None else run_on_cluster(connect(client, cleanup), chunks, device)
        )
        if (bar := progress_bar(progress, total, " runs", report.skipped)) is not None:
            cleanup.callback(bar.close)
        for chunk, outcome in outcomes:
            if isinstance(outcome, Exception):
                report.failed[chunk.cell] = f"{type(outcome).__name__}: {outcome}"
            else:
                folder.write(chunk, definitions[chunk.cell], outcome)
                report.ran += len(chunk.seeds)
            if bar is not None:
                bar.set_postfix(failed=len(report.failed), refresh=False)
                bar.update(len(chunk.seeds))
    if report.failed:
        cell, cause = next(iter(report.failed.items()))
        warnings.warn(
            f"{len(report.failed)} of {len(cells)} cells failed; see `.failed`. {cell}: {cause}", RuntimeWarning, 2
        )
    return report


def _in_process(chunks: list[Chunk], device: Any) -> Iterator[Outcome]:
    for chunk in chunks:
        try:
            outcome: dict[str, Any] | Exception = run_chunk(chunk, device)
        except Exception as error:
            outcome = error
        yield chunk, outcome


def _listed(name: str, values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    if not (distinct := list(dict.fromkeys(listed(name, values, "runs"))) if several else [values]):
        raise ValueError(f"{name}={brief(values)} is empty; pass at least one.")
    return distinct


def _objectives(problems: Any) -> dict[str, Callable[..., Any] | None]:
    if isinstance(problems, Mapping):
        for name in _listed("problems", problems):
            function(f"problems[{name!r}]", problems[name])
        return {str(name): objective for name, objective in problems.items()}
    names = _listed("problems", problems)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"problems={brief(problems)} is not valid; pass names, or a mapping such as {{'mine': function}}."
        )
    return {name: imported(name) if ":" in name else None for name in names}


def _variants(variants: Any) -> dict[str, Variant]:
    names = _listed("variants", variants)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"variants={brief(variants)} is not valid; pass names, or a mapping such as {{'mine': Variant(...)}}."
        )
    return {name: resolve(variants[name] if isinstance(variants, Mapping) else name) for name in names}


def _bounds(bounds: Any, needed: bool) -> tuple[float, float] | None:
    if bounds is None and not needed:
        return None
    pair = as_array("bounds", bounds)
    if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] >= pair[1]:
        raise ValueError(f"bounds={brief(bounds)} is not valid; your own function needs (low, high) for its variables.")
    return float(pair[0]), float(pair[1])


def _describe(part: Any) -> str:
    """Name a function or variant in a way that is the same in every process."""
    if part is None:
        return "built-in"
    if isinstance(part, Variant):
        return ", ".join(_describe(each) for each in vars(part).values())
    if dataclasses.is_dataclass(part):
        changed = [
            f"{f.name}={_setting(value)}"
            for f in dataclasses.fields(part)
            if _is_setting(value := getattr(part, f.name), f.default)
        ]
        return f"{type(part).__name__}({', '.join(changed)})"
    return str(getattr(part, "__name__", type(part).__name__))


def _is_setting(value: Any, default: Any) -> bool:
    return isinstance(value, str | int | float | tuple) and value != default


def _setting(value: Any) -> str:
    return f"[{', '.join(map(_describe, value))}]" if isinstance(value, tuple) else repr(value)
