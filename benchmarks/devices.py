"""For the owner of a GPU: the device tests on CUDA, then timings of the CPU against the GPU."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import torch

from benchmarks.batching import together
from benchmarks.common import machine, race, table

CASES = (  # Variant, dimension, budget and runs.
    ("auto", 1000, 10_000, 1),
    ("auto", 100, 2000, 64),
    ("auto", 1000, 4000, 16),
    ("Cc", 1000, 300, 1),
    ("Cc", 100, 100, 64),
    ("Bc", 1000, 40, 16),
)


def timings(devices: tuple[str, ...], cases: tuple[tuple[str, int, int, int], ...] = CASES) -> str:
    """Results are read on the host, so each time includes all work that was queued on the device."""
    rows = []
    for variant, dim, budget, runs in cases:
        for device in devices:
            together(variant, dim, 6, runs, device)
        seconds = race(
            {f"{device}, s": lambda _, a=(variant, dim, budget, runs, device): together(*a) for device in devices},
            1,
            time.perf_counter,
        )
        rows.append({"variant": variant, "d": dim, "budget": budget, "runs": runs} | seconds)
    return table(rows)


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no CUDA device, so there is nothing to check here.")
    status = subprocess.call(
        [sys.executable, "-m", "pytest", "tests/test_devices.py", "-k", "cuda"], cwd=Path(__file__).parents[1]
    )
    print(f"{machine()}, {torch.get_num_threads()} threads; {torch.cuda.get_device_name()}\n{timings(('cpu', 'cuda'))}")
    return status


if __name__ == "__main__":
    sys.exit(main())
