"""The paper's performance profiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import one_of
from basso_torch.inputs.numbers import as_array


def performance_profile(
    curves: Mapping[str, Any], start: Any, tau: float = 1e-3, reference: str = "so_far"
) -> dict[str, Array]:
    """Return the share of problems that each solver has solved after each evaluation, (evaluations,).

    A problem is solved by Moré and Wild's test, f(x0) - f >= (1 - tau) (f(x0) - f_L).

    Args:
        curves: For each solver, its best value after each evaluation, averaged over replications:
            (problems, evaluations).
        start: f(x0), averaged likewise: (problems,).
        tau: The tolerance; the paper uses 1e-3 and 1e-5.
        reference: "so_far" takes f_L as the lowest value of any solver within as many evaluations, as the paper does,
            so that a solver's share falls when it is overtaken. "final" takes the lowest at the end.

    Returns:
        Each solver's shares.

    Raises:
        ValueError: The shapes do not fit each other, or `tau` is not from 0 to 1.

    Examples:
        >>> from basso_torch import theory
        >>> theory.performance_profile({"a": [[9, 0, 0]], "b": [[9, 5, 0]]}, start=[9], reference="final")
        {'a': array([0., 1., 1.]), 'b': array([0., 0., 1.])}
    """
    one_of("reference", reference, ("so_far", "final"))
    if not 0 <= tau <= 1:
        raise ValueError(f"tau={tau!r} is not a tolerance; pass a number from 0 to 1.")
    arrays = [as_array(f"curves[{name!r}]", curve) for name, curve in curves.items()]
    first = as_array("start", start)
    shapes = {array.shape for array in arrays}
    if len(shapes) != 1 or arrays[0].ndim != 2 or first.shape != arrays[0].shape[:1]:
        raise ValueError(
            f"curves have shapes {shapes} and start {first.shape}; pass (problems, evaluations) and (problems,)."
        )
    best = np.fmin.accumulate(np.stack(arrays), axis=-1)
    lowest = np.fmin.reduce(best, axis=0)[:, slice(None) if reference == "so_far" else slice(-1, None)]
    solved = first[:, None] - best >= (1 - tau) * (first[:, None] - lowest)
    return dict(zip(curves, solved.mean(1), strict=True))
