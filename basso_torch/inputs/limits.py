"""Sizes that are refused before anything of that size is built. docs/long-runs.md lists them."""

import itertools
import sys
from collections.abc import Iterable, Sized
from typing import Any

LIMITS = {
    "variables": 10**6,
    "options": 10**5,
    "runs": 10**6,
    "rows": 10**7,
    "numbers": 10**9,
    "constraints": 10**5,
    "coefficients": 2 * 10**7,
    "objectives": 16,
    "residuals": 10**7,
}


class TooLarge(MemoryError, ValueError):
    """An argument is beyond a documented limit."""


def check_size(name: str, count: float, things: str) -> None:
    if count > LIMITS[things]:
        raise TooLarge(f"{name} has over {LIMITS[things]:,} {things}, which is the limit; pass fewer.")


def listed(name: str, items: Iterable[Any], things: str) -> list[Any]:
    """Return `items` as a list, having read no more of them than the limit."""
    check_size(name, length(items), things)
    found = list(itertools.islice(items, LIMITS[things] + 1))
    check_size(name, len(found), things)
    return found


def length(items: Any) -> int:
    """Return `len(items)`, or 0 for what has none."""
    try:
        return len(items) if isinstance(items, Sized) else 0
    except OverflowError:
        return sys.maxsize
    except TypeError:  # An array with no axes.
        return 0
