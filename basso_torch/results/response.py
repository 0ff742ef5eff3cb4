"""What a finished run says about its objective everywhere: docs/algorithm.md, "Predictions and importance"."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.numerics.gp.anisotropic import AnisotropicGP, Data, first_logs
from basso_torch.numerics.gp.kriging import squared_distances

LITTLE = 0.5  # A model that explains less than this share of the variation says so.
_MOST_VARIABLES = 40  # That the process can tell apart from `_MOST_POINTS` points.
_MOST_POINTS, _MOST_ROWS = 300, 4000
_CONCENTRATED = 0.9  # The share that so few variables must hold, for the others to be ignored.
_PENALTY = 0.02  # Of the penalty that would leave no term.
_LASSO_STEPS, _FIT = 300, (0.4, 25)
_SAMPLES = 1024  # Of the box, for the shares.
_COVERED = 0.9, 1.4  # This share of the values must be within so many errors of what the other points predict.
_UNSEEN = 1.1  # Errors are this much wider, since fresh points lie further from the data than those do from each other.


@contextmanager
def _on_the_cpu() -> Iterator[None]:
    with torch.device("cpu"), torch.autocast("cpu", enabled=False), torch.inference_mode():
        yield


class Response:
    """The global model of `y` (n,) at `x` (n, d) in the unit cube.

    `options` (d,) counts those of each choice, and is 0 for other variables. `suspects` are indices of variables that
    are known to hold the variation.
    """

    @_on_the_cpu()
    def __init__(self, x: Any, y: Any, options: Any, suspects: Any, noisy: bool) -> None:
        self.fitted = len(y) > 2
        self._options = options
        self._noisy = noisy
        self.explained = 0.0
        self._additive: Any = None
        if not self.fitted:
            return
        if len(y) > _MOST_ROWS:  # Early points vary most.
            rows = np.append(np.unique((np.linspace(0, 1, _MOST_ROWS) ** 2 * (len(y) - 1)).astype(int)), y.argmin())
            x = x[rows]
            y = y[rows]
        self._varied = np.ptp(x, axis=0) > 0
        self._used = np.flatnonzero(self._varied | (not self._varied.any())) if suspects is None else suspects
        if len(self._used) > _MOST_VARIABLES and np.ptp(y) > 0:
            scaled = y / np.abs(y).max()
            effects = _additive_effects(torch.tensor(x), torch.tensor((scaled - scaled.mean()) / scaled.std())).numpy()
            few = np.argsort(-effects)[:_MOST_VARIABLES]
            if effects[few].sum() >= _CONCENTRATED * effects.sum() > 0:
                self._used = few[effects[few] > 0]
            else:
                self._additive = effects
        rows = _spread_out(x[:, self._used], y, noisy)
        points = torch.tensor(x[rows][None][..., self._used])
        values = torch.tensor(y[None, rows])
        unordered = np.flatnonzero(options[self._used] > 2)
        data = Data(
            points, values == values, values, torch.tensor(unordered) if len(unordered) else None, noisy, warps=False
        )
        self._model = model = AnisotropicGP.fit(
            data, AnisotropicGP.fit(data, first_logs(points, noisy)[None], *_FIT).logs, *_FIT
        )

        self._steepness = (values.max() - values.min()) / (points - points[:, :1]).square().sum(-1).max().clamp_min(
            1e-30
        )
        misses = (model.weights[0, :, 0] / model.precisions[0]).nan_to_num(0.0).square().mean()
        total = model.warp(values).var()
        self.explained = float((1 - misses / total).clamp(0, 1)) if total > 0 else 1.0
        self._widening = _UNSEEN * max(float(model.surprises().abs().quantile(_COVERED[0])) / _COVERED[1], 1.0)

    @_on_the_cpu()
    def predict(self, x: Any) -> Any:
        """Return means and standard errors, (2, q)."""
        model = self._model
        found = []
        for part in torch.tensor(x[None][..., self._used]).split(2048, 1):
            mean, deviation = model.predict(part)
            # What looks like noise in exact values is variation that the model cannot follow.
            deviation = (deviation if self._noisy else deviation.hypot(model.noise)) * self._widening
            # Away from all points, a bowl may go on rising where the process would level off.
            beyond = squared_distances(part, model.data.x).amin(2) * self._steepness
            found.append(
                torch.cat([model.warp.knee + model.warp.width * mean, (model.warp.width * deviation).hypot(beyond)])
            )
        return torch.cat(found, 1).numpy()

    @_on_the_cpu()
    def shares(self, settled: Callable[[Any], Any]) -> Any:
        """Return Sobol's total effects by Jansen's (1999) estimate, (d,), with a sum of 1.

        `settled` puts the inactive variables of points (q, d) to rest.
        """
        effects = np.zeros(len(self._options)) if self._additive is None else self._additive
        if self.fitted and self._additive is None:
            used = self._used
            counts = self._options[self._used]
            drawn = torch.quasirandom.SobolEngine(2 * len(used), True, 0).draw(_SAMPLES, dtype=torch.float64).numpy()
            drawn = drawn.reshape(-1, 2, len(used))
            first, second = np.where(counts > 1, np.floor(drawn * counts) / (counts - 1).clip(1), drawn).swapaxes(0, 1)

            def means(points: Any) -> Tensor:
                whole = np.full((_SAMPLES, len(effects)), 0.5)
                whole[:, used] = points
                return self._model.mean(torch.tensor(settled(whole)[None][..., used]))

            base = means(first)
            for place, variable in enumerate(used):
                change = means(np.where(np.arange(len(used)) == place, second, first)) - base
                effects[variable] = float(change.square().mean()) * self._varied[variable]
        effects = np.nan_to_num(effects, posinf=0.0)
        return effects / effects.sum() if effects.sum() > 0 else np.full(len(effects), 1 / len(effects))


def _additive_effects(x: Tensor, y: Tensor) -> Tensor:
    """Fit a parabola in each variable by the lasso (FISTA; Beck and Teboulle 2009), and return each one's variance."""
    centred = x - x.mean(0)
    terms = torch.cat([centred, centred.square() - centred.square().mean(0)], 1)
    norms = terms.norm(dim=0)
    terms = terms / norms.clamp_min(norms.max() * 1e-3)
    direction = torch.ones_like(y).cumsum(0).sin()
    for _ in range(20):  # The power method, for the step size.
        direction = terms @ (direction / direction.norm() @ terms)
    step = 0.9 / direction.norm()
    threshold = float(_PENALTY * step * (y @ terms).abs().max())
    weights = ahead = terms.new_zeros(terms.shape[1])
    for count in range(_LASSO_STEPS):
        moved = torch.nn.functional.softshrink(ahead + step * ((y - terms @ ahead) @ terms), threshold)
        weights, ahead = moved, moved + count / (count + 3) * (moved - weights)
    return (terms * weights).unflatten(1, (2, -1)).sum(1).square().mean(0)


def _spread_out(x: Any, y: Any, noisy: bool) -> Any:
    """Pick rows by farthest-point sampling from the lowest one. Without noise, stop at those that add nothing."""
    rows = [int(y.argmin())]
    nearest = np.full(len(y), np.inf)
    squares = np.square(x).sum(1)
    while len(rows) < min(_MOST_POINTS, len(y)):
        nearest = np.minimum(nearest, squares + squares[rows[-1]] - 2 * x @ x[rows[-1]])
        nearest[rows[-1]] = -np.inf
        if nearest.max() < 1e-4 and not noisy and len(rows) > 2:
            break
        rows.append(int(nearest.argmax()))
    return np.array(rows)
