"""A sweep's results on disk: one JSON file for each finished chunk. docs/sweeps.md gives the format."""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.extras import require
from basso_torch.sweeps.cells import Cell, Chunk, Settings

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 1
_SUFFIX = ".cell.json"
_KEYS = ["problem", "dim", "variant", "seed"]


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def write(self, chunk: Chunk, definition: dict[str, str], record: dict[str, Any]) -> None:
        """Store a finished chunk atomically."""
        cell = chunk.cell
        content = {"format": FORMAT_VERSION, **dataclasses.asdict(cell), "settings": dataclasses.asdict(chunk.settings)}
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

    def records(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        for path in sorted(self.path.glob(f"[!.]*{_SUFFIX}")):
            try:
                record = json.loads(path.read_bytes())
                if record["format"] <= FORMAT_VERSION:
                    _check(record)
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise ValueError(
                    f"{path} is not a sweep cell, or is damaged ({error!r}); remove it to run it again."
                ) from error
            if record["format"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format {record['format']}, newer than {FORMAT_VERSION}; upgrade basso_torch."
                )
            yield path, record

    def finished(self, settings: Settings, definitions: dict[Cell, dict[str, str]]) -> set[tuple[Cell, int]]:
        """Return the runs that are stored, having checked that they were made as this sweep would make them."""
        wanted, done = json.loads(json.dumps(dataclasses.asdict(settings))), set()
        for path, record in self.records():
            cell = Cell(record["problem"], record["dim"], record["variant"])
            stored = record["settings"] | record["definition"]
            for name, value in (wanted | definitions.get(cell, {})).items():
                if value not in (stored.get(name), _in_todays_words(stored.get(name), _version(record))):
                    raise ValueError(
                        f"{path} was made with {name}={stored.get(name)!r}, not {value!r}; "
                        "pass the same settings, or use another folder."
                    )
            done |= {(cell, run["seed"]) for run in record["runs"]}
        return done


def _version(record: dict[str, Any]) -> str | None:
    return record.get("versions", {}).get("basso_torch")


def _in_todays_words(setting: Any, version: str | None) -> Any:
    """A variant is described by what differs from the defaults, and in version 0.1.0 C started at the best point."""
    if version != "0.1.0" or not isinstance(setting, str):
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
        numbers += [number for step in zip(run["improved_at"], run["improved_to"], strict=True) for number in step]
    if wrong := [number for number in numbers if not isinstance(number, int | float)]:
        raise ValueError(f"{wrong[0]!r} is not a number")


def load_sweep(path: str | os.PathLike[str], curves: bool = False) -> "pandas.DataFrame":
    """Load a sweep's folder as a tidy table.

    By default there is a row for each run. With `curves`, there is one for each evaluation that improved a run's best
    value, and one for its last evaluation. `regret` is NaN where the minimum is unknown, and `version` is the
    release that made the run.
    """
    pandas = require("pandas", "pandas")
    folder = Folder(path)
    if not folder.path.is_dir():
        raise FileNotFoundError(f"path={str(path)!r} is not a folder; pass the one that the sweep wrote to.")
    runs = {}
    for _, record in folder.records():
        minimum = np.nan if record["minimum"] is None else record["minimum"]
        for run in record["runs"]:
            runs[record["problem"], record["dim"], record["variant"], run["seed"]] = run, minimum, _version(record)

    rows: list[tuple[Any, ...]] = []
    for key, (run, minimum, version) in sorted(runs.items()):
        best = run["improved_to"][-1] if run["improved_to"] else np.inf
        if curves:
            steps = dict(zip(run["improved_at"], run["improved_to"], strict=True)) | {run["nfev"]: best}
            rows += [(*key, evaluation, value, value - minimum, version) for evaluation, value in steps.items()]
        else:
            x = run["x"] and np.array(run["x"])
            rows.append((*key, best, best - minimum, run["nfev"], run["nfail"], run["seconds"], x, version))
    columns = ["evaluation", "best", "regret"] if curves else ["best", "regret", "nfev", "nfail", "seconds", "x"]
    return pandas.DataFrame(rows, columns=[*_KEYS, *columns, "version"])
