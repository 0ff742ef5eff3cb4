"""No bounds, open sides and huge boxes."""

import numpy as np
import pytest
import torch

import basso_torch as bt
from basso_torch import plots
from tests.helpers import OURS, assert_same_history, run

SEARCHES = {"auto": {}, "fast": {"variant": "fast"}, "jac": {"jac": "autograd"}}


def far(x):
    return ((x - 300) ** 2).sum(-1)


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("bounds", [None, [(0, None), (-np.inf, 500), (None, None)], [(-1e9, 1e9)] * 3], ids=str)
def test_it_goes_as_far_as_the_objective_leads(search, bounds):
    result = run(fun=far, bounds=bounds, budget=600, x0=np.ones(3), target=1e-6, **SEARCHES[search])
    assert result.stopped_by == "target" and np.abs(result.history.x).max() < 1e5
    low, high = result.partition.low.min(0), result.partition.high.max(0)
    assert (low <= result.history.x).all() and (result.history.x <= high).all() and np.abs([low, high]).max() < 1e7


@pytest.mark.parametrize("variant", OURS)
def test_a_huge_box_is_searched_as_no_box(variant):
    options = {"fun": far, "x0": np.full(4, 290.0), "sigma0": 3, "budget": 40}
    assert_same_history(run(variant, bounds=None, **options), run(variant, bounds=[(-1e9, 1e9)] * 4, **options))


@pytest.mark.slow
def test_steps_keep_to_the_scale_of_the_start_where_values_saturate():
    centre = np.random.default_rng(0).normal(0, 3, 100)
    result = run("fast", lambda x: (np.tanh((x - centre) / 5) ** 2).mean(-1), None, 1500, x0=np.zeros(100), sigma0=3)
    assert result.fun < 1e-3 and np.abs(result.history.x).max() < 200


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_an_objective_without_a_bound_ends_with_a_message(search):
    result = run(fun=lambda x: x.sum(-1), bounds=None, budget=20_000, x0=np.zeros(2), **SEARCHES[search])
    assert (result.stopped_by, result.success) == ("unbounded", False) and np.isfinite(result.history.y).all()


def test_a_region_that_is_left_grows_alike_in_every_variable():
    result = bt.minimize(lambda x: np.square(x - [500, 1, 0]).sum(), None, 120, x0=[0, 0, 0], sigma0=1, seed=0)
    sides = result.partition.high.max(0) - result.partition.low.min(0)
    assert sides.min() > 500 and sides.max() < 1.5 * sides.min()


def test_points_have_the_kind_and_the_shape_of_the_start():
    result = bt.minimize(lambda x: (x - 1).square().sum(), None, 60, x0=torch.zeros(2, 3), variant="fast", seed=0)
    assert result.x.shape == (2, 3) and result.x.dtype == torch.float32 and result.history.x.shape == (60, 2, 3)
    space = {"rate": bt.Real(0, np.inf), "shift": (None, None)}
    named = bt.minimize(lambda p: (p["rate"] + 1) ** 2 + p["shift"] ** 2, space, 60, x0={"rate": 2, "shift": 1}, seed=0)
    assert named.x["rate"] == 0 and named.history.x["rate"].min() >= 0


@pytest.mark.parametrize("search", SEARCHES)
def test_a_resumed_run_is_the_unbroken_one(search, tmp_path):
    options = {"fun": far, "bounds": None, "x0": np.ones(2), **SEARCHES[search]}
    for budget in (7, 25, 60):
        resumed = run(budget=budget, checkpoint=tmp_path / "run", **options)
    assert_same_history(resumed, run(budget=60, **options))
    assert bt.Optimizer.load(tmp_path / "run").result().fun == resumed.fun


def test_rounded_copies_and_corrections_are_matched_on_the_scale_of_the_start():
    optimizer = bt.Optimizer(None, "fast", x0=[1.0, 2.0], seed=0)
    x = optimizer.ask(6)
    optimizer.tell(x[::-1].round(4), far(x[::-1]))
    optimizer.tell([[50.0, 50.0]], [1.0], replace=True)
    assert len(optimizer.pending) == 0 and optimizer.result().nfev == 7


@pytest.mark.slow
def test_predictions_importance_and_plots_cover_what_was_explored():
    space = {"strong": bt.Real(0, np.inf), "weak": (None, None)}
    result = bt.minimize(
        lambda p: 100 * (p["strong"] - 3) ** 2 + 0.01 * p["weak"] ** 2, space, 30, x0={"strong": 1, "weak": 1}, seed=0
    )
    assert result.importance["strong"] > 0.9
    assert result.predict({"strong": 2.0, "weak": 1.0})[0] == pytest.approx(100, rel=0.2)
    for ax in (plots.partition(result), *plots.slices(result)):
        assert np.abs(ax.get_xlim()).max() < 1e3
    plots.pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"x0": None}, "needs a start"), ({"variant": "Cc"}, "needs a box"), ({"bounds": [(0, None)], "x0": None}, "x0")],
)
def test_what_is_missing_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        bt.minimize(**{"fun": far, "bounds": None, "budget": 5, "x0": [1.0], **options})
