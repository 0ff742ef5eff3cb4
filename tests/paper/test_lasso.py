import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso, LassoLars
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.preprocessing import PolynomialFeatures

import basso_torch as bt
from basso_torch.numerics import lasso
from basso_torch.paper.lasso import cross_validation, quadratic
from basso_torch.paper.lasso.cross_validation import FOLDS, GRID, cross_validate
from basso_torch.paper.lasso.quadratic import QuadraticLasso, _top_of_triangle


@pytest.fixture(autouse=True, params=["cpu", "device"])
def path(request, monkeypatch):
    """Each test also takes the steps that a GPU would."""
    for module in (quadratic, lasso, cross_validation):
        monkeypatch.setattr(module, "on_cpu", lambda tensor: request.param == "cpu")


def sample(n, dim, seed, offset=0.0, width=4.0):
    x = offset + width * (np.random.default_rng(seed).random((n, dim)) - 0.5)
    return x, bt.problems.get("rosenbrock", dim)(x - offset)


def as_batch(*problems):
    """Pad data sets to one length, with rubbish in the padding."""
    n, dim = max(len(y) for _, y in problems), problems[0][0].shape[1]
    x, y = torch.full((len(problems), n, dim), 7.0).double(), torch.full((len(problems), n), 1e9).double()
    seen = torch.zeros(len(problems), n, dtype=torch.bool)
    for index, (points, values) in enumerate(problems):
        x[index, : len(values)], y[index, : len(values)] = torch.tensor(points), torch.tensor(values)
        seen[index, : len(values)] = True
    return x, y, seen


def fit(problems, penalty, start=None):
    return QuadraticLasso(*as_batch(*problems)).fit(torch.full((len(problems),), penalty, dtype=torch.float64), start)


def dense(model, index, dim):
    """Return the coefficients in the order of scikit-learn's explicit terms."""
    square = np.zeros((dim + 1) ** 2)
    np.add.at(square, model.terms[index].numpy(), model.coefficients[index].numpy())
    return square.reshape(dim + 1, dim + 1)[np.triu_indices(dim + 1)][1:]


def explicit(x):
    return PolynomialFeatures(2, include_bias=False).fit_transform(x)


def assert_optimal(model, index, x, y, penalty, tolerance=1e-4):
    terms, beta = explicit(x), dense(model, index, x.shape[1])
    residual = y - terms @ beta - model.intercept[index].item()
    assert abs(residual.mean()) <= 1e-8 * np.abs(y).max()
    correlation = (terms - terms.mean(0)).T @ residual / len(y)
    assert np.abs(correlation).max() <= penalty * (1 + tolerance)
    np.testing.assert_allclose(correlation[beta != 0], penalty * np.sign(beta[beta != 0]), rtol=tolerance)


@pytest.mark.parametrize(
    ("n", "dim", "penalty"), [(30, 5, 1.0), (12, 8, 1.0), (60, 4, 0.01), (25, 45, 1.0), (40, 40, 100.0)]
)
def test_matches_scikit_learns_exact_solver(n, dim, penalty):
    x, y = sample(n, dim, seed=n)
    model, reference = fit([(x, y)], penalty), LassoLars(alpha=penalty, max_iter=5000).fit(explicit(x), y)
    np.testing.assert_allclose(dense(model, 0, dim), reference.coef_, atol=1e-5 * np.abs(reference.coef_).max())
    fresh = sample(5, dim, seed=99)[0]
    np.testing.assert_allclose(model(torch.tensor(fresh)[None])[0], reference.predict(explicit(fresh)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_batches_of_unequal_size_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    dim, penalty = int(rng.choice([2, 7, 20, 60, 150])), float(rng.choice([0.1, 1, 30]))
    offset, width = [(0, 4), (90, 4), (1, 0.1)][seed % 3]
    problems = [sample(n, dim, 100 * seed + n, offset, width) for n in (2, *rng.integers(3, 60, 3))]
    model = fit(problems, penalty)
    for index, (x, y) in enumerate(problems):
        assert_optimal(model, index, x, y, penalty)


def test_is_optimal_over_all_terms_at_1000_dimensions():
    x, y = sample(30, 1000, seed=0)
    model = fit([(x, y)], 1.0)
    assert_optimal(model, 0, x, y, 1.0)
    assert 20 <= (model.coefficients != 0).sum() < 30


@pytest.mark.parametrize("dim", [10, 80])
def test_clustered_and_repeated_points_with_identical_columns(dim):
    rng = np.random.default_rng(dim)
    x = np.tile(rng.uniform(-2, 2, dim), (40, 1))
    changed = rng.random(x.shape) < 0.15
    x[changed] = rng.choice([-2.0, 2.0], changed.sum())
    x[-3:] = x[0]
    y = bt.problems.get("rosenbrock", dim)(x)
    assert_optimal(fit([(x, y)], 1.0), 0, x, y, 1.0)


@pytest.mark.parametrize("dim", [6, 50])
def test_a_warm_start_reaches_the_same_fit(dim):
    x, y = sample(30, dim, seed=1)
    warm = fit([(x, y)], 1.0, start=fit([(x[:18], y[:18])], 5.0))
    np.testing.assert_allclose(dense(warm, 0, dim), dense(fit([(x, y)], 1.0), 0, dim), atol=1e-4)


def test_constant_values_give_an_empty_model():
    model = fit([(sample(9, 40, seed=0)[0], np.full(9, 3.0))], 1.0)
    assert not model.coefficients.any()
    assert model.intercept.item() == 3.0


@pytest.mark.slow
@pytest.mark.parametrize("dim", [4, 35])
def test_cross_validation_chooses_scikit_learns_penalty(dim):
    problems = []
    for n, noise in ((53, 5.0), (70, 0.5)):
        x = sample(n, dim, seed=n)[0]
        problems.append((x, 4 * x[:, 0] * x[:, 1] - 3 * x[:, 2] + noise * np.random.default_rng(n).normal(size=n)))
    chosen = cross_validate(*as_batch(*problems))
    for penalty, (x, y) in zip(chosen, problems, strict=True):
        terms = explicit(x)
        largest = np.abs((terms - terms.mean(0)).T @ (y - y.mean())).max() / len(y)
        grid, folds = {"alpha": largest * np.array(GRID)}, PredefinedSplit(np.arange(len(y)) % FOLDS)
        search = GridSearchCV(LassoLars(), grid, cv=folds, scoring="neg_mean_squared_error").fit(terms, y)
        assert 0 < search.best_index_ < len(GRID) - 1
        assert penalty.item() == pytest.approx(search.best_params_["alpha"])


@pytest.mark.parametrize("width", [33, 128, 300])
def test_the_scan_names_the_largest_entry_of_each_chunk_of_the_triangle(width):
    left, right = torch.randn(2, 1, width, 6, generator=torch.Generator().manual_seed(width))
    sizes = (left @ right.mT)[0].triu().abs()
    maxima = torch.cat([chunk.amax(0) for chunk in sizes.split(32)]).topk(30).values
    found = sizes.flatten()[_top_of_triangle(left, right, 30)[0]]
    torch.testing.assert_close(found.sort(descending=True).values, maxima)


@pytest.mark.parametrize("seed", range(6))
def test_tied_terms_may_be_more_than_the_points(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.choice([-1.0, 1.0], (10, 12)), rng.normal(size=10)
    model, reference = fit([(x, y)], 1e-3), Lasso(1e-3, max_iter=10**5, tol=1e-10).fit(explicit(x), y)

    def loss(predicted, coefficients):
        return np.square(predicted - y).mean() / 2 + 1e-3 * np.abs(coefficients).sum()

    ours = loss(model(torch.tensor(x)[None])[0].numpy(), model.coefficients.numpy())
    assert ours == pytest.approx(loss(reference.predict(explicit(x)), reference.coef_), rel=1e-5)
