"""Several objectives."""

from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint

import basso_torch as bt
from basso_torch import plots
from basso_torch.auto.multiobjective.hypervolume import ExpectedGain
from basso_torch.core.front import hypervolume
from tests.helpers import CUBE, OURS, assert_same_history, bowl, run


def rivals(x):
    return np.stack([bowl(x), bowl(-x)], -1)


def concave(x):
    rest = 1 + 9 * np.square(x[:, 1:] - 0.3).mean(1)
    return x[:, 0], rest * (1 - (x[:, 0] / rest) ** 2)


def broken(x):
    return x[:, 0], 1 + bowl(x[:, 1:]) / 10 - np.sqrt(x[:, 0]) - x[:, 0] * np.sin(10 * np.pi * x[:, 0])


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_the_gain_in_volume_equals_moocores(objectives):
    points = np.random.default_rng(0).dirichlet(np.ones(objectives), 30)
    front, new, reference = points[:20], points[20:] - 0.05, np.full(objectives, 0.9)
    found = ExpectedGain(front, reference, torch.device("cpu"))(torch.tensor(new.T[..., None]), torch.ones(1).double())
    volumes = [moocore.hypervolume(np.vstack([front, *more]), ref=reference) for more in [[], *new[:, None]]]
    np.testing.assert_allclose(found, np.subtract(volumes[1:], volumes[0]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "variant", "budget"), [(concave, "auto", 100), (concave, "fast", 2000), (broken, "fast", 2000)]
)
def test_fronts_are_covered_to_their_ends(fun, variant, budget):
    result = run(variant, fun, [(0, 1)] * 3, budget, n_objectives=2)
    truth = moocore.filter_dominated(
        np.stack(fun(np.column_stack([np.linspace(0, 1, 999), np.full((999, 2), 0.3)])), 1)
    )
    assert result.hypervolume([1.1, 1.1]) > 0.92 * moocore.hypervolume(truth, ref=[1.1, 1.1])
    np.testing.assert_allclose(result.fun.min(0), truth.min(0), atol=0.06)
    y = result.history.y
    assert {tuple(a) for a in y if not ((y <= a).all(1) & (y < a).any(1)).any()} == set(map(tuple, result.fun))


@pytest.mark.slow
def test_restarts_find_the_piece_beyond_the_last_gap():
    def each_run(x):
        return np.stack(broken(x.reshape(-1, 3)), -1).reshape(*x.shape[:-1], 2)

    results = bt.minimize_batch(each_run, [(0, 1)] * 3, 2000, variant="fast", n_objectives=2, seeds=range(6))
    assert max(result.fun[:, 1].min() for result in results) < -0.7  # The pieces end at -0.46 and at -0.77.


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "budget"), [("auto", 15), ("fast", 150)])
def test_units_and_directions_do_not_matter(variant, budget):
    plain = run(variant, rivals, budget=budget, n_objectives=2)
    other = run(
        variant, lambda x: rivals(x) * [2.0**40, -(2.0**-30)], budget=budget, n_objectives=2, maximize=[False, True]
    )
    np.testing.assert_allclose(other.history.x, plain.history.x, atol=1e-4)
    assert other.hypervolume([2.0**46, -(2.0**-24)]) == pytest.approx(2**10 * plain.hypervolume([64, 64]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_constraints_failures_and_every_entry_point(variant, tmp_path):
    def fun(x):
        return np.where(x[..., :1] > 0.25, [0, np.nan], rivals(x)), x[..., 1:2] - 0.1

    options = {"n_objectives": 2, "n_constraints": 1, "constraints": LinearConstraint([0, 0, 1], -0.1)}
    budget = 16 if variant == "auto" else 150
    result = run(variant, fun, budget=budget, **options)
    assert (result.x <= [0.25, 0.1 + 1e-6, 1]).all() and result.history.x[:, 2].min() >= -0.1 and result.nfail > 0
    run(variant, fun, budget=budget // 2, checkpoint=tmp_path / "run", **options)
    assert_same_history(run(variant, fun, budget=budget, checkpoint=tmp_path / "run", **options), result)
    batched = bt.minimize_batch(fun, CUBE, budget, seeds=[0, 1], variant=variant, **options)[0]
    np.testing.assert_allclose(batched.history.x[:6], result.history.x[:6], atol=1e-6)
    (optimizer := bt.Optimizer(CUBE, variant, **options)).tell(result.history.to_pandas())
    np.testing.assert_array_equal(optimizer.result().fun, result.fun)
    with ThreadPoolExecutor(2) as pool:
        assert bt.minimize(fun, CUBE, 10, variant=variant, workers=pool, **options).fun.shape[1] == 2


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_a_table_and_a_plot_to_choose_from(count):
    space, seen = {"a": (0, 1), "kind": bt.Choice(["p", "q"])}, []
    result = bt.minimize(
        lambda p: np.square(p["a"] - np.linspace(0, 1, count)) + (p["kind"] == "q"),
        space,
        15,
        n_objectives=count,
        seed=0,
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
    )
    table = result.to_pandas()
    assert set(table.kind) == {"p"} and table.a.tolist() == result.x["a"].tolist() and (seen[-1] == result.fun).all()
    assert {int(text.get_text()) for text in plots.front(result).texts} <= set(table.index)
    assert result.predict({"a": 0.5, "kind": "p"})[0] == pytest.approx(
        np.square(0.5 - np.linspace(0, 1, count)), abs=0.05
    )
    plots.pyplot.close("all")


@pytest.mark.parametrize(
    "options", [{"variant": "Cc"}, {"target": 0}, {"patience": 5}, {"maximize": [True] * 3}], ids=str
)
def test_what_is_not_supported_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bt.minimize(pytest.fail, CUBE, 5, n_objectives=2, **options)


def test_a_hypervolume_that_would_take_too_long_is_estimated(monkeypatch):
    points = np.random.default_rng(0).dirichlet(np.ones(8), 400)
    (optimizer := bt.Optimizer([(0, 1)] * 8, n_objectives=8)).tell(points, points)
    with pytest.warns(UserWarning, match="an estimate"):
        assert 0.9 < optimizer.result().hypervolume([1] * 8) < 1
    monkeypatch.setattr("basso_torch.core.front._EXACT_WORK", 1)
    volume, error = hypervolume(points[:30] * np.arange(1, 9), np.arange(1.0, 9))
    assert (
        abs(volume - moocore.hypervolume(points[:30] * np.arange(1, 9), ref=np.arange(1, 9))) < 4 * error < 0.1 * volume
    )
