import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, basinhopping, minimize

import basso_torch as bt
from tests.helpers import CUBE, bowl


def shifted(x, centre, floor):
    return np.square(x - centre).sum() + floor


def solve(**changes):
    defaults = {"args": (0.4, 2.0), "bounds": [(-1, 1)] * 2, "options": {"maxfev": 60, "seed": 0}}
    return minimize(shifted, [0.9, -0.9], method=bt.scipy_method, **defaults | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds", [[(-1, 1)] * 2, [(-1, 1)], Bounds(-1, 1), Bounds([-1, -1], [1, 1]), np.array([[-1, 1], [-1, 1]])]
)
def test_args_bounds_and_maxfev(bounds):
    result = solve(bounds=bounds)
    assert result.success and result.nfev == 60 and result.fun == pytest.approx(2)
    assert result.history.x[0].tolist() == [0.9, -0.9]
    np.testing.assert_allclose(result.x, 0.4, atol=1e-6)


@pytest.mark.slow
def test_options_of_minimize_and_the_default_budget():
    assert solve(options={"variant": "Aa", "disp": False}).nfev == 400
    assert solve(bounds=[(0.9, 0.9), (-1, 1)]).x[0] == 0.9


def test_both_kinds_of_callback():
    points = []
    assert solve(callback=points.append).nit == len(points) and points[-1].shape == (2,)

    def stop_when_good(intermediate_result):
        if intermediate_result.fun < 2.01:
            raise StopIteration

    result = solve(callback=stop_when_good)
    assert result.fun < 2.01 and result.nfev < 60 and result.status == 99


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hess": lambda x: x}, "hess="),
        ({"options": {"maxls": 5}}, "maxls=5"),
        ({"options": {"maxiter": 0}}, "maxiter=0"),
        ({"bounds": None, "options": {"variant": "Aa"}}, "needs a box"),
        ({"bounds": [(-1, 1), (None, 1)], "options": {"variant": "Aa"}}, "variable 1"),
        ({"bounds": [(-1, 1)] * 3}, "does not fit x0"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints", [LinearConstraint([1, 1], 0, 0.2), {"type": "eq", "fun": lambda x: sum(x) - 0.2}]
)
@pytest.mark.filterwarnings("ignore:x0=.* breaks the constraints")
def test_constraints_and_tol(constraints):
    np.testing.assert_allclose(solve(constraints=constraints, tol=1e-3, options={"maxfev": 40}).x, 0.1, atol=1e-3)


def test_basinhopping_whose_steps_leave_the_box():
    local = {"method": bt.scipy_method, "bounds": [(-1, 1)] * 2, "args": (0.4, 2.0), "options": {"maxfev": 25}}
    assert basinhopping(shifted, [0.9, 0.9], 3, stepsize=5, minimizer_kwargs=local).fun == pytest.approx(2, abs=1e-3)


def test_an_argument_that_scipy_adds_is_accepted():
    assert bt.scipy_method(bowl, np.zeros(3), bounds=CUBE, maxfev=5, newcomer=None).nfev == 5


@pytest.mark.parametrize("bounds", [None, [(-1, 1), (None, 1)]], ids=str)
def test_gradients_and_open_bounds(bounds):
    result = solve(bounds=bounds, jac=lambda x, centre, floor: 2 * (x - centre), options={"maxfev": 8, "seed": 0})
    np.testing.assert_allclose([*result.x, *result.jac], [0.4, 0.4, 0, 0], atol=1e-4)
