"""The linear model, with fewer evaluations than a gradient and a step would take."""

import numpy as np
import pytest

import basso_torch as bt

DIM = 100
BOX = [(-5, 5)] * DIM
OPTIMUM = np.random.default_rng(0).uniform(-4, 4, DIM)
WITHOUT = bt.variant("auto", linear=False)


def bowl(x):
    return np.square(x - OPTIMUM).sum(-1)


def run(fun=bowl, bounds=BOX, budget=80, **options):
    return bt.minimize(fun, bounds, budget, vectorized=True, **{"seed": 0, **options})


@pytest.mark.parametrize("options", [{}, {"batch_size": 10}, {"integrality": [True] * DIM}], ids=str)
def test_it_gains_more_than_the_other_methods_before_a_gradient_is_known(options):
    assert run(**options).fun < run(variant=WITHOUT, **options).fun


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e20])
def test_scattered_failures_and_penalties_do_not_blind_it(bad):
    result = run(lambda x: np.where(np.sin(1e4 * x.sum(-1)) > 0.9, bad, bowl(x)), budget=300)
    assert (~(result.history.y < 1e10)).sum() > 20 and result.fun < 0.5 * bowl(0)


def test_a_constant_gives_distinct_points_in_the_box():
    x = run(lambda x: 0 * x[:, 0], budget=60).history.x
    assert len(np.unique(x, axis=0)) == 60 and (np.abs(x) <= 5).all()


def test_told_points_teach_it_at_once():
    told = np.random.default_rng(1).uniform(-5, 5, (150, DIM))
    optimizer = bt.Optimizer(BOX, seed=0)
    optimizer.tell(told, bowl(told))
    for _ in range(20):
        x = optimizer.ask(1)
        optimizer.tell(x, bowl(x))
    assert optimizer.result().fun < 0.3 * run(budget=20).fun


def test_values_that_come_late_and_out_of_order_teach_it():
    rng = np.random.default_rng(0)
    optimizer = bt.Optimizer(BOX, seed=0)
    out = list(optimizer.ask(8))
    for _ in range(200):
        x = out.pop(rng.integers(3))[None]
        optimizer.tell(x, bowl(x))
        out.append(optimizer.ask(1)[0])
    assert optimizer.result().fun < 0.3 * bowl(0)


def test_shifting_and_scaling_the_values_changes_no_point():
    plain, changed = (run(fun, budget=30).history.x for fun in (bowl, lambda x: 1e9 + 1e6 * bowl(x)))
    np.testing.assert_allclose(changed, plain, atol=1e-5)


def test_it_hands_over_as_its_gains_fall():
    result = run(budget=1500)
    assert (result.history.source[10:250] == "linear").mean() > 0.95
    assert (result.history.source[-500:] == "linear").mean() < 0.05 and result.fun < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_glance_tells_many_variables_that_matter_from_few(seed):
    few = run(lambda x: np.square(x[:, [3, 40, 77]] - 1).sum(-1), budget=120, seed=seed)
    assert few.fun < 1e-4 and "sparse-model" in few.history.source
    assert (run(budget=40, seed=seed).history.source == "screening").sum() <= 20


def test_most_dense_problems_cost_only_the_glance():
    costs = [(run(budget=25, seed=seed).history.source == "screening").sum() for seed in range(10)]
    assert np.median(costs) == 4
