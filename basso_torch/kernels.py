"""GPyTorch kernels for `GaussianProcess`."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from basso_torch.numerics.gp.spherical import on_sphere

__all__ = ["SphericalLinearKernel"]


class SphericalLinearKernel(Kernel):
    """The kernel with which `auto` opens a search in many variables: a linear one on a sphere.

    It models a gradient and one curvature, and so learns from far fewer points than there are variables. The unit cube
    is centred, divided by the lengthscale times the distance of a uniform point from the centre, and projected
    stereographically onto the unit sphere (Doumont and others, arXiv 2512.00170).

    Its keywords are those of GPyTorch's `Kernel`, such as `ard_num_dims` and `lengthscale_prior`.

    Examples:
        >>> import basso_torch as bt
        >>> from basso_torch.kernels import SphericalLinearKernel
        >>> proposal = bt.GaussianProcess(SphericalLinearKernel())
        >>> bt.minimize(sum, [(0, 1)] * 50, 4, variant=bt.Variant(proposal), seed=0).nfev
        4
    """

    has_lengthscale = True

    @property
    def is_stationary(self) -> bool:
        return False

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        """Return the covariances (..., n, q) of `x1` (..., n, d) and `x2` (..., q, d), or with `diag` only (..., n)."""
        scale = self.lengthscale * (x1.shape[-1] / 3) ** 0.5
        left, right = (on_sphere((2 * x - 1) / scale) for x in (x1, x2))
        return (left * right).sum(-1) if diag else left @ right.mT
