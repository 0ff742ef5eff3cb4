"""Several starts in the rows of `x0`."""

import numpy as np
import pytest

import basso_torch as bt
from tests.helpers import CUBE, bowl, run

STARTS = np.array([[-0.9, 0.8, 0.1], [0.25, 0.35, 0.3], [0.7, -0.6, -0.2]])


@pytest.mark.parametrize(
    "options",
    [{}, {"variant": "fast"}, {"variant": "Cc"}, {"batch_size": 2}, {"batch_size": 40}, {"jac": "autograd"}],
    ids=str,
)
def test_each_start_is_evaluated_first(options):
    result = run(budget=80, x0=STARTS, **options)
    np.testing.assert_array_equal(result.history.x[:3], STARTS)
    assert list(result.history.source).count("x0") == 3 and result.fun <= bowl(STARTS).min()


@pytest.mark.parametrize("options", [{}, {"jac": "autograd"}, {"noisy": True}], ids=str)
@pytest.mark.parametrize("bounds", [[(-50, 50)] * 3, [(None, None)] * 3], ids=["box", "open"])
def test_the_search_goes_on_from_the_best_start(bounds, options):
    def pit(x):
        return -(np.e ** (-((x - 40) ** 2).sum(-1) / 200))

    assert run(fun=pit, bounds=bounds, budget=100, x0=[[-30, 5, 1], [35, 45, 36]], **options).fun < -0.9


@pytest.mark.parametrize("width", [1, 4])
def test_with_gradients_each_start_has_a_descent(width):
    def waves(x):
        return np.cos(x).sum(-1), -np.sin(x)

    x0 = np.pi * np.array([[1.0], [11], [21], [31]]) + 0.3
    result = run(fun=waves, bounds=[(0, 100)], budget=40, x0=x0, sigma0=1, jac=True, batch_size=width)
    assert {1, 11, 21, 31} <= set((result.minima.x[:, 0] / np.pi).round(3))


def test_every_entry_point_takes_them(tmp_path):
    named = bt.Optimizer({"a": (0, 1), "b": (0, 1)}, x0=[{"a": 0.1, "b": 0.2}, {"a": 0.3, "b": 0.4}])
    assert named.ask(2)["b"].tolist() == [0.2, 0.4]
    results = bt.minimize_batch(bowl, CUBE, 5, seeds=range(2), x0=np.stack([STARTS, -STARTS]))
    np.testing.assert_array_equal(results[1].history.x[:3], -STARTS)
    bt.sweep({"bowl": bowl}, 3, ["fast"], seeds=range(3), budget=3, bounds=(-1, 1), x0=STARTS, path=tmp_path)
    assert (bt.load_sweep(tmp_path)["best"] == bowl(STARTS).min()).all()


def test_more_starts_than_the_budget_are_refused():
    with pytest.raises(ValueError, match="x0 has 3 starts for budget=2"):
        run(budget=2, x0=STARTS)
