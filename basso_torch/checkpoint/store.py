"""The checkpoint file: named arrays and a JSON header in an SQLite database. docs/upgrading.md gives the format.

Arrays are cut into blocks, and a save rewrites only the blocks that changed, in one transaction. A save therefore
costs what is new, and a crash or a full disk leaves the previous one whole.
"""

import json
import math
import os
import shutil
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.checkpoint import disk

FORMAT_VERSION = 5
APPLICATION_ID = 0x42415353  # "BASS"
LOCK_PATIENCE = 30.0  # Seconds to wait for another program's lock.
_BLOCK_ELEMENTS = 2**16
_READ_ATTEMPTS = 5
_DTYPES = ("|b1", "|i1", "<i2", "<i8", "<u8", "<f4", "<f8")
_SCHEMA = f"""
    PRAGMA page_size = 16384;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE header (json TEXT, crc INTEGER);
    CREATE TABLE blocks (name TEXT, start INTEGER, crc INTEGER, data BLOB, PRIMARY KEY (name, start));
"""


class CheckpointError(ValueError):
    """A file cannot be used as a checkpoint: it is damaged, foreign, newer, or made for another problem.

    The message names the cause, and the file has been left as it was.

    Examples:
        >>> import basso_torch as bt
        >>> result = bt.minimize(sum, [(0, 1)], 3, checkpoint="run.basso")
        >>> try:
        ...     bt.minimize(sum, [(0, 2)], 6, checkpoint="run.basso")
        ... except bt.CheckpointError:
        ...     print("The file has other bounds.")
        The file has other bounds.
    """


class Locked(OSError):
    """Another program holds the file."""


class _Damage(Exception):
    """The contents contradict themselves."""


@dataclass(frozen=True)
class Contents:
    header: dict[str, Any]
    arrays: Mapping[str, Any]
    settled: int = 0  # So many entries along axis 1 of the append-only arrays will never change again.
    format: int = FORMAT_VERSION
    edition: int = 0  # When it changes, so may any entry, and the file is written anew.


class Store:
    """Writes one file again and again. Arrays named in `append_only` are taken to change only by growing."""

    def __init__(self, path: str | os.PathLike[str], append_only: tuple[str, ...] = ()) -> None:
        self.path = Path(os.path.realpath(Path(path).expanduser()))  # A link stays, and its target is written.
        self._append_only = append_only
        self._written: dict[tuple[str, int], int] = {}
        self._header_crc: int | None = None
        self._settled = self._edition = 0

    def write(self, contents: Contents, insist: bool = True, sync: bool = True) -> None:
        """Save. If another program holds the file, raise `Locked` or, with `insist`, wait and then replace the file."""
        try:
            with disk.turn_at(self.path):
                try:
                    if self._update(contents, LOCK_PATIENCE if insist else 1.0):
                        return
                except sqlite3.OperationalError as error:
                    if not _is(error, sqlite3.SQLITE_BUSY):
                        raise
                    if not insist:
                        raise Locked from error
                self._replace(contents, sync)
        except Locked:
            raise
        except (OSError, sqlite3.Error) as error:
            self._header_crc = None
            raise self.write_failure(error) from error

    def write_failure(self, cause: object) -> OSError:
        return OSError(
            f"Could not write the checkpoint {self.path}: {cause}. Any earlier file there is still whole. "
            "Check that the folder exists, may be written to and has free space."
        )

    def read(self) -> Contents:
        """Return one consistent save. The file is never written to, not even to undo an unfinished save."""
        with disk.turn_at(self.path):
            with self.path.open("rb") as file:
                if file.read(16) != b"SQLite format 3\0":
                    raise self._refusal("is empty or is not a basso_torch checkpoint; choose another path")
            for _ in range(_READ_ATTEMPTS):
                before = disk.stamp(self.path)
                try:
                    return self._read_safely()
                except sqlite3.OperationalError as error:
                    if _is(error, sqlite3.SQLITE_BUSY):
                        raise self._refusal("is locked by another program; close that, and try again") from error
                    if not _is(error, sqlite3.SQLITE_ERROR):  # Which is a missing table or column.
                        raise self._refusal(f"cannot be read ({error}); check its disk and permissions") from error
                    damage: Exception = error
                except (sqlite3.DatabaseError, _Damage) as error:
                    damage = error
                # Only a file that held still is proven damaged.
                if disk.stamp(self.path) == before:
                    raise self._refusal(
                        f"is truncated or damaged ({damage}); restore a copy, or remove it to start again"
                    ) from damage
        raise self._refusal("keeps changing while it is read; try again")

    def _read_safely(self) -> Contents:
        journal = disk.journal_of(self.path)
        if (locks := disk.locks_work(self.path)) or not journal.exists():
            try:
                return self._read(self.path, "mode=ro" if locks else "immutable=1")
            except sqlite3.OperationalError as error:
                if not _is(error, sqlite3.SQLITE_READONLY):
                    raise
        # A killed writer left its journal. Rolling that back writes, so it is done to a copy.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(shutil.copyfile(self.path, Path(folder) / "copy"))
            if journal.exists():
                shutil.copyfile(journal, disk.journal_of(copy))
            return self._read(copy, "nolock=1")

    def _read(self, path: Path, options: str) -> Contents:
        with closing(_connect(path, options, LOCK_PATIENCE)) as database:
            database.execute("BEGIN")  # All reads see one save.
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
            if path.stat().st_size < pages * page_size:
                raise _Damage("its end is missing")
            try:
                header, crc, arrays, written = _read_tables(database, pages * page_size)
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                raise _Damage(error) from error
        self._written = written
        self._settled = header["settled"]
        self._header_crc = crc if version == FORMAT_VERSION else None  # An older file is replaced, never edited.
        return Contents(header, arrays, self._settled, version)

    def _update(self, contents: Contents, patience: float) -> bool:
        """Write in place, if the file still holds what this object last wrote or read."""
        if not self.path.exists():
            return False
        locks = disk.locks_work(self.path)
        try:
            # This first read also rolls back the journal of a killed writer, which must not meet a new file.
            with closing(_connect(self.path, "mode=rw" if locks else "nolock=1", patience)) as database:
                # Without locks a reader could take a live journal for a dead one, so the file is replaced instead.
                if database.execute("SELECT crc FROM header").fetchone() != (self._header_crc,) or not locks:
                    return False
                if contents.edition != self._edition:
                    return False
                self._commit(database, contents, self._written, self._settled)
        except sqlite3.DatabaseError as error:
            if _is(error, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                return False
            raise
        return True

    def _replace(self, contents: Contents, sync: bool) -> None:
        scratch = self.path.with_name(f"{self.path.name}.partial")
        try:
            for leftover in (scratch, disk.journal_of(scratch)):
                leftover.unlink(missing_ok=True)
            with closing(_connect(scratch, "nolock=1", 0.0)) as database:
                database.executescript(_SCHEMA)
                self._commit(database, contents, {}, 0)
            if not self.path.exists():
                disk.journal_of(self.path).unlink(missing_ok=True)  # SQLite would apply it to the new file.
            try:
                disk.put_in_place(scratch, self.path, sync)
            except PermissionError:  # Windows replaces no file that a reader has open, but SQLite can write into it.
                with (
                    closing(_connect(scratch, "nolock=1", 0.0)) as new,
                    closing(_connect(self.path, "mode=rw", 1.0)) as old,
                ):
                    new.backup(old, progress=_unless_locked)
        finally:
            if scratch.is_file():
                scratch.unlink()

    def _commit(
        self, database: sqlite3.Connection, contents: Contents, stored: dict[tuple[str, int], int], settled: int
    ) -> None:
        layout = {}
        written = dict(stored)
        with database:
            database.execute("BEGIN")
            for name, array in contents.arrays.items():
                layout[name] = _on_host(array[:0]).dtype.str, tuple(array.shape)
                for start, end, block in _blocks(array):
                    if name in self._append_only and end <= settled:
                        continue
                    data = _on_host(block).tobytes()
                    if written.get((name, start)) != (crc := zlib.crc32(data)):
                        database.execute("REPLACE INTO blocks VALUES (?, ?, ?, ?)", (name, start, crc, data))
                        written[name, start] = crc
            summary = {"arrays": layout, "settled": contents.settled, "contents": zlib.crc32(repr(written).encode())}
            text = json.dumps(contents.header | summary)
            crc = zlib.crc32(text.encode())
            if not stored or crc != self._header_crc:
                database.execute("DELETE FROM header")
                database.execute("INSERT INTO header VALUES (?, ?)", (text, crc))
        self._written = written
        self._header_crc = crc
        self._settled = contents.settled
        self._edition = contents.edition

    def _refusal(self, fault: str) -> CheckpointError:
        return CheckpointError(f"The checkpoint {self.path} {fault}.")


def _connect(path: Path, options: str, patience: float) -> sqlite3.Connection:
    return sqlite3.connect(f"{disk.uri(path)}?{options}", timeout=patience, uri=True)


def _unless_locked(status: int, *_: int) -> None:
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise PermissionError("another program holds it")


def _is(error: sqlite3.Error, *codes: int) -> bool:
    # Only the error for text that is not UTF-8 has no code.
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in codes


def _read_tables(
    database: sqlite3.Connection, room: int
) -> tuple[dict[str, Any], int, dict[str, Array], dict[tuple[str, int], int]]:
    """Return the header, its checksum, the arrays, and the checksum of each block. The file has `room` bytes."""
    text, crc = database.execute("SELECT json, crc FROM header").fetchone()
    if zlib.crc32(text.encode()) != crc:
        raise ValueError("the header fails its checksum")
    header = json.loads(text)
    arrays = {}
    written = {}
    most = room
    for name, (dtype, shape) in header.pop("arrays").items():
        if dtype not in _DTYPES:
            raise ValueError(f"{name} has dtype {dtype}")
        # An axis counts even beside an empty one, since something is built for each of its entries.
        if (room := room - math.prod(shape) * np.dtype(dtype).itemsize) < 0 or not all(
            0 <= size <= most for size in shape
        ):
            raise ValueError(f"{name} has shape {shape}, which the file is too small for")
        arrays[name] = np.empty(shape, dtype)
        for start, _, block in _blocks(arrays[name]):
            query = "SELECT crc, data FROM blocks WHERE name = ? AND start = ?"
            written[name, start], data = database.execute(query, (name, start)).fetchone()
            if zlib.crc32(data) != written[name, start]:
                raise ValueError(f"{name} fails its checksum")
            block[...] = np.frombuffer(data, dtype).reshape(block.shape)
    return header, crc, arrays, written


def _on_host(array: Any) -> Array:
    return to_host(array) if isinstance(array, Tensor) else array


def _blocks(array: Any) -> Iterator[tuple[int, int, Any]]:
    """Cut an array along its second axis, the one that grows, and yield each block's start, end and view."""
    if array.ndim < 2:
        yield 0, 1, array
    elif column := array.shape[0] * math.prod(array.shape[2:]):
        step = max(1, _BLOCK_ELEMENTS // column)
        for start in range(0, array.shape[1], step):
            yield start, start + step, array[:, start : start + step]
