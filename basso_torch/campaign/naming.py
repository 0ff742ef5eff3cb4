"""Which stored point a given one names: an equal one, or one that it equals to the digits that were given."""

from dataclasses import dataclass

import numpy as np
import torch

from basso_torch.arrays import Array
from basso_torch.inputs.domain import Domain

NONE = -1
TEXT = 1e-11  # Relative. A trip through a CSV file can change so much of a number that was written in full.
COARSEST = 0.01  # In widths of the first region: however few its digits, a value names nothing further away.
TYPED = 7  # A value of no more digits is a setting that somebody typed. Those that the search draws have more.
SHORT = 4  # One of no more digits is not even a candidate for a rounded copy,
SHORT_GIVEN = 2  # unless it was asked for, and the other has more digits than this: 0.5 is no copy of 0.52.
_SORTED = 8  # Variables in which candidates are looked up.


@dataclass(frozen=True)
class Names:
    """Equal stored points form a group, which is known by the place of its first."""

    of_stored: Array  # (n,)
    of_given: Array  # (q,): NONE if it names no group, or several.
    rivals: dict[int, Array]  # For each given point that could name several groups, those.


def named(domain: Domain, given: Array, stored: Array, settled: Array | None = None, own: Array | None = None) -> Names:
    """Match `given` (q, variables) to `stored` (n, variables), both in the user's units.

    `settled` (q,) holds the places of those that are known already, and NONE for the others. A setting that was
    typed is exact, unless `own` (n,) marks it as a copy of a point that we asked for. Without `own`, `stored` is a
    catalogue, whose rows are told as they were read off.
    """
    places: dict[bytes, int] = {}
    of_stored = np.array([places.setdefault(key, place) for place, key in enumerate(_keys(domain, stored))], np.int64)
    of_given = np.array([places.get(key, NONE) for key in _keys(domain, given)], np.int64)
    if settled is not None:
        of_given[settled >= 0] = of_stored[settled[settled >= 0]]
    open_ = np.flatnonzero(of_given == NONE)
    groups = np.unique(of_stored)
    rivals = {}
    if not len(open_) or not len(groups):
        return Names(of_stored, of_given, {})

    # A point that another row of the same sheet gives in full is not meant by a rounded one.
    free = ~np.isin(groups, of_given)
    points = stored[groups]
    values = given[open_]
    digits = _digits(values)
    last_bits = last_bits_of(domain, values)
    reach = np.maximum(np.minimum(_half_units(values, digits), _coarsest(domain, values)), last_bits)
    for place, near in enumerate(_within(values, reach, points)):
        gaps = np.nan_to_num(np.abs(points[near] - values[place]))
        equal = gaps <= last_bits[place]
        if (whole := equal.all(1)).any():
            found = near[whole][[gaps[whole].sum(1).argmin()]]
        elif len(near):
            held = _digits(points[near])
            foreign = False if own is None else ~own[groups[near], None]
            short = (held <= SHORT) & ((_significant(values[place]) <= SHORT_GIVEN) | foreign)
            fit = (equal | ~short).all(1) & free[near]
            found = near[fit]
            if own is not None and len(found) == 1 and not own[groups[found[0]]]:
                found = found[(equal | (held > TYPED))[fit].all(1)]
        else:
            continue
        if len(found) == 1:
            of_given[open_[place]] = groups[found[0]]
        elif len(found):
            rivals[int(open_[place])] = groups[np.sort(found)]
    return Names(of_stored, of_given, rivals)


def agree(domain: Domain, given: Array, stored: Array, exact: bool = False) -> Array:
    """Mark the values of `given` (q, variables) that are those of `stored` to all of their digits.

    With `exact`, a short stored setting has no rounded copies.
    """
    whole = domain.integer | (_digits(stored) <= SHORT) & exact
    reach = np.where(whole, 0.0, _half_units(given, _digits(given))) + last_bits_of(domain, given)
    return np.asarray(_close(given, stored, reach))


def last_bits_of(domain: Domain, values: Array) -> Array:
    """Return how much of `values` (..., variables) may be lost to text, to float32, or to a logarithm."""
    single = np.finfo(np.float32).eps
    with np.errstate(over="ignore"):
        shortened = (values.astype(np.float32) == values) & (_digits(values) > 9)
    share = np.where(
        shortened | (domain.dtype == torch.float32), np.where(domain.logarithmic, 16 * single, single / 2), TEXT
    )
    return np.nan_to_num(share * np.abs(values))


def _keys(domain: Domain, points: Array) -> list[bytes]:
    with np.errstate(over="ignore"):
        kept = points.astype(domain.usable[0].dtype) + 0  # Adding 0 turns -0 into 0.
    kept[np.isnan(kept)] = np.nan
    return [point.tobytes() for point in kept]


@np.errstate(all="ignore")
def _exponents(values: Array) -> Array:
    return np.nan_to_num(np.floor(np.log10(np.abs(values))), neginf=0.0, posinf=0.0)


@np.errstate(all="ignore")
def _digits(values: Array) -> Array:
    """Count the digits of each value, up to 12. All those before the decimal point count."""
    return np.asarray(np.maximum(_significant(values), _exponents(values) + 1))


@np.errstate(all="ignore")
def _significant(values: Array) -> Array:
    exponents = _exponents(values)
    mantissas = values / 10.0**exponents
    digits = np.full(values.shape, 12.0)
    for count in range(11, 0, -1):
        digits[np.abs(mantissas - np.round(mantissas, count - 1)) < 1e-14] = count
    return digits


def _half_units(values: Array, digits: Array) -> Array:
    """Return half a unit of each last digit. Where a column shows that zeros were dropped, they count."""
    if not len(values):
        return values
    exponents = _exponents(values)
    decimals = digits - 1 - exponents
    usual = np.minimum(np.median(decimals, 0), np.median(digits, 0) - 1 - exponents)
    return 0.5000001 * 10.0 ** -np.maximum(decimals, np.floor(usual))


@np.errstate(all="ignore")
def _coarsest(domain: Domain, values: Array) -> Array:
    """Integers, steps and options are never rounded. A logarithm's width is a share of the value."""
    widths = 2 * domain.half_widths[0] * np.where(domain.logarithmic, np.abs(values), 1.0)
    return np.where(domain.integer, 0.0, np.nan_to_num(COARSEST * widths))


@np.errstate(all="ignore")
def _close(given: Array, stored: Array, reach: Array) -> Array:
    return (np.abs(given - stored) <= reach) | (np.isnan(given) & np.isnan(stored))


def _within(values: Array, reach: Array, points: Array) -> list[Array]:
    """Return for each of `values` the places of the `points` in its reach. Its most telling variable is tried first."""
    variables = np.unique(np.linspace(0, points.shape[1] - 1, _SORTED).astype(np.int64))
    orders = points[:, variables].argsort(0)
    starts = np.empty((len(values), len(variables)), np.int64)
    stops = np.empty_like(starts)
    for column, variable in enumerate(variables):
        ascending = points[orders[:, column], variable]
        starts[:, column] = ascending.searchsorted(values[:, variable] - reach[:, variable], "left")
        stops[:, column] = ascending.searchsorted(values[:, variable] + reach[:, variable], "right")
    found = []
    for place, column in enumerate((stops - starts).argmin(1)):
        near = orders[starts[place, column] : stops[place, column], column]
        found.append(near[_close(values[place], points[near], reach[place]).all(1)])
    return found
