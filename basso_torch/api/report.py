"""Turning a session into the results of its runs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from basso_torch.api.fit_errors import FitErrors, errors_at
from basso_torch.arrays import Array, to_host
from basso_torch.core import scales
from basso_torch.core.columns import TOLD
from basso_torch.core.forgetting import worth_keeping
from basso_torch.core.minima import Minima as Found
from basso_torch.core.outcome import Outcome, error_types
from basso_torch.core.protocols import Standing
from basso_torch.inputs.derivatives import by_values, explained
from basso_torch.inputs.domain import Points
from basso_torch.results.history import NO_VALUE, History, Variables
from basso_torch.results.result import ENDINGS, Minima, Result, Trace
from basso_torch.results.stacked import Results
from basso_torch.runtime.partition import idle_rule, partition_of
from basso_torch.runtime.session import Session

_INFEASIBLE = " No feasible point was found: x is the least violating one,"


def reports(session: Session, endings: Sequence[str], final: bool = False) -> Results:
    """Return the result of each run, which ended as `endings` say. With `final`, the session is not used again."""
    search = session.engine.search
    runs = np.arange(len(endings))
    with session.exclusive:
        session.engine.runs.locate_new(runs)
        minima = search.local_minima()
        if session.goal.n_objectives > 1:
            answers = map(search.front, range(len(runs)))
        else:
            answers = map(search.recommendation if session.goal.noisy else search.standing().of, range(len(runs)))
        return Results(_result(session, run, endings[run], answer, minima, final) for run, answer in enumerate(answers))


def rescued(session: Session) -> Results:
    """Return the results of runs that an exception has stopped. If the report itself fails, the evaluations remain."""
    endings = ["interrupted"] * len(session.seeds)
    with suppress(Exception):
        return reports(session, endings, final=True)
    session.domain = replace(session.domain, tensor_device=None)
    results = Results()
    for run, row in enumerate(session.ledger.best.row.tolist()):
        history = _history(session, run, session.ledger.history(run), None, final=True)
        x = session.points(np.array(run), np.array(max(row, 0)))
        fun = session.goal.sign * session.ledger.value[run, max(row, 0)]
        message = "The report failed, so this has only the history and its lowest point."
        fields = {"success": False, "stopped_by": "interrupted", "nfev": len(history.y), "seed": session.seeds[run]}
        results.append(Result(x=x, fun=fun, history=history, message=message, **fields))
    return results


def _result(session: Session, run: int, ending: str, answer: Standing, minima: Found | None, final: bool) -> Result:
    state = session.engine.runs
    ledger = session.ledger
    domain = session.domain
    rows = ledger.history(run) if session.keep is None else worth_keeping(state, run, session.keep)
    front = None if session.goal.n_objectives == 1 else answer
    if front is not None and session.keep is not None:  # Under noise it is another than that of the values.
        rows = np.union1d(rows, front.row)
        rows = rows[ledger.turn[run, rows].argsort(kind="stable")]
    history = _history(session, run, rows, front, final)
    found, fault, remark = _best(session, run, answer, ending) if front is None else (*_front(session, run, front), "")
    if session.goal.jac:
        found["jac"] = _jacobian(session, run)
    if (doubt := session.engine.search.doubt(run)) is not None:
        fault = f" {explained(doubt, domain, session.goal)}{fault}"
    if minima is not None:
        found["minima"] = _minima(session, run, minima)
    failures, errors = _failures(session, run)
    if errors:
        remark += f" Evaluations failed with {', '.join(f'{kind} ({count})' for kind, count in errors.items())}."
    if idle := idle_rule(session, run):
        remark += f" {idle}"
    status, success, message = ENDINGS[ending]
    if ending == "exhausted" and state.space.explicit is not None:
        message = "Evaluated every point that was found inside the constraints: the search space is exhausted."
    return Result(
        message=message + fault + remark,
        success=success and not fault,
        status=status,
        stopped_by=ending,
        **found,
        nfev=int(session.evaluations[run]),
        nfail=failures,
        errors=errors,
        nit=int(session.engine.rounds[run]),
        seed=session.seeds[run],
        history=history,
        partition=partition_of(session, run, rows, final),
        trace=_trace(session, run),
    )


def _jacobian(session: Session, run: int) -> Points:
    domain = session.domain
    state = session.engine.runs
    runs = np.array([run])
    best = session.ledger.best.row[runs]
    variables = Variables(domain.layout, domain.labels, shape=domain.shape)
    jacobian = np.full((max(session.goal.n_residuals, 1), domain.variables), np.nan)
    if best[0] >= 0:
        jacobian = by_values(state.best_jacobian.at(runs, best), session.ledger.at(runs, best), domain, session.goal)[0]
    residuals = session.goal.n_residuals
    return variables.by_name(domain.beside_points(jacobian[:residuals] if residuals else jacobian[0]))


def _minima(session: Session, run: int, minima: Found) -> Minima:
    domain = session.domain
    real = minima.rows[run] >= 0
    rows = minima.rows[run, real]
    values = domain.beside_points(session.goal.sign * session.ledger.value[run, rows])
    variables = Variables(domain.layout, domain.labels, shape=domain.shape)
    return Minima(session.points(np.array(run), rows), values, minima.count[run, real], variables)


def _trace(session: Session, run: int) -> Trace | None:
    if (columns := session.engine.search.trace(run)) is None:
        return None
    return Trace(**columns | {"value": columns["value"] * (-1 if session.goal.maximize is True else 1)})


def _failures(session: Session, run: int) -> tuple[int, dict[str, int]]:
    """Count the failed evaluations, and by its type those with a known cause."""
    ledger = session.ledger
    outside = session.outside
    rows = np.flatnonzero((ledger.status[run] == TOLD) & np.isinf(ledger.score[run]))
    causes = list(ledger.outcome(np.array(run), rows).error) if len(rows) else []
    if outside is not None:
        failed = ~np.isfinite(outside.outcome.values.reshape(len(outside), -1)).all(1)
        causes += list(outside.outcome.error[failed & ~outside.withdrawn])
    return len(causes) + int(ledger.dropped[run, 1]), dict(ledger.dropped_errors[run] + error_types(causes))


def _history(session: Session, run: int, rows: Array, front: Standing | None, final: bool) -> History:
    ledger = session.ledger
    domain = session.domain
    goal = session.goal
    outside = session.outside
    suspects = session.engine.search.suspects(run)
    in_order = np.array_equal(rows, np.arange(len(rows)))
    x = (
        session.handed_over(ledger.points[run, : len(rows)], run, final)
        if in_order
        else session.points(np.array(run), rows)
    )
    ends = np.stack([domain.low[run], domain.high[run]])
    variables = Variables(
        domain.layout, domain.labels, None if suspects is None else domain.searched[suspects], ends, domain.shape
    )
    if domain.region is not None and len(rows):
        searched = ledger.source[run, rows] != ledger.source_number(scales.SOURCE)
        seen = domain.encode(variables.flat(x))[searched | (rows == ledger.best.row[run])]
        huge = domain.half_widths[run] < domain.high[run] / 2 - domain.low[run] / 2
        variables = replace(variables, ends=np.where(huge, np.stack([seen.min(0), seen.max(0)]), ends))
    outcome = ledger.outcome(np.array(run), rows)
    source = ledger.source[run, rows]
    places = ledger.turn[run, rows]
    outcome = replace(outcome, values=goal.sign * outcome.values)
    feasible = ledger.violation[run, rows] <= goal.constraint_tol
    away = withdrawn = estimates = None
    rounds = ledger.round[run, rows]
    if front is not None and goal.noisy:
        estimates = np.full(ledger.value.shape[1:], np.nan)
        holds = front.violation <= goal.constraint_tol
        estimates[front.row[holds]] = goal.sign * front.value[holds]
        estimates = estimates[rows]
    if outside is not None:
        places, order = outside.order(places)

        def merged(inside: Array, others: Any) -> Array:
            return np.concatenate([inside, np.broadcast_to(others, (len(outside), *inside.shape[1:]))])[order]

        x = domain.arranged(merged(variables.flat(x), outside.points), outside.layout)
        outcome = Outcome.joined([outcome, outside.outcome])[order]
        variables = replace(variables, layout=outside.layout)
        marks = (merged(np.zeros(len(rows), bool), each) for each in (~outside.withdrawn, outside.withdrawn))
        away, withdrawn = (each if each.any() else None for each in marks)
        source = merged(source, outside.source)
        feasible = merged(feasible, False)
        rounds = merged(rounds, outside.round)
        estimates = None if estimates is None else merged(estimates, np.nan)
    failed = ~np.isfinite(outcome.values.reshape(len(source), goal.n_objectives)).all(1)
    outcome.error[failed & ~outcome.error.astype(bool) & ~np.isnan(outcome.notes["seconds"])] = NO_VALUE
    return History(
        x=x,
        y=domain.beside_points(outcome.values),
        constraints=domain.beside_points(outcome.constraints),
        feasible=feasible if session.engine.runs.space.constrained or outside is not None else None,
        maximize=goal.maximize,
        variables=variables,
        source=np.array(ledger.source_names, object)[source],
        outside=away,
        noisy=goal.noisy,
        residuals=_residuals(session, run, outcome.residuals) if goal.n_residuals else None,
        error=outcome.error,
        withdrawn=withdrawn,
        evaluation=places + 1,
        round=rounds,
        names=goal.names,
        front=estimates,
        **cast(dict[str, Any], outcome.notes),
    )


def _residuals(session: Session, run: int, parts: Array) -> Points:
    count = session.goal.n_residuals
    residuals = parts if parts.shape[-1] == count else parts[..., :count] + 1j * parts[..., count:]
    if (marks := session.reader.blanks.marks[run]).any():
        return np.ma.MaskedArray(residuals, np.broadcast_to(marks, residuals.shape).copy())
    return session.domain.beside_points(residuals)


def _fit(session: Session, run: int, row: int) -> tuple[dict[str, Any], FitErrors]:
    """Return the fields of a fit, and what is known of its errors."""
    domain = session.domain
    found = errors_at(session, run, row)
    residuals = np.full(session.goal.n_residuals, np.nan) if row < 0 else session.ledger.residuals[run, row].copy()
    errors = np.sqrt(found.covariance.diagonal())
    return {
        "residuals": _residuals(session, run, residuals),
        "covariance": domain.beside_points(found.covariance),
        "x_error": Variables(domain.layout, shape=domain.shape).by_name(domain.beside_points(errors)),
    }, found


def _best(session: Session, run: int, best: Standing, ending: str) -> tuple[dict[str, Any], str, str]:
    """Return the fields that describe the best point, why it is no success if it is none, and any other remark."""
    domain = session.domain
    goal = session.goal
    found = {"fun": goal.sign * best.value, "fun_error": best.error, "constr_violation": best.violation}
    fit, errors = _fit(session, run, best.row) if goal.n_residuals else ({}, None)
    remark = "" if errors is None else errors.remark
    if best.row < 0:
        blank = domain.beside_points(np.full(domain.variables, np.nan, domain.usable[0].dtype))
        return (
            found | {"x": Variables(domain.layout, shape=domain.shape).by_name(blank)} | fit,
            _nothing_found(session, run),
            remark,
        )
    fault = ""
    if errors is not None and not errors.converged and ending not in ("target", "exhausted"):
        fault, remark = remark, ""
    rows = np.array([best.row])
    if not goal.noisy:
        found["constr_violation"] = _violation(session, run, rows)
    if best.violation > goal.constraint_tol:
        unsure = goal.noisy and goal.n_constraints > 0
        remark += fault
        fault = " No point is shown to be feasible: x is estimated to violate" if unsure else _INFEASIBLE
        fault += f" by {found['constr_violation']:.3g}."
    return found | {"x": session.points(np.array(run), np.array(best.row))} | fit, fault, remark


def _front(session: Session, run: int, front: Standing) -> tuple[dict[str, Any], str]:
    rows = front.row
    goal = session.goal
    fault = ""
    violation = np.inf
    if not len(rows):
        fault = _nothing_found(session, run)
    else:
        violation = float(front.violation.max()) if goal.noisy else _violation(session, run, rows)
        if front.violation.max() > goal.constraint_tol:
            fault = f"{_INFEASIBLE} by {violation:.3g}."
    return {
        "fun": session.domain.beside_points(goal.sign * front.value),
        "fun_error": session.domain.beside_points(front.error) if np.ndim(front.error) else 0.0,
        "constr_violation": violation,
        "x": session.points(np.array(run), rows),
    }, fault


def _violation(session: Session, run: int, rows: Array) -> float:
    """Return the largest violation of `rows`, in the user's own units."""
    ledger = session.ledger
    known = session.engine.runs.space.explicit
    if known is None or not 0 < ledger.explicit_violation[run, rows].max() < np.inf:
        return float(ledger.violation[run, rows].max())
    owner = np.full(len(rows), run)
    explicit = known.violation(owner, to_host(ledger.at(owner, rows).double()), as_given=True)
    return float(np.nan_to_num(np.append(explicit, ledger.constraints[run, rows]), nan=np.inf, posinf=np.inf).max())


def _nothing_found(session: Session, run: int) -> str:
    if told := session.ledger.told[run]:
        return f" No finite value: all {told} evaluations failed.{session.blank_residuals(run)}"
    return " No evaluations yet." if not session.counted_outside else " No evaluation lies inside the problem yet."
