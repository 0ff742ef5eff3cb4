import math

import numpy as np
import pytest
import torch
from botorch import test_functions

import basso_torch as bt


def uniform_points(problem, count=50):
    unit = torch.rand(count, problem.dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return torch.lerp(*problem.bounds, unit)


def test_values_match_botorch():
    def check(name, dim, reference):
        problem = bt.problems.get(name, dim)
        torch.testing.assert_close(problem(x := uniform_points(problem)), reference(x), rtol=1e-6, atol=1e-9)

    check("ackley", 7, test_functions.Ackley(7))
    check("rosenbrock", 7, test_functions.Rosenbrock(7))
    branin, hartmann, corner = test_functions.Branin(), test_functions.Hartmann(), torch.tensor([-5.0, 0.0])
    check("branin", 5, lambda x: (branin(7.5 * (x[:, :2] + 1) + corner) + branin(7.5 * (x[:, 2:4] + 1) + corner)) / 2)
    check("hartmann", 14, lambda x: (hartmann((x[:, :6] + 1) / 2) + hartmann((x[:, 6:12] + 1) / 2)) / 2)


@pytest.mark.parametrize(("name", "shift"), [("centered_sinusoidal", 0), ("shifted_sinusoidal", 60)])
def test_sinusoidal_matches_its_formula(name, shift):
    x = [20.0, 75.0, 130.0]
    slow, fast = (math.prod(math.sin(math.pi * (value + shift) / period) for value in x) for period in (180, 36))
    assert bt.problems.get(name, 3)(x) == pytest.approx(3.5 - 2.5 * slow - fast)


@pytest.mark.parametrize("name", bt.problems.NAMES)
@pytest.mark.parametrize(("moved", "rotated"), [(False, False), (True, False), (False, True), (True, True)])
def test_the_minimum_is_where_it_is_said_to_be(name, moved, rotated):
    problem = bt.problems.get(name, 13, moved=moved, rotated=rotated, seed=3)
    assert problem(problem.minimizer).item() == pytest.approx(problem.minimum, abs=1e-10)
    assert ((problem.minimizer > problem.bounds[0]) & (problem.minimizer < problem.bounds[1])).all()
    x, printed = uniform_points(problem), bt.problems.get(name, 13)
    assert (problem(torch.lerp(problem.minimizer, x, 1e-3)) > problem.minimum).all()
    assert torch.equal(problem(x), printed(x)) != (moved or rotated)
    assert torch.equal(problem.minimizer, printed.minimizer) != moved


def test_published_minima():
    assert bt.problems.get("branin", 2).minimum == pytest.approx(0.397887, abs=1e-6)
    assert bt.problems.get("hartmann", 6).minimum == pytest.approx(-3.32237, abs=1e-5)


def test_a_problem_for_several_seeds_is_each_seeds_problem():
    batch = bt.problems.get("ackley", 5, moved=True, rotated=True, seed=[4, 9])
    x = uniform_points(batch, 6).view(2, 3, 5)
    for index, seed in enumerate([4, 9]):
        torch.testing.assert_close(
            batch(x)[index], bt.problems.get("ackley", 5, moved=True, rotated=True, seed=seed)(x[index])
        )
    assert isinstance(batch(x.numpy()), np.ndarray)


def test_bad_requests():
    with pytest.raises(ValueError, match=r"'sphere'.*'ackley'"):
        bt.problems.get("sphere", 3)
    with pytest.raises(ValueError, match=r"dim=5.*at least 6"):
        bt.problems.get("hartmann", 5)
    with pytest.raises(ValueError, match=r"shape \(4,\).*\(\.\.\., 3\)"):
        bt.problems.get("ackley", 3)(np.zeros(4))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [test_functions.Branin(), test_functions.Hartmann()], ids=["2x2", "2x6"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_botorchs_problems_work_as_they_are(problem, vectorized):
    result = bt.minimize(
        problem, problem.bounds, 900, seed=0, vectorized=vectorized, target=problem.optimal_value + 1e-3
    )
    assert isinstance(result.x, torch.Tensor)
    assert result.stopped_by == "target"
