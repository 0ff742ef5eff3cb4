"""The linear process on a sphere, against GPyTorch, a dense likelihood and SciPy's optimizer."""

import gpytorch
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

import basso_torch as bt
from basso_torch.kernels import SphericalLinearKernel
from basso_torch.numerics.gp import spherical

DIM = 12
SCALE, NOISE = (torch.full((1, 1, 1), value, dtype=torch.float64) for value in (1.7, 0.01))


def data(count, seed=0):
    x = 2 * torch.rand(1, count, DIM, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) - 1
    return x, -(x - 0.3).square().sum(-1, keepdim=True) + 0.2 * (9 * x).sin().sum(-1, keepdim=True)


def all_of(x):
    return torch.ones_like(x[..., :1], dtype=torch.bool)


class Reference(gpytorch.models.ExactGP):
    """A constant of great variance stands for the flat prior."""

    def __init__(self, x, y):
        super().__init__((x + 1) / 2, y, gpytorch.likelihoods.GaussianLikelihood())
        self.sphere = SphericalLinearKernel()
        self.constant = gpytorch.kernels.ConstantKernel()
        self.double()
        self.likelihood.noise = NOISE.flatten()
        self.sphere.lengthscale = SCALE[0] / (DIM / 3) ** 0.5
        self.constant.constant = torch.tensor(1e7, dtype=torch.float64)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.sphere(x) + self.constant(x))


@pytest.mark.parametrize(("fitted", "added"), [(6, 0), (30, 0), (5, 4), (8, 22)])
def test_the_posterior_is_gpytorchs_after_a_fit_and_after_updates(fitted, added):
    x, y = data(fitted + added)
    posterior = spherical.conditioned(x[:, :fitted], all_of(x[:, :fitted]), SCALE, NOISE)
    for new in x[:, fitted:].split(3, 1) if added else ():
        padded = torch.nn.functional.pad(spherical.features(posterior, new), (0, 0, 0, 1))
        posterior = spherical.updated(posterior, padded)
    fit = spherical.plane(posterior, spherical.features(posterior, x), all_of(x).mT, y.mT)
    places = data(7, seed=1)[0]
    u = spherical.features(posterior, places)[0]

    expected = Reference(x[0], y.flatten()).eval()((places[0] + 1) / 2)
    torch.testing.assert_close(u @ fit.weights.flatten() + y.mean(), expected.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(u @ posterior.covariance[0] @ u.T, expected.covariance_matrix, atol=1e-5, rtol=0)


@pytest.mark.parametrize("count", [8, 40])
def test_the_choice_has_the_greatest_restricted_likelihood_whatever_the_padding(count):
    x, y = data(count)
    readings = torch.cat([y, -(-y).exp()], -1)
    slopes = torch.stack([0 * y.sum(), -y.sum()]).reshape(1, 2, 1)
    u = spherical.on_sphere(x[0] / SCALE[0]).numpy()
    noises = np.logspace(*spherical.NOISES)
    misfits = np.empty((2, len(noises)))
    contrasts = scipy.linalg.null_space(np.ones((1, count)))
    for reading, place in np.ndindex(misfits.shape):
        covariance = contrasts.T @ (u @ u.T + noises[place] * np.eye(count)) @ contrasts
        seen = contrasts.T @ readings[0, :, reading].numpy()
        misfit = (count - 1) * np.log(seen @ np.linalg.solve(covariance, seen)) + np.linalg.slogdet(covariance)[1]
        misfits[reading, place] = misfit - 2 * slopes[0, reading, 0]
    reading, place = np.unravel_index(misfits.argmin(), misfits.shape)

    padded = (torch.nn.functional.pad(each, (0, 0, 0, 9), value=3) for each in (x, readings))
    real = torch.arange(count + 9).reshape(1, -1, 1) < count
    choice = spherical.likeliest(next(padded), real, next(padded), slopes, SCALE)
    assert (choice.reading.item(), choice.noise.item()) == (reading, pytest.approx(noises[place]))
    assert choice.misfit.item() == pytest.approx(misfits.min(), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_tangents_maximum_in_the_box_is_scipys(seed):
    tangent = torch.randn(1, 1, DIM + 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))

    def fall(x):
        return -float(spherical.on_sphere(torch.as_tensor(x) / SCALE.item()) @ tangent[0, 0, :-1])

    x = data(1, seed)[0]
    for _ in range(3):
        x = spherical.highest(tangent, SCALE, x)
    best = scipy.optimize.minimize(fall, np.zeros(DIM), bounds=[(-1, 1)] * DIM).fun
    assert x.abs().max() <= 1 and fall(x.flatten()) <= best + 1e-7


@pytest.mark.parametrize("kernel", [SphericalLinearKernel(), SphericalLinearKernel], ids=["shared", "for each"])
def test_proposal_b_with_the_kernel_beats_uniform_points(kernel):
    bowl = {"fun": lambda x: np.square(x - 0.3).sum(), "bounds": [(0, 1)] * 20, "budget": 20, "seed": 0}
    ours = bt.minimize(**bowl, variant=bt.Variant(bt.GaussianProcess(kernel)))
    assert ours.fun < bt.minimize(**bowl, variant="Aa").fun
