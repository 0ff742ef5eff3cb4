"""Each test with the `device` fixture runs on the simulated device, and on CUDA where there is one."""

import time
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from botorch.test_functions import Hartmann
from gpytorch.kernels import RBFKernel
from gpytorch.priors import LogNormalPrior
from scipy.optimize import LinearConstraint

import basso_torch as bt
from basso_torch import arrays, check
from basso_torch.auto import methods
from basso_torch.auto.cycles.repeats import nudged
from basso_torch.checkpoint import autosave, contents, store
from basso_torch.core.streams import Streams
from basso_torch.inputs.arguments import search_device
from basso_torch.inputs.objective import bind
from basso_torch.inputs.resources import bytes_needed, free_memory
from basso_torch.testing.simulated_device import DEVICE, simulation
from benchmarks import gpu, launches
from tests.helpers import CUBE, KINDS, OURS, assert_distinct, assert_same_history, bowl, plain, run

pytestmark = pytest.mark.slow

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
BUDGETS = {"a": 14, "f": 80, "A": 30, "B": 3, "C": 10}


@pytest.fixture(params=["simulated", pytest.param("cuda", marks=NO_GPU)])
def device(request, monkeypatch):
    if request.param == "cuda":
        yield torch.device("cuda", 0)
    else:
        monkeypatch.setattr(autosave, "SAVE_INTERVAL", 1e6)  # The simulation does not reach other threads.
        with simulation():
            yield DEVICE


@pytest.mark.parametrize("variant", [*KINDS, "Aa"])
def test_a_variant_runs_resumes_and_opens_on_the_cpu(variant, device, tmp_path):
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
    # Random numbers are the same everywhere, so only rounding sets the devices apart.
    early = budget if (device == DEVICE and variant != "auto") or variant[0] == "A" else 4
    expected = run(variant, budget=budget, **options | {"device": "cpu"})
    np.testing.assert_allclose(unbroken.history.x[:early], expected.history.x[:early], atol=1e-6)


@pytest.mark.parametrize(("variant", "dtype"), [*((kind, torch.float32) for kind in KINDS), ("fast", torch.float64)])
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


@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize("noisy", [False, True])
def test_constraints_noise_and_choices(variant, noisy, device):
    space = {"x": bt.Real(-1, 1, shape=2), "n": bt.Integer(1, 50, log=True), "kind": bt.Choice(list("abc"))}
    options = {
        "n_constraints": 1,
        "constraints": LinearConstraint([1, 1, 0, 0], ub=0),
        "noisy": noisy,
        "device": device,
    }
    result = run(
        variant,
        lambda p: (bowl(p["x"]) + (p["kind"] == "a"), p["n"] - 9),
        space,
        9 + 36 * (variant == "fast"),
        **options,
    )
    assert result.history.x["x"].sum(1).max() < 1e-12


@pytest.mark.parametrize(
    ("source", "fun", "dim", "budget", "options"),
    [
        ("covariance", bowl, 2, 560, {"variant": bt.variant("fast", moves=[methods.HadamardGradient])}),
        ("sparse-model", lambda x: bowl(x[:, :2]), 66, 36, {}),
        ("linear", bowl, 50, 100, {}),
        ("quadratic", bowl, 102, 100, {"variant": bt.variant("auto", linear=False)}),
        (
            "quadratic",
            lambda x: (bowl(x), x[:, :1]),
            21,
            8,
            {"n_constraints": 1, "variant": bt.variant("auto", moves=[methods.InterpolatingQuadratic])},
        ),
        ("multistart", lambda x: 0 * x[:, 0], 2, 40, {"variant": bt.variant("auto", survey=False)}),
        ("survey", lambda x: (bowl(x), bowl(-x)), 2, 6, {"n_objectives": 2}),
        ("regression", bowl, 2, 30, {"noisy": True, "variant": bt.variant("auto", survey=False)}),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_later_stages_run_on_the_device(source, fun, dim, budget, options, device):
    if "n_objectives" in options:  # `benchmarks.gpu` runs these tests where nothing can be installed.
        pytest.importorskip("moocore")
    assert source in run(fun=fun, bounds=[(-1, 1)] * dim, budget=budget, device=device, **options).history.source


@pytest.mark.parametrize("problem", [{}, {"n_residuals": 3}, {"constraints": LinearConstraint(np.ones(3), ub=0.3)}])
def test_descents_run_and_resume_on_the_device(problem, device, tmp_path):
    def objective(x):
        if "n_residuals" in problem:
            return x.sin() - 0.3, torch.diag_embed(x.cos())
        return (x - 0.3).square().sum(-1), 2 * (x - 0.3)

    bounds = torch.tensor([[-1.0] * 3, [1.0] * 3]).to(device)
    options = {"jac": True, "vectorized": True, "batch_size": 8, "seed": 0, **problem}
    unbroken = bt.minimize(objective, bounds, 96, **options)
    for budget in (40, 96):
        resumed = bt.minimize(objective, bounds, budget, checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed.history.x.cpu(), unbroken.history.x.cpu()) and unbroken.jac.device == device
    assert unbroken.fun == pytest.approx(0.12 * ("constraints" in problem), abs=1e-6)


def ripples(x):
    return (x - 0.3).square().sum(-1) + (12 * x).sin().sum(-1)


def test_a_batch_optimizer_moves_to_the_device_with_a_round_out(device):
    solvers = [bt.BatchOptimizer([(-1, 1)] * 3, runs=4, batch_size=64, seed=0) for _ in range(2)]
    x = solvers[0].ask()
    solvers[1].ask()
    solvers[1].to(device)
    for solver, place in zip(solvers, ("cpu", device), strict=True):
        solver.tell(ripples(x.to(place)))
        for _ in range(25):
            solver.tell(ripples(solver.ask()))
    assert solvers[1].x.device == device
    torch.testing.assert_close(solvers[1].fun.min().cpu(), solvers[0].fun.min())


def test_subregions_branch_and_resume_on_the_device(device, tmp_path):
    options = {"fun": ripples, "bounds": torch.tensor(CUBE).to(device), "batch_size": 64}
    unbroken = run(budget=16 * 64, **options)
    for budget in (9 * 64, 16 * 64):
        resumed = run(budget=budget, checkpoint=tmp_path / "run", **options)
    assert torch.equal(resumed.history.x.cpu(), unbroken.history.x.cpu())
    assert len(unbroken.minima) and unbroken.minima.x.device == device


@pytest.mark.parametrize(("runs", "width", "dim"), [(1, 256, 20), (50, 64, 7), (3, 400, 70)])
def test_a_batch_optimizer_waits_only_for_its_decomposition(runs, width, dim):
    waiting = []
    with simulation(lambda operator, arguments, result, waits: waiting.extend([str(operator)] * waits)):
        solver = bt.BatchOptimizer(torch.tensor([[-1.0] * dim, [1.0] * dim]).to(DEVICE), runs, width)
        waiting.clear()
        for _ in range(3):
            solver.tell(ripples(solver.ask()))
            solver.restart(solver.x, runs=solver.fun > 0)
    assert waiting == ["aten._linalg_eigh.default"] * 3


def test_a_batch_optimizer_with_gradients_never_waits():
    with simulation() as kernels:
        solver = bt.BatchOptimizer(torch.tensor([[-1.0] * 5, [1.0] * 5]).to(DEVICE), 3, 4, jac=True)
        before = kernels.waits
        for _ in range(3):
            x = solver.ask()
            solver.tell(x.square().sum(-1), jac=2 * x)
            solver.restart(solver.x, runs=solver.fun > 1)
        assert kernels.waits == before


def test_requests_corrections_and_keep_run_on_the_device(device):
    optimizer = bt.Optimizer(CUBE, device=device, seed=0, keep=8, constraints=LinearConstraint([1, 1, 0], ub=1))
    for request in ({"fixed": {0: 0.5}}, {"among": np.random.default_rng(0).uniform(-1, 1, (30, 3))}, {}) * 2:
        optimizer.tell(x := optimizer.ask(4, **request), bowl(x))
    optimizer.withdraw(x[:1])
    assert optimizer.result().nfev == 23


@pytest.mark.parametrize("variant", KINDS)
def test_a_default_device_changes_nothing(variant):
    expected = plain(variant, BUDGETS[variant[0]])
    with torch.device("meta"):
        result = run(variant, budget=BUDGETS[variant[0]])
        np.testing.assert_allclose(result.importance, expected.importance)
    assert_same_history(result, expected)


def test_free_memory_names_the_device_by_its_index(monkeypatch):
    for name in ("memory_reserved", "memory_allocated", "current_device"):
        monkeypatch.setattr(torch.cuda, name, lambda *_: 1)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda index: ((5, 7)[index], 9))
    assert free_memory(torch.device("cuda")) == 7


def test_a_gpu_without_an_index_is_pinned_to_the_callers_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, device: tensor)
    assert search_device("cuda") == torch.device("cuda", 1) and search_device("cuda:0").index == 0


def test_counts_may_be_tensors_on_the_device(device):
    counts = torch.tensor([7, 5]).to(device)
    assert run("fast", budget=counts[0], batch_size=counts[1], seed=counts[1], device=device).nfev == 7
    results = bt.minimize_batch(bowl, CUBE, counts, seeds=counts, variant="fast", device=device)
    assert [(result.nfev, result.seed) for result in results] == [(7, 7), (5, 5)]


def test_a_prior_with_a_value_for_each_variable_reaches_the_device(device):
    prior = LogNormalPrior(torch.tensor([-1.0, 0.0, 1.0]), torch.ones(3))
    variant = bt.Variant(bt.GaussianProcess(RBFKernel(ard_num_dims=3, lengthscale_prior=prior)))
    found, expected = (run(variant, budget=4, device=each).history.x for each in (device, "cpu"))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_sweep_moves_a_copy_of_a_botorch_problem(device, tmp_path):
    problem = Hartmann(6)
    report = bt.sweep([problem], variants="fast", seeds=2, budget=20, path=tmp_path, device=device)
    assert (report.ran, report.failed) == (2, {}) and problem.bounds.device.type == "cpu"


def test_an_evaluations_seconds_include_what_it_launched(monkeypatch):
    class Launched(torch.Tensor):
        is_cuda = True

    stream = SimpleNamespace(synchronize=lambda: time.sleep(0.05))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    evaluate = bind(lambda x: (torch.zeros(1).as_subclass(Launched), 0), (), "raise")
    assert evaluate(np.zeros(3))[1] >= 0.05


def test_a_save_waits_for_the_stream_that_wrote_the_points(monkeypatch, tmp_path):
    waits, read = [], store._on_host
    monkeypatch.setattr(contents, "synchronize", lambda device: waits.append(device))
    monkeypatch.setattr(store, "_on_host", lambda array: waits[0] and read(array))
    run("fast", budget=5, checkpoint=tmp_path / "run")
    assert len(waits) == 2


def test_an_eigendecomposition_that_fails_stops_no_run(monkeypatch):
    real, calls = torch.linalg.eigh, []

    def fragile(matrix):
        calls.append(matrix)
        if len(calls) % 2:
            raise torch.linalg.LinAlgError
        return real(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", fragile)
    assert run(budget=40).fun < 1e-3 and calls


def test_the_check_compares_a_device_with_the_cpu(device, monkeypatch):
    lines, small = [], {"fast": ((5, 40, 2),)}
    assert check.check(device, lines.append, small) and "speed-up" in lines[-2] and lines[-1].endswith("ok")
    real = check.time_runs
    monkeypatch.setattr(check, "time_runs", lambda *a: check.Timing(1.0, real(*a).values * (1 + (a[-1].type != "cpu"))))
    assert not check.check(device, lines.append, small) and "differ" in lines[-1]


@pytest.mark.parametrize("first", [10.0, 2e11])
def test_the_verdict_sees_a_search_that_stalls_however_high_its_first_value(first):
    expected = np.append(first, np.linspace(9, -170, 399))[None]
    frozen = np.where(np.arange(400) < 8, expected, 9)
    slow = np.where(np.arange(400) < 8, expected, expected / 10 + 5)
    assert check.verdict(expected, expected + (np.arange(400) > 8)) == "ok"
    assert check.verdict(expected, frozen).startswith("FAILED") and check.verdict(expected, slow).startswith("FAILED")


def test_the_gpu_benchmarks_own_cases_run_on_the_device(device):
    for case in gpu.cases(True, device):
        if case.part in ("wide", "gradients", "simulator", "sweep", "checkpoint"):
            assert gpu.compared(case, device)["result"] == "ok", case.name


def test_random_numbers_are_made_on_the_device_and_are_the_same(device):
    run, uploaded = np.array([0, 1, 1]), []
    expected = Streams.from_seeds([3, 4]).uniform(run, 50, 100)
    np.testing.assert_array_equal(Streams.from_seeds([3, 4]).uniform_on(device, run, 50, 100).cpu(), expected)
    np.testing.assert_array_equal(Streams.from_seeds([3, 4]).uniform_on(torch.device("cpu"), run, 50, 100), expected)
    if device == DEVICE:
        with simulation(
            lambda op, args, *_: (
                op is torch.ops.aten._to_copy.default
                and args[0].dtype == torch.int64
                and uploaded.append(args[0].numel())
            )
        ):
            Streams.from_seeds([3, 4]).uniform_on(device, run, 50, 100)
        assert min(uploaded) == 3


def waits_of_rounds(variant, dim, runs, rounds, **options):
    """Return the waits of each round that does not branch, less one for each redrawing of repeated points."""
    counts, branched, real = [], set(), bt.VARIANTS.get(variant, variant)

    def objective(x):
        counts.append(kernels.waits)
        if len(counts) > rounds:
            raise StopIteration
        value = bowl(x) + (x - 0.3).pow(4).sum(-1)
        return (value, 100 * (x - 0.3) + 4 * (x - 0.3).pow(3)) if options else value

    def branching(regions):
        branched.add(len(counts) - 1)
        return real.branching(regions)

    def redrawn(*arguments):
        kernels.waits -= 1
        return nudged(*arguments)

    with (
        simulation() as kernels,
        patch("basso_torch.auto.cycles.rounds.nudged", redrawn),
        pytest.raises(StopIteration),
    ):
        bounds = torch.tensor([[-1.0] * dim, [1.0] * dim]).to(DEVICE)
        watched = bt.Variant(real.proposal, real.rule, branching)
        bt.minimize_batch(objective, bounds, 10**5, seeds=range(runs), variant=watched, **options)
    return [count for turn, count in enumerate(np.diff(counts)) if turn and turn not in branched]


MOST_WAITS = {"fast": 4, "auto": 10, "Ac": 3, "Bc": 10, "Cc": 25}


@pytest.mark.parametrize(
    ("variant", "dim", "runs", "rounds"),
    [
        ("fast", 60, 1, 30),
        ("fast", 60, 6, 40),
        ("auto", 8, 1, 16),
        ("auto", 8, 6, 15),
        ("auto", 100, 1, 25),
        ("auto", 80, 12, 20),
        *(
            (variant, dim, runs, rounds)
            for variant, rounds in (("Ac", 30), ("Bc", 4), ("Cc", 10))
            for dim, runs in ((60, 1), (3, 2))
        ),
    ],
)
def test_a_round_waits_only_a_few_times(variant, dim, runs, rounds):
    assert max(waits_of_rounds(variant, dim, runs, rounds)) <= MOST_WAITS[variant]


@pytest.mark.parametrize("width", [4, 1024])
def test_a_round_of_descents_waits_only_a_few_times_at_any_width(width):
    assert max(waits_of_rounds("auto", 30, 1, 25, jac=True, batch_size=width)) <= MOST_WAITS["auto"]


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.max().item(),
        lambda x: torch.ones(3).to(x.device),
        lambda x: x[torch.tensor([0])],
        lambda x: x[x > 0],
        lambda x: torch.linalg.eigh(x),
        lambda x: torch.linalg.cholesky(x),
        lambda x: torch.linalg.inv_ex(x.kron(x).kron(x)),
        lambda x: torch.linalg.solve_ex(x.kron(x).kron(x), x.kron(x).kron(x)),
    ],
)
def test_every_kind_of_wait_is_counted(fault):
    with simulation() as kernels:
        x = torch.eye(3).to(DEVICE, non_blocking=True)
        torch.linalg.cholesky_ex(x @ x)
        assert kernels.waits == 0
        fault(x)
        assert kernels.waits > 0


@pytest.mark.parametrize(("version", "size", "waits"), [("2.11.0", 32, 1), ("2.11.0", 33, 5), ("2.12.0", 33, 1)])
def test_large_eigendecompositions_wait_one_at_a_time(version, size, waits, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    with simulation() as kernels:
        torch.linalg.eigh(torch.ones(5, size, size, device=DEVICE))
    assert kernels.waits == waits


@pytest.mark.parametrize(("variant", "budget"), [("fast", 6000), ("Ac", 1200)])
def test_an_accepted_run_fits_and_a_short_one_stays_small(variant, budget):
    estimate = bytes_needed(bt.VARIANTS[variant], 4, 300, budget)
    options = {"seeds": range(4), "variant": variant, "batch_size": 50}
    for target, share in ((None, 1.0), (1e9, 0.1)):
        with simulation() as kernels:
            bt.minimize_batch(bowl, torch.tensor(CUBE * 100).to(DEVICE), budget, target=target, **options)
        assert share / 100 < kernels.peak / estimate < share


@pytest.mark.parametrize("variant", KINDS)
def test_the_callers_autocast_changes_nothing(variant):
    options = {"bounds": CUBE * 15, "budget": 14, "dtype": "float32"}
    with torch.autocast("cpu"):
        inside = run(variant, **options)
    assert_same_history(inside, run(variant, **options))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda regions: regions.volume * torch.ones(regions.volume.shape), "same device"),
        (lambda regions: regions.volume.numpy(), "NumPy"),
        (lambda regions: regions.volume.scatter_add(1, regions.subregion, regions.values), "same sums"),
        (lambda regions: regions.volume * regions.values.nanmedian(1, keepdim=True).values, "deterministic"),
        (lambda regions: torch.linalg.qr(regions.volume.expand(2, 2, -1)), "loops"),
        (lambda regions: torch.cholesky_solve(*[regions.volume.expand(2, 1, 1)] * 2), "MAGMA"),
        (lambda regions: regions.volume.erfinv(), "compiled"),
        (lambda regions: regions.volume.scatter(1, 0 * regions.subregion, regions.values), "no set order"),
        (lambda regions: regions.volume.index_put((0 * regions.subregion,) * 2, regions.values), "no set order"),
    ],
)
def test_the_other_guards_catch_planted_faults(rule, message):
    with simulation(), pytest.raises((RuntimeError, TypeError), match=message):
        run(bt.Variant(bt.uniform, rule), bounds=CUBE, device=DEVICE)


@pytest.mark.parametrize(("variant", "most"), [("Bc", 2700), ("Cc", 6000)])
def test_a_round_of_unlike_subregions_launches_few_operators(variant, most):
    counts = launches.in_rounds(variant, 24, 4)
    assert counts["launches, most"] <= most and counts["waits, most"] <= 30


def test_a_wide_round_in_float32_decomposes_nothing_large_and_multiplies_in_float32():
    sizes, operations = [0], np.zeros(2)

    def watch(operator, arguments, result, waits):
        if "eigh" in str(operator):
            sizes.append(arguments[0].shape[-1])
        if "mm" in str(operator):
            operations[:] += launches.cost_of(operator, arguments, result)

    with simulation(watch):
        optimizer = bt.Optimizer(torch.tensor([[-1.0] * 400, [1.0] * 400]).to(DEVICE), dtype="float32", seed=0)
        for _ in range(5):
            operations[:] = 0
            optimizer.tell(x := optimizer.ask(1600), bowl(x))
    assert 0 < max(sizes) <= 32 and operations[1] < operations[0] / 10


@pytest.mark.parametrize("fit", [False, True])
def test_bounds_on_a_device_without_float64(fit):
    """As Apple's MPS. The search runs on the CPU, and all that is handed over must be float32."""

    def refuse(operator, arguments, result, waits):
        if getattr(result, "dtype", None) == torch.float64:
            raise TypeError("This device has no float64.")

    arrays.has_float64.cache_clear()
    try:
        with simulation(refuse):
            bounds = torch.tensor(CUBE).to(DEVICE)
            options = {"fun": lambda x: x - 0.3, "n_residuals": 3, "absolute_sigma": True} if fit else {}
            result = run(bounds=bounds, budget=30, device="cpu", **options)
            handed = result.x, result.history.y, result.partition.probability, result.predict(result.x)[0]
            assert {(each.device, each.dtype) for each in handed} == {(DEVICE, torch.float32)} and result.fun < 1e-3
    finally:
        arrays.has_float64.cache_clear()
