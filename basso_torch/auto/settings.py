"""The switches of zoom search."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basso_torch.auto.parameters import LARGEST_QUADRATIC


@dataclass(frozen=True, kw_only=True)
class Zoom:
    """The local search of `auto`, as a proposal. It needs no tuning: the switches measure what each part is worth.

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
        multistart: Restart in subregions that are drawn from the partition, and not at a uniform point. With `jac`,
            start descents near good minima too.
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
    giving_up: bool = True
    models: bool = True
    metric: bool = True
    sparse: bool = True
    covariance: bool = True
    quadratic: bool = True
    survey: bool = True
    moves: Any = None
    multistart: bool = True
    subregions: bool = True
    linear: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "moves" and not (isinstance(value, int | np.bool_) and value in (0, 1)):
                raise ValueError(f"{name}={value!r} is not valid; pass True or False.")
        if self.moves is not None:
            listed = tuple(self.moves) if isinstance(self.moves, Iterable) else ()
            if not listed or not all(isinstance(kind, type) and hasattr(kind, "report") for kind in listed):
                raise TypeError(
                    f"moves={self.moves!r} is not valid; pass a list of subclasses of Move, such as [*bt.MOVES, Mine]."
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
