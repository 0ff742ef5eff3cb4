"""Kill a run that keeps a checkpoint, at random moments, and check what its file still holds. Needs `fork`."""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import basso_torch as bt
from basso_torch.checkpoint import autosave
from benchmarks.common import RESULTS, one_thread, store_rows, table

KINDS = {"auto": ("auto", 200, 1), "batch": ("auto", 50, 4), "Cc": ("Cc", 10, 1)}  # Variant, dimension and runs.
ALLOWED = 2.0  # Seconds of evaluations that the manual says a kill may lose.
RESUMES = 5  # Kills of one file, before a new one is begun.
PATIENT_EVERY = 25  # The other runs save as often as they can, so that many kills fall inside a save.


def bowl(x: np.ndarray) -> np.ndarray:
    return np.square(x - 0.3).sum(-1)


def run(kind: str, path: Path, objective: Any, budget: int) -> list[bt.Result]:
    variant, dim, runs = KINDS[kind]
    options = {"variant": variant, "checkpoint": path, "progress": False, "seeds": range(runs), "batch_size": 4}
    return bt.minimize_batch(objective, [(-1, 1)] * dim, budget, **options)


def victim(kind: str, path: Path, log: Path, interval: float) -> None:
    autosave.SAVE_INTERVAL, times = interval, os.open(log, os.O_WRONLY | os.O_APPEND)

    def objective(x: np.ndarray) -> np.ndarray:
        time.sleep(0.002)
        os.write(times, f"{time.time()}\n".encode() * x.shape[1])
        return bowl(x)

    run(kind, path, objective, 10**5)


def kill_once(kind: str, path: Path, patient: bool, delay: float) -> np.ndarray:
    """Return how long before the kill each evaluation of a run ended."""
    (log := path.with_name("log")).write_bytes(b"")
    child = multiprocessing.get_context("fork").Process(
        target=victim, args=(kind, path, log, autosave.SAVE_INTERVAL if patient else 1e-4)
    )
    child.start()
    while child.is_alive() and not log.stat().st_size:
        time.sleep(0.002)
    time.sleep(delay)
    child.kill()
    killed = time.time()
    child.join()
    if child.exitcode != -9:
        raise RuntimeError(f"The run ended by itself, with status {child.exitcode}.")
    return killed - np.loadtxt(log, ndmin=1)


def campaign(kind: str, kills: int) -> dict[str, Any]:
    rng, unopened, losses, inside = np.random.default_rng(len(kind)), 0, [], 0
    for first in range(0, kills, RESUMES):
        with tempfile.TemporaryDirectory() as folder:
            path, kept = Path(folder) / "run", 0
            for kill in range(first, min(first + RESUMES, kills)):
                patient = kill % PATIENT_EVERY == 1
                ages = kill_once(kind, path, patient, rng.uniform(0, 4.0 if patient else 0.15))
                inside += Path(f"{path}-journal").exists()
                try:
                    results = run(kind, path, bowl, 1)
                except bt.CheckpointError:
                    unopened += 1
                    break
                earlier, kept = kept, min(result.nfev for result in results)
                whole = kept >= earlier and all(np.allclose(r.history.y, bowl(r.history.x)) for r in results)
                unopened += not whole
                losses.append(ages[max(kept - earlier, 0) :].max(initial=0.0))
    late = int((np.array(losses) > ALLOWED).sum())
    row = {"run": kind, "kills": kills, "not whole": unopened, "lost too much": late}
    return row | {"killed inside a save": inside, "oldest loss, s": float(max(losses, default=0.0))}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=120)
    kills = parser.parse_args().kills
    one_thread()
    rows = [campaign(kind, len(range(place, kills, len(KINDS)))) for place, kind in enumerate(KINDS)]
    print(table(rows))
    if kills == parser.get_default("kills"):
        store_rows(RESULTS / "kills.json", rows)
    return int(any(row["not whole"] or row["lost too much"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
