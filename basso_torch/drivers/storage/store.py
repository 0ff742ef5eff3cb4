"""The checkpoint file: named arrays and a JSON header in an SQLite database. docs/long-runs.md gives the format.

Arrays are cut into blocks, and a save rewrites only the blocks that changed, in one transaction. A save therefore
costs what is new, and a crash or a full disk leaves the previous one whole.
"""

import json
import math
import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.state.arrays import Array, to_host

FORMAT_VERSION = 1
APPLICATION_ID = 0x42415353  # "BASS"
_BLOCK_ELEMENTS = 2**16
_DTYPES = ("|b1", "|i1", "<i8", "<u8", "<f4", "<f8")
_SCHEMA = f"""
    PRAGMA page_size = 16384;
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE header (json TEXT, crc INTEGER);
    CREATE TABLE blocks (name TEXT, start INTEGER, crc INTEGER, data BLOB, PRIMARY KEY (name, start));
"""


class CheckpointError(ValueError):
    """A file cannot be used as a checkpoint. It has been left as it was."""


class Store:
    """Writes one file again and again. Arrays named in `append_only` are taken to change only by growing."""

    def __init__(self, path: str | os.PathLike[str], append_only: tuple[str, ...] = ()) -> None:
        self.path = Path(path).expanduser().absolute()
        self._append_only = append_only
        self._written: dict[tuple[str, int], int] = {}
        self._header_crc: int | None = None
        self._settled = 0

    def write(self, header: dict[str, Any], arrays: Mapping[str, Array | Tensor], settled: int) -> None:
        """Save, where the first `settled` entries along axis 1 of the append-only arrays will never change again."""
        scratch = self.path.with_name(f"{self.path.name}.partial")
        try:
            if self._is_as_left():
                self._commit(self.path, header, arrays, settled)
            else:
                self._written = {}
                for leftover in (scratch, Path(f"{scratch}-journal")):
                    leftover.unlink(missing_ok=True)
                self._commit(scratch, header, arrays, settled, _SCHEMA)
                if not self.path.exists():
                    Path(f"{self.path}-journal").unlink(missing_ok=True)  # SQLite would apply it to the new file.
                scratch.replace(self.path)
        except (OSError, sqlite3.Error) as error:
            self._header_crc = None
            if scratch.is_file():
                scratch.unlink()
            raise OSError(
                f"Could not write the checkpoint {self.path}: {error}. Any earlier file there is still whole. "
                "Check that the folder exists and has free space."
            ) from error

    def read(self) -> tuple[dict[str, Any], dict[str, Array]]:
        with self.path.open("rb") as file:
            if file.read(16) != b"SQLite format 3\0":
                raise self._refusal("is empty or is not a basso_torch checkpoint; choose another path, or remove it")
        try:
            with closing(sqlite3.connect(self.path)) as database:
                return self._read(database)
        except (sqlite3.Error, KeyError, TypeError, ValueError) as error:
            if isinstance(error, CheckpointError):
                raise
            raise self._refusal(
                f"is truncated or damaged ({error}); restore a copy, or remove it to start again"
            ) from error

    def _read(self, database: sqlite3.Connection) -> tuple[dict[str, Any], dict[str, Array]]:
        application, version, pages, page_size = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        if application != APPLICATION_ID:
            raise self._refusal("is a database, but not a basso_torch checkpoint; choose another path")
        if version > FORMAT_VERSION:
            raise self._refusal(
                f"has format {version}, newer than this version's {FORMAT_VERSION}; upgrade basso_torch"
            )
        if self.path.stat().st_size < pages * page_size:
            raise ValueError("its end is missing")
        text, crc = database.execute("SELECT json, crc FROM header").fetchone()
        if zlib.crc32(text.encode()) != crc:
            raise ValueError("the header fails its checksum")
        header, arrays, written = json.loads(text), {}, {}
        for name, (dtype, shape) in header.pop("arrays").items():
            if dtype not in _DTYPES:
                raise ValueError(f"{name} has dtype {dtype}")
            arrays[name] = np.empty(shape, dtype)
            for start, _, block in _blocks(arrays[name]):
                query = "SELECT crc, data FROM blocks WHERE name = ? AND start = ?"
                written[name, start], data = database.execute(query, (name, start)).fetchone()
                if zlib.crc32(data) != written[name, start]:
                    raise ValueError(f"{name} fails its checksum")
                block[...] = np.frombuffer(data, dtype).reshape(block.shape)
        self._written, self._header_crc, self._settled = written, crc, header["settled"]
        return header, arrays

    def _is_as_left(self) -> bool:
        """Whether the file still holds what this object last wrote or read, so that it can be updated in place."""
        if not self.path.exists():
            return False
        try:
            with closing(sqlite3.connect(self.path)) as database:
                return database.execute("SELECT crc FROM header").fetchone() == (self._header_crc,)
        except sqlite3.DatabaseError:
            return False

    def _commit(
        self, path: Path, header: dict[str, Any], arrays: Mapping[str, Array | Tensor], settled: int, schema: str = ""
    ) -> None:
        layout, written = {}, dict(self._written)
        with closing(sqlite3.connect(path)) as database:
            database.executescript(schema)
            with database:
                for name, array in arrays.items():
                    layout[name] = _on_host(array[:0]).dtype.str, tuple(array.shape)
                    for start, end, block in _blocks(array):
                        if not schema and name in self._append_only and end <= self._settled:
                            continue
                        data = _on_host(block).tobytes()
                        crc = zlib.crc32(data)
                        if written.get((name, start)) != crc:
                            database.execute("REPLACE INTO blocks VALUES (?, ?, ?, ?)", (name, start, crc, data))
                            written[name, start] = crc
                text = json.dumps(
                    header | {"arrays": layout, "settled": settled, "contents": zlib.crc32(repr(written).encode())}
                )
                crc = zlib.crc32(text.encode())
                if schema or crc != self._header_crc:
                    database.execute("DELETE FROM header")
                    database.execute("INSERT INTO header VALUES (?, ?)", (text, crc))
        self._written, self._header_crc, self._settled = written, crc, settled

    def _refusal(self, fault: str) -> CheckpointError:
        return CheckpointError(f"The checkpoint {self.path} {fault}.")


def _on_host(array: Any) -> Array:
    return to_host(array) if isinstance(array, Tensor) else array


def _blocks(array: Any) -> Iterator[tuple[int, int, Any]]:
    """Cut an array along its second axis, the one that grows, and yield each block's start, end and view."""
    if array.ndim < 2:
        yield 0, 1, array
        return
    step = max(1, _BLOCK_ELEMENTS // (array.shape[0] * math.prod(array.shape[2:])))
    for start in range(0, array.shape[1], step):
        yield start, start + step, array[:, start : start + step]
