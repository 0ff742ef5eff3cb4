"""The model of the whole box, against scikit-learn, and what it does for runs of tens of evaluations."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

import basso_torch as bt
from basso_torch import plots
from basso_torch.numerics.gp.anisotropic import AnisotropicGP, Data, _Likelihood
from tests.helpers import CUBE, OURS, bowl, run


def data(unordered=None):
    x = torch.rand(1, 25, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x[..., 2] = (3 * x[..., 2]).floor() / 2
    return Data(x, torch.arange(25)[None] < 20, (3 * x).sin().sum(-1), unordered, noisy=False, warps=False)


LOGS = torch.tensor([[0.4, 0.9, 1.5, 1e-3]], dtype=torch.float64).log()


def test_the_posterior_equals_that_with_scikit_learns_kernel():
    model, x, y = AnisotropicGP.fit(data(), LOGS, 0.0, 0), data().x[0], data().y[0]
    covariance = torch.tensor(Matern(LOGS[0, :3].exp().numpy(), nu=3.5)(x.numpy()))
    gain = torch.linalg.solve(covariance[:20, :20] + 1e-3 * torch.eye(20), covariance[:20, 20:]).T
    mean, deviation = model.predict(x[None, 20:])
    np.testing.assert_allclose(
        mean[0], model.constant[0, 0] + gain @ (model.warp(y[:20])[0] - model.constant[0, 0]), atol=1e-6
    )
    expected = (1 - (gain * covariance[20:, :20]).sum(1)) * model.variance[0, 0]
    np.testing.assert_allclose(deviation[0] ** 2, expected, rtol=1e-4)


@pytest.mark.parametrize("unordered", [None, torch.tensor([2])])
def test_the_likelihoods_slope_equals_differences(unordered):
    likelihood = _Likelihood(data(unordered))
    rises = [
        likelihood(LOGS + step, False)[0] - likelihood(LOGS - step, False)[0] for step in 1e-4 * torch.eye(4).double()
    ]
    np.testing.assert_allclose(likelihood(LOGS, True)[1][0], torch.cat(rises) / 2e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_a_noisy_sheet_that_is_told_to_a_new_optimizer_each_day(variant):
    rng, x, y = np.random.default_rng(0), np.zeros((0, 3)), []
    for _ in range(41):
        (optimizer := bt.Optimizer(CUBE, variant, noisy=True, seed=0)).tell(x, y)
        x = np.vstack([x, optimizer.ask(1)])
        y.append(bowl(x[-1]) / 50 + 0.05 * rng.normal())
    assert len(np.unique(x, axis=0)) > 35 and bowl(optimizer.result().x) / 50 < (0.015 if variant == "auto" else 0.15)


@pytest.mark.slow
def test_under_noise_the_best_option_is_found():
    rng, space = np.random.default_rng(0), {"kind": bt.Choice([20, 35, 0, 10]), "x": bt.Real(-1, 1, shape=3)}
    results = bt.minimize_batch(
        lambda p: p["kind"] + bowl(p["x"]) / 10 + 0.5 * rng.normal(size=p["kind"].shape),
        space,
        40,
        seeds=range(10),
        noisy=True,
    )
    assert {result.x["kind"] for result in results} == {0}


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_outcomes_of_0_or_1_never_reach_an_impossible_target(variant):
    rng, options = np.random.default_rng(0), {"noisy": True, "maximize": True, "target": 0.95, "variant": variant}

    def chance(x):
        return 0.8 * np.exp(-bowl(x) / 100)

    results = bt.minimize_batch(lambda x: rng.random(x.shape[:2]) < chance(x), CUBE[:2], 100, seeds=range(6), **options)
    assert all(result.stopped_by == "budget" and result.fun_error > 0 for result in results)
    assert sum(abs(result.fun - chance(result.x)) < 2 * result.fun_error for result in results) >= 5


@pytest.mark.slow
def test_a_noisy_constraint_holds_with_a_margin():
    rng = np.random.default_rng(0)
    results = bt.minimize_batch(
        lambda x: (x.sum(-1), 1 - x.prod(-1) + rng.normal(0, 0.05, x.shape[:2])),
        [(0, 3)] * 2,
        60,
        seeds=range(20),
        noisy=True,
        n_constraints=1,
    )
    assert np.mean([result.success and 1 < result.x.prod() < 1.5 for result in results]) >= 0.85


@pytest.mark.slow
def test_a_plateau_at_the_centre_is_left_sooner_with_the_survey():
    def error(x):
        return (
            0.99
            + 0.002 * np.sin(50 * x.sum(-1))
            - 0.9 * (x[..., 0] > 0.8) * np.exp(-np.square(x[..., 1:3] - 0.6).sum(-1))
        )

    ours, local = (
        np.mean([result.fun for result in bt.minimize_batch(error, [(0, 1)] * 7, 30, seeds=range(8), variant=variant)])
        for variant in ("auto", bt.variant("auto", survey=False))
    )
    assert ours < error(np.random.default_rng(0).random((500, 30, 7))).min(1).mean() < local


def test_importance_is_over_the_box():
    space = {"a": (0, 1), "idle": (0, 1), "kind": bt.Choice([0, 1, 1.83])}
    assert run("auto", lambda p: 12 * (p["a"] - 0.5) ** 2 + p["kind"], space, 60).importance["a"] == pytest.approx(
        0.59, abs=0.15
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model explains only")
@pytest.mark.parametrize(("name", "dim", "noise"), [("branin", 2, 0), ("rosenbrock", 4, 0), ("branin", 4, 2)])
def test_predictions_cover_the_truth(name, dim, noise):
    problem, rng = bt.problems.get(name, dim, moved=True, seed=7), np.random.default_rng(0)
    bounds, covered = problem.bounds.numpy().T, []
    options = {"seeds": range(12), "noisy": noise > 0, "maximize": True}
    for result in bt.minimize_batch(
        lambda x: -problem(x) + noise * rng.normal(size=x.shape[:2]), bounds, 60, **options
    ):
        mean, error = result.predict(x := rng.uniform(*bounds.T, (400, dim)))
        covered.append(np.abs(mean + problem(x)) < 2 * error)
        assert np.median(error) < 1.5 * problem(x).std()
        assert result.predict(result.x)[0] == pytest.approx(result.fun, abs=0.05 * problem(x).std())
    assert np.mean(covered) > 0.85


@pytest.mark.slow
def test_a_thousand_variables_and_a_model_that_explains_little():
    result = run("auto", lambda x: bowl(x[:, [5, 500]]), [(-1, 1)] * 1000, 100)
    assert sorted(ax.get_xlabel() for ax in plots.slices(result, top=2)) == ["x5", "x500"]
    assert result.predict(result.x)[0] == pytest.approx(0, abs=0.1)
    result = run("Aa", lambda x: np.sin(1e6 * x.sum(1)), budget=60)
    with pytest.warns(UserWarning, match="explains only"):
        result.predict(result.x)
    assert "explains only" in plots.slices(result)[0].figure.get_suptitle()
    plots.pyplot.close("all")
