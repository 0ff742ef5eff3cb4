"""The errors of a fit are those of `curve_fit`, whatever the box, the units and the far points."""

import numpy as np
import pytest
from scipy import optimize

import basso_torch as bt

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")

TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * TIMES) + np.random.default_rng(1).normal(0, 0.02, 30)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def misfit(p, data=DATA):
    return decay(TIMES, *p) - data


BEST, COVARIANCE = optimize.curve_fit(decay, TIMES, DATA, [1, 1])
ERRORS = COVARIANCE.diagonal() ** 0.5


def fit(fun=misfit, bounds=((0, 5), (0, 5)), budget=50, **options):
    return bt.minimize(fun, bounds, budget, **{"n_residuals": 30, "seed": 0, **options})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [(-5, 5)] * 2, "x0": [1, 1]},
        {"fun": lambda p: misfit(p) if p[1] < 1 else np.full(30, 1e10)},
        {"bounds": [(0, 1e9)] * 2, "x0": [1, 1]},
        {"bounds": [(-1e9, 1e9)] * 2, "x0": [1, 1]},
        {"bounds": None, "x0": [1, 1]},
        {"fun": lambda p: misfit(p) if p[1] < 1 else np.nan, "x0": [1, 3]},
        {"fun": lambda p: misfit(p) if p[1] < 1 else np.nan, "x0": [4, 0.9]},
        {"fun": lambda p: misfit(p) if p[1] + p[0] / 10 < 1.3 else np.nan, "x0": [4.5, 0.5]},
        {"fun": lambda p: misfit(p).reshape(5, 6) if p[1] < 2 else np.inf},
        {"fun": lambda p: [misfit(p)[:7], misfit(p)[7:]]},
    ],
    ids=["signed", "wall", "positive", "huge", "open", "edge", "along", "slant", "grid", "data sets"],
)
def test_the_sum_and_the_errors(options, seed):
    result = fit(seed=seed, **options)
    assert result.fun == pytest.approx(np.square(misfit(BEST)).sum(), rel=1e-5)
    np.testing.assert_allclose(result.x_error, ERRORS, rtol=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_shifts_scales_wider_boxes_and_far_points_change_no_error(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-6, 6, 2)
    shift = scale * rng.uniform(-1e3, 1e3, 2)
    reach = scale * 10 ** rng.uniform(1, 9, 2)
    optimizer = bt.Optimizer(np.column_stack([shift - reach, shift + reach]), n_residuals=30, seed=0)
    history = fit(seed=seed).history
    optimizer.tell(shift + scale * history.x, history.residuals)
    far = shift + reach * rng.uniform(0.6, 1, (20, 2)) * rng.choice([-1, 1], (20, 2))
    optimizer.tell(far, rng.normal(size=(20, 30)) * 10 ** rng.uniform(-1, 30, (20, 1)))
    np.testing.assert_allclose(optimizer.result().x_error / scale, ERRORS, rtol=0.02)


def test_unlike_scales():
    hertz = np.linspace(5e9 - 2e4, 5e9 + 2e4, 50)

    def line(p):
        return p[0] / (1 + ((hertz - p[1]) / p[2]) ** 2)

    truth = [1, 5e9 + 1234, 3e3]
    data = line(truth) + np.random.default_rng(1).normal(0, 0.02, 50)
    result = fit(lambda p: line(p) - data, [(0, 3), (4e9, 6e9), (100, 1e6)], n_residuals=50, x0=[0.8, 5e9, 2e3])
    assert result.fun <= np.square(line(truth) - data).sum() and (abs(result.x - truth) < 3 * result.x_error).all()


def test_errors_lie_within_an_equality():
    x = np.linspace(0, 1, 40)
    terms = np.stack([np.exp(-x), np.sin(3 * x) / 10])
    data = [0.6, 0.4] @ terms + np.random.default_rng(1).normal(0, 0.02, 40)
    result = fit(lambda p: p @ terms - data, n_residuals=40, constraints=optimize.LinearConstraint([1, 1], 1, 1))
    variance = optimize.curve_fit(lambda _, share: [share, 1 - share] @ terms, x, data)[1].item()
    np.testing.assert_allclose(result.covariance, variance * np.array([[1, -1], [-1, 1]]), rtol=0.02)


def test_masked_residuals_are_left_out_and_blank_ones_are_named():
    blank = np.isin(np.arange(30), [3, 17])
    best, covariance = optimize.curve_fit(decay, TIMES[~blank], DATA[~blank], [1, 1])
    result = fit(args=(np.ma.array(DATA, mask=blank),))
    np.testing.assert_allclose([result.x, result.x_error], [best, covariance.diagonal() ** 0.5], rtol=2e-3)
    with pytest.warns(UserWarning, match=r"\[3, 17\] are NaN at every point"):
        assert "[3, 17]" in fit(budget=10, args=(np.where(blank, np.nan, DATA),)).message


def test_absolute_sigma():
    covariance = optimize.curve_fit(decay, TIMES, DATA, [1, 1], sigma=np.full(30, 0.05), absolute_sigma=True)[1]
    np.testing.assert_allclose(fit(lambda p: misfit(p) / 0.05, absolute_sigma=True).covariance, covariance, rtol=0.01)


@pytest.mark.slow
def test_output_with_few_digits_does_not_stall_it():
    sums = [fit(lambda p: misfit(p).round(3), seed=seed).fun for seed in range(20)]
    assert max(sums) < 1.05 * np.square(misfit(BEST)).sum()


def test_an_overflow_loses_no_run():
    result = fit(lambda p: misfit(p[:2]) + p[2], [(-200, 200)] * 3, x0=[1.5, 1, 0.2], loss="arctan")
    assert result.nfev == 50 and result.fun <= result.history.y[0]


def test_a_run_too_short_for_a_jacobian_does_not_blame_the_data():
    result = fit(budget=2)
    assert np.isinf(result.x_error).any() and "too few" in result.message and "data" not in result.message
