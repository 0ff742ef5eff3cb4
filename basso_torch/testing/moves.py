"""The test of a move: in a batch, after a resume, with `keep` and on a device, it must plan as in a plain run."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from basso_torch.api.minimize import minimize, minimize_batch
from basso_torch.api.optimizer import Optimizer
from basso_torch.arrays import Array
from basso_torch.auto.cycles import repeats
from basso_torch.auto.move import Move
from basso_torch.inputs.numbers import as_array
from basso_torch.results.result import Result
from basso_torch.testing.simulated_device import DEVICE, simulation
from basso_torch.variants import Variant, variant

_SEEDS = (0, 1, 2)
_COMPARED = 12  # Points of the move. Rounding differs between batches and devices, and grows over a run.


def check_move(
    move: type[Move],
    fun: Callable[[Any], Any] | None = None,
    bounds: Any = ((-1.0, 1.0),) * 5,
    budget: int = 60,
    *,
    beside: Sequence[type[Move]] = (),
    keep: int | None = 4,
    **options: Any,
) -> None:
    """Check that `move` works in batches, across checkpoints, with `keep` and on a simulated GPU.

    Args:
        move: A subclass of `Move`.
        fun: A problem that the move applies to, for points along any leading axes. By default, a bowl.
        bounds: As in `minimize`.
        budget: The evaluations of each run that it makes.
        beside: Other moves that it needs in its search.
        keep: The history of one run is cut to so many evaluations. Pass None for a move that reads all of it.
        **options: Further arguments of `minimize`, such as `n_constraints`.

    Raises:
        AssertionError: The move proposed no point, or other points than in a plain run.

    Examples:
        >>> from basso_torch.auto.methods import HadamardGradient
        >>> from basso_torch.testing import check_move
        >>> check_move(HadamardGradient, budget=30)
    """
    chosen = variant("auto", moves=[move, *beside])
    problem = {"fun": fun or _bowl, "bounds": bounds, "variant": chosen, **options}
    name = move.name
    singles = [minimize(**problem, budget=budget, seed=seed, vectorized=True) for seed in _SEEDS]
    for single in singles:
        if name not in single.history.source:
            raise AssertionError(f"{move.__name__} proposed no point; pass a problem that it applies to.")
    for single, batched in zip(singles, minimize_batch(**problem, budget=budget, seeds=_SEEDS), strict=True):
        _compare(batched, single, _early(single, name), 1e-5, f"{move.__name__} plans other points in a batch")
    _compare(_resumed(problem, budget, chosen), singles[0], budget, 0.0, f"{move.__name__} differs after a resume")
    if keep is not None:
        _check_keep(problem, budget, keep, singles[0], move)
    early = _early(singles[0], name)
    with simulation():
        on_device = minimize(**problem, budget=budget, callback=_stop_at(early), seed=0, vectorized=True, device=DEVICE)
    _compare(on_device, singles[0], early, 1e-5, f"{move.__name__} plans other points on a device")


def _check_keep(problem: dict[str, Any], budget: int, keep: int, plain: Result, move: type[Move]) -> None:
    """Compare up to the first restart or repeat, which rightly depend on the points that are kept."""
    with mock.patch.object(repeats, "RECENT", 1):  # What replaces a repeat then depends on the last row alone.
        cut, whole = (_outputs(problem, budget, each) for each in (keep, None))
    source = plain.history.source
    ends = np.ones(len(cut) + 1, bool)
    ends[np.unique(cut, axis=0, return_index=True)[1]] = False
    ends[np.flatnonzero((source == "multistart") & (np.cumsum(source == move.name) > 0)).clip(max=len(cut))] = True
    fault = f"{move.__name__} plans other points with keep={keep}; list its arrays of rows in holds_rows"
    np.testing.assert_array_equal(cut[: ends.argmax()], whole[: ends.argmax()], err_msg=fault)


def _outputs(problem: dict[str, Any], budget: int, keep: int | None) -> Array:
    """Return what each evaluation gave, which a history that is cut does not hold."""
    seen: list[Array] = []

    def recording(*arguments: Any) -> Any:
        returned = problem["fun"](*arguments)
        seen.extend(as_array("fun", returned[0] if isinstance(returned, tuple) else returned).copy())
        return returned

    recorded: dict[str, Any] = problem | {"fun": recording}
    minimize(**recorded, budget=budget, seed=0, vectorized=True, keep=keep)
    return np.array(seen)


def _resumed(problem: dict[str, Any], budget: int, chosen: Variant) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.basso"
        for part in np.linspace(0, budget, 6).round()[1:]:
            # Under noise the plan depends on the budget, so there the run is stopped between rounds instead.
            stops = {"budget": budget, "callback": _stop_at(part)} if problem.get("noisy") else {"budget": part}
            minimize(**problem, **stops, seed=0, vectorized=True, checkpoint=path)
        given = {name: problem.get(name) for name in ("bounds", "constraints")}
        return Optimizer.load(path, variant=chosen, **given).result()


def _stop_at(count: float) -> Callable[..., bool]:
    return lambda intermediate_result: bool(intermediate_result.nfev >= count)


def _early(result: Result, name: str) -> int:
    return int(np.flatnonzero(result.history.source == name)[:_COMPARED][-1]) + 1


def _compare(found: Result, expected: Result, count: int, tolerance: float, fault: str) -> None:
    ours, theirs = (as_array("x", each.history.variables.flat(each.history.x))[:count] for each in (found, expected))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max(), err_msg=fault)


def _bowl(x: Any) -> Any:
    return ((x - 0.3) ** 2 * np.arange(1, x.shape[-1] + 1) + (x - 0.3) ** 4).sum(-1)
