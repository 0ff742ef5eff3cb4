"""Whether a fit has converged, and the covariance of its parameters in the user's units."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from basso_torch.arrays import Array, to_host
from basso_torch.campaign.evaluations import flat_points
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.tables import numbered
from basso_torch.numerics import covariance
from basso_torch.runtime.session import Session

MEASURED = 0.05  # With a greater relative error, a Jacobian cannot show that the data leave a parameter free.
# A fit to exact data has no scatter by which to judge a step. It has converged when the step is this share of x, or
# the residuals are of those at its start.
EXACT = 1e-6
COPY = 100  # Last digits.


class FitErrors(NamedTuple):
    covariance: Array  # (variables, variables), as `curve_fit` would give it. A variable that is not fitted has zeros.
    converged: bool
    remark: str = ""  # Why errors are infinite, if any is.


@np.errstate(all="ignore")
def errors_at(session: Session, run: int, row: int) -> FitErrors:
    domain = session.domain
    whole = np.zeros((domain.variables,) * 2)
    if row < 0:
        return FitErrors(whole + np.inf, False)
    centre = flat_points(session, np.array([row]), run)[0]
    fitted = (~domain.choices & ~np.isnan(centre) & (domain.low[run] < domain.high[run]))[domain.searched]
    variables = domain.searched[fitted]
    if not fitted.any():
        return FitErrors(whole, True)
    block = np.ix_(variables, variables)
    whole[block] = np.inf
    loss = session.goal.losses
    try:
        near = _Neighbours(session, run, row, fitted)
        jacobian = near.jacobian()
        residuals = session.ledger.residuals[run, row] + jacobian.offset
        inverse = covariance.inverse(jacobian, loss.curvatures(residuals))
        gain, step = covariance.remaining(jacobian, residuals, loss.weights(residuals), *near.limits())
    except (np.linalg.LinAlgError, ValueError, RuntimeError):  # No points, or an overflow. The result must come back.
        return FitErrors(whole, False, _too_few(session, whole))

    total = float(loss.total(residuals))
    left_out = session.reader.left_out(run) * len(residuals) // session.goal.n_residuals
    freedom = len(residuals) - left_out - len(jacobian.basis)
    scatter = (total - gain * session.goal.noisy) / freedom if freedom > 0 else 0.0
    variance = 1.0 if session.goal.absolute_sigma else scatter
    # Within one standard error of the minimum (Bates and Watts 1981), or within what the noise of two values hides.
    value_noise = 2 * (total * jacobian.roughness * near.noisy) ** 0.5
    close = gain <= variance + 2 * 2**0.5 * value_noise
    first = session.ledger.score[run][np.isfinite(session.ledger.score[run])][0]
    exact = total <= EXACT**2 * first or (np.abs(step) <= EXACT * np.abs(near.centre[0, fitted])).all()
    if not (close or exact):
        remark = f" The fit has not converged, so it has no errors: fun should still fall by about {gain:.2g}."
        return FitErrors(whole, False, f"{remark} Give it a larger budget.")
    if session.ledger.told[run] <= len(jacobian.basis) and not (jacobian.complete or exact):
        return FitErrors(whole, False, _too_few(session, whole))
    sure = np.linalg.norm(jacobian.error, 2) < MEASURED * np.linalg.norm(jacobian.matrix, 2)
    if freedom <= 0 and not session.goal.absolute_sigma and np.isfinite(inverse).all():
        remark = " There are only as many data as parameters, so no scatter is left to give errors."
        return FitErrors(whole, True, f"{remark} If you know the data's, divide by them and pass absolute_sigma=True.")

    if session.goal.noisy:  # The search ends beside the minimum of the mean residuals, which is an error too.
        variance += gain / len(jacobian.basis)
    stretch = _stretch(session, centre)[variables]
    scaled = inverse * (variance if freedom > 0 or session.goal.absolute_sigma else np.inf) * stretch * stretch[:, None]
    whole[block] = np.where(np.isfinite(scaled), scaled, np.inf)
    if np.isfinite(whole).all():
        return FitErrors(whole, True)
    if jacobian.complete and sure:
        return FitErrors(whole, True, f" The data do not determine {_open(session, whole)}.")
    return FitErrors(whole, bool(jacobian.complete or exact), _too_few(session, whole))


def _open(session: Session, whole: Array) -> str:
    labels = session.domain.labels or numbered("x", session.domain.variables)
    return brief([labels[each] for each in np.flatnonzero(np.isinf(whole.diagonal()))])[1:].removesuffix("]")


def _too_few(session: Session, whole: Array) -> str:
    return f" The run's points near x are too few or too rough to give errors of {_open(session, whole)}."


class _Neighbours:
    """The evaluations around a `row`, in the `fitted` ones of the engine's variables."""

    def __init__(self, session: Session, run: int, row: int, fitted: Array) -> None:
        self._session = session
        self._run = run
        self._row = row
        self._fitted = fitted
        measured = session.engine.search.residual_noise(run)
        self._noise = float(np.nan_to_num(measured))
        self.noisy = session.goal.noisy if np.isnan(measured) else measured > 0
        self.centre = to_host(session.ledger.at(np.array([run]), np.array([row])).double())
        self._equalities = _equalities(session, run, self.centre)[:, fitted]

    def jacobian(self) -> covariance.Jacobian:
        state = self._session.engine.runs
        real = state.space.box.integer is None and state.space.logarithms is None
        doubted = self._session.engine.search.doubt(self._run) is not None
        if real and state.best_jacobian.row[self._run] == self._row and not doubted:
            told = to_host(state.best_jacobian.jacobian[self._run, : state.space.residuals])
            if np.isfinite(told).all():
                epsilon = 100 * torch.finfo(self._session.domain.dtype).eps
                return covariance.exact(told.T[self._fitted], self._equalities, epsilon)
        return self._estimated(state.ledger.residuals, self._noise)

    def limits(self) -> tuple[Array, Array]:
        """Return normals (rows, d) and slacks (rows,) that a step must keep: bounds, whole numbers and constraints."""
        session = self._session
        space = session.engine.runs.space
        run = self._run
        low, high = (to_host(end[run].double()) for end in (space.box.low, space.box.high))
        whole = session.domain.integer[session.domain.searched]
        whole = whole if space.logarithms is None else whole | space.logarithms
        axes = np.eye(len(low))[self._fitted]
        normals = [-axes, axes]
        slacks = [np.where(whole, 0.0, room)[self._fitted] for room in (self.centre[0] - low, high - self.centre[0])]
        if space.explicit is not None:
            (values,), (gradients,) = space.explicit.inequalities(np.array([run]), self.centre)
            normals.append(gradients)
            slacks.append(-values)
        normals = [each[:, self._fitted] for each in normals]
        if space.constraints:
            with suppress(ValueError):  # They are constant.
                found = self._estimated(session.ledger.constraints)
                normals.append((np.linalg.pinv(found.basis) @ found.matrix).T)
                slacks.append(-session.ledger.constraints[run, self._row] - found.offset)
        return np.vstack(normals), np.concatenate(slacks).clip(0)

    def _estimated(self, outputs: Array, noise: float = 0.0) -> covariance.Jacobian:
        """Estimate the Jacobian of a column of the ledger, (runs, rows, m)."""
        ledger = self._session.ledger
        run = self._run
        fitted = self._fitted
        noisy = self.noisy
        rows = np.flatnonzero(np.isfinite(ledger.score[run]))
        rows = rows[np.argsort(ledger.score[run, rows], kind="stable")[: 20 * fitted.sum() + 2000]]
        steps = to_host(ledger.at(np.array(run), rows).double()) - self.centre
        rises = outputs[run, rows] - outputs[run, self._row]
        # A step that changed nothing may be too short for the last digit, so it is no evidence of a zero gradient.
        # Nor is a near copy, which shows only how the residuals are rounded.
        digits = COPY * torch.finfo(self._session.domain.dtype).eps * np.abs(self.centre)
        moved = (np.abs(steps) > digits).any(1) & rises.any(1)
        usable = (steps[:, ~fitted] == 0).all(1) & (moved | noisy & ~steps.any(1)) & (np.abs(rises).max(1) < 1e100)
        if not (usable & moved).any():
            raise ValueError("The run has no other point.")
        return covariance.estimated(steps[usable][:, fitted], rises[usable], self._equalities, noisy, noise)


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
