"""Orthogonal two-level designs, by Paley's construction of Hadamard matrices."""

import math
from functools import cache

import numpy as np

from basso_torch.state.arrays import Array


@cache
def design_order(dim: int) -> int:
    """Return the smallest order of at least `dim` that is one more than a prime of the form 4k + 3."""
    prime = max(dim - 1, 3)
    while prime % 4 != 3 or any(prime % k == 0 for k in range(3, math.isqrt(prime) + 1, 2)):
        prime += 1
    return prime + 1


def usual_block(order: int) -> int:
    """Return how many rows a cycle takes. Each cycle also pays for a line, so blocks grow with the design."""
    return -(-order // max(1, round(order / max(40, 3 * order**0.5))))


def design_table(order: int) -> tuple[Array, Array, Array]:
    """Return `table`, `rows` and `columns` such that `table[rows[:, None] + columns]` is a Hadamard matrix.

    True stands for +1. The matrix is cyclic but for its last row and column, so this takes O(order) memory.
    """
    prime = order - 1
    square = np.zeros(prime, bool)
    square[np.arange(prime) ** 2 % prime] = True
    table = np.concatenate([square, square, np.zeros(prime, bool), np.ones(2 * prime + 1, bool)])
    return table, np.append(np.arange(prime), 2 * prime), np.append(np.arange(prime), 3 * prime)
