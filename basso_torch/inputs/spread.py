"""Reading `sigma0`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.points import read_points
from basso_torch.inputs.tables import is_series, places_of, text_labels

USUAL, WIDEST = 0.2, 0.5  # In widths of the box: for a variable that is not named, and at the most.


def read_spread(sigma0: Any, x0: Any, domain: Domain) -> Array | None:
    """Return the first spread of each variable that is searched, (d,), in widths of the box."""
    if sigma0 is None:
        return None
    by_name = isinstance(sigma0, Mapping) or (is_series(sigma0) and text_labels(sigma0.index))
    sigma = _by_name(dict(sigma0), domain) if by_name else _positive("sigma0", sigma0, (domain.variables,))
    half_widths = domain.high / 2 - domain.low / 2
    if (half_widths != half_widths[0]).any():
        raise ValueError(f"sigma0={brief(sigma0)} needs bounds of the same widths in all runs; rescale, or drop it.")
    for _, parameter, place in domain.layout.parts if domain.layout else ():
        if not isinstance(parameter, Choice) and parameter.logarithmic:
            start = (
                np.sqrt(np.prod(parameter.ends, 0)) if x0 is None else read_points("x0", x0, domain).points[0, place]
            )
            sigma[place] = np.log1p(sigma[place] / start)
        elif not isinstance(parameter, Choice):
            sigma[place] /= parameter.spacing or 1
    spread = sigma[domain.searched] / 2 / half_widths[0, domain.searched].clip(1e-300)
    return np.nan_to_num(spread, nan=USUAL).clip(1e-300, WIDEST)


def _by_name(given: dict[Any, Any], domain: Domain) -> Array:
    sigma = np.full(domain.variables, np.nan)
    for name, value in given.items():
        place, shape = variables_called("sigma0", name, domain)
        if domain.choices[place].any():
            raise ValueError(f"sigma0 names {name!r}, a Choice, whose options have no spread; leave it out.")
        sigma[place] = _positive(f"sigma0[{name!r}]", value, shape).ravel()
    return sigma


def variables_called(argument: str, name: Any, domain: Domain) -> tuple[slice, tuple[int, ...]]:
    """Return the place and the shape of a parameter or a variable, given by its name or else by its index."""
    layout = domain.layout
    labels = domain.labels or ()
    if isinstance(name, str):
        if layout is not None and layout.names and (found := places_of(argument, [name], layout.names)[0]) is not None:
            return layout.parts[found][2], layout.parameters[found].shape
        index = places_of(argument, [name], labels)[0]
    else:
        whole = isinstance(name, int | np.integer) and not isinstance(name, bool) and not domain.named
        index = int(name) % domain.variables if whole and -domain.variables <= name < domain.variables else None
    if index is None:
        valid = brief(list((layout and layout.names) or labels)) if labels else f"0 to {domain.variables - 1}"
        raise ValueError(f"{argument} names {name!r}, which is no variable; choose from {valid}.")
    return slice(index, index + 1), ()


def _positive(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    sigma = as_array(name, given)
    if sigma.shape not in ((), shape) or not ((sigma > 0) & (sigma < np.inf)).all() or isinstance(given, bool):
        raise ValueError(f"{name}={brief(given)} is not valid; pass a positive number, or an array of shape {shape}.")
    return np.broadcast_to(sigma, shape).copy()
