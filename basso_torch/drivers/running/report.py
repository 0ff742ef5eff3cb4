"""Turning a session into the result of one of its runs."""

import numpy as np
import torch

from basso_torch.drivers.inputs.domain import Points
from basso_torch.drivers.result import ENDINGS, History, Result, Subregions, Variables
from basso_torch.drivers.running.session import Session
from basso_torch.state.arrays import Array, upload

_SHARE_ABOVE = 2**20  # Bytes. A finished run hands over larger buffers instead of copying them.


def report(session: Session, run: int, ending: str, final: bool = False) -> Result:
    """With `final`, the session will not be used again."""
    state, ledger, domain, goal = session.engine.runs, session.ledger, session.domain, session.goal

    def handed_over(points: torch.Tensor) -> Points:
        shared = final and points.numel() * points.element_size() > _SHARE_ABOVE
        return domain.outward(points if shared else points.clone(), run)

    def beside_points(array: Array) -> Points:
        return array if domain.tensor_device is None else upload(array, domain.tensor_device)

    with session.exclusive:
        state.locate_new(np.array([run]))
        rows, boxes = ledger.history(run), state.partition.whole(run)
        in_order = np.array_equal(rows, np.arange(len(rows)))
        x = handed_over(ledger.points[run, : len(rows)]) if in_order else session.points(np.array(run), rows)
        best = session.engine.search.recommendation(run)
        status, success, message = ENDINGS[ending]
        if best.row >= 0:
            point = session.points(np.array(run), np.array(best.row))
        else:
            point = beside_points(np.full(domain.variables, np.nan, domain.usable[0].dtype))
            point = Variables(domain.layout).by_name(point)
            message += f" No finite value: all {len(rows)} evaluations failed." if len(rows) else " No evaluations yet."
        if best.row >= 0 and best.violation > goal.constraint_tol:
            message += f" No feasible point was found: x is the least violating one, by {best.violation:.3g}."
        suspects = session.engine.search.suspects(run)
        history = History(
            x,
            beside_points(goal.sign * ledger.value[run, rows]),
            beside_points(ledger.constraints[run, rows]),
            ledger.violation[run, rows] <= goal.constraint_tol if state.space.constrained else None,
            goal.maximize,
            Variables(domain.layout, domain.labels, None if suspects is None else domain.searched[suspects]),
            np.array(ledger.source_names, object)[ledger.source[run, rows]],
        )
        return Result(
            message=message,
            success=bool(success and best.row >= 0 and best.violation <= goal.constraint_tol),
            status=status,
            stopped_by=ending,
            fun=goal.sign * best.value,
            fun_error=best.error,
            constr_violation=best.violation,
            x=point,
            nfev=len(rows),
            nfail=int(np.isinf(ledger.score[run, rows]).sum()),
            nit=int(session.engine.rounds[run]),
            seed=session.seeds[run],
            history=history,
            partition=Subregions(
                handed_over(boxes.low),
                handed_over(boxes.high),
                beside_points(state.partition.probability[run, : len(boxes.low)].copy()),
                beside_points(ledger.subregion[run, rows]),
                int(state.iteration[run]),
            ),
        )
