"""The covariance of a fit's parameters, from the evaluations near its best point: docs/fits.md gives the method."""

import numpy as np

from basso_torch.drivers.inputs.choice import Choice
from basso_torch.drivers.running.evaluations import flat_points
from basso_torch.drivers.running.session import Session
from basso_torch.state.arrays import Array, to_host

# In widths of the box, squared: distances below which the residuals' own roughness outweighs their curvature.
FLOORS = 10.0 ** np.arange(-14, 1, 2)
SKETCH = 8  # Mixtures of the residuals, on which a floor is chosen.
FLAT = 1e-6  # A singular value below this share of the largest is within the error of the slopes.
FAINT, VAGUE = 1e-3, 100.0  # So is a slope below this share of the largest that leaves an error of so many ranges.
INVOLVED = 1e-3  # A parameter with so much weight in such a direction is not determined.


def covariance_at(session: Session, run: int, row: int) -> Array:
    """Return (variables, variables), as `curve_fit` would. A variable that is not fitted has zeros."""
    domain, ledger, box = session.domain, session.ledger, session.domain.space.box[run]
    centre = flat_points(session, np.array([row]), run)[0]
    fitted = (~domain.choices & ~np.isnan(centre) & (domain.low[run] < domain.high[run]))[domain.searched]
    rows = np.flatnonzero(np.isfinite(ledger.score[run]))
    rows = rows[np.argsort(ledger.score[run, rows], kind="stable")[: 20 * fitted.sum() + 2000]]
    steps = to_host(box.to_unit(ledger.at(np.array(run), rows)) - box.to_unit(ledger.at(np.array(run), np.array(row))))
    same = (steps[:, ~fitted] == 0).all(1)
    rows, steps, covariance = rows[same], steps[same][:, fitted], np.zeros((domain.variables,) * 2)
    if not fitted.any():
        return covariance

    slopes, residuals = _slopes(steps, ledger.residuals[run], rows, ledger.residuals[run, row], session.goal.noisy)
    loss, freedom = session.goal.losses, len(residuals) - fitted.sum()
    variance, slopes = loss.total(residuals) / max(freedom, 1), slopes * np.sqrt(loss.curvatures(residuals))
    own, norms = _inverse(slopes), np.linalg.norm(slopes, axis=1)
    if (idle := (norms < FAINT * norms.max()) & (own.diagonal() > VAGUE**2 / max(variance, 1e-300))).any():
        own = _inverse(slopes * ~idle[:, None])
    own = np.where(np.isinf(own) | (freedom <= 0), np.inf, np.nan_to_num(own, posinf=0.0) * variance)
    variables = domain.searched[fitted]
    scales = 2 * to_host(box.half_width)[fitted] * _stretch(session, centre)[variables]
    with np.errstate(over="ignore", invalid="ignore"):
        covariance[np.ix_(variables, variables)] = own * scales * scales[:, None]
    return covariance


def _slopes(steps: Array, residuals: Array, rows: Array, at_centre: Array, noisy: bool) -> tuple[Array, Array]:
    """Return the slopes (d, m), and the residuals (m,), of a linear fit to `rows` that lie `steps` (n, d) away.

    A point errs by about its squared distance plus a floor. The floor is the one that leaves the slopes surest.
    """
    squares, dim = np.square(steps).sum(1), steps.shape[1]
    # The nearest points may all lie on a few lines, so each axis also brings the nearest that moved along it most.
    order = np.argsort(np.where(squares > 1e-18, squares, np.inf), kind="stable")
    leading = np.abs(steps[order]).argmax(1)
    by_axis = np.argsort(leading, kind="stable")
    firsts = by_axis[np.arange(len(order)) - leading[by_axis].searchsorted(leading[by_axis]) < 2]
    chosen = np.arange(len(rows))[: 4 * dim + 1000] if noisy else np.union1d(order[: 3 * dim + 100], order[firsts])
    design = np.column_stack([steps[chosen], np.ones(len(chosen))]) if noisy else steps[chosen]
    rises = residuals[rows[chosen]] - at_centre
    sketch, best = rises @ np.random.default_rng(0).normal(size=(rises.shape[1], SKETCH)), None
    for floor in FLOORS if dim <= 200 else FLOORS[::2]:
        weights = 1 / (squares[chosen, None] + floor)
        left, sizes, right = np.linalg.svd(design * weights, full_matrices=False)
        kept = sizes > 1e-13 * sizes[0]
        left, sizes, right = left[:, kept], sizes[kept], right[kept]
        misfit = np.square(sketch * weights - left @ (left.T @ (sketch * weights))).sum()
        doubt = design.shape[1] - kept.sum(), misfit * (sizes**-2.0).sum()
        if best is None or doubt < best[0]:
            best = doubt, (right.T / sizes) @ (left * weights).T, np.square(right).sum(0) > 1 - INVOLVED
    assert best is not None
    solution = best[1] @ rises * best[2][:, None]  # A direction that no point explored has no slope.
    return solution[:dim], at_centre + (solution[dim] if noisy else 0.0)


def _inverse(slopes: Array) -> Array:
    """Return the inverse of the Gauss-Newton matrix, with inf for parameters that move no residual in their own way."""
    norms = np.linalg.norm(slopes, axis=1)
    norms = np.where(norms > 1e-9 * norms.max(), norms, np.inf)
    padded = np.pad(slopes / norms[:, None], ((0, 0), (0, max(len(slopes) - slopes.shape[1], 0))))
    axes, sizes, _ = np.linalg.svd(padded, full_matrices=False)
    flat = ~(sizes > FLAT * sizes[0])
    inverse = (axes[:, ~flat] / sizes[~flat] ** 2) @ axes[:, ~flat].T / norms / norms[:, None]
    lost = np.linalg.norm(axes[:, flat], axis=1) > INVOLVED
    inverse[lost], inverse[:, lost] = np.inf, np.inf
    return inverse


def _stretch(session: Session, centre: Array) -> Array:
    """Return how much each of the user's values changes with its variable."""
    stretch = np.ones(len(centre))
    for _, parameter, place in session.domain.layout.parts if session.domain.layout else ():
        if not isinstance(parameter, Choice):
            stretch[place] = centre[place] if parameter.logarithmic else parameter.spacing or 1.0
    return stretch
