"""Fits, against SciPy and against the certified values of NIST's Statistical Reference Datasets."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import basso_torch as bt
from basso_torch import plots
from tests.helpers import CUBE, assert_same_history

TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=30)
BOX = [(0, 5)] * 3


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def misfit(p, data=DATA):
    p = np.asarray(p)
    return decay(TIMES, *np.moveaxis(p, -1, 0)[..., None]) - data


def fit(fun=misfit, bounds=BOX, budget=40, **options):
    return bt.minimize(fun, bounds, budget, **{"n_residuals": 30, "seed": 0, **options})


BEST, COVARIANCE = optimize.curve_fit(decay, TIMES, DATA)

# The model, x, y, the two starts, and the certified values, their deviations and the sum of squares.
NIST = {
    "Misra1a": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0],
        [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78],
        [(500, 1e-4), (250, 5e-4)],
        ([2.3894212918e2, 5.5015643181e-4], [2.7070075241, 7.2668688436e-6], 1.2455138894e-1),
    ),
    "DanWood": (
        lambda b, x: b[0] * x ** b[1],
        [1.309, 1.471, 1.490, 1.565, 1.611, 1.680],
        [2.138, 3.421, 3.597, 4.340, 4.882, 5.660],
        [(1, 5), (0.7, 4)],
        ([7.6886226176e-1, 3.8604055871], [1.8281973860e-2, 5.1726610913e-2], 4.3173084083e-3),
    ),
    "BoxBOD": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        [1, 2, 3, 5, 7, 10],
        [109, 149, 149, 191, 213, 224],
        [(1, 1), (100, 0.75)],
        ([2.1380940889e2, 5.4723748542e-1], [1.2354515176e1, 1.0455993237e-1], 1.1680088766e3),
    ),
    "Rat42": (
        lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
        [9, 14, 21, 28, 42, 57, 63, 70, 79],
        [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08],
        [(100, 1, 0.1), (75, 2.5, 0.07)],
        (
            [7.2462237576e1, 2.6180768402, 6.7359200066e-2],
            [1.7340283401, 8.8295217536e-2, 3.4465663377e-3],
            8.0565229338,
        ),
    ),
    "MGH09": (
        lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625],
        [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246],
        [(25, 39, 41.5, 39), (0.25, 0.39, 0.415, 0.39)],
        (
            [1.9280693458e-1, 1.9128232873e-1, 1.2305650693e-1, 1.3606233068e-1],
            [1.1435312227e-2, 1.9633220911e-1, 8.0842031232e-2, 9.0025542308e-2],
            3.0750560385e-4,
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NIST)
@pytest.mark.parametrize("start", [0, 1])
def test_certified_regressions(name, start):
    model, x, y, starts, (values, deviations, squares) = NIST[name]
    bounds = [(0, 3 * max(ends)) for ends in zip(*starts, strict=True)]
    with np.errstate(all="ignore"):
        result = fit(
            lambda b: model(b, np.array(x, float)) - y, bounds, 600, n_residuals=len(x), x0=starts[start], patience=60
        )
    assert result.fun == pytest.approx(squares, rel=1e-7)
    np.testing.assert_allclose(result.x, values, rtol=1e-3)
    np.testing.assert_allclose(result.x_error, deviations, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_values_and_errors_equal_curve_fits(loss):
    data, options = DATA + 0.5 * (np.arange(30) % 9 == 4), {"loss": loss, "f_scale": 0.1}
    best, covariance = optimize.curve_fit(decay, TIMES, data, BEST, method="trf", xtol=1e-14, ftol=1e-14, **options)
    result = fit(budget=70, args=(data,), x0=[1.5, 1, 0.4], **options)
    np.testing.assert_allclose(result.x, best, rtol=1e-4)
    np.testing.assert_allclose(result.covariance, covariance, rtol=5e-3, atol=1e-8)
    np.testing.assert_array_equal(result.residuals, misfit(result.x, data))
    assert result.fun == pytest.approx(2 * optimize.least_squares(misfit, best, args=(data,), **options).cost)


def test_named_logarithmic_and_fixed_parameters_have_errors_in_their_own_units():
    space = {"height": bt.Real(1e-2, 1e2, log=True), "rate": (0, 5), "floor": (0, 5), "unit": (1, 1)}
    result = fit(lambda p: misfit([p["height"] * p["unit"], p["rate"], p["floor"]]), space, 60)
    np.testing.assert_allclose(list(result.x_error.values()), [*COVARIANCE.diagonal() ** 0.5, 0], rtol=1e-3)
    labels = [text.get_text() for text in plots.fit(result)[1].get_yticklabels()]
    assert labels[0] == "height = 2.011 ± 0.012" and len(labels) == 3
    plots.pyplot.close("all")


def test_what_the_data_do_not_determine_has_an_infinite_error_and_is_named():
    space = dict.fromkeys(["a", "b", "rate", "floor", "idle"], (0.1, 5))
    result = fit(lambda p: misfit([p["a"] * p["b"], p["rate"], p["floor"]]), space, 80)
    assert [name for name, error in result.x_error.items() if np.isinf(error)] == ["a", "b", "idle"]
    assert "'a', 'b', 'idle'" in result.message and result.x_error["rate"] == pytest.approx(
        COVARIANCE[1, 1] ** 0.5, rel=0.05
    )


@pytest.mark.parametrize(
    ("tied", "model"),
    [
        (0, lambda a, b, c, d: (a * d, b, c)),
        (1, lambda a, b, c, d: (a, b / d, c)),
        (2, lambda a, b, c, d: (a, b, c + d - 1)),
    ],
    ids=["product", "ratio", "sum"],
)
def test_a_tied_pair_is_found_and_leaves_the_other_errors_alone(tied, model):
    """The others' errors are `curve_fit`'s without the surplus parameter, but for its degree of freedom."""
    expected = np.append(COVARIANCE.diagonal() * 27 / 26, np.inf) ** 0.5
    expected[tied] = np.inf

    def fun(p):
        return misfit(np.stack(model(*np.moveaxis(p, -1, 0)), -1))

    results = bt.minimize_batch(fun, [(0.1, 5)] * 4, 80, seeds=range(8), n_residuals=30)
    # Some runs miss on the ratio, whose curvature can pass for a slope.
    assert sum(np.allclose(result.x_error, expected, rtol=0.25) for result in results) >= 6


@pytest.mark.parametrize(("near", "width", "decimals"), [(20, 1e-7, 3), (3, 1e-6, 6)], ids=["no change", "one digit"])
@pytest.mark.parametrize("seed", range(3))
def test_points_too_near_for_the_last_digit_do_not_spoil_the_errors(near, width, decimals, seed):
    widths = np.repeat([0, width, 0.03], [1, near, 30])
    x = BEST + widths[:, None] * np.random.default_rng(seed).normal(size=(len(widths), 3))
    optimizer = bt.Optimizer(BOX, n_residuals=30, seed=0)
    optimizer.tell(x, (misfit(x) + DATA).round(decimals) - DATA)
    np.testing.assert_allclose(optimizer.result().x_error, COVARIANCE.diagonal() ** 0.5, rtol=0.05)


@pytest.mark.parametrize("noisy", [False, True])
def test_parameters_that_only_moved_together_have_infinite_errors(noisy):
    rng = np.random.default_rng(0)
    matrix, data, basis = rng.normal(size=(20, 3)), rng.normal(size=20), np.array([[1, 0, 0], [0, 1, -0.5]])
    x = np.vstack([rng.uniform(-1, 1, (12, 2)), np.linalg.lstsq(matrix @ basis.T, data, rcond=None)[0]]) @ basis
    optimizer = bt.Optimizer(CUBE, n_residuals=20, noisy=noisy, seed=0)
    optimizer.tell(x, x @ matrix.T - data)
    result, jacobian = optimizer.result(), matrix @ basis.T
    variance = np.square(matrix @ result.x - data).sum() / 17 * np.linalg.inv(jacobian.T @ jacobian)[0, 0]
    np.testing.assert_allclose(result.x_error, [variance**0.5, np.inf, np.inf], rtol=1e-6)


def test_it_steps_before_it_has_a_whole_jacobian_and_solves_in_few_gradients():
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(300, 100)) / 10, rng.uniform(-0.5, 0.5, 100)
    best = fit(lambda x: np.tanh(matrix @ (x - truth)), [(-1, 1)] * 100, 500, n_residuals=300).history.best_so_far()
    assert best[99] < 0.5 * best[0] and best[-1] < 1e-8 * best[0]


@pytest.mark.slow
def test_wide_rounds_and_restarts():
    assert fit(budget=64 * 10, batch_size=64, vectorized=True).fun == pytest.approx(np.square(misfit(BEST)).sum())
    wave = np.sin(7.3 * TIMES)
    results = bt.minimize_batch(
        lambda p: p[..., :1] * np.sin(p[..., 1:] * TIMES) - wave,
        [(0, 2), (0, 9)],
        600,
        seeds=range(6),
        n_residuals=30,
        x0=[1, 1],
        target=1e-12,
    )
    assert sum(result.stopped_by == "target" for result in results) >= 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["integer", "returned", "linear", "failures", "noise"])
def test_with_other_features(kind):
    rng, fun, options, expected = np.random.default_rng(0), misfit, {}, BEST
    if kind in ("integer", "returned", "linear"):
        height = 2 if kind == "integer" else 1.8
        expected = [height, *optimize.least_squares(lambda p: misfit([height, *p]), [1, 1]).x]
        options = {
            "integer": {"integrality": [1, 0, 0]},
            "returned": {"n_constraints": 1},
            "linear": {"constraints": optimize.LinearConstraint([1, 0, 0], ub=1.8)},
        }[kind]
    if kind == "returned":
        fun = lambda p: (misfit(p), [p[0] ** 2 - 1.8**2])  # noqa: E731
    elif kind == "failures":
        fun = lambda p: None if p[1] > 3 else np.where(rng.random(30) < 0.004, np.nan, misfit(p))  # noqa: E731
    elif kind == "noise":
        fun, options = lambda p: misfit(p) + 0.02 * rng.normal(size=30), {"noisy": True}
    result = fit(fun, budget=120 if kind == "noise" else 70, **options)
    np.testing.assert_allclose(result.x, expected, atol=0.15 if kind == "noise" else 1e-3)


@pytest.mark.parametrize("variant", ["auto", "fast", "Cc"])
def test_every_entry_point_and_the_export(variant, tmp_path):
    result = fit(budget=24, variant=variant, vectorized=True)
    np.testing.assert_array_equal(result.history.residuals, misfit(result.history.x))
    np.testing.assert_array_equal(result.history.y, np.square(result.history.residuals).sum(1))
    fit(budget=11, variant=variant, checkpoint=tmp_path / "run")
    assert_same_history(fit(budget=24, variant=variant, checkpoint=tmp_path / "run"), result)
    batched = bt.minimize_batch(misfit, BOX, 24, seeds=[0, 1], n_residuals=30, variant=variant)[0]
    np.testing.assert_allclose(batched.history.x[:8], result.history.x[:8], atol=1e-6)
    table = pd.read_csv(io.StringIO(result.history.to_pandas().iloc[:, ::-1].to_csv()))
    (optimizer := bt.Optimizer(BOX, variant, n_residuals=30)).tell(table)
    np.testing.assert_allclose(optimizer.result().residuals, result.residuals, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_complex_residuals_count_as_their_two_parts(kind):
    wanted = (1 + 0.5j) / (1 + 2j * TIMES)

    def impedance(p):
        return kind((p[0] + 1j * p[1]) / (1 + 1j * p[2] * TIMES) - wanted)

    result = fit(impedance, budget=40)
    np.testing.assert_allclose(result.x, [1, 0.5, 2], atol=1e-6)
    assert result.history.y[0] == pytest.approx(np.square(np.abs(result.history.residuals[0])).sum())
    np.testing.assert_allclose(fit(impedance, budget=40, n_residuals=60).x, result.x, atol=1e-6)
    (optimizer := bt.Optimizer(BOX, n_residuals=30)).tell(result.history.to_pandas())
    np.testing.assert_array_equal(optimizer.result().history.residuals, result.history.residuals)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_residuals": 29}, r"shape \(30,\), but shape \(29,\)"),
        ({"n_residuals": None}, "n_residuals=30"),
        ({"n_residuals": None, "vectorized": True}, "n_residuals=30"),
        ({"loss": "l1"}, "loss='l1'.*soft_l1"),
        ({"f_scale": 0}, "f_scale=0"),
        ({"n_residuals": None, "loss": "huber"}, "loss='huber' needs residuals"),
        ({"maximize": True}, "maximize"),
        ({"n_objectives": 2}, "n_objectives"),
    ],
    ids=str,
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.slow
def test_many_residuals_run_or_are_refused_at_once():
    assert fit(lambda p: np.tile(p - 0.3, 33_333), CUBE, 12, n_residuals=99_999).fun < 1e-6
    with pytest.raises(MemoryError, match="GB"):
        fit(pytest.fail, CUBE * 10, 10**6, n_residuals=100_000)
