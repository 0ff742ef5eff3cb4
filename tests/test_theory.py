import math

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from sklearn.linear_model import LassoLars

import basso_torch as bt
from basso_torch import theory
from basso_torch.theory.bettering import _compare
from benchmarks.paper import assumptions


def test_the_bettering_probability_of_a_ramp():
    found = theory.bettering_probability(lambda x: x[:, 0], [[0, 0], [0.5, 0]], [[0.5, 1], [1, 1]], [0.8, 0.2], 0.6)
    assert found.error == pytest.approx(0.2 * math.sqrt(0.2 * 0.8 / 10_000), rel=0.05)
    assert found.value == pytest.approx(0.8 + 0.2 * 0.2, abs=3 * found.error)


def test_standard_errors_match_the_scatter_of_repeated_estimates():
    rng, chances = np.random.default_rng(0), [np.array([0.7, 0.2, 0.1]), np.array([0.3, 0.3, 0.4])]
    counts = rng.multinomial(2000, [[0.2, 0.3, 0.5], [0.05, 0.4, 0.55], [0.0, 0.1, 0.9]], size=(1500, 3))
    estimates = np.array([_compare(chances, count[:, :2].cumsum(1).T / 2000, 2000) for count in counts])
    np.testing.assert_allclose(estimates[..., 1].mean(0), estimates[..., 0].std(0), rtol=0.06)


def test_both_sides_on_a_ramp_whose_level_sets_are_known():
    updates = []

    def rule(regions):
        weights = bt.rules.best_value(regions)[0]
        updates.append(
            (
                regions.incumbent.item(),
                weights.numpy(),
                regions.box.low[0, :, 0].numpy(),
                regions.box.high[0, :, 0].numpy(),
            )
        )
        return weights[None]

    def ratio(level, check):
        weights, low, high = next(
            update[1:] for update in updates[::-1] if update[0] == level and len(update[1]) == size
        )
        inner, outer = (
            weights @ ((value / 9 - low) / (high - low)).clip(0, 1) for value in (check.incumbent, check.quantile)
        )
        return inner / outer

    check = theory.check_assumption_1(
        lambda x: 9 * x[:, 0], [(0, 1)], bt.Variant(bt.uniform, rule), 120, samples=50_000
    )[-1]
    size = len(updates[-1][1])
    assert check.left.value == pytest.approx(ratio(check.incumbent, check), abs=4 * check.left.error)
    assert check.right.value == pytest.approx(ratio(check.quantile, check), abs=4 * check.right.error)
    assert 0 < check.left.error < check.left.value / 10


def test_a_perverse_rule_is_caught_and_one_that_ignores_the_incumbent_is_not():
    def perverse(regions):
        return torch.where(regions.incumbent > regions.best.amin(), regions.best == regions.best.amin(), regions.volume)

    def violations(variant):
        return [check.violated for check in theory.check_assumption_1(lambda x: x.sum(1), [(0, 1)] * 2, variant, 200)]

    assert any(violations(bt.Variant(bt.uniform, perverse)))
    assert set(violations("Ab")) == {False}


def test_the_uniform_row_of_the_papers_table():
    problem = bt.problems.get("centered_sinusoidal", 1)
    row = [
        theory.uniform_improvement(problem, [low], [high], assumptions.LEVEL, samples=10**6).value
        for low, high in assumptions.POINTS
    ]
    assert row == pytest.approx([0.252, 0.833, 0.252], abs=0.0015)


def test_the_quadratics_probability_follows_the_papers_formula():
    x = np.array([[5.0], [17], [28], [45], [52]])
    y, terms = 0.02 * (x[:, 0] - 30) ** 2 + [0.5, -0.4, 0.3, 0.6, -0.8], x ** np.arange(3)
    probability, (point,) = theory.quadratic_improvement(x, y, [0], [60], 1.5)
    model, at = LassoLars(alpha=1.0).fit(terms[:, 1:], y), point ** np.arange(3)
    assert point == pytest.approx(-model.coef_[0] / model.coef_[1] / 2, rel=1e-5)
    error = np.mean((model.predict(terms[:, 1:]) - y) ** 2)
    spread = math.sqrt(error + error * at @ np.linalg.inv(terms.T @ terms) @ at)
    assert probability == pytest.approx(stats.t.cdf((1.5 - model.predict(at[None, 1:])[0]) / spread, df=2), abs=1e-5)


def test_the_gps_probability_is_close_to_botorchs():
    x = torch.tensor([[0.05], [0.3], [0.45], [0.7], [0.95]], dtype=torch.float64)
    y = 3 + torch.cos(6 * x)
    probability, point = theory.gp_improvement(60 * x, y[:, 0], [0], [60], 2.0)
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    posterior = model.posterior(torch.tensor(point / 60)[None])
    assert probability == pytest.approx(
        stats.norm.cdf(2.0, posterior.mean.item(), posterior.variance.sqrt().item()), abs=0.05
    )
    assert 0.1 < probability < 0.9


@pytest.mark.parametrize(("dim", "bettering"), [(1, 1.0), (10, 1.0), (10, 0.25), (60, 0.5)])
def test_adaptive_search_on_a_cone_has_its_exact_mean_and_meets_corollary_1(dim, bettering):
    counts = theory.simulate(theory.Cone(dim), 0.01, bettering=bettering).numpy()
    assert counts.mean() == pytest.approx(
        1 + dim * math.log(100) / bettering, abs=4 * counts.std() / len(counts) ** 0.5
    )
    assert (
        counts.mean()
        < theory.corollary_1(dim, 1, 2, 0.01, bettering)
        == pytest.approx(1 + dim / bettering * math.log(200))
    )


def test_a_varying_bettering_probability_is_bounded_by_its_least():
    mean = theory.simulate(theory.Cone(5), 0.01, bettering=lambda level: 0.2 + 0.8 * level).double().mean()
    assert theory.corollary_1(5, 1, 2, 0.01) < mean < theory.corollary_1(5, 1, 2, 0.01, 0.2)


@pytest.mark.parametrize(("dim", "values"), [(1, 50), (4, 6), (30, 3)])
def test_pure_adaptive_search_on_a_lattice_meets_corollary_2(dim, values):
    counts = theory.simulate(theory.Pyramid(dim, values), 0, runs=4000).double()
    exact = 1 + sum(1 - ((top - 1) / top) ** dim for top in range(2, values + 1))
    assert counts.mean() == pytest.approx(exact, abs=0.1)
    assert counts.mean() < theory.corollary_2(dim, values) == 2 + dim * math.log(values)


def test_performance_profiles_on_a_case_worked_by_hand():
    curves = {"quick": [[10, 1, 1], [4, 0.002, 0.002]], "steady": [[10, 5, 0], [4, 3, 0]]}

    def shares(tau, reference):
        return {
            name: share.tolist() for name, share in theory.performance_profile(curves, [10, 4], tau, reference).items()
        }

    assert shares(1e-3, "so_far") == {"quick": [1, 1, 0.5], "steady": [1, 0, 1]}
    assert shares(1e-5, "so_far") == {"quick": [1, 1, 0], "steady": [1, 0, 1]}
    assert shares(1e-3, "final") == {"quick": [0, 0.5, 0.5], "steady": [0, 0, 1]}
    with pytest.raises(ValueError, match="shapes"):
        theory.performance_profile(curves, [10])
