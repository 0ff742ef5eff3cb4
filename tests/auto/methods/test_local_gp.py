import numpy as np
import pytest

from basso_torch.api.optimizer import Optimizer
from basso_torch.auto.methods.local_gp.bands import unfolding_signs
from benchmarks import objectives
from tests.helpers import bowl, run


def test_told_points_of_a_quadratic_are_worth_as_much_as_its_own():
    left = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        root, centre, known = (
            rng.normal(size=(8, 8)) + 3 * np.eye(8),
            rng.uniform(-0.5, 0.5, 8),
            rng.uniform(-1, 1, (60, 8)),
        )
        optimizer = Optimizer([(-1, 1)] * 8, seed=seed, budget=72)
        optimizer.tell(known, y := np.square((known - centre) @ root).sum(1))
        while not optimizer.done:
            optimizer.tell(x := optimizer.ask(), np.square((x - centre) @ root).sum(1))
        left.append(optimizer.result().fun / y.min())
    assert max(left) < 0.01


@pytest.mark.slow
def test_the_model_learns_a_rotated_valley():
    objective, bounds = objectives.paper("rosenbrock", 6, 0, rotated=True)
    assert run("auto", objective, bounds, 450, target=1e-8).stopped_by == "target"


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "factor"), [(1e6, 1), (0, 1e-12), (0, 1e30)])
def test_the_model_ignores_offset_and_scale(offset, factor):
    result = run("auto", lambda x: bowl(x) * factor + offset, budget=60)
    assert bowl(result.x) < 1e-8


def test_the_model_handles_integers():
    centre = np.array([7, -3, 12, 0.37, -0.61])
    result = run(
        "auto",
        lambda x: np.square((x - centre) @ (np.eye(5) + 0.1)).sum(1),
        [(-20, 20)] * 5,
        250,
        integrality=[1, 1, 1, 0, 0],
        target=1e-8,
    )
    assert result.stopped_by == "target"


def test_the_signs_under_an_absolute_value_are_found():
    x = np.random.default_rng(0).uniform(-1, 1, 20)
    smooth = np.sin(2 * x + 0.3)
    factor = np.linalg.cholesky(np.exp(-np.square(x[:, None] - x)) + 1e-8 * np.eye(20))
    np.testing.assert_array_equal(unfolding_signs(factor, np.abs(smooth)), np.sign(smooth * smooth[0]))
    assert (unfolding_signs(factor, 2 + smooth) == 1).all()
