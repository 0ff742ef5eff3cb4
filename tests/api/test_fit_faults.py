"""Fits with noise, too small a budget, and masks."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint

import basso_torch as bt
from basso_torch.numerics import covariance
from benchmarks import fit_errors

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + np.random.default_rng(1).normal(0, 0.02, 30)
BOX = [(0, 5)] * 2
SUM, ERRORS = 0.007856, [0.0097, 0.0052]
BLANK = np.arange(30) % 2 > 0


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def residuals(p):
    return decay(T, *p) - Y


def fit(fun=residuals, bounds=BOX, budget=50, **options):
    return bt.minimize(fun, bounds, budget, **{"n_residuals": 30, "seed": 0, **options})


@pytest.mark.parametrize("x0", [[1e-13, 1], [1, 1e-13], [1e-13, 1e-13]], ids=str)
def test_a_fit_from_a_tiny_start(x0):
    assert fit(bounds=None, x0=x0).fun == pytest.approx(SUM, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_slight_noise_that_was_not_declared(seed):
    rng = np.random.default_rng(seed)
    result = fit(lambda p: residuals(p) + rng.normal(0, 0.002, 30), seed=seed)
    assert result.success and np.square(residuals(result.x)).sum() < 1.1 * SUM
    np.testing.assert_allclose(result.x_error, ERRORS, rtol=0.15)


@pytest.mark.slow
def test_under_declared_noise_the_errors_are_the_scatter_of_many_fits():
    rng = np.random.default_rng(0)
    data = decay(T, 2, 0.7) + rng.normal(0, 0.02, (100, 1, 30))

    def noisy(p):
        model = decay(T, p[..., :1], p[..., 1:])
        return model + rng.normal(0, 0.02, model.shape) - data

    results = bt.minimize_batch(noisy, BOX, 80, seeds=range(100), n_residuals=30, noisy=True)
    errors = np.array([result.x_error for result in results])
    assert np.isfinite(errors).mean() > 0.97
    np.testing.assert_allclose(np.median(errors, 0), np.sqrt(np.square(results.x - [2, 0.7]).mean(0)), rtol=0.25)


@pytest.mark.parametrize("variant", ["auto", "fast"])
@pytest.mark.parametrize("budget", [1, 2, 4, 8])
def test_a_fit_that_has_not_converged_has_no_errors(budget, variant):
    result = fit(budget=budget, variant=variant)
    assert not result.success and np.isinf(result.x_error).all()
    assert "not converged" in result.message or "too few" in result.message


@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": [(0, 1.8), (0, 5)]},
        {"constraints": LinearConstraint([1, 1], ub=2.5)},
        {"fun": lambda p: (residuals(p), p[0] * p[1] - 1), "n_constraints": 1},
        {"integrality": [True, False], "bounds": [(3, 5), (0, 5)]},
    ],
    ids=["bound", "linear", "returned", "integer"],
)
def test_a_fit_that_is_held_by_a_limit_has_converged(limit):
    result = fit(budget=80, **limit)
    assert result.success and result.fun > 2 * SUM


def test_the_remaining_gain_is_that_of_bounded_least_squares():
    rng = np.random.default_rng(0)
    matrix, found, slacks = rng.normal(size=(4, 12)), rng.normal(size=12), rng.uniform(0, 0.2, 8)
    jacobian = covariance.exact(matrix, np.zeros((0, 4)), 1e-14)
    gain, step = covariance.remaining(jacobian, found, np.ones(12), np.vstack([-np.eye(4), np.eye(4)]), slacks)
    best = scipy.optimize.lsq_linear(matrix.T, -found, (-slacks[:4], slacks[4:]), tol=1e-14)
    assert best.active_mask.any() and gain == pytest.approx(found @ found - 2 * best.cost)
    np.testing.assert_allclose(step, best.x, atol=1e-8)


def test_as_many_data_as_parameters():
    matrix = np.random.default_rng(0).normal(size=(5, 5))
    result = fit(lambda p: matrix @ (p - 1), [(-3, 3)] * 5, n_residuals=5)
    assert result.success and "no scatter" in result.message and np.isinf(result.x_error).all()


def masked(p):
    return np.ma.masked_array(residuals(p), BLANK)


def assert_fits_the_rest(result, kept=~BLANK):
    best, spread = scipy.optimize.curve_fit(decay, T[kept], Y[kept], [2, 0.7])
    np.testing.assert_allclose(result.x, best, rtol=1e-5)
    np.testing.assert_allclose(result.x_error, spread.diagonal() ** 0.5, rtol=1e-2)


def test_a_mask_comes_back_with_its_history():
    history = fit(masked).history
    sheet = pd.read_csv(io.StringIO(history.to_pandas().to_csv()))
    for told in ([history.to_pandas()], [sheet], [history.x, history.residuals]):
        optimizer = bt.Optimizer(BOX, n_residuals=30)
        optimizer.tell(*told)
        assert_fits_the_rest(optimizer.result())


def test_a_list_of_masked_rows():
    result = fit(lambda points: [masked(p) for p in points], vectorized=True)
    assert result.nfail == 0
    assert_fits_the_rest(result)


@pytest.mark.parametrize("count", [30, 60])
def test_masked_complex_data(count):
    data = np.ma.masked_array(np.where(BLANK, 99, Y + 1j * Y[::-1]), BLANK)

    def misfit(p):
        return decay(T, *p) + 1j * decay(T[::-1], *p) - data

    def parts(p):
        return np.append(misfit(p).compressed().real, misfit(p).compressed().imag)

    result, expected = fit(misfit, n_residuals=count), fit(parts)
    np.testing.assert_allclose([result.x, result.x_error], [expected.x, expected.x_error], rtol=1e-3)


def test_a_point_that_masks_more_than_the_data_has_failed():
    data = np.ma.masked_array(1.5 * np.log(T + 0.5) + np.random.default_rng(0).normal(0, 0.02, 30), np.arange(30) == 20)
    result = fit(lambda p: p[0] * np.ma.log(T - p[1]) - data, [(0, 5), (-2, 4)], 150, x0=[1, 2])
    best = scipy.optimize.least_squares(lambda p: (p[0] * np.log(T - p[1]) - data).compressed(), [1.5, -0.5])
    assert result.fun == pytest.approx(2 * best.cost, rel=1e-5) and np.isnan(result.history.y[0])
    assert np.ma.count_masked(result.residuals) == 1


def test_a_penalty_for_all_residuals_unmasks_nothing():
    assert_fits_the_rest(
        fit(lambda p: np.full(30, 1e3) if p[1] > 2.5 else masked(p), budget=80, x0=[1, 2.45], sigma0=1)
    )


@pytest.mark.parametrize("seed", [2, 3, 5, 6])
def test_rounded_output_that_was_declared_noisy(seed):
    stalled, _, ratios = fit_errors.compare(fit_errors.saturation, "rounded, as noisy", seed)
    assert not stalled
    np.testing.assert_allclose(ratios, 1, rtol=0.1)
