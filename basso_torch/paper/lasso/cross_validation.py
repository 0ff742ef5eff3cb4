"""The lasso's penalty by 5-fold cross-validation, with the folds as one batch."""

import torch
from torch import Tensor

from basso_torch.numerics.iteration import on_cpu
from basso_torch.paper.lasso.quadratic import QuadraticLasso

FOLDS = 5
GRID = tuple(10 ** (-step / 3) for step in range(10))  # Shares of the largest useful penalty, down to a thousandth.
# Small penalties cost the most. With very many terms they only overfit, so the path ends once the error keeps rising.
MANY_VARIABLES, RISES = 128, 2
_MOST_ELEMENTS = 2**25  # A GPU fits half of the grid at once, as far as its copies of the data stay below this.


def cross_validate(x: Tensor, y: Tensor, seen: Tensor) -> Tensor:
    """Return the λ, (batch,), with the lowest mean squared error on held-out points.

    The k-th point of a problem is held out in fold k mod 5. On a CPU, each λ starts from the last one's solution.
    """
    batch = len(x)
    largest = QuadraticLasso(x, y, seen).largest_penalty().clamp_min(torch.finfo(torch.float64).tiny)
    fold = torch.arange(FOLDS, device=x.device)[:, None]
    held_out = ((seen.cumsum(-1) - 1) % FOLDS)[:, None] == fold  # (batch, folds, n)
    train, test = ((seen[:, None] & part).flatten(0, 1) for part in (~held_out, held_out))
    x = x.repeat_interleave(FOLDS, 0)
    y = y.repeat_interleave(FOLDS, 0)
    # Training rows go first, so that the fits are a fifth narrower.
    n = x.shape[1]
    rows = train.double().argsort(dim=-1, descending=True, stable=True)[:, : n - n // FOLDS]
    together = 1 if on_cpu(x) else max((count for count in (2, 5) if count * x.numel() < _MOST_ELEMENTS), default=1)
    data = x.take_along_dim(rows[..., None], 1), y.gather(1, rows), train.gather(1, rows)
    lasso = QuadraticLasso(*(torch.cat([each] * together) for each in data))
    x = torch.cat([x] * together)

    model = None
    lowest = torch.full_like(largest, torch.inf)
    chosen = torch.ones_like(largest)
    patience = left = torch.full_like(largest, RISES if x.shape[2] > MANY_VARIABLES else len(GRID))
    for first in range(0, len(GRID), together):
        shares = GRID[first : first + together]
        model = lasso.fit(torch.cat([share * largest for share in shares]).repeat_interleave(FOLDS), model)
        squared = torch.where(test, model(x).view(together, -1, n) - y, 0.0).square()
        errors = (squared.sum(-1) / test.sum(-1)).view(together, batch, FOLDS).mean(-1)
        for share, error in zip(shares, errors, strict=True):
            better = (error < lowest) & (left > 0)
            lowest = torch.where(better, error, lowest)
            chosen = chosen.masked_fill(better, share)
            left = torch.where(better, patience, left - 1)
        if not (left > 0).any():
            break
    return largest * chosen
