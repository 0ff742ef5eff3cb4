"""Each test with the `device` fixture runs on the simulated device, and on CUDA where there is one."""

import numpy as np
import pytest
import torch

import basso_torch as bt
from basso_torch.drivers.storage import autosave
from tests.helpers import ALL, CUBE, KINDS, assert_distinct, assert_same_history, bowl, run
from tests.simulated_device import DEVICE, simulation

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
BUDGETS = {"a": 150, "A": 60, "B": 5, "C": 10}


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=NO_GPU)])
def device(request, monkeypatch):
    if request.param == "cuda":
        yield torch.device("cuda", 0)
    else:
        monkeypatch.setattr(autosave, "SAVE_INTERVAL", 1e6)  # The simulation does not reach other threads.
        with simulation():
            yield DEVICE


@pytest.mark.parametrize("variant", ALL)
def test_every_variant_runs_resumes_and_opens_on_the_cpu(variant, device, tmp_path):
    budget, options = (
        BUDGETS[variant[0]],
        {"device": device, "integrality": [0, 0, 1], "bounds": [(-1, 1), (0.5, 0.5), (-9, 9)]},
    )
    unbroken = run(variant, budget=budget, **options)
    run(variant, budget=budget // 2, checkpoint=tmp_path / "run", **options)
    assert_same_history(run(variant, budget=budget, checkpoint=tmp_path / "run", **options), unbroken)
    on_cpu = bt.Optimizer.load(tmp_path / "run")
    assert_same_history(on_cpu.result(), unbroken)
    on_cpu.budget = None
    assert isinstance(on_cpu.ask(2), np.ndarray)
    # Random numbers are drawn on the host, so only rounding sets the devices apart.
    early = budget if device == DEVICE or variant[0] == "A" else 4
    expected = run(variant, budget=budget, **options | {"device": "cpu"})
    np.testing.assert_allclose(unbroken.history.x[:early], expected.history.x[:early], atol=1e-6)


@pytest.mark.parametrize("variant", KINDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_batch_with_tensors_on_the_device(variant, dtype, device):
    problem = bt.problems.get("hartmann", 6, moved=True, rotated=True, seed=[0, 1], device=device)

    def objective(x):
        assert (x.device, x.dtype) == (device, dtype)
        return problem(x)

    budget = BUDGETS[variant[0]]
    results = bt.minimize_batch(
        objective, problem.bounds, [budget, budget // 2], seeds=[0, 1], variant=variant, dtype=dtype
    )
    assert results[0].x.device == results[0].history.y.device == results[0].partition.low.device == device
    assert_distinct(results[0].history.x.cpu())


@pytest.mark.parametrize("variant", KINDS)
def test_untidy_ask_and_tell_with_a_cpu_checkpoint(variant, device, tmp_path):
    """Forty variables and sixty points reach the scan over all terms, and cross-validation."""
    known = np.random.default_rng(0).uniform(-1, 1, (60, 40))
    optimizer = bt.Optimizer([(-1, 1)] * 40, variant, seed=0)
    optimizer.tell(known, bowl(known))
    optimizer.save(tmp_path / "run")
    optimizer = bt.Optimizer.load(tmp_path / "run", device=device)
    points = np.concatenate([optimizer.ask(2), optimizer.ask()])
    optimizer.tell(points[::-1].astype(np.float32), bowl(points[::-1]))
    assert optimizer.result().nfev == 60 + len(points)
    assert run(variant, bounds=[(0, 1)] * 2, integrality=True, device=device).stopped_by == "exhausted"


def most_reads(variant, dim, runs, warm_up, steps):
    """Return the most host reads in one ask and tell, and the number of subregions by then."""
    counts, seen = [], []

    def objective(x):
        seen.append(x.shape[1])
        return bowl(x) + np.sin(1e3 * x).sum(-1)

    with simulation() as kernels:
        results = bt.minimize_batch(
            objective,
            [(-1, 1)] * dim,
            seeds=range(runs),
            variant=variant,
            device=DEVICE,
            callback=lambda x: counts.append(kernels.reads) or len(counts) > warm_up + steps,
        )
    return max(np.diff(counts[warm_up:]) - 1), len(results[0].partition)  # The callback's own point is one read.


# The lasso reads once in each of its steps, whose number depends on the data but is not a count of anything here.
MOST_READS = {"auto": 16, "Ac": 13, "Bc": 70, "Cc": 45}


@pytest.mark.parametrize(
    ("variant", "dim", "runs", "warm_up"),
    [
        *((variant, dim, runs, 0) for variant in MOST_READS for dim, runs in ((3, 1), (60, 1), (3, 40))),
        ("auto", 1, 1, 500),
        ("Ac", 60, 1, 400),
        ("Cc", 3, 1, 30),
    ],
)
def test_host_reads_do_not_grow_with_coordinates_runs_or_subregions(variant, dim, runs, warm_up):
    reads, subregions = most_reads(
        variant, dim, runs, warm_up, steps={"auto": 100, "Ac": 40, "Bc": 5, "Cc": 12}[variant]
    )
    assert reads <= MOST_READS[variant]
    assert subregions > (3 if warm_up else 0)


def test_the_guard_on_reads_catches_a_loop_over_runs():
    def looping(regions):
        return torch.stack([volume / volume.max().item() for volume in regions.volume])

    assert most_reads(bt.Variant(bt.uniform, looping), 3, 40, 0, 40)[0] > MOST_READS["Ac"]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda regions: regions.volume * torch.ones(regions.volume.shape), "same device"),
        (lambda regions: regions.volume.numpy(), "NumPy"),
        (lambda regions: regions.volume.scatter_add(1, regions.subregion, regions.values), "same sums"),
    ],
)
def test_the_other_guards_catch_planted_faults(rule, message):
    with simulation(), pytest.raises((RuntimeError, TypeError), match=message):
        run(bt.Variant(bt.uniform, rule), bounds=CUBE, device=DEVICE)
