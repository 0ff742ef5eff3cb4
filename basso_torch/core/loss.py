"""The value of a fit, from its residuals. The losses are those of `scipy.optimize.least_squares`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from basso_torch.arrays import Array

# Each maps z = (r / scale)² to the loss, and to its first and second derivatives.
LOSSES: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "linear": (lambda z: z, np.ones_like, np.zeros_like),
    "soft_l1": (lambda z: 2 * z / (np.sqrt(1 + z) + 1), lambda z: (1 + z) ** -0.5, lambda z: -0.5 * (1 + z) ** -1.5),
    "huber": (
        lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: -0.5 * (z > 1) * np.maximum(z, 1) ** -1.5,
    ),
    "cauchy": (np.log1p, lambda z: 1 / (1 + z), lambda z: -1 / (1 + z) ** 2),
    "arctan": (np.arctan, lambda z: 1 / (1 + z**2), lambda z: -2 * z / (1 + z**2) ** 2),
}


@dataclass(frozen=True)
class Loss:
    name: str = "linear"
    scale: float = 1.0

    @np.errstate(all="ignore")
    def total(self, residuals: Array) -> Array:
        """Return the values (...) of `residuals` (..., r). A point with any residual that is not finite has failed."""
        if self.name == "linear":
            return np.square(residuals).sum(-1)
        total = self.scale**2 * self._derivative(0, residuals).sum(-1)
        return np.where(np.isfinite(residuals).all(-1), total, np.nan)

    def weights(self, residuals: Array) -> Array:
        """Return those of the sum of squares that touches the loss from above here (Holland and Welsch 1977)."""
        return self._derivative(1, residuals)

    def curvatures(self, residuals: Array) -> Array:
        """Return half of the second derivative by each residual, where that is positive (Triggs and others 2000)."""
        curvature = 2 * self._derivative(2, residuals) * np.square(residuals / self.scale)
        return np.maximum(self.weights(residuals) + curvature, np.finfo(float).eps)

    def _derivative(self, order: int, residuals: Array) -> Array:
        return LOSSES[self.name][order](np.square(residuals / self.scale))
