"""No start and no box may keep a search from a bowl's minimum."""

import zlib

import numpy as np
import pytest
import torch

import basso_torch as bt
from tests.helpers import OURS, assert_same_history, run

KINDS = ("plain", "fast", "wide", "noisy", "constrained", "front", "fixed", "fit", "gradient")


def drawn(kind, index):
    """Return bounds, a start and a minimum, in two variables. Sizes are drawn by their logarithms."""
    rng = np.random.default_rng([zlib.crc32(kind.encode()), index])
    size = 10 ** rng.uniform(0, 5)
    tiny = 10 ** rng.uniform(-15, -3)
    low, high = [(tiny, size), (0, size), (-size, size), (-1e9, 1e9), (tiny, np.inf), (-np.inf, np.inf)][index % 6]
    starts = np.array([0, tiny, 1e-15, 1, max(low, -size), min(high, size)]).clip(low, high)
    return [(low, high)] * 2, rng.choice(starts, 2), rng.uniform(max(low, -size), size, 2), size


def found_by(kind, bounds, x0, minimum, size):
    def bowl(x):
        return np.square((x - minimum) / size).sum(-1)

    if kind == "fixed":
        optimizer = bt.Optimizer(bounds, x0=x0, seed=0)
        for _ in range(40):
            x = optimizer.ask(1, fixed={0: minimum[0]})
            optimizer.tell(x, bowl(x))
        return optimizer.result().x
    rng = np.random.default_rng(0)
    fun, budget, options = {
        "plain": (bowl, 150, {"target": 1e-8}),
        "fast": (bowl, 400, {"target": 1e-8, "variant": "fast"}),
        "wide": (bowl, 40 * 64, {"target": 1e-8, "batch_size": 64}),
        "noisy": (lambda x: bowl(x) + rng.normal(0, 1e-3, len(x)), 160, {"noisy": True}),
        "constrained": (
            lambda x: (bowl(x), bowl(x) - 100),
            400,
            {"target": 1e-8, "n_constraints": 1, "variant": "fast"},
        ),
        "front": (lambda x: np.stack([bowl(x), bowl(x - 0.01 * size)], 1), 120, {"n_objectives": 2}),
        "fit": (lambda x: (x - minimum) / size, 80, {"target": 1e-8, "n_residuals": 2}),
        "gradient": (lambda x: (bowl(x), 2 * (x - minimum) / size**2), 80, {"target": 1e-8, "jac": True}),
    }[kind]
    result = run(fun=fun, bounds=bounds, budget=budget, x0=x0, **options)
    return result.x[result.fun[:, 0].argmin()] if kind == "front" else result.x


@pytest.mark.parametrize("index", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_every_search_finds_a_minimum_anywhere_in_any_box_from_any_start(kind, index):
    bounds, x0, minimum, size = drawn(kind, index)
    tolerance = 0.05 if kind in ("noisy", "front", "fixed") else 1e-4
    np.testing.assert_allclose(found_by(kind, bounds, x0, minimum, size), minimum, rtol=0, atol=tolerance * size)


def bowl_at(*minimum):
    return lambda x: np.square(x - np.array(minimum)).sum(-1)


def test_a_start_at_a_small_lower_bound():
    assert run(fun=bowl_at(4, 1), bounds=[(1e-8, 6)] * 2, x0=[1e-8, 2], budget=100).fun < 1e-8


def test_a_variable_that_starts_at_its_own_small_vertex_is_widened_too():
    def valley(x):
        return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2

    assert run(fun=valley, bounds=None, x0=[1e-8, 1e-8], budget=200, target=1e-8).stopped_by == "target"


@pytest.mark.parametrize("bends", [np.square, lambda z: np.tanh(z) ** 2], ids=["bowl", "well"])
def test_a_variable_that_really_is_small_keeps_its_scale(bends):
    result = run(fun=lambda x: bends(x / [1e-9, 1] - 2).sum(-1), bounds=None, x0=[1.5e-9, 1], budget=80, target=1e-8)
    assert result.stopped_by == "target" and np.abs(result.history.x[:, 0]).max() < 1e-7


def test_steps_that_change_nothing_widen_until_they_do():
    result = run(
        fun=lambda x: np.round((x - [9000, 3]) / [1000, 1e-3]) ** 2 @ [1, 1e-6], bounds=None, x0=[1, 1], budget=200
    )
    assert abs(result.x[0] - 9000) <= 500


@pytest.mark.slow
def test_the_fresh_weights_of_a_module():
    torch.manual_seed(0)
    net, inputs = torch.nn.Linear(6, 2), torch.randn(30, 6)
    wanted = inputs @ torch.randn(6, 2)

    def loss(weights):
        return (torch.func.functional_call(net, weights, inputs) - wanted).square().mean()

    assert bt.minimize(loss, None, 500, x0=dict(net.named_parameters()), variant="fast", seed=0).fun < 1e-4


@pytest.mark.parametrize("options", [{}, {"variant": "fast"}, {"noisy": True}, {"jac": "autograd"}], ids=str)
def test_a_finite_box_is_searched_whole_unless_sigma0_says_otherwise(options):
    def wells(x):
        return -(-((x[:, 0] - 3) ** 2)).exp() - 2 * (-(((x[:, 0] - 3e4) / 1e4) ** 2)).exp()

    options = {"fun": wells, "bounds": torch.tensor([[0.0], [5e4]]), "x0": [2.0], **options}
    assert run(budget=150, **options).fun < -1.99
    assert run(budget=40, sigma0=0.5, **options).history.x.max() < 1e3


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [[(-1e4, 1e4)] * 3, None], ids=["box", "open"])
def test_no_search_converges_on_the_edge_of_its_region(bounds):
    def slack(x):
        return bowl_at(500, -300, 2)(x), x.sum(-1) - 1e6

    assert run("fast", slack, bounds, 400, x0=[1, 1, 1], sigma0=0.25, n_constraints=1, target=1e-6).fun <= 1e-6


@pytest.mark.slow
def test_a_noisy_search_goes_down_a_long_slope_from_a_small_sigma0():
    rng = np.random.default_rng(0)
    noisy = lambda x: bowl_at(9000, 9000)(x) + rng.normal(size=len(x))  # noqa: E731
    np.testing.assert_allclose(run(fun=noisy, bounds=None, x0=[2, 2], sigma0=1, budget=300, noisy=True).x, 9000, 0.02)


@pytest.mark.parametrize("variant", OURS)
def test_an_endless_fall_on_a_log_scale(variant):
    result = run(variant, lambda p: -np.log(p["a"]), {"a": bt.Real(1, None, log=True)}, 300, x0={"a": 2})
    assert (result.stopped_by, result.success) == ("unbounded", False)


@pytest.mark.parametrize("options", [{}, {"jac": "autograd"}, {"keep": 12}], ids=str)
def test_a_run_that_is_resumed_before_and_after_its_scale_is_corrected(options, tmp_path):
    options = {
        "fun": lambda x: (x - 3).square().sum(-1),
        "bounds": None,
        "x0": torch.tensor([1e-9, 2.0]).double(),
        **options,
    }
    for budget in (4, 9, 20, 40):
        resumed = run(budget=budget, checkpoint=tmp_path / "run", **options)
    assert_same_history(resumed, run(budget=40, **options))
    assert resumed.fun < 1e-3


def test_runs_of_a_batch_correct_their_scales_apart():
    starts = np.array([[1e-12, 2], [1, 1], [1e-3, 1e-7]])
    options = {"variant": "fast", "progress": False}
    batch = bt.minimize_batch(bowl_at(4, 1), None, 40, seeds=range(3), x0=starts, **options)
    for seed, start in enumerate(starts):
        alone = bt.minimize(bowl_at(4, 1), None, 40, seed=seed, x0=start, vectorized=True, **options)
        np.testing.assert_allclose(batch[seed].history.x, alone.history.x, rtol=1e-6)


def test_integers_and_booleans_among_weights_are_kept(tmp_path):
    start = {"w": torch.zeros(3), "count": torch.tensor(7), "mask": torch.tensor([True, False, True])}
    start["index"] = torch.tensor([2, 0], dtype=torch.int32)

    def loss(p):
        return (p["w"][p["mask"]] - 1).square().sum() + p["w"][p["index"]].sum() * 0

    result = bt.minimize(loss, None, 40, x0=start, seed=0, checkpoint=tmp_path / "run")
    assert result.fun < 1e-4 and result.x["w"].dtype == torch.float32
    for x in (result.x, bt.Optimizer.load(tmp_path / "run").result().x):
        for name in ("count", "mask", "index"):
            torch.testing.assert_close(x[name], start[name])
