"""`BatchOptimizer`."""

import copy
import io

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import basso_torch as bt

DTYPES = [torch.float32, torch.float64]


def cube(dim, dtype=torch.float64):
    return torch.tensor([[-1.0], [1.0]], dtype=dtype).expand(2, dim)


def played(solver, cost, rounds):
    """Return the points of all rounds."""
    asked = []
    for _ in range(rounds):
        asked.append(solver.ask())
        solver.tell(cost(asked[-1]))
    return torch.cat(asked, 1)


def bowl(x):
    return ((x - 0.3).square() * torch.linspace(1, 5, x.shape[-1])).sum(-1)


def ripples(x):
    return bowl(x) + (12 * x).sin().sum(-1)


def small(seed=0, **options):
    return bt.BatchOptimizer(cube(3), runs=4, batch_size=48, seed=seed, **options)


def assert_same_state(first, second):
    assert first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(("dim", "width", "rounds"), [(1, 4, 30), (2, 9, 30), (7, 64, 20), (40, 33, 90), (70, 400, 30)])
def test_each_run_finds_its_own_minimum(dim, width, rounds, dtype):
    goals = torch.rand(3, 1, dim, generator=torch.Generator().manual_seed(dim), dtype=dtype) * 1.6 - 0.8
    solver = bt.BatchOptimizer(cube(dim, dtype), runs=3, batch_size=width, seed=0)
    x = played(solver, lambda x: bowl(x - goals + 0.3), rounds)
    assert x.shape == (3, width * rounds, dim) and x.dtype == solver.fun.dtype == dtype and x.abs().max() <= 1
    torch.testing.assert_close(solver.x, goals[:, 0], atol=1e-3, rtol=0)
    assert torch.equal(solver.fun, bowl(x - goals + 0.3).amin(1))


@pytest.mark.slow
def test_a_thousand_variables():
    solver = bt.BatchOptimizer(cube(1000, torch.float32), runs=1, batch_size=2048, seed=0)
    played(solver, bowl, 10)
    assert solver.fun < 1e-4 * bowl(torch.zeros(1000))


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (torch.float32, 1e30, 0),
        (torch.float32, 1e-25, 0),
        (torch.float64, 1e300, 0),
        (torch.float64, 1e-280, 0),
        (torch.float64, 1, 1e6),
    ],
    ids=str,
)
def test_the_scale_of_the_values_does_not_matter(dtype, scale, offset):
    solver = bt.BatchOptimizer(cube(6, dtype), runs=4, batch_size=64, seed=0)
    played(solver, lambda x: scale * bowl(x) + offset, 15)
    assert (solver.x - 0.3).abs().max() < 1e-4


def test_minima_on_bounds_are_those_of_scipy():
    rng = np.random.default_rng(0)
    matrix, wanted = rng.normal(size=(30, 20)), 8 * rng.normal(size=(4, 30))
    solver = bt.BatchOptimizer(cube(20), runs=4, batch_size=128, seed=0)
    played(solver, lambda x: (x @ torch.tensor(matrix).T - torch.tensor(wanted)[:, None]).square().sum(-1), 60)
    expected = np.array([lsq_linear(matrix, each, (-1, 1), "bvls").x for each in wanted])
    assert (np.abs(expected) > 1 - 1e-9).mean() > 0.4
    np.testing.assert_allclose(solver.x, expected, atol=1e-5)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    "spoiled",
    [
        lambda x: bowl(x).masked_fill(x[..., 0] < 0.1, torch.nan),
        lambda x: bowl(x).masked_fill((1e4 * x.sum(-1)).sin() > 0.8, -torch.inf),
        lambda x: bowl(x).masked_fill(x[..., 1] > 0.35, 1e20),
        lambda x: bowl(x).clamp_max(0.4),
    ],
    ids=["failed start", "scattered", "penalty", "plateau"],
)
def test_failures_penalties_and_plateaus(spoiled, dtype):
    solver = bt.BatchOptimizer(cube(4, dtype), runs=8, batch_size=96, seed=0)
    assert played(solver, spoiled, 50).isfinite().all() and (solver.x - 0.3).abs().max() < 1e-3


@pytest.mark.parametrize("fault", [torch.nan, torch.inf, 0.0, 1e308])
def test_one_runs_failures_never_touch_another(fault):
    def cost(x):
        values = ripples(x)
        values[1] = fault * x[1, :, 0].sign()
        return values

    solver = small()
    found, expected = played(solver, cost, 30), played(small(), ripples, 30)
    assert torch.equal(found[[0, 2, 3]], expected[[0, 2, 3]]) and found.isfinite().all()
    assert solver.fun[1].isfinite() == np.isfinite(fault) and solver.x.isfinite().all()


def test_bounds_starts_and_spreads_may_differ_between_runs():
    low = torch.tensor([[0.0, 0, 0], [10, 10, 10.5], [-torch.inf, -torch.inf, 0]])
    high = torch.tensor([[1.0, 1, 1], [30, 30, 10.5], [torch.inf, torch.inf, torch.inf]])
    x0 = torch.tensor([[0.5, 0.5, 0.5], [20, 20, 10.5], [1, 1, 1]])
    sigma0 = torch.tensor([[0.01], [1.0], [0.1]])
    solver = bt.BatchOptimizer(torch.stack([low, high], 1), runs=3, batch_size=64, x0=x0, sigma0=sigma0, seed=0)
    assert torch.equal(solver.ask()[:, 0], x0)
    torch.testing.assert_close(solver.ask()[..., :2].std((1, 2)), sigma0[:, 0], rtol=0.5, atol=0)
    x = played(solver, lambda x: (x - torch.tensor([25, -40, 3.0])).square().sum(-1).sqrt(), 60)
    assert (x >= low[:, None]).all() and (x <= high[:, None]).all()
    torch.testing.assert_close(solver.x, torch.tensor([25, -40, 3.0]).clamp(low, high), atol=0.05, rtol=0)


def test_without_bounds_it_travels_and_an_endless_fall_stays_finite():
    solver = bt.BatchOptimizer(None, runs=2, batch_size=32, x0=torch.zeros(2, 3), seed=0)
    x = played(solver, lambda x: torch.stack([bowl(x[0] - 5000), x[1].sum(-1)]), 80)
    assert x.dtype == torch.float32 and x.isfinite().all()
    assert (solver.x[0] - 5000.3).abs().max() < 0.01 and solver.fun[1] < -1e9


@pytest.mark.parametrize("rounds", [25, 60], ids=["under way", "ended"])
def test_a_restart_keeps_the_curvature(rounds):
    root = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0)).double()).Q
    root = root * torch.logspace(0, 2, 12)

    def valley(goal):
        return lambda x: ((x - goal) @ root).square().sum(-1) + 1

    trained, fresh = (bt.BatchOptimizer(cube(12), runs=8, batch_size=48, sigma0=0.1, seed=0) for _ in range(2))
    played(trained, valley(0.2), rounds)
    trained.restart(torch.zeros(12).double())
    assert trained.fun.isinf().all() and (trained.x == 0).all()
    for solver in (trained, fresh):
        played(solver, valley(-0.1), 8)
    assert trained.fun.median() - 1 < (fresh.fun.median() - 1) / 100


def test_a_masked_restart_leaves_the_other_runs_alone():
    solver, expected = small(), played(small(), ripples, 30)
    before = played(solver, ripples, 12)
    solver.restart(torch.tensor([0.5, 7, torch.nan]).double(), runs=torch.tensor([False, True, False, False]))
    assert solver.fun.isinf().tolist() == [False, True, False, False] and solver.x[1, :2].tolist() == [0.5, 1]
    found = torch.cat([before, played(solver, ripples, 18)], 1)
    assert torch.equal(found[[0, 2, 3]], expected[[0, 2, 3]]) and found.isfinite().all()


@pytest.mark.parametrize("out", [False, True])
def test_its_state_saves_loads_and_has_a_constant_size(out):
    solver, other, file = small(sigma0=0.1), small(seed=5), io.BytesIO()
    shapes = [tensor.shape for tensor in solver.state_dict().values()]
    played(solver, ripples, 14)
    x = solver.ask() if out else None
    torch.save(solver.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    solvers = [solver, other, copy.deepcopy(solver)]
    found = []
    for each in solvers:
        if out:
            each.tell(ripples(x))
        each.restart(runs=torch.arange(4) == 0)
        found.append(played(each, ripples, 14))
    assert torch.equal(found[0], found[1]) and torch.equal(found[0], found[2])
    assert shapes == [tensor.shape for tensor in solver.state_dict().values()]
    assert played(solver.to(torch.float32), ripples, 2).dtype == torch.float32


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda solver: solver.tell(torch.zeros(4, 47).double()), ValueError, r"\(4, 47\); pass \(4, 48\)"),
        (lambda solver: solver.tell(torch.zeros(4, 48)), ValueError, r"float32; pass values.to\(torch.float64\)"),
        (lambda solver: solver.tell(torch.zeros(4, 48, device="meta").double()), ValueError, "device meta"),
        (lambda solver: solver.tell(np.zeros((4, 48))), TypeError, "values is a ndarray"),
        (lambda solver: solver.restart(torch.zeros(4, 2).double()), ValueError, "x0 has the shape"),
        (lambda solver: solver.restart(runs=torch.arange(4)), ValueError, "runs has the dtype"),
        (lambda solver: solver.load_state_dict(bt.BatchOptimizer(cube(2), 4, 48).state_dict()), ValueError, "d=3"),
        (lambda solver: solver.load_state_dict(bt.BatchOptimizer(cube(3), 4, 50).state_dict()), ValueError, "=50"),
    ],
)
def test_a_wrong_call_is_named_and_changes_nothing(call, error, message):
    solver = small()
    played(solver, ripples, 3)
    x, before = solver.ask(), copy.deepcopy(solver.state_dict())
    with pytest.raises(error, match=message):
        call(solver)
    assert_same_state(solver.state_dict(), before)
    assert torch.equal(solver.ask(), x)
    solver.tell(ripples(x))
    with pytest.raises(RuntimeError, match="call ask before each tell"):
        solver.tell(ripples(x))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"runs": 0}, ValueError, "runs=0"),
        ({"batch_size": 3}, ValueError, "batch_size=3.*at least 4"),
        ({"bounds": None}, ValueError, "needs a start"),
        ({"bounds": {"a": (0, 1)}}, ValueError, "vectors of real numbers"),
        ({"bounds": cube(3, torch.float16)}, ValueError, "float16"),
        ({"x0": torch.full((3,), 2.0)}, ValueError, "outside"),
        ({"x0": torch.zeros(5, 3)}, ValueError, "5 rows"),
        ({"sigma0": -1}, ValueError, "sigma0=-1"),
        ({"noisy": True}, TypeError, "noisy=True is not known"),
        ({"runs": 10**6, "batch_size": 10**6}, MemoryError, "Lower runs"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_arguments_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        bt.BatchOptimizer(**{"bounds": cube(3), "runs": 4, "batch_size": 48} | options)


def test_the_callers_habits_and_modes_change_nothing():
    def untidy(x):
        values = ripples(x.requires_grad_())
        x.detach().zero_()
        return values

    def make():
        return bt.BatchOptimizer(cube(3, torch.float32), runs=4, batch_size=48, seed=0)

    expected, random = make(), torch.get_rng_state()
    played(expected, ripples, 12)
    with torch.inference_mode():
        solver = make()
        played(solver, ripples, 4)
    with torch.autocast("cpu"):
        played(solver, ripples, 4)
    played(solver, untidy, 4)
    assert_same_state(solver.state_dict(), expected.state_dict())
    assert torch.equal(torch.get_rng_state(), random) and not solver.fun.requires_grad


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "width", "backend"), [(3, 48, "aot_eager"), (35, 40, "eager")])
def test_a_round_compiles_whole_and_only_once(dim, width, backend):
    def play(solver):
        solver.tell(ripples(solver.ask()))

    def restart(solver):
        solver.restart(solver.x / 2, runs=solver.fun > 0)

    torch.compiler.reset()
    solvers = [bt.BatchOptimizer(cube(dim), runs=2, batch_size=width, seed=0) for _ in range(2)]
    compiled = [torch.compile(each, fullgraph=True, backend=backend) for each in (play, restart)]
    with torch._dynamo.config.patch(error_on_recompile=True):
        for solver, (one_round, again) in zip(solvers, [(play, restart), compiled], strict=True):
            for turn in range(12):
                one_round(solver)
                if turn == 9:
                    again(solver)
    assert solvers[0].fun.isfinite().all()
    torch.testing.assert_close(solvers[1].ask(), solvers[0].ask())


def with_gradients(solver, cost):
    x = solver.ask()
    gradient, _ = torch.func.grad_and_value(lambda x: cost(x).sum())(x)
    solver.tell(cost(x), jac=gradient)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("width", [1, 6])
def test_with_gradients_each_run_finds_its_own_minimum(width, dtype):
    goals = torch.linspace(-1.5, 1.5, 7, dtype=dtype)[:, None, None]
    solver = bt.BatchOptimizer(cube(30, dtype), runs=7, batch_size=width, jac=True, seed=0)
    for _ in range(25):
        with_gradients(solver, lambda x: torch.where(goals[..., 0] == 0, torch.nan, bowl(x - goals)))
    torch.testing.assert_close(
        solver.x, ((goals[:, 0] + 0.3).clamp(-1, 1) * (goals[:, 0] != 0)).expand(7, 30), atol=1e-3, rtol=0
    )
    with pytest.raises(TypeError, match="jac is a NoneType"):
        solver.tell(bowl(solver.ask()))


def test_with_gradients_a_restart_keeps_the_curvature():
    def stiff(goal):
        return lambda x: ((x - goal).square() * torch.logspace(0, 3, 6)).sum(-1)

    old, new = (bt.BatchOptimizer(cube(6), runs=1, batch_size=1, jac=True, x0=[0.3] * 6, seed=0) for _ in range(2))
    for _ in range(40):
        with_gradients(old, stiff(0.1))
    old.restart(torch.full((6,), 0.3, dtype=torch.float64))
    for solver in (old, new) * 6:
        with_gradients(solver, stiff(0.2))
    assert old.fun < new.fun / 10


@pytest.mark.slow
def test_a_round_with_gradients_compiles_whole_and_only_once():
    torch.compiler.reset()
    solvers = [bt.BatchOptimizer(cube(3), runs=2, batch_size=4, jac=True, seed=0) for _ in range(2)]
    compiled = torch.compile(with_gradients, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for _ in range(20):
            with_gradients(solvers[0], ripples)
            compiled(solvers[1], ripples)
    torch.testing.assert_close(solvers[1].ask(), solvers[0].ask())
