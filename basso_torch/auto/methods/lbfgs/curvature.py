"""What successive gradients reveal of the Hessian: docs/algorithm.md, "Newton".

pair    (runs, 2, d): a step s, and the change y of the gradient over it
scales  (runs, d): the diagonal of a first guess at the inverse Hessian, up to a factor
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Stateful, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY

PAIRS, MOST_NUMBERS = 100, 40_000  # Pairs of L-BFGS, and their entries. A steep valley takes about 3 d pairs.
FADE = 0.8  # Of what earlier pairs say about the scales.
FLOOR = 1e-3  # Of the mean square, so that an axis that has not moved gets no extreme scale.
BOUND_PASSES = 3  # Of a step that meets bounds. Each holds more variables at them.
MARGINS = (0.0, 0.1, 0.2)  # By how much scales must beat none: when fitted at half and at full strength.


class Curvature(Stateful):
    def __init__(self, context: Context) -> None:
        space = context.space
        runs = context.space.runs
        self._memory = min(PAIRS, max(MOST_NUMBERS // context.dim, 10))
        self._context = context
        self._margins = space.tensor(np.array(MARGINS))
        self._strengths = space.tensor(np.array([[0.0], [0.25], [0.5]]))
        # A ring.
        self.pairs = space.zeros(self._memory, 2, context.dim)
        self.remembered = np.zeros(runs, np.int64)
        self.squares = space.zeros(2, context.dim)  # Fading sums over pairs, each of length 1.
        self.misfits = space.zeros(len(MARGINS))
        # Along any step.
        self.greatest = np.zeros(runs)
        self.least = np.zeros(runs)

    def reset(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.remembered[runs] = self.greatest[runs] = 0
        self.least[runs] = np.inf
        subset.fill(self.squares, 0.0)
        subset.fill(self.misfits, 0.0)

    def learn(self, subset: RunSubset, pair: Tensor) -> Tensor:
        """Remember `pair` where it is convex, and return the scales for the next step."""
        runs = subset.runs
        context = self._context
        squares = pair.square()
        lengths = squares.sum(-1)
        step, change, along = to_host(torch.cat([lengths, pair.prod(1).sum(-1, keepdim=True)], 1)).T
        convex = along > 1e-8 * np.sqrt(step * change)
        # Every run writes to its next place, but only a convex pair moves on from it.
        place = runs * self._memory + self.remembered[runs] % self._memory
        self.pairs.flatten(0, 1).index_copy_(0, subset.tensor(place), pair)
        self.remembered[runs] += convex
        self.greatest[runs] = np.maximum(self.greatest[runs], np.where(convex, change / along, 0.0))
        self.least[runs] = np.minimum(self.least[runs], np.where(convex, along / step, np.inf))
        if not context.settings.side_scales:
            return torch.ones_like(pair[:, 0])
        squares *= subset.column(convex)[..., None] / lengths[..., None]
        return self._scales(subset, squares.nan_to_num_(0.0))

    def step(self, subset: RunSubset, gradient: Tensor, scales: Tensor) -> Tensor:
        """Return the L-BFGS step (Nocedal 1980). Each of its two loops over the memory is one triangular solve."""
        steps, changes, padding = self._remembered(subset)
        products = torch.bmm(steps, changes.mT)
        curvatures = products.diagonal(dim1=1, dim2=2)[..., None]
        if padding is not None:
            curvatures += padding
        gradient = gradient[..., None]
        first = torch.linalg.solve_triangular(products, torch.bmm(steps, gradient), upper=True)
        # The longer of the two sizes of Barzilai and Borwein (1988): BFGS mends a guess that is too long much sooner.
        scales = scales * ((steps[:, -1].square() / scales).sum(-1, keepdim=True) / curvatures[:, -1])
        guess = scales[..., None] * torch.baddbmm(gradient, changes.mT, first, alpha=-1)
        second = torch.baddbmm(curvatures * first, changes, guess, alpha=-1)
        return -torch.baddbmm(guess, steps.mT, torch.linalg.solve_triangular(products.mT, second, upper=False))[..., 0]

    def bounded(
        self, subset: RunSubset, gradient: Tensor, scales: Tensor, step: Tensor, low: Tensor, high: Tensor
    ) -> Tensor:
        """Hold what `step` takes past `low` or `high` there, and solve again for the rest, as L-BFGS-B does.

        A step that was only cut short would leave the floor of a steep valley. All are (runs, d).
        """
        first, added, removed = self._factors(subset, scales)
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

    def matrix(self, subset: RunSubset, scales: Tensor) -> Tensor:
        """Return the Hessian (runs, d, d) whose inverse `step` applies."""
        first, added, removed = self._factors(subset, scales)
        return torch.diag_embed(first).baddbmm_(added.mT, added).baddbmm_(removed.mT, removed, alpha=-1)

    def _factors(self, subset: RunSubset, scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return D (runs, d), and A and R (runs, n, d), of the Hessian D + AᵀA − RᵀR (Byrd, Nocedal, Schnabel 1994)."""
        steps, changes, padding = self._remembered(subset)
        products = torch.bmm(steps, changes.mT)
        curvatures = products.diagonal(dim1=1, dim2=2)[..., None] + (0.0 if padding is None else padding)
        first = curvatures[:, -1] / (steps[:, -1].square() / scales).sum(-1, keepdim=True) / scales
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

    def _scales(self, subset: RunSubset, squares: Tensor) -> Tensor:
        """Return the kind of scales in which recent pairs were most nearly parallel, before they were fitted to."""
        index = subset.index
        sums = torch.stack([self.squares[index], squares.add(self.squares[index], alpha=FADE)])
        self.squares[index] = sums[1]
        sums = sums.add(sums.mean(-1, keepdim=True), alpha=FLOOR).add_(TINY).log_()
        kinds = (sums[:, :, :1] - sums[:, :, 1:]) * self._strengths
        before, after = kinds.exp_()
        misfit = ((squares[:, :1] / before).sum(-1) * (squares[:, 1:] * before).sum(-1)).add_(TINY).log_()
        misfits = self.misfits[index] = (misfit - misfit[:, :1]).add_(self.misfits[index], alpha=FADE)
        best = (misfits + self._margins).argmin(1)
        return after.take_along_dim(best[:, None, None], 1)[:, 0]
