"""The covariance of a fit's parameters, in the user's units."""

import numpy as np
import torch

from basso_torch.arrays import Array, to_host
from basso_torch.campaign.evaluations import flat_points
from basso_torch.inputs.choice import Choice
from basso_torch.numerics import covariance
from basso_torch.runtime.session import Session

MEASURED = 0.05  # With a greater relative error, a Jacobian cannot show that the data leave a parameter free.


@np.errstate(all="ignore")
def covariance_at(session: Session, run: int, row: int) -> tuple[Array, bool]:
    """Return (variables, variables) as `curve_fit` would, and whether the Jacobian behind it is well known.

    A variable that is not fitted has zeros.
    """
    domain = session.domain
    centre = flat_points(session, np.array([row]), run)[0]
    fitted = (~domain.choices & ~np.isnan(centre) & (domain.low[run] < domain.high[run]))[domain.searched]
    residuals = session.ledger.residuals[run, row]
    loss = session.goal.losses
    variables = domain.searched[fitted]
    whole = np.zeros((domain.variables,) * 2)
    if not fitted.any():
        return whole, True
    try:
        jacobian = _jacobian(session, run, row, fitted)
        inverse = covariance.inverse(jacobian, loss.curvatures(residuals))
    except (np.linalg.LinAlgError, ValueError):  # No points, or an overflow. The run's result must still come back.
        whole[np.ix_(variables, variables)] = np.inf
        return whole, False
    freedom = len(residuals) - session.reader.left_out(run) - len(jacobian.basis)
    variance = 1.0 if session.goal.absolute_sigma else loss.total(residuals) / freedom if freedom > 0 else np.inf
    stretch = _stretch(session, centre)[variables]
    scaled = inverse * variance * stretch * stretch[:, None]
    whole[np.ix_(variables, variables)] = np.where(np.isfinite(scaled), scaled, np.inf)
    sure = np.linalg.norm(jacobian.error, 2) < MEASURED * np.linalg.norm(jacobian.matrix, 2)
    return whole, bool(jacobian.complete and sure)


def _jacobian(session: Session, run: int, row: int, fitted: Array) -> covariance.Jacobian:
    state = session.engine.runs
    ledger = session.ledger
    centre = to_host(ledger.at(np.array([run]), np.array([row])).double())
    equalities = _equalities(session, run, centre)[:, fitted]
    real = state.space.box.integer is None and state.space.logarithms is None
    if (
        real
        and state.best_jacobian.row[run] == row
        and np.isfinite(told := to_host(state.best_jacobian.jacobian[run])).all()
    ):
        return covariance.exact(told.T[fitted], equalities, 100 * torch.finfo(session.domain.dtype).eps)
    rows = np.flatnonzero(np.isfinite(ledger.score[run]))
    rows = rows[np.argsort(ledger.score[run, rows], kind="stable")[: 20 * fitted.sum() + 2000]]
    steps = to_host(ledger.at(np.array(run), rows).double()) - centre
    rises = ledger.residuals[run, rows] - ledger.residuals[run, row]
    # A step that changed nothing may be too short for the last digit, so it is no evidence of a zero gradient.
    usable = (steps[:, ~fitted] == 0).all(1) & steps.any(1) & rises.any(1) & (np.abs(rises).max(1) < 1e100)
    if not usable.any():
        raise ValueError("The run has no other point.")
    return covariance.estimated(steps[usable][:, fitted], rises[usable], equalities, session.goal.noisy)


def _equalities(session: Session, run: int, centre: Array) -> Array:
    """Return the normals (rows, d) of the explicit equalities: pairs of opposite inequalities with no room between."""
    if (explicit := session.engine.runs.space.explicit) is None:
        return centre[:0]
    (values,), (normals,) = explicit.inequalities(np.array([run]), centre)
    rows = {(normal + 0.0).tobytes(): value for value, normal in zip(values, normals, strict=True)}
    return normals[
        [rows.get((0.0 - normal).tobytes()) == -value for value, normal in zip(values, normals, strict=True)]
    ]


def _stretch(session: Session, centre: Array) -> Array:
    """Return how much each of the user's values changes with its variable."""
    stretch = np.ones(len(centre))
    for _, parameter, place in session.domain.layout.parts if session.domain.layout else ():
        if not isinstance(parameter, Choice):
            stretch[place] = centre[place] if parameter.logarithmic else parameter.spacing or 1.0
    return stretch
