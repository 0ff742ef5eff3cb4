"""The quadratic on all variables, against its primal form and on problems with known answers."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import basso_torch as bt
from basso_torch.auto.methods import InterpolatingQuadratic
from basso_torch.auto.methods.quadratic.dual import GRADIENT_PRIOR, VALUE_PRIOR, Centred, DualQuadratic
from basso_torch.numerics.subproblem.constrained import Limits
from basso_torch.numerics.subproblem.free import free_step
from tests.helpers import CUBE, assert_distinct, bowl, run

ALONE = bt.variant("auto", moves=[InterpolatingQuadratic])


def fitted(z, y, parts):
    count, dim = z.shape
    shapes = (1, 1), (dim, 1), (dim, 1), (dim, dim), (count, 1), (count, dim), (count, dim), (count, 1), (count, count)
    model = DualQuadratic(
        *(torch.zeros(1, *shape, dtype=torch.float64) for shape in shapes),
        torch.full((1, 1, 1), 0.3),
        torch.zeros(1, 1, 1).double(),
        torch.zeros(1, count, dim),
    )
    model = replace(model, hessian=model.hessian.float())
    z, y, real = torch.tensor(z[None]), torch.tensor(y[None, :, None]), torch.ones(1, count, 1, dtype=torch.bool)
    first, *later = np.array_split(np.arange(count), parts)
    model.replace(z[:, first], y[:, first], real[:, first])
    for rows in later:
        model.add(z[:, rows], y[:, rows], real[:, rows], torch.tensor(rows[None]))
    return model


@pytest.mark.parametrize("parts", [1, 4])
def test_it_is_the_least_norm_fit_of_all_terms_written_out(parts):
    rng, dim = np.random.default_rng(0), 6
    z, y, queries = rng.normal(size=(14, dim)) / dim**0.5, rng.normal(size=14), rng.normal(size=(5, dim)) / dim**0.5

    def terms(z):
        products = (z[:, :, None] * z[:, None]).reshape(len(z), -1) / 2**0.5
        return np.column_stack(
            [np.full(len(z), VALUE_PRIOR**0.5), GRADIENT_PRIOR**0.5 * z, products, (0.15 * dim) ** 0.5 * z**2]
        )

    expected = terms(queries) @ np.linalg.lstsq(terms(z), y, rcond=None)[0]
    np.testing.assert_allclose(fitted(z, y, parts)(torch.tensor(queries[None]))[0, :, 0], expected, atol=1e-3)


@pytest.mark.parametrize("dim", [8, 110])
def test_a_step_reaches_the_minimum_within_the_bounds(dim):
    model, low = fitted(np.zeros((1, dim)), np.zeros(1), 1), torch.full((1, 1, dim), -0.5, dtype=torch.float64)
    model.gradient[0, :, 0], model.diagonal[0, :, 0] = torch.linspace(-1, 1, dim), torch.linspace(1, 3, dim)
    limits = Limits(low, -low, torch.full((1, 1, 1), 100.0, dtype=torch.float64))
    step = free_step(Centred(model, 0 * low, low[..., :0], low[..., :0]), limits).z
    np.testing.assert_allclose(step[0, 0], (-model.gradient / model.diagonal)[0, :, 0].clamp(-0.5, 0.5), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"dtype": "float32"}, {"batch_size": 16}, {"integrality": [1, 0] * 20}], ids=str
)
def test_it_converges_past_failures_and_penalties(options):
    centre = np.tile([3, 0.3], 20)

    def fun(x):
        luck = np.sin(1e5 * x.sum(-1, dtype=float))
        return np.where(
            luck > 0.97, np.nan, np.where(luck < -0.97, 1e20, np.square(x - centre) @ np.linspace(1, 9, 40))
        )

    result = run(ALONE, fun, [(-9, 9)] * 40, 1500, target=0.01, **options)
    assert result.stopped_by == "target"
    assert_distinct(result.history.x)


def test_it_learns_from_told_points():
    def best_after(told):
        optimizer = bt.Optimizer(CUBE * 12, ALONE, seed=0, budget=len(told) + 14)
        optimizer.tell(told, bowl(told))
        while not optimizer.done:
            optimizer.tell(x := optimizer.ask(), bowl(x))
        return optimizer.result().fun

    points = np.random.default_rng(0).uniform(-0.45, -0.15, (60, 36))
    assert best_after(points) < 0.7 * best_after(points[[bowl(points).argmin()]])


@pytest.mark.slow
def test_a_beam_that_is_approached_from_outside_always_has_a_feasible_point_near_its_best():
    load = np.diff(np.linspace(0, 5, 21) ** 3)
    result = run(
        "auto", lambda x: (x.sum(1), (x**-3 @ load - 1)[:, None]), [(0.1, 10)] * 20, 500, n_constraints=1, x0=[3] * 20
    )
    lightest = (load**0.25).sum() ** (4 / 3)
    assert result.fun < 1.01 * lightest
    assert result.history.best_so_far()[150] < 1.3 * lightest


def test_beyond_its_limit_the_other_moves_go_on():
    assert "quadratic" not in run("auto", bounds=CUBE * 401, budget=900).history.source


def tower(areas):
    """Return the weight of a space truss of two storeys, and its limits on stress and sway."""
    joints = np.array([(x, y, 60 * k) for k in range(3) for x, y in ((0, 0), (120, 0), (120, 120), (0, 120))], float)
    storey = [(i + a, (i + turn) % 4 + 4) for i in range(4) for a, turn in ((0, 0), (0, 1), (0, 3), (4, 1))]
    bars = np.array([(i + k, j + k) for k in (0, 4) for i, j in [*storey, (4, 6), (5, 7)]])
    along = joints[bars[:, 1]] - joints[bars[:, 0]]
    lengths, strain = np.linalg.norm(along, axis=1), np.zeros((36, 12, 3))
    strain[np.arange(36), bars[:, 1]], strain[np.arange(36), bars[:, 0]] = along, -along
    strain = strain[:, 4:].reshape(36, -1) / lengths[:, None] ** 2
    load = np.r_[np.zeros(12), 5e3, 5e3, -5e3, np.zeros(9)]
    sway = np.linalg.solve(strain.T * (1e7 * areas * lengths) @ strain, load)
    return 0.1 * areas @ lengths, np.r_[abs(1e7 * strain @ sway) - 25e3, abs(sway).reshape(-1, 3).max(1) - 0.25]


@pytest.mark.slow
def test_a_truss_whose_thin_bars_are_the_most_sensitive():
    """With steps of equal size in all variables, the search stalled at three times the weight of about 100."""
    options = {"n_constraints": 44, "vectorized": False, "target": 200}
    assert np.median([run("auto", tower, [(0.1, 33.5)] * 36, 600, seed=k, **options).fun for k in range(3)]) <= 200
