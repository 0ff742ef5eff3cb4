"""The search with gradients, against SciPy and against minima that are known."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.optimize import LinearConstraint

import basso_torch as bt
from tests.helpers import CUBE, assert_distinct, assert_same_history, bowl

HIMMELBLAU = np.array([[-3.779310, -3.283186], [-2.805118, 3.131312], [3.0, 2.0], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[..., 0] ** 2 + x[..., 1] - 11) ** 2 + (x[..., 0] + x[..., 1] ** 2 - 7) ** 2


def gradient(x):
    return 100 * (x - 0.3)


def both(x):
    return bowl(x), gradient(x)


def rastrigin(x):
    return (x - 0.7).square().sum(-1) + 3 * (1 - torch.cos(6 * (x - 0.7))).sum(-1)


def run(fun=both, bounds=CUBE, budget=30, **options):
    return bt.minimize(fun, bounds, budget, **{"jac": True, "seed": 0, **options})


@pytest.mark.parametrize("options", [{}, {"vectorized": True, "batch_size": 4}], ids=str)
def test_the_three_ways_to_give_gradients_agree(options):
    first = run(budget=12, **options)
    for jac in (gradient, "autograd"):
        np.testing.assert_allclose(run(bowl, budget=12, jac=jac, **options).history.x, first.history.x, atol=1e-9)
    np.testing.assert_allclose(first.jac, gradient(first.x))
    assert first.nfev == 12 and first.fun < first.history.y[0] / 100


@pytest.mark.parametrize("width", [1, 32])
def test_minima_are_distinct_and_counted(width):
    result = run(
        himmelblau, [(-5, 5)] * 2, 700 if width == 1 else 3200, jac="autograd", vectorized=True, batch_size=width
    )
    minima = result.minima
    np.testing.assert_allclose(minima.x[minima.x[:, 0].argsort()], HIMMELBLAU, atol=1e-4)
    assert (np.diff(minima.fun) >= 0).all() and minima.count.min() >= 1 and minima.count.sum() > 4
    assert list(minima.to_pandas().columns) == ["fun", "count", "x0", "x1"]
    assert_distinct(result.history.x)


def test_a_valley_takes_about_the_evaluations_of_l_bfgs_b():
    def fun(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    x0, bounds = np.zeros(30), [(-2, 2)] * 30
    theirs = optimize.minimize(fun, x0, jac=True, bounds=bounds, method="L-BFGS-B")
    assert run(fun, bounds, 1000, x0=x0, target=theirs.fun).nfev <= 1.2 * theirs.nfev


@pytest.mark.slow
def test_hops_find_the_lowest_of_many_minima():
    options = {"jac": "autograd", "batch_size": 32, "target": 1e-8, "seeds": range(5)}
    results = bt.minimize_batch(rastrigin, [(-5, 5)] * 10, 32 * 600, **options)  # It has about 10¹⁰ minima.
    assert sum(result.stopped_by == "target" for result in results) >= 4


def test_a_minimum_on_a_bound_and_maximize():
    result = run(lambda x: (-bowl(x), -gradient(x)), [(-1, 0), (-1, 1), (0.5, 0.5)], maximize=True)
    np.testing.assert_allclose(result.x, [0, 0.3, 0.5], atol=1e-8)
    np.testing.assert_allclose(result.jac[:2], [30, 0], atol=1e-5)
    assert result.minima.fun[0] == pytest.approx(result.fun)


def test_named_and_logarithmic_parameters_have_gradients_in_their_own_units():
    def fun(p):
        rise = np.log(p["rate"] / 1e-4)
        return rise**2 + bowl(p["w"]), {"rate": 2 * rise / p["rate"], "w": gradient(p["w"])}

    space = {"rate": bt.Real(1e-8, 1, log=True), "w": bt.Real(-1, 1, shape=2)}
    assert run(fun, space).fun < 1e-12
    early = run(fun, space, 2)
    assert early.jac["rate"] == pytest.approx(fun(early.x)[1]["rate"]) and early.jac["w"].shape == (2,)


def test_a_modules_weights_without_bounds_under_no_grad():
    torch.manual_seed(0)
    net, teacher, inputs = torch.nn.Linear(4, 2), torch.nn.Linear(4, 2), torch.randn(30, 4)

    def loss(weights):
        return (torch.func.functional_call(net, weights, inputs) - teacher(inputs)).square().mean()

    with torch.no_grad():
        result = run(loss, None, 60, x0=dict(net.named_parameters()), jac="autograd")
    assert result.fun < 1e-8 and result.x["weight"].shape == (2, 4)
    assert all(each.grad is None for each in (*net.parameters(), *teacher.parameters()))


def test_integers_and_options_change_between_descents():
    def fun(p):
        value = (p["x"] - p["n"] / 10) ** 2 + (p["n"] - 3) ** 2 + (p["kind"] != "q")
        return value, {"x": 2 * (p["x"] - p["n"] / 10)}

    result = run(fun, {"x": (-1, 1), "n": bt.Integer(0, 6), "kind": bt.Choice(["p", "q", "r"])}, 300)
    assert result.x == {"x": pytest.approx(0.3), "n": 3, "kind": "q"}


def test_linear_constraints_are_kept():
    limits = [LinearConstraint([1, 1, 1], 0.3, 0.3), LinearConstraint([1, -1, 0], 0.2, np.inf)]
    result = run(constraints=limits, budget=40)
    np.testing.assert_allclose(result.history.x.sum(1), 0.3, atol=1e-9)
    np.testing.assert_allclose(result.x, [0.2, 0, 0.1], atol=1e-6)


def test_ask_and_tell_out_of_order_and_a_warm_start():
    optimizer = bt.Optimizer(CUBE, jac=True, seed=0)
    optimizer.tell(np.zeros((1, 3)), [bowl(np.zeros(3))], jac=None)
    for _ in range(12):
        x = np.vstack([optimizer.ask(3), optimizer.ask(2)])[::-1]
        optimizer.tell(x, bowl(x), jac=gradient(x))
    assert optimizer.result().fun < 1e-12
    with pytest.raises(ValueError, match="jac is missing"):
        optimizer.tell(x, bowl(x))


@pytest.mark.parametrize("options", [{}, {"keep": 40}], ids=str)
def test_a_resumed_run_is_the_unbroken_one(options, tmp_path):
    options = {"jac": "autograd", "vectorized": True, "batch_size": 16, **options}
    for budget in (100, 333, 640):
        resumed = run(rastrigin, [(-5, 5)] * 4, budget, checkpoint=tmp_path / "run", **options)
    assert_same_history(resumed, unbroken := run(rastrigin, [(-5, 5)] * 4, 640, **options))
    np.testing.assert_array_equal(resumed.minima.count, unbroken.minima.count)
    np.testing.assert_array_equal(resumed.jac, unbroken.jac)


def test_workers_patience_and_failures():
    def fun(x):
        return (np.nan, None) if x[0] < -0.2 else both(x)

    with ThreadPoolExecutor(3) as pool:
        result = run(fun, budget=5000, x0=[-0.5, 0, 0], workers=pool, patience=60)
    assert result.stopped_by == "converged" and result.fun < 1e-12 and result.nfail > 0


def test_a_nan_gradient_keeps_its_value():
    result = run(lambda x: (bowl(x), gradient(x) if x[0] < 0.2 else np.full(3, np.nan)), budget=60)
    assert result.nfail == 0 and result.fun == bowl(result.history.x).min() and (result.history.x[:, 0] > 0.2).any()


def test_a_wrong_sign_is_warned_of_once():
    with pytest.warns(UserWarning, match="Check its sign") as caught:
        run(lambda x: (bowl(x), -gradient(x)), budget=200)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda x: (bowl(x), x[:2])}, r"\(2,\).*\(3,\)"),
        ({"fun": bowl}, r"return \(value, gradient\)"),
        ({"fun": lambda x: bowl(x.detach()), "jac": "autograd", "on_error": "skip"}, "no path"),
        ({"fun": lambda x: np.square(np.asarray(x)).sum(), "jac": "autograd"}, "no path"),
        ({"jac": "2-point"}, "jac="),
        ({"variant": "Cc"}, "jac is not supported"),
        ({"noisy": True}, "jac"),
        ({"n_objectives": 2}, "jac"),
        ({"n_constraints": 1}, r"return \(\(value, g\), \(gradient, jacobian of g\)\)"),
        ({"fun": lambda x: ((bowl(x), x[:1]), gradient(x)), "n_constraints": 1}, r"give \(gradient, jacobian of g"),
        ({"fun": lambda x: (bowl(x), x[:1].detach()), "n_constraints": 1, "jac": "autograd"}, "no path.*constraints"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)


def test_many_fits_at_once_have_the_errors_of_curve_fit():
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 30)

    def decay(t, height, rate):
        return height * np.e ** (-rate * t)

    data = decay(t, *rng.uniform(0.5, 2, (2, 20, 1))) + rng.normal(0, 0.02, (20, 30))

    def residuals(p):
        return decay(torch.tensor(t), p[..., :1], p[..., 1:]) - torch.tensor(data)[:, None]

    results = bt.minimize_batch(residuals, [(0, 5)] * 2, 40, seeds=range(20), n_residuals=30, jac="autograd")
    for result, y in zip(results, data, strict=True):
        best, covariance = optimize.curve_fit(decay, t, y, [1, 1])
        np.testing.assert_allclose(result.x, best, rtol=1e-5)
        np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)
    assert results[0].jac.shape == (30, 2)


def test_an_offset_changes_only_the_rounding():
    def valley(x):
        return optimize.rosen(x) + 1e8, optimize.rosen_der(x)

    assert run(valley, [(-2, 2)] * 6, 600).fun - 1e8 < 1e-6
    assert len(run(lambda x: (bowl(x) + 1e8, gradient(x)), budget=200).minima.fun) == 1


@pytest.mark.parametrize("x0", [[0, 0], [0, 1]])
def test_no_maximum_or_saddle_is_a_minimum(x0):
    result = run(lambda x: (np.cos(x).sum(), -np.sin(x)), [(-4, 4)] * 2, 150, x0=x0)
    np.testing.assert_allclose(result.minima.fun, -2, atol=1e-8)
    assert len(result.minima.fun) > 1


@pytest.mark.parametrize("tilt", [0, 0.1])
def test_close_wells_in_a_wide_box_are_both_listed(tilt):
    def wells(x):
        return ((x**2 - 1) ** 2 + tilt * x).sum(-1), 4 * x * (x**2 - 1) + tilt

    results = bt.minimize_batch(wells, [(-1000, 1000)], 600, jac=True, seeds=range(6))
    for result in results:
        np.testing.assert_allclose(np.sort(result.minima.x[:, 0]), [-1, 1], atol=0.02)


def test_a_variable_that_only_some_runs_fix():
    t = torch.linspace(0, 4, 20, dtype=torch.float64)
    data = 2 * (-0.7 * t).exp() + 0.5 + 0.02 * (9 * t).sin()

    def residuals(p):
        return p[..., :1] * (-p[..., 1:2] * t).exp() + p[..., 2:] - data

    bounds = np.array([[(0, 5), (0, 5), (0, 1)], [(0, 5), (0, 5), (0.5, 0.5)]])
    options = {"n_residuals": 20, "jac": "autograd"}
    for box, result in zip(bounds, bt.minimize_batch(residuals, bounds, 40, seeds=[0, 1], **options), strict=True):
        alone = bt.minimize(residuals, box, 40, seed=0, **options)
        assert result.fun == pytest.approx(alone.fun)
        np.testing.assert_allclose(result.x_error, alone.x_error, rtol=1e-4)


def test_kinks_do_not_stall_a_descent():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 8)), rng.normal(size=30)
    rows = np.block([[A, -np.ones((30, 1))], [-A, -np.ones((30, 1))]])
    least = optimize.linprog(np.eye(9)[8], rows, np.append(b, -b), bounds=(None, None)).fun

    def largest(x):
        return (x @ torch.tensor(A.T) - torch.tensor(b)).abs().amax(-1)

    results = bt.minimize_batch(largest, [(-3, 3)] * 8, 150, jac="autograd", seeds=range(5))
    assert np.median(results.fun) < least + 1e-3
