"""The covariance of a fit's parameters, from the evaluations near its best point: docs/fits.md gives the method."""

from typing import NamedTuple

import numpy as np

from basso_torch.arrays import Array, to_host
from basso_torch.campaign.evaluations import flat_points
from basso_torch.inputs.choice import Choice
from basso_torch.runtime.session import Session

# In widths of the box, squared: distances below which the residuals' own roughness outweighs their curvature.
FLOORS = 10.0 ** np.arange(-14, 1, 2)
SKETCH = 8  # Mixtures of the residuals, on which a floor is chosen.
# The least error of a gradient, as shares of itself and of the greatest. It counts where too few points show none.
FLAT, FAINT = 1e-6, 1e-9
INVOLVED = 3.0  # The gradients' error alone can give a parameter a weight of about 1 in a flat direction.


class _LinearFit(NamedTuple):
    residuals: Array  # (m,): at the centre.
    gradients: Array  # (d, m): zero in a direction that no point took.
    spread: Array  # (d, rank): a root of the covariance of a residual's gradients,
    misfits: Array  # (m,): which is in proportion to this.


def covariance_at(session: Session, run: int, row: int) -> Array:
    """Return (variables, variables), as `curve_fit` would. A variable that is not fitted has zeros."""
    domain = session.domain
    ledger = session.ledger
    box = session.domain.space.box[run]
    centre = flat_points(session, np.array([row]), run)[0]
    fitted = (~domain.choices & ~np.isnan(centre) & (domain.low[run] < domain.high[run]))[domain.searched]
    rows = np.flatnonzero(np.isfinite(ledger.score[run]))
    rows = rows[np.argsort(ledger.score[run, rows], kind="stable")[: 20 * fitted.sum() + 2000]]
    steps = to_host(box.to_unit(ledger.at(np.array(run), rows)) - box.to_unit(ledger.at(np.array(run), np.array(row))))
    # A step that changed nothing may be too short for the last digit, so it is no evidence of a zero gradient.
    unseen = steps.any(1) & (ledger.score[run, rows] == ledger.score[run, row])
    usable = (steps[:, ~fitted] == 0).all(1) & ~unseen
    rows = rows[usable]
    steps = steps[usable][:, fitted]
    covariance = np.zeros((domain.variables,) * 2)
    if not fitted.any():
        return covariance

    fit = _linear_fit(steps, ledger.residuals[run], rows, ledger.residuals[run, row], session.goal.noisy)
    loss = session.goal.losses
    freedom = len(fit.residuals) - fitted.sum()
    variance = loss.total(fit.residuals) / max(freedom, 1)
    own = _inverse(fit, loss.curvatures(fit.residuals))
    own = np.where(np.isinf(own) | (freedom <= 0), np.inf, np.nan_to_num(own, posinf=0.0) * variance)
    variables = domain.searched[fitted]
    scales = 2 * to_host(box.half_width)[fitted] * _stretch(session, centre)[variables]
    with np.errstate(over="ignore", invalid="ignore"):
        covariance[np.ix_(variables, variables)] = own * scales * scales[:, None]
    return covariance


def _linear_fit(steps: Array, residuals: Array, rows: Array, at_centre: Array, noisy: bool) -> _LinearFit:
    """Fit each residual at `rows`, which lie `steps` (n, d) away.

    A point errs by about its squared distance plus a floor. The floor is the one that leaves the gradients surest.
    """
    squares = np.square(steps).sum(1)
    dim = steps.shape[1]
    # The nearest points may all lie on a few lines, so each axis also brings the nearest that moved along it most.
    order = np.argsort(np.where(squares > 1e-18, squares, np.inf), kind="stable")
    leading = np.abs(steps[order]).argmax(1)
    by_axis = np.argsort(leading, kind="stable")
    firsts = by_axis[np.arange(len(order)) - leading[by_axis].searchsorted(leading[by_axis]) < 2]
    chosen = np.arange(len(rows))[: 4 * dim + 1000] if noisy else np.union1d(order[: 3 * dim + 100], order[firsts])
    design = np.column_stack([steps[chosen], np.ones(len(chosen))]) if noisy else steps[chosen]
    rises = residuals[rows[chosen]] - at_centre
    sketch = rises @ np.random.default_rng(0).normal(size=(rises.shape[1], SKETCH))
    best = None
    for floor in FLOORS if dim <= 200 else FLOORS[::2]:
        weights = 1 / (squares[chosen, None] + floor)
        left, sizes, right = np.linalg.svd(design * weights, full_matrices=False)
        kept = sizes > 1e-13 * sizes[0]
        left = left[:, kept]
        sizes = sizes[kept]
        right = right[kept]
        # Leave-one-out misfits (Allen's PRESS): a small floor lets the fit pass through the few nearest points.
        leverages = np.minimum(np.square(left).sum(1, keepdims=True), 1 - 1e-8)
        misfit = np.square((sketch * weights - left @ (left.T @ (sketch * weights))) / (1 - leverages)).sum()
        uncertainty = design.shape[1] - kept.sum(), misfit * (sizes**-2.0).sum()
        if best is None or uncertainty < best[0]:
            best = uncertainty, weights, left, sizes, right
    assert best is not None
    _, weights, left, sizes, right = best
    spread = right.T / sizes
    explained = left.T @ (rises := rises * weights)
    solution = spread @ explained
    misfits = np.square(rises - left @ explained).sum(0) / max(len(chosen) - len(sizes), 1)
    return _LinearFit(at_centre + (solution[dim] if noisy else 0.0), solution[:dim], spread[:dim], misfits)


def _inverse(fit: _LinearFit, curvatures: Array) -> Array:
    """Return the inverse of the Gauss-Newton matrix, with inf for parameters that move no residual in their own way.

    In coordinates where the gradients' error is 1 in every direction, a singular value under 1 is that error alone.
    """
    gradients = fit.gradients * np.sqrt(curvatures)
    dim = len(fit.gradients)
    if not gradients.any():
        return np.full((dim, dim), np.inf)
    norms = np.linalg.norm(gradients, axis=1)
    least = np.diag(np.maximum(FLAT * norms, FAINT * norms.max()))
    errors = np.column_stack([fit.spread * np.sqrt(fit.misfits @ curvatures), least])
    axes, sizes, _ = np.linalg.svd(errors, full_matrices=False)
    whitened = np.pad((axes / sizes).T @ gradients, ((0, 0), (0, max(dim - gradients.shape[1], 0))))
    turn, signals, _ = np.linalg.svd(whitened, full_matrices=False)
    directions = axes / sizes @ turn
    flat = ~(signals > 1)
    root = directions[:, ~flat] / signals[~flat]
    sure = np.linalg.norm(directions[:, flat], axis=1) <= INVOLVED * np.linalg.norm(root, axis=1)
    return np.where(sure & sure[:, None], root @ root.T, np.inf)


def _stretch(session: Session, centre: Array) -> Array:
    """Return how much each of the user's values changes with its variable."""
    stretch = np.ones(len(centre))
    for _, parameter, place in session.domain.layout.parts if session.domain.layout else ():
        if not isinstance(parameter, Choice):
            stretch[place] = centre[place] if parameter.logarithmic else parameter.spacing or 1.0
    return stretch
