"""The switches of zoom search."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basso_torch.auto.parameters import LARGEST_QUADRATIC

# Switches that are still accepted, though their parts have gone.
GONE = ("narrowing", "kinks", "leaps", "span", "steady_steps", "side_scales")


@dataclass(frozen=True)
class Zoom:
    """The local search of `auto`, as a proposal. It needs no tuning: the switches measure what each part is worth.

    The switches `narrowing`, `kinks`, `leaps`, `span`, `steady_steps` and `side_scales` are accepted, but their parts
    have gone, and turning one off warns so.

    Args:
        models: Use the Gaussian processes, the interpolating quadratic, Gauss-Newton steps and the screening. Without
            them it is `fast`.
        survey: Let the Gaussian process of the whole box propose points.
        quadratic: Use the interpolating quadratic and the search in subregions of wide rounds.
        axes: Use the coordinate search.
        newton: Use L-BFGS and SQP.
        sparse: Screen for the few variables that matter.
        metric: Let the local Gaussian process reshape its region.
        ranks: Take the Hadamard gradient from the ranks of values, and not from the values.
        covariance: Let CMA-ES learn a covariance in long runs.
        multistart: Restart in subregions that are drawn from the partition, and not at a uniform point.
        scouts: An earlier name of `multistart`.
        giving_up: End a search that cannot catch up with the best value so far.
        moves: The classes of the moves that compete, your own included; by default `MOVES`.
        subregions: Search many subregions side by side in a wide round, and not just one.
        linear: Open a search in many variables with the linear Gaussian process.

    Raises:
        ValueError: A switch is not True or False.
        TypeError: `moves` is no list of subclasses of `Move`.

    Examples:
        >>> import basso_torch as bt
        >>> variant = bt.Variant(bt.Zoom(axes=False), bt.rules.unexplored, bt.branching.most_visited)
        >>> variant == bt.variant("auto", axes=False)
        True
    """

    axes: bool = True
    newton: bool = True
    ranks: bool = True
    narrowing: bool = True
    steady_steps: bool = True
    kinks: bool = True
    side_scales: bool = True
    leaps: bool = True
    giving_up: bool = True
    models: bool = True
    metric: bool = True
    sparse: bool = True
    span: bool = True
    covariance: bool = True
    scouts: bool = True
    quadratic: bool = True
    survey: bool = True
    moves: Any = None
    multistart: bool = True  # `scouts` is its earlier name.
    subregions: bool = True
    linear: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "moves" and not (isinstance(value, int | np.bool_) and value in (0, 1)):
                raise ValueError(f"{name}={value!r} is not valid; pass True or False.")
            if name in GONE and not value:
                warnings.warn(f"{name}={value!r} has no effect, since that part of the search has gone.", stacklevel=3)
        if not self.scouts:
            object.__setattr__(self, "multistart", False)
        if self.moves is not None:
            listed = tuple(self.moves) if isinstance(self.moves, Iterable) else ()
            if not listed or not all(isinstance(kind, type) and hasattr(kind, "report") for kind in listed):
                raise TypeError(
                    f"moves={self.moves!r} is not valid; pass a list of subclasses of Move, such as [*bt.MOVES, Mine]."
                )
            for kind in listed:
                if (other := getattr(kind, "replacement", None)) is not None:
                    warnings.warn(
                        f"The move {kind.__name__} has gone, and {other.__name__} plays for it.", stacklevel=3
                    )
            object.__setattr__(self, "moves", listed)

    def working_bytes(self, dim: int, constraints: int, residuals: int) -> float:
        """Bound the memory that one run's moves take: a gradient is d points at once, and a model has its matrices."""
        quadratic = 400 * dim**2 * (self.models and self.quadratic and dim <= LARGEST_QUADRATIC)
        linear = 120 * dim**2 * (self.models and self.linear and dim <= LARGEST_QUADRATIC)
        return (
            8 * dim * (dim * (9 if constraints else 2) + 30 * constraints + 6 * residuals + 700)
            + 5e6 * self.models
            + quadratic
            + linear
        )
