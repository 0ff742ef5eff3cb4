"""A share of a machine, and machines unlike this one."""

import os

import numpy as np
import pytest
import torch

import basso_torch as bt
from basso_torch.arrays import capacity_for, upload
from basso_torch.inputs import resources
from tests.helpers import run

CPU = torch.device("cpu")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_all_cores_means_the_processs_own(request):
    allowed, process = os.sched_getaffinity(0), os.getpid()
    request.addfinalizer(lambda: os.sched_setaffinity(0, allowed))
    os.sched_setaffinity(0, {min(allowed)})
    assert run("Aa", lambda x: os.getpid(), budget=3, workers=-1, vectorized=False).fun == process


@pytest.mark.parametrize(
    "files",
    [
        {"job/memory.max": "300000000", "job/memory.stat": "anon 100000000\nfile 7", "memory.max": "max"},
        {"memory/memory.limit_in_bytes": "200000000"},
    ],
)
def test_a_containers_limit_is_used(files, tmp_path, monkeypatch):
    for name, text in (files | {"self/cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"has 0\.2 GB free"):
        run(bounds=[(0, 1)] * 1000, budget=50_000)


def test_a_system_that_does_not_tell_its_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    monkeypatch.delattr(os, "sysconf")
    assert run(budget=10**12, target=1).stopped_by == "target"
    with pytest.raises(MemoryError):
        run(budget=10**12)


@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_numpy_1_on_windows_counts_in_32_bits(variant, monkeypatch):
    def narrow(*arguments, real=np.arange, **options):
        array = real(*arguments, **options)
        return array.astype(np.int32) if array.dtype == np.int64 and not options else array

    options = {"bounds": [(-1, 1)] * (70 if variant == "auto" else 3), "budget": 400 if variant == "auto" else 30}
    expected = run(variant, **options).fun
    monkeypatch.setattr(np, "arange", narrow)
    assert upload(np.arange(3), CPU).dtype == torch.int64 and run(variant, **options).fun == expected


def test_too_many_variables_are_refused_unread():
    def pairs():
        yield from [(0, 1)] * 1_000_001
        raise AssertionError("read on")

    for bounds in (pairs(), [(0, 1)] * 10**7, np.broadcast_to([0, 1], (10**7, 2))):
        with pytest.raises(MemoryError, match="over 1,000,000 variables"):
            bt.Optimizer(bounds)
    with pytest.raises(MemoryError, match="over 1,000,000 variables"):
        bt.Real(0, 1, shape=10**7)


@pytest.mark.parametrize("expected", [50, 1000, 123_456])
def test_a_growing_buffer_stays_within_an_eighth_of_its_estimate(expected):
    held = 0
    for needed in range(1, expected + 1, 7):
        if needed > held:
            before, held = held, capacity_for(needed, held, expected)
            assert before + held <= 9 / 8 * expected and held <= 16 * needed + 16
