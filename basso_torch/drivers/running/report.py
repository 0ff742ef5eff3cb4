"""Turning a session into the result of one of its runs."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from basso_torch.drivers.history import History, Variables
from basso_torch.drivers.inputs.domain import Points
from basso_torch.drivers.inputs.numbers import as_array
from basso_torch.drivers.result import ENDINGS, Result, Subregions
from basso_torch.drivers.running.session import Session
from basso_torch.state.arrays import Array, to_host

_INFEASIBLE = " No feasible point was found: x is the least violating one,"
_SHARE_ABOVE = 2**20  # Bytes. A finished run hands over larger buffers instead of copying them.


def report(session: Session, run: int, ending: str, final: bool = False) -> Result:
    """With `final`, the session will not be used again."""
    state, ledger, domain, outside = session.engine.runs, session.ledger, session.domain, session.outside
    with session.exclusive:
        state.locate_new(np.array([run]))
        history, boxes, located = (
            history_of(session, run, final),
            state.partition.whole(run),
            ledger.subregion[run, ledger.history(run)],
        )
        found, fault = (_best if session.goal.n_objectives == 1 else _front)(session, run)
        status, success, message = ENDINGS[ending]
        if ending == "exhausted" and state.space.known is not None:
            message = "Evaluated every point that was found inside the constraints: the search space is exhausted."
        return Result(
            message=message + fault,
            success=success and not fault,
            status=status,
            stopped_by=ending,
            **found,
            nfev=len(history.y),
            nfail=int(
                (~np.isfinite(as_array("y", history.y)).reshape(len(history.y), session.goal.n_objectives).all(1)).sum()
            ),
            nit=int(session.engine.rounds[run]),
            seed=session.seeds[run],
            history=history,
            partition=Subregions(
                *(_handed_over(session, end, run, final, whole=True) for end in (boxes.low, boxes.high)),  # type: ignore[call-arg]
                domain.beside_points(state.partition.probability[run, : len(boxes.low)].copy()),
                domain.beside_points(located if outside is None else outside.merged(located, -1)),
                int(state.iteration[run]),
            ),
        )


def history_of(session: Session, run: int, final: bool = False) -> History:
    ledger, domain, goal, outside = session.ledger, session.domain, session.goal, session.outside
    rows, suspects = ledger.history(run), session.engine.search.suspects(run)
    in_order = np.array_equal(rows, np.arange(len(rows)))
    x = (
        _handed_over(session, ledger.points[run, : len(rows)], run, final)
        if in_order
        else session.points(np.array(run), rows)
    )
    ends = np.stack([domain.low[run], domain.high[run]])
    variables = Variables(domain.layout, domain.labels, None if suspects is None else domain.searched[suspects], ends)
    y, constraints, source = (
        goal.sign * ledger.value[run, rows],
        ledger.constraints[run, rows],
        ledger.source[run, rows],
    )
    feasible, away = ledger.violation[run, rows] <= goal.constraint_tol, None
    if outside is not None:
        x = domain.arranged(outside.merged(variables.flat(x), outside.points), outside.layout)
        pairs = (y, outside.values), (constraints, outside.constraints), (source, outside.source), (feasible, False)
        y, constraints, source, feasible = (outside.merged(*pair) for pair in pairs)
        variables, away = replace(variables, layout=outside.layout), outside.merged(np.zeros(len(rows), bool), True)
    return History(
        x,
        domain.beside_points(y),
        domain.beside_points(constraints),
        feasible if session.engine.runs.space.constrained or outside is not None else None,
        goal.maximize,
        variables,
        np.array(ledger.source_names, object)[source],
        away,
        goal.noisy,
    )


def _handed_over(session: Session, points: torch.Tensor, run: int, final: bool, whole: bool = False) -> Points:
    """With `whole`, nothing is left out as inactive."""
    domain, shared = session.domain, final and points.numel() * points.element_size() > _SHARE_ABOVE
    if whole and domain.layout is not None and domain.layout.conditions:
        domain = replace(domain, layout=domain.layout.unconditional())
    return domain.outward(points if shared else points.clone(), run)


def _best(session: Session, run: int) -> tuple[dict[str, Any], str]:
    """Return the fields that describe the best point, and why it is no success, if it is none."""
    domain, goal, best = session.domain, session.goal, session.engine.search.recommendation(run)
    found = {"fun": goal.sign * best.value, "fun_error": best.error, "constr_violation": best.violation}
    if best.row < 0:
        blank = domain.beside_points(np.full(domain.variables, np.nan, domain.usable[0].dtype))
        return found | {"x": Variables(domain.layout).by_name(blank)}, _nothing_found(session, run)
    fault, rows = "", np.array([best.row])
    if not goal.noisy:
        found["constr_violation"] = _violation(session, run, rows)
    if best.violation > goal.constraint_tol:
        unsure = goal.noisy and goal.n_constraints > 0
        fault = " No point is shown to be feasible: x is estimated to violate" if unsure else _INFEASIBLE
        fault += f" by {found['constr_violation']:.3g}."
    return found | {"x": session.points(np.array(run), np.array(best.row))}, fault


def _front(session: Session, run: int) -> tuple[dict[str, Any], str]:
    ledger, rows = session.ledger, session.engine.runs.fronts.rows(run)
    fault, violation = "", _violation(session, run, rows) if len(rows) else np.inf
    if not len(rows):
        fault = _nothing_found(session, run)
    elif ledger.infeasibility(np.array(run), rows).any():
        fault = f"{_INFEASIBLE} by {violation:.3g}."
    fun = session.domain.beside_points(session.goal.sign * ledger.value[run, rows])
    return {
        "fun": fun,
        "fun_error": 0.0,
        "constr_violation": violation,
        "x": session.points(np.array(run), rows),
    }, fault


def _violation(session: Session, run: int, rows: Array) -> float:
    """Return the largest violation of `rows`, in the user's own units."""
    ledger, known = session.ledger, session.engine.runs.space.known
    if known is None or not 0 < ledger.breach[run, rows].max() < np.inf:
        return float(ledger.violation[run, rows].max())
    owner = np.full(len(rows), run)
    breach = known.violation(owner, to_host(ledger.at(owner, rows).double()), as_given=True)
    return float(np.nan_to_num(np.append(breach, ledger.constraints[run, rows]), nan=np.inf, posinf=np.inf).max())


def _nothing_found(session: Session, run: int) -> str:
    if told := session.ledger.told[run]:
        return f" No finite value: all {told} evaluations failed."
    return " No evaluations yet." if session.outside is None else " No evaluation lies inside the problem yet."
