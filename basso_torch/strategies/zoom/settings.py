"""The switches of zoom search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Zoom:
    """Zoom search as a proposal. It needs no tuning: the switches exist to measure what each ingredient is worth."""

    axes: bool = True
    newton: bool = True
    ranks: bool = True  # Corner slopes from ranks, not values.
    narrowing: bool = True  # Draw the corners in where the objective looks smooth.
    steady_steps: bool = True  # Where it does not, size their steps by how successive slopes agree.
    kinks: bool = True  # Favour the corners where gradients mislead.
    side_scales: bool = True  # Scale Newton steps side by side, by measured or fitted curvatures.
    leaps: bool = True  # Axis moves that are outdone try values anywhere on their sides.
    giving_up: bool = True  # End a search that cannot catch up with the incumbent.
    models: bool = True  # All Gaussian processes and the lasso. `fast` is `Zoom(models=False)`.
    metric: bool = True  # The local model learns a metric.
    sparse: bool = True  # Among many variables, it models the few that a lasso picks,
    span: bool = True  # or the span of recent slopes and steps.
    covariance: bool = True  # In long runs, corners that learn a covariance.
    scouts: bool = True  # Choose where to restart from several subregions, not at random.

    def working_bytes(self, dim: int, constraints: int) -> float:
        """Bound the memory that one run's moves take: a gradient is d points at once, and a model has its matrices."""
        return 8 * dim * (dim * (9 if constraints else 2) + 6 * constraints + 700) + 5e6 * self.models
