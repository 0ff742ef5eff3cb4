import numpy as np
import pytest
import torch
from botorch.acquisition.analytic import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from basso_torch.models.gp import PaddedGP, maximize_improvement

SIZES, DIM = (3, 17, 8), 4


@pytest.fixture
def data():
    x = torch.rand(len(SIZES), max(SIZES), DIM, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    seen = torch.arange(max(SIZES)) < torch.tensor(SIZES)[:, None]
    return x, torch.where(seen, 40 + 9 * torch.sin(5 * x[..., 0]) + 6 * x[..., 1] ** 2, 1e6), seen


def stock_model(data, index, hyperparameters=None):
    x, y, seen = (part[index] for part in data)
    model = SingleTaskGP(x[seen], y[seen, None])
    if hyperparameters is not None:
        model.covar_module.lengthscale = hyperparameters[index, :-2].exp()
        model.likelihood.noise = hyperparameters[index, -2].exp()
        model.mean_module.constant = hyperparameters[index, -1]
    return model


def stock_log_posterior(model):
    model.train()
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
    return likelihood(model(*model.train_inputs), model.train_targets).item() * len(model.train_targets)


def test_equals_one_botorch_model_for_each_subregion(data):
    generator = torch.Generator().manual_seed(1)
    hyperparameters = torch.rand(len(SIZES), DIM + 2, generator=generator, dtype=torch.float64) - 1
    queries = torch.rand(len(SIZES), 6, 1, DIM, generator=generator, dtype=torch.float64)
    ours = PaddedGP(*data)
    log_posterior, posterior = ours.log_posterior(hyperparameters), ours.posterior(queries)
    improvement = LogExpectedImprovement(ours, ours.best[:, None, None], maximize=False)(queries)
    for index in range(len(SIZES)):
        stock, scale = stock_model(data, index, hyperparameters), ours.y_std[index]
        # BoTorch keeps the constants of its priors in float32.
        assert log_posterior[index].item() == pytest.approx(stock_log_posterior(stock), abs=1e-5)
        expected = stock.posterior(queries[index])
        torch.testing.assert_close(
            posterior.mean[index] * scale + ours.y_mean[index], expected.mean, rtol=1e-10, atol=0
        )
        torch.testing.assert_close(posterior.variance[index] * scale**2, expected.variance, rtol=1e-9, atol=0)
        stock_improvement = LogExpectedImprovement(stock, data[1][index].min(), maximize=False)(queries[index])
        torch.testing.assert_close(improvement[index] + scale.log(), stock_improvement)


def test_the_fit_comes_close_to_botorchs(data):
    ours = PaddedGP(*data)
    before = ours.log_posterior(ours.hyperparameters)
    after = ours.log_posterior(ours.fit().hyperparameters)
    stock = stock_model(data, 1)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    assert (after >= before).all()
    assert after[1] - before[1] > 0.95 * (stock_log_posterior(stock) - before[1]) > 1


def test_the_proposal_beats_a_dense_search_and_stays_in_its_box(data):
    model, generator = PaddedGP(*data).fit(), torch.Generator().manual_seed(2)
    points = torch.rand(len(SIZES), 2000, DIM, generator=generator, dtype=torch.float64)
    found = maximize_improvement(model, points[:, :128])
    acquisition = LogExpectedImprovement(model, model.best[:, None, None], maximize=False)
    assert ((found >= 0) & (found <= 1)).all()
    assert (acquisition(found[:, None, None])[:, 0] >= acquisition(points[:, :, None]).amax(1) - 0.02).all()


def test_a_broken_model_leaves_the_others_alone(data):
    x, y, seen = data
    healthy = PaddedGP(x, y, seen).fit().hyperparameters
    x[0, 1] = torch.nan
    np.testing.assert_array_equal(PaddedGP(x, y, seen).fit().hyperparameters[1:], healthy[1:])
