import copy
from functools import partial

import numpy as np
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.analytic import (
    LogExpectedImprovement,
    PosteriorMean,
    ProbabilityOfImprovement,
    UpperConfidenceBound,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import kernels, priors
from gpytorch.mlls import ExactMarginalLogLikelihood

import basso_torch as bt
from basso_torch.paper.gp.model import PaddedGP, log_expected_improvement, maximize, toward_improvement
from tests.helpers import assert_same_history, run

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
    found = maximize(log_expected_improvement(model), points[:, :128], toward_improvement(model))
    acquisition = LogExpectedImprovement(model, model.best[:, None, None], maximize=False)
    assert ((found >= 0) & (found <= 1)).all()
    assert (acquisition(found[:, None, None])[:, 0] >= acquisition(points[:, :, None]).amax(1) - 0.02).all()


def test_written_out_gradients_equal_differences_and_botorchs(data):
    generator = torch.Generator().manual_seed(1)
    hyperparameters = torch.rand(len(SIZES), DIM + 2, generator=generator, dtype=torch.float64) - 1
    model = PaddedGP(*data)
    assert torch.autograd.gradcheck(model.log_posterior, hyperparameters.clone().requires_grad_())
    model.condition(hyperparameters)
    queries = torch.rand(len(SIZES), 6, 1, DIM, generator=generator, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(log_expected_improvement(model), queries)
    ours, theirs = (
        torch.autograd.grad(each(model)(queries).sum(), queries)[0]
        for each in (toward_improvement, log_expected_improvement)
    )
    torch.testing.assert_close(ours / ours.norm(dim=-1, keepdim=True), theirs / theirs.norm(dim=-1, keepdim=True))


def test_a_broken_model_leaves_the_others_alone(data):
    x, y, seen = data
    healthy = PaddedGP(x, y, seen).fit().hyperparameters
    x[0, 1] = torch.nan
    np.testing.assert_array_equal(PaddedGP(x, y, seen).fit().hyperparameters[1:], healthy[1:])


def matern():
    base = kernels.MaternKernel(2.5, ard_num_dims=DIM, lengthscale_prior=priors.GammaPrior(3.0, 6.0))
    return kernels.ScaleKernel(base, outputscale_prior=priors.GammaPrior(2.0, 0.15))


KERNELS = {
    "matern": matern,
    "sum": lambda: kernels.RQKernel(active_dims=[0, 1]) + kernels.LinearKernel(),
    "product": lambda: kernels.PeriodicKernel() * kernels.ScaleKernel(kernels.PolynomialKernel(2)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_equals_botorchs_model_with_an_upper_confidence_bound(name, data):
    kernel = KERNELS[name]().double()
    before, ours = copy.deepcopy(kernel.state_dict()), PaddedGP(*data, kernel).fit()
    queries = torch.rand(len(SIZES), 6, 1, DIM, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    bound, log_posterior = (
        UpperConfidenceBound(ours, 2.0, maximize=False)(queries),
        ours.log_posterior(ours.hyperparameters),
    )
    torch.testing.assert_close(kernel.state_dict(), before)
    for index in range(len(SIZES)):
        x, y, seen = (part[index] for part in data)
        stock = SingleTaskGP(x[seen], y[seen, None], covar_module=copy.deepcopy(kernel))
        fitted = dict(ours.kernel._kernel.named_parameters())
        stock.covar_module.initialize(**{key: value[index] for key, value in fitted.items()})
        stock.likelihood.noise = ours.hyperparameters[index, -2].exp()
        stock.mean_module.constant = ours.hyperparameters[index, -1]
        assert log_posterior[index].item() == pytest.approx(stock_log_posterior(stock), abs=1e-5)
        expected = UpperConfidenceBound(stock, 2.0, maximize=False)(queries[index])
        torch.testing.assert_close(bound[index] * ours.y_std[index] - ours.y_mean[index], expected)


def test_a_matern_fit_comes_close_to_botorchs(data):
    ours = PaddedGP(*data, matern())
    before, after = (ours.log_posterior(each)[1] for each in (ours.hyperparameters, ours.fit().hyperparameters))
    stock = SingleTaskGP(data[0][1], data[1][1, :, None], covar_module=matern())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    assert after - before > 0.9 * (stock_log_posterior(stock) - before) > 1


@pytest.mark.parametrize(
    "acquisition", [partial(UpperConfidenceBound, beta=0.5), PosteriorMean, ProbabilityOfImprovement]
)
def test_other_acquisitions_minimize(acquisition):
    known = np.random.default_rng(0).uniform(-1, 1, (25, 2))
    optimizer = bt.Optimizer([(-1, 1)] * 2, bt.Variant(bt.GaussianProcess(kernels.MaternKernel, acquisition)), seed=0)
    optimizer.tell(known, np.square(known - 0.3).sum(1))
    assert np.square(optimizer.ask() - 0.3).sum() < optimizer.result().fun


def test_the_defaults_are_proposal_b_and_bad_parts_are_named():
    assert_same_history(run(bt.Variant(bt.GaussianProcess()), budget=8), run("Bc", budget=8))
    with pytest.raises(TypeError, match=r"acquisition=.*'beta'.*partial"):
        bt.GaussianProcess(acquisition=UpperConfidenceBound)
    with pytest.raises(TypeError, match="kernel='matern'"):
        bt.GaussianProcess("matern")
    with pytest.raises(ValueError, match="ard_num_dims=4, but it sees 3 variables"):
        run(bt.Variant(bt.GaussianProcess(kernels.RBFKernel(ard_num_dims=4))), budget=8)


def proposal_after(x, y, bounds=((0, 1),), **parts):
    optimizer = bt.Optimizer(bounds, bt.Variant(bt.GaussianProcess(**parts)), seed=0)
    optimizer.tell(x, y)
    return optimizer.ask(1)[0]


def test_acquisitions_have_the_right_sign():
    x = np.linspace(0, 0.5, 6)
    assert proposal_after(x, x, acquisition=acquisition.PosteriorStandardDeviation) > 0.9
    mean = partial(acquisition.analytic.ScalarizedPosteriorMean, weights=torch.ones(1, dtype=torch.float64))
    assert proposal_after(x, np.square(x - 0.25), acquisition=mean) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(
    "parts",
    [{"acquisition": acquisition.qSimpleRegret}, {"kernel": kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=7))}],
)
@pytest.mark.filterwarnings("ignore")
def test_what_cannot_be_served_is_refused_before_any_evaluation(parts):
    with pytest.raises(ValueError, match=r"cannot be served|ard_num_dims=7"):
        run(bt.Variant(bt.GaussianProcess(**parts)), pytest.fail)


def test_kernels_number_variables_as_the_user_does_and_stay_in_their_priors():
    x = np.column_stack([np.ones(12), np.linspace(0, 1, 12), np.linspace(0, 7, 12) % 1])
    kernel = kernels.RBFKernel(active_dims=[1], lengthscale_prior=priors.UniformPrior(0.2, 0.3))
    point = proposal_after(
        x, np.square(x[:, 1] - 0.6), [(1, 1), (0, 1), (0, 1)], kernel=kernel, acquisition=acquisition.PosteriorMean
    )
    assert point[1] == pytest.approx(0.6, abs=0.05)
