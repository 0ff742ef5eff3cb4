"""Reading `sigma0`, and finding the first region of a box that is huge or open."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.core.region import USUAL, first_reach, is_huge
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.tables import is_series, places_of, text_labels

SHARE = 0.25  # Of the size of its start: the first guess of a spread in a huge range.


def started(domain: Domain, start: Array | None, sigma0: Any) -> tuple[Domain, Array | None]:
    """Return the domain with its first region, and the first spread (runs, d) of the variables that are searched.

    `start` is (runs, variables), in the user's units.
    """
    half_widths = domain.half_widths
    sigma = np.full(half_widths.shape, np.nan) if sigma0 is None else _read(sigma0, start, domain)
    if start is not None:
        centre = domain.encode(start).clip(domain.low, domain.high)
        guessed = np.isnan(sigma)
        huge = is_huge(domain.low, domain.high, centre, sigma) | domain.open.any(0)
        # The size of a logarithm or of a count of steps says nothing of its spread.
        plain = domain.encode(start) == start
        usual = np.where(plain & (centre != 0), SHARE * np.abs(centre), 1.0)
        sigma = np.where(huge & guessed, np.where(domain.integer, usual.clip(1), usual), sigma)
        if huge.any():
            reach = first_reach(centre, sigma) * np.array([-1, 1])[:, None, None]
            ends = np.stack([domain.low, domain.high])
            domain = replace(domain, region=np.where(huge, (centre + reach).clip(*ends), ends), guessed=guessed)
    if np.isnan(sigma).all() and sigma0 is None:
        return domain, None
    return domain, np.where(np.isnan(sigma), 2 * USUAL * half_widths, sigma)[:, domain.searched]


def _read(sigma0: Any, start: Array | None, domain: Domain) -> Array:
    """Return (runs, variables), in the variables' units, and NaN for those that are not named."""
    by_name = isinstance(sigma0, Mapping) or (is_series(sigma0) and text_labels(sigma0.index))
    sigma = _by_name(dict(sigma0), domain) if by_name else _for_each_run(sigma0, domain)
    sigma = np.broadcast_to(sigma, domain.low.shape).copy()
    for _, parameter, place in domain.layout.parts if domain.layout else ():
        if not isinstance(parameter, Choice) and parameter.logarithmic:
            at = np.sqrt(np.prod(parameter.ends, 0)) if start is None else start[:, place]
            sigma[:, place] = np.log1p(sigma[:, place] / at)
        elif not isinstance(parameter, Choice):
            sigma[:, place] /= parameter.spacing or 1
    return sigma


def _for_each_run(sigma0: Any, domain: Domain) -> Array:
    """Read a number, one for each variable, or either with a first axis of runs."""
    runs = len(domain.low)
    point = domain.shape or (domain.variables,)
    shape = as_array("sigma0", sigma0).shape
    if shape in ((), point) or (runs == 1 and shape not in ((1, 1), (1, *point))):
        return _positive("sigma0", sigma0, point).ravel()
    if shape not in ((runs,), (runs, 1), (runs, *point)):
        raise ValueError(
            f"sigma0={brief(sigma0)} has the shape {shape}; pass a positive number, one for each variable as {point}, "
            f"one for each run as {(runs, 1)}, or both as {(runs, *point)}."
        )
    return _positive("sigma0", sigma0, shape).reshape(runs, -1)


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
