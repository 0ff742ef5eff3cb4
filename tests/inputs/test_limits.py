"""Sizes that people bring work, and larger ones are refused before they are built."""

import json
import sqlite3
import tracemalloc
import zlib
from contextlib import closing

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

import basso_torch as bt
from basso_torch.constraints import polytope
from basso_torch.inputs.limits import LIMITS
from tests.helpers import CUBE, ROOT, bowl, python, run


def test_twenty_thousand_points_come_back_as_float32():
    optimizer = bt.Optimizer(CUBE * 3, "Aa", seed=0, budget=20_001)
    x = optimizer.ask(20_000)[::-1].astype(np.float32)
    optimizer.tell(x, bowl(x))
    assert len(optimizer.ask(5)) == 1


@pytest.mark.slow
def test_thousands_of_options_and_of_constraints():
    assert bt.minimize(lambda p: p["a"], {"a": bt.Choice(range(4000))}, 20, seed=0).nfev == 20
    normals = np.random.default_rng(0).normal(size=(2000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    result = run("auto", budget=30, constraints=LinearConstraint(normals, ub=0.3))
    assert (result.history.x @ normals.T).max() <= 0.3 + 1e-12 and result.fun < 2.6


@pytest.mark.parametrize(
    "make",
    [
        lambda: bt.Choice(range(10**10)),
        lambda: bt.Choice(range(10**30)),
        lambda: bt.Real(0, 1, shape=10**8),
        lambda: bt.minimize_batch(bowl, CUBE, 5, seeds=range(10**9)),
        lambda: bt.sweep("ackley", 2, seeds=10**9, budget=5, path="never"),
        lambda: bt.Optimizer(CUBE).tell(np.broadcast_to(np.zeros(3), (10**9, 3)), range(10**9)),
        lambda: bt.Optimizer([(0, 1)] * 1000, constraints=LinearConstraint(sparse.csr_array((10**6, 1000)), ub=1)),
        lambda: bt.Optimizer(CUBE, n_constraints=10**9),
    ],
)
def test_a_refusal_states_the_limit(make):
    with pytest.raises(MemoryError, match=r"over [\d,]+ \w+, which is the limit"):
        make()


def test_the_manual_lists_every_limit():
    text = (ROOT / "docs" / "long-runs.md").read_text(encoding="utf-8")
    assert all(f"| {most:,} |" in text for most in LIMITS.values())


def test_a_hard_integer_program_has_a_limit(monkeypatch):
    monkeypatch.setattr(polytope, "SECONDS", 0.2)
    matrix = np.random.default_rng(0).integers(0, 100, (5, 40))
    with pytest.raises(ValueError, match=r"0\.2 s, which is the limit"):
        run(bounds=[(0, 1)] * 40, integrality=True, constraints=LinearConstraint(matrix, *[matrix.sum(1) // 2] * 2))


@pytest.mark.parametrize("shape", [[1, 10**12, 3], [10**12, 0], [10**30], [-1]])
def test_a_header_that_claims_huge_shapes(shape, tmp_path):
    bt.Optimizer(CUBE).save(path := tmp_path / "run")
    with closing(sqlite3.connect(path)) as database, database:
        header = json.loads(database.execute("SELECT json FROM header").fetchone()[0])
        header["arrays"]["points"][1] = shape
        database.execute("UPDATE header SET json = ?, crc = ?", (text := json.dumps(header), zlib.crc32(text.encode())))
    with pytest.raises(bt.CheckpointError, match="damaged"):
        bt.Optimizer.load(path)


@pytest.mark.slow
def test_a_run_that_the_address_space_cannot_hold_is_refused():
    pytest.importorskip("resource")
    script = """
import resource, basso_torch as bt
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
try:
    bt.minimize(print, [(0, 1)] * 1000, 500_000)
except MemoryError as error:
    print(error)
"""
    assert "GB of memory" in python("-c", script)


@pytest.mark.slow
def test_a_large_tell_takes_little_memory_and_a_huge_predict_is_refused():
    x, optimizer = np.random.default_rng(0).random((6000, 1000)), bt.Optimizer([(0, 1)] * 1000, "fast")
    tracemalloc.start()
    optimizer.tell(x, x[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * x.nbytes
    with pytest.raises(MemoryError, match="GB"):
        run(budget=9).predict(np.broadcast_to(np.zeros(3), (10**10, 3)))


@pytest.mark.parametrize("options", [{"keep": 100}, {"patience": 100}, {"keep": 100, "jac": True}], ids=str)
def test_an_oversized_round_is_refused_before_any_evaluation(options):
    with pytest.raises(MemoryError, match=r"rounds of 10000000 points.*batch_size"):
        bt.minimize(pytest.fail, [(0, 1)] * 1000, 1e9, batch_size=10**7, vectorized=True, **options)
