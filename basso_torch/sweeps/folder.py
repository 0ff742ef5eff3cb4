"""A sweep's results on disk: one JSON file for each finished chunk. docs/upgrading.md gives the format."""

import dataclasses
import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.extras import require
from basso_torch.sweeps.cells import Cell, Chunk

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 2
SCORING = "fresh evaluations"  # Of a noisy run. Before version 0.5.0 a baseline was scored by its luckiest draw.
_SUFFIX = ".cell.json"
_RUNNING = ".running"  # The folder of the checkpoints of unfinished chunks.
KEYS = ["problem", "dim", "variant", "seed"]


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def write(self, chunk: Chunk, definition: dict[str, Any], record: dict[str, Any]) -> None:
        """Store a finished chunk atomically."""
        cell = chunk.cell
        content = {"format": FORMAT_VERSION, **dataclasses.asdict(cell), "settings": chunk.settings.stored()}
        label = re.sub(r"[^\w+-]", "_", f"{cell.problem}-d{cell.dim}-{cell.variant}")
        label = label.encode()[:100].decode(errors="ignore")  # File names are limited in bytes.
        # The digest tells apart names that differ only in case or punctuation.
        digest = hashlib.sha256(repr((cell, chunk.seeds)).encode()).hexdigest()[:10]
        scratch = self.path / f"{label}-{digest}.{os.getpid()}.partial"
        with scratch.open("w", encoding="utf-8") as file:
            json.dump(content | {"definition": definition} | record, file)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(self.path / f"{label}-{digest}{_SUFFIX}")

    def unfinished(self, chunk: Chunk, definition: dict[str, Any]) -> list[tuple[int, ...]]:
        """Return the seeds of each checkpoint that was left by a chunk of this one's cell."""
        notes = (self.path / _RUNNING).glob(f"{self._digest(chunk, definition)}-*.json")
        found = []
        for note in (note for note in notes if note.with_suffix(".basso").exists()):
            with suppress(ValueError, OSError):
                found.append(tuple(json.loads(note.read_bytes())))
        return found

    def with_checkpoint(self, chunk: Chunk, definition: dict[str, Any]) -> Chunk:
        """Name a chunk's checkpoint, and note its seeds beside that."""
        name = f"{self._digest(chunk, definition)}-{hashlib.sha256(repr(chunk.seeds).encode()).hexdigest()[:10]}"
        (self.path / _RUNNING).mkdir(exist_ok=True)
        (self.path / _RUNNING / f"{name}.json").write_text(json.dumps(chunk.seeds))
        return dataclasses.replace(chunk, checkpoint=(self.path / _RUNNING / f"{name}.basso").resolve())

    def tidy(self, chunk: Chunk, finished: bool) -> None:
        if chunk.checkpoint is not None and (finished or not chunk.checkpoint.exists()):
            for path in chunk.checkpoint.parent.glob(f"{chunk.checkpoint.stem}.*"):
                path.unlink(missing_ok=True)
            with suppress(OSError):  # Others are still in it.
                chunk.checkpoint.parent.rmdir()

    def _digest(self, chunk: Chunk, definition: dict[str, Any]) -> str:
        return hashlib.sha256(repr((chunk.cell, chunk.settings.stored(), definition)).encode()).hexdigest()[:16]

    def records(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        for path in sorted(self.path.glob(f"[!.]*{_SUFFIX}")):
            try:
                record = json.loads(path.read_bytes())
                if record["format"] <= FORMAT_VERSION:
                    _check(record := _migrated(record))
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise ValueError(
                    f"{path} is not a sweep cell, or is damaged ({error!r}); remove it to run it again."
                ) from error
            if record["format"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format {record['format']}, newer than {FORMAT_VERSION}; upgrade basso_torch."
                )
            yield path, record

    def finished(self, expected: Callable[[Cell], dict[str, Any]]) -> set[tuple[Cell, int]]:
        """Return the runs that are stored, having checked them against what is `expected` of each cell."""
        done = set()
        for path, record in self.records():
            cell = Cell(record["problem"], record["dim"], record["variant"])
            stored = record["settings"] | record["definition"]
            wanted = json.loads(json.dumps(expected(cell)))
            if "scoring" in wanted and "scoring" not in stored and stored["options"].get("noisy"):
                warnings.warn(
                    f"{self.path} has noisy runs that an earlier version scored without fresh evaluations, which "
                    "favours baselines; to compare them with new runs, make them again in another folder.",
                    stacklevel=3,
                )
            for name, value in wanted.items():
                if name.endswith("arguments") and name in stored:  # A file need not have noted lists and dicts.
                    value = {k: v for k, v in value.items() if k in stored[name] or not isinstance(v, list | dict)}
                if name in stored and value not in (
                    stored.get(name),
                    _in_todays_words(stored.get(name), _version(record)),
                ):
                    raise ValueError(
                        f"{path} was made with {name}={stored.get(name)!r}, not {value!r}; "
                        "pass the same settings, or use another folder."
                    )
            done |= {(cell, run["seed"]) for run in record["runs"]}
        return done


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no options, and did not count rounds."""
    if record["format"] > 1:
        return record
    unknown = (
        {"rounds": None, "estimate": None, "improved_in": [None] * len(run["improved_at"])} for run in record["runs"]
    )
    runs = [run | more for run, more in zip(record["runs"], unknown, strict=True)]
    return record | {"settings": record["settings"] | {"options": {}}, "runs": runs}


def _version(record: dict[str, Any]) -> str | None:
    return record.get("versions", {}).get("basso_torch")


def _todays_switches(zoom: re.Match[str]) -> str:
    """Stored sweeps may name switches and a move that no longer exist. `scouts` has become `multistart`."""
    gone = "narrowing|kinks|leaps|span|steady_steps|side_scales|scouts"
    switches = [each for each in zoom[1].split(", ") if each and not re.match(f"({gone})=", each)]
    switches += ["multistart=False"] * ("scouts=" in zoom[1])
    return re.sub(r"\bSubregions\b", "Population", f"Zoom({', '.join(switches)})")


def _in_todays_words(setting: Any, version: str | None) -> Any:
    """A variant is described by what differs from the defaults, and in version 0.1.0 C started at the best point."""
    if not isinstance(setting, str):
        return setting
    setting = re.sub(r"^Zoom\((.*?)\)", _todays_switches, setting)
    if version != "0.1.0":
        return setting
    if "start=" in setting:
        return re.sub(r"start='centre'(, )?", "", setting)
    return setting.replace("LassoQuadratic(", "LassoQuadratic(start='best', ").replace(", )", ")")


def _check(record: dict[str, Any]) -> None:
    """Raise unless the record has every field, with numbers where numbers belong."""
    if not {"problem", "dim", "variant", "settings", "definition", "minimum"} <= record.keys():
        raise ValueError("it lacks a field")
    numbers = [record["dim"], record["minimum"] or 0]
    for run in record["runs"]:
        numbers += [run["seed"], run["nfev"], run["nfail"], run["seconds"], *(run["x"] or ())]
        numbers += [each or 0 for each in (run["rounds"], run["estimate"], *run["improved_in"])]
        numbers += [number for step in zip(run["improved_at"], run["improved_to"], strict=True) for number in step]
    if wrong := [number for number in numbers if not isinstance(number, int | float)]:
        raise ValueError(f"{wrong[0]!r} is not a number")


def load_sweep(path: str | os.PathLike[str], curves: bool = False) -> "pandas.DataFrame":
    """Load a sweep's folder as a tidy table. It needs pandas.

    Args:
        path: The folder. The sweep may still be running.
        curves: Give a row for each improvement of a run, and for its last evaluation, in place of one for each run.

    Returns:
        A table that begins with `problem`, `dim`, `variant` and `seed`. `best` is the best value, and `regret` its
            distance from the optimum, or NaN where that is unknown. `version` is the release that made the run.

    Raises:
        FileNotFoundError: `path` is no folder.
        ValueError: A file in it is damaged, or has a newer format.

    Examples:
        >>> import basso_torch as bt
        >>> report = bt.sweep("branin", 2, ["Aa", "Ac"], seeds=3, budget=10, path="grid")
        >>> bt.load_sweep("grid")["nfev"].tolist()
        [10, 10, 10, 10, 10, 10]
    """
    pandas = require("pandas", "pandas")
    folder = Folder(path)
    if not folder.path.is_dir():
        raise FileNotFoundError(f"path={str(path)!r} is not a folder; pass the one that the sweep wrote to.")
    runs = {}
    for _, record in folder.records():
        minimum = np.nan if record["minimum"] is None else record["minimum"]
        maximize = bool(record["settings"]["options"].get("maximize"))
        for run in record["runs"]:
            runs[record["problem"], record["dim"], record["variant"], run["seed"]] = (
                run,
                minimum,
                _version(record),
                maximize,
            )

    rows: list[tuple[Any, ...]] = []
    for key, (run, minimum, version, maximize) in sorted(runs.items()):
        sign = -1 if maximize else 1
        best = run["improved_to"][-1] if run["improved_to"] else sign * np.inf
        if curves:
            steps = dict(zip(run["improved_at"], zip(run["improved_to"], run["improved_in"], strict=True), strict=True))
            steps[run["nfev"]] = best, run["rounds"]
            rows += [(*key, at, y, sign * (y - minimum), version, turn, maximize) for at, (y, turn) in steps.items()]
        else:
            best = best if run["estimate"] is None else run["estimate"]
            x = run["x"] and np.array(run["x"])
            counts = run["nfev"], run["nfail"], run["seconds"]
            rows.append((*key, best, sign * (best - minimum), *counts, x, version, run["rounds"], maximize))
    columns = ["evaluation", "best", "regret"] if curves else ["best", "regret", "nfev", "nfail", "seconds", "x"]
    table = pandas.DataFrame(rows, columns=[*KEYS, *columns, "version", "round" if curves else "rounds", "maximize"])
    table.attrs["path"] = str(folder.path.resolve())  # So that a plot can fetch the curves of its rows.
    return table
