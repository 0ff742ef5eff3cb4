"""Orthogonal two-level designs, by Paley's construction of Hadamard matrices."""

import math
from functools import cache

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.core.runs import Runs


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


class Design(Stateful):
    """Hands out the rows of a Hadamard matrix, which is shuffled and given random signs anew for each pass."""

    def __init__(self, state: Runs, dim: int) -> None:
        space = state.space
        self._state = state
        self._dim = dim
        self._order = design_order(dim)
        self._table, self._rows, self._columns = map(space.tensor, design_table(self._order))
        self.rows = space.zeros(self._order).long()
        self.columns = space.zeros(dim).long()
        self.flipped = space.zeros(dim).bool()
        self.used = np.full(space.runs, self._order, np.int64)

    def restart(self, runs: Array) -> None:
        self.used[runs] = self._order

    def take(self, runs: Array, index: Tensor | slice, count: Array) -> Tensor:
        """Return the next `count` rows of each run, (runs, most, d), with true for +1."""
        if len(spent := runs[self.used[runs] >= self._order]):
            self._shuffle(spent)
        place = self._state.space.tensor((self.used[runs, None] + np.arange(count.max())) % self._order)
        self.used[runs] += count
        entry = self.rows[index].gather(1, place)[..., None] + self.columns[index][:, None]
        return self._table.take(entry).bitwise_xor_(self.flipped[index][:, None])

    def _shuffle(self, runs: Array) -> None:
        index = self._state.space.tensor(runs)
        draws = self._state.uniform(runs, 3, self._order)
        rows, columns = draws[:, :2].argsort().unbind(1)
        self.rows[index] = self._rows[rows]
        self.columns[index] = self._columns[columns[:, : self._dim]]
        self.flipped[index] = draws[:, 2, : self._dim] < 0.5
        self.used[runs] = 0
