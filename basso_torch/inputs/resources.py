"""This process's share of the machine, and how much of it a run needs."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

from basso_torch.extras import require
from basso_torch.variants import Variant

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_UNKNOWN_MEMORY = 64e9  # Where the system does not say, a large workstation's.
_GROWTH = 9 / 8  # See `capacity_for`.
# The float64 numbers that a round holds at its peak: for each coordinate, for each point, and more with gradients.
_COPIES = 12
_BOOKKEEPING = 200
_COPIES_IN_A_LANE = 80
_MATRICES = 10  # Of a descent's Jacobian and, in a fit or under constraints, of its Hessian.


def usable_cores() -> int:
    """Count the cores that CPU affinity and a container's quota leave to this process."""
    return int(require("loky").cpu_count())


def free_memory(device: torch.device) -> float:
    """Return the bytes that this process can still take on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        index = torch.cuda.current_device() if device.index is None else device.index
        return torch.cuda.mem_get_info(index)[0] + cached
    return min(_free_on_host(), *_free_in_cgroups(), *_free_under_limits(), sys.maxsize)


def bytes_needed(
    variant: Variant,
    runs: int,
    dim: int,
    budget: float,
    dtype: torch.dtype = torch.float64,
    constraints: int = 0,
    residuals: int = 0,
) -> float:
    """Bound the peak memory of a session."""
    # Residuals are held twice at the end, by the run and by its result. The rest is the bookkeeping of a row.
    row = dim * dtype.itemsize + 8 * constraints + 16 * residuals + 250
    stored = _GROWTH * variant.rows_expected(dim, budget) * row
    return runs * variant.bytes_needed(stored, dim, budget, constraints, residuals)


def bytes_of_round(width: int, dim: int, residuals: int = 0, gradients: bool = False, constraints: int = 0) -> float:
    """Bound the memory that one run takes, beside its rows, to plan, evaluate and learn from `width` points."""
    numbers = _COPIES * (dim + residuals) + _BOOKKEEPING
    if gradients:
        numbers += dim * (_COPIES_IN_A_LANE + _MATRICES * (residuals + constraints))
        numbers += _MATRICES * dim**2 * (residuals + constraints > 0)
    return 8.0 * width * numbers


def check_memory(needed: float, device: torch.device, runs: int, dim: int, budget: float, width: int = 0) -> None:
    # Asking the system takes longer than a small run's first round.
    if needed > 1e7 and needed > (available := free_memory(device)):
        rounds = f" and rounds of {width} points" * (width > 1)
        raise MemoryError(
            f"{runs} run(s) with budget={budget:.0f}{rounds} in {dim} dimensions need about {needed / 1e9:,.1f} GB of "
            f"memory, and {device} has {available / 1e9:.1f} GB free. Lower {'batch_size, ' * (width > 1)}the budget, "
            "the dimension or the number of runs, or pass keep=N to hold only N evaluations."
        )


def _free_on_host() -> float:
    with suppress(OSError, IndexError):
        return 1024 * int((_PROC / "meminfo").read_text().split("MemAvailable:")[1].split()[0])
    if sys.platform == "win32":
        status = (ctypes.c_ulonglong * 8)(64)  # MEMORYSTATUSEX, which starts with its own size.
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            return status[2]
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _UNKNOWN_MEMORY


def _free_under_limits() -> list[float]:
    """Return what `ulimit -v` and `ulimit -d` leave."""
    left: list[float] = []
    with suppress(ImportError, OSError, IndexError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(limit)
                left[-1] -= 1024 * int((_PROC / "self" / "status").read_text().split(used)[1].split()[0])
    return left


def _free_in_cgroups() -> list[float]:
    """Return what each limit on this process's control groups leaves, in either version of Linux's interface."""
    folders = {_CGROUPS, _CGROUPS / "memory"}
    left = list[float]()
    with suppress(OSError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            folders |= {root / part for root in (_CGROUPS, _CGROUPS / "memory") for part in (own, *own.parents)}
    for folder in folders:
        for name, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, ValueError):
                left.append(int((folder / name).read_text()))
                statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                left[-1] -= int(statistics.get(used, 0))
    return left
