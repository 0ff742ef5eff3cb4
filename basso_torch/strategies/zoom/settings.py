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
    side_scales: bool = True  # Scale Newton steps by the curvatures that axis moves measured.
    leaps: bool = True  # Axis moves that are outdone try values anywhere on their sides.
    giving_up: bool = True  # End a search that cannot catch up with the incumbent.

    def working_bytes(self, dim: int, constraints: int) -> float:
        return 32 * dim * (dim + 100)
