"""What successive gradients reveal of the Hessian: docs/algorithm.md, "L-BFGS".

pair    (runs, 2, d): a step s, and the change y of the gradient over it
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.numerics.lbfgs import inverse_product

PAIRS, MOST_NUMBERS = 100, 40_000  # Pairs of L-BFGS, and their entries. A steep valley takes about 3 d pairs.
YOUNG = 3  # Cycles, before which its gains say nothing, as long as its lines agree with its gradients.
GROWTH = 3.0  # It claims so many times its rate, since its gains grow as it learns the curvature.
STIFF = 1e4  # A ratio of curvatures that no other move can cope with.
VALLEY = 30.0  # A ratio of curvatures above this shows a valley, whose floor is found only after many steps:
PAIRS_EACH = 0.5  # so many for each variable.
BOUND_PASSES = 3  # Of a step that meets bounds. Each holds more variables at them.


class Curvature(Stateful):
    def __init__(self, context: Context) -> None:
        space = context.space
        runs = context.space.runs
        self._memory = min(PAIRS, max(MOST_NUMBERS // context.dim, 10))
        self.pairs = space.zeros(self._memory, 2, context.dim)  # A ring.
        self.remembered = np.zeros(runs, np.int64)
        # Along any step.
        self.greatest = np.zeros(runs)
        self.least = np.zeros(runs)

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.remembered[runs] = self.greatest[runs] = 0
        self.least[runs] = np.inf

    def learn(self, subset: RunSubset, pair: Tensor) -> None:
        """Remember `pair` where it is convex."""
        runs = subset.runs
        lengths = pair.square().sum(-1)
        step, change, along = to_host(torch.cat([lengths, pair.prod(1).sum(-1, keepdim=True)], 1)).T
        convex = along > 1e-8 * np.sqrt(step * change)
        # Every run writes to its next place, but only a convex pair moves on from it.
        place = runs * self._memory + self.remembered[runs] % self._memory
        self.pairs.flatten(0, 1).index_copy_(0, subset.tensor(place), pair)
        self.remembered[runs] += convex
        self.greatest[runs] = np.maximum(self.greatest[runs], np.where(convex, change / along, 0.0))
        self.least[runs] = np.minimum(self.least[runs], np.where(convex, along / step, np.inf))

    def claim(self, runs: Array, rate: Array, cycles: Array, surprise: Array | float) -> tuple[Array, Array]:
        """Return the gain to claim, and its chance. `surprise` is the share of steps that contradicted the gradient."""
        condition = self.greatest[runs] / self.least[runs]
        learned = np.maximum(np.minimum(cycles / (PAIRS_EACH * self.pairs.shape[-1]), 1) ** 2, condition > STIFF)
        valley = (condition > VALLEY) & (surprise < 0.5) & (learned > 0.1)
        young = cycles < YOUNG * (surprise == 0)
        return np.where(valley | young, np.inf, GROWTH * rate), np.square(1 - surprise) * np.where(valley, learned, 1)

    def step(self, subset: RunSubset, gradient: Tensor) -> Tensor:
        steps, changes, padding = self._remembered(subset)
        products = torch.bmm(steps, changes.mT)
        curvatures = products.diagonal(dim1=1, dim2=2)[:, None]
        if padding is not None:
            curvatures += padding.mT
        # The longer of the two sizes of Barzilai and Borwein (1988): BFGS mends a guess that is too long much sooner.
        size = steps[:, -1:].square().sum(-1, keepdim=True) / curvatures[..., -1:]
        return -inverse_product(steps, changes, products, curvatures, size, gradient[:, None])[:, 0]

    def bounded(self, subset: RunSubset, gradient: Tensor, step: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Hold what `step` takes past `low` or `high` there, and solve again for the rest, as L-BFGS-B does.

        A step that was only cut short would leave the floor of a steep valley. All are (runs, d).
        """
        first, added, removed = self._factors(subset)
        rows = torch.cat([added, removed], 1)
        pairs = added.shape[1]
        signs = torch.cat([first.new_ones(pairs), -first.new_ones(pairs)])
        free = torch.ones_like(step, dtype=torch.bool)
        for _ in range(BOUND_PASSES):
            free &= (low < step) & (step < high)
            step = step.clamp(low, high) * ~free
            inverse = (free / first)[:, None]
            pull = (gradient[:, None] + (step[:, None] @ rows.mT * signs) @ rows) * inverse
            # The Woodbury identity, on the free variables.
            small = torch.linalg.solve_ex(rows * inverse @ rows.mT + signs.diag(), rows @ pull.mT).result
            step = step - (pull - small.mT @ rows * inverse)[:, 0]
        return step.clamp(low, high)

    def matrix(self, subset: RunSubset) -> Tensor:
        """Return the Hessian (runs, d, d) whose inverse `step` applies."""
        first, added, removed = self._factors(subset)
        return torch.diag_embed(first).baddbmm_(added.mT, added).baddbmm_(removed.mT, removed, alpha=-1)

    def _factors(self, subset: RunSubset) -> tuple[Tensor, Tensor, Tensor]:
        """Return D (runs, d), and A and R (runs, n, d), of the Hessian D + AᵀA − RᵀR (Byrd, Nocedal, Schnabel 1994)."""
        steps, changes, padding = self._remembered(subset)
        products = torch.bmm(steps, changes.mT)
        curvatures = products.diagonal(dim1=1, dim2=2)[..., None] + (0.0 if padding is None else padding)
        first = curvatures[:, -1] / steps[:, -1].square().sum(-1, keepdim=True).expand_as(steps[:, -1])
        lower = products.tril(-1) / curvatures.mT
        scaled = steps * first.nan_to_num_(0.0, 0.0)[:, None]
        middle = (scaled @ steps.mT).baddbmm_(lower * curvatures.mT, lower.mT)
        middle.diagonal(dim1=1, dim2=2).mul_(1 + 1e-10).add_(0.0 if padding is None else padding[..., 0])
        root = torch.linalg.cholesky_ex(middle).L
        removed = torch.linalg.solve_triangular(root, scaled.baddbmm(lower, changes), upper=False)
        return first, changes / curvatures.sqrt(), removed

    def _remembered(self, subset: RunSubset) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the steps and the changes (runs, n, d), oldest first, and marks (runs, n, 1) of any padding."""
        runs = subset.runs
        memory = self._memory
        age = self.remembered[runs, None] + np.arange(-min(memory - 1, self.remembered[runs].max()), 0)
        pairs = self.pairs.flatten(0, 1).index_select(0, subset.tensor((runs[:, None] * memory + age % memory).ravel()))
        pairs = pairs.unflatten(0, age.shape)
        padding = None if age.min() >= 0 else subset.tensor(age < 0)[..., None]
        steps, changes = (pairs if padding is None else pairs.masked_fill_(padding[..., None], 0.0)).unbind(2)
        return steps, changes, padding
