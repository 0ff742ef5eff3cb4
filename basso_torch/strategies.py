"""Import paths and names of earlier releases. Nothing in the package uses them."""

import sys
from types import ModuleType
from typing import Any

from basso_torch import variants
from basso_torch.auto import methods, move, planner, scheduler, settings
from basso_torch.auto.context import context, subset
from basso_torch.core import protocols
from basso_torch.paper import branching, rules


class Subregions(methods.CMAES):
    name = "subregions"
    replacement = methods.CMAES


MOVE_NAMES = {
    "Averaging": methods.SPSA,
    "Axes": methods.CoordinateSearch,
    "Choices": methods.OptionSearch,
    "Corners": methods.HadamardGradient,
    "GaussNewton": methods.GaussNewton,
    "Model": methods.LocalGP,
    "Newton": methods.LBFGS,
    "Pairs": methods.SubregionSearch,
    "Population": methods.CMAES,
    "Quadratic": methods.InterpolatingQuadratic,
    "Regression": methods.NoisyGP,
    "SQP": methods.LBFGS,
    "SparseModel": methods.SparseGP,
    "Subregions": Subregions,
    "Survey": methods.GlobalEI,
}
__path__: list[str] = []


def _publish(path: str, module: ModuleType | None = None, /, **names: Any) -> None:
    """Make `module`, or a new one with `names`, importable as `path` under this one."""
    parent, _, child = f"{__name__}.{path}".rpartition(".")
    if module is None:
        module = ModuleType(f"{parent}.{child}")
        vars(module).update(names, __path__=[])
    sys.modules[f"{parent}.{child}"] = module
    setattr(sys.modules[parent], child, module)


for _module in (branching, protocols, rules, variants):
    _publish(_module.__name__.rpartition(".")[2], _module)
_publish("zoom")
_publish("zoom.cohort", Cohort=subset.RunSubset, RunSubset=subset.RunSubset)
_publish("zoom.context", context)
_publish("zoom.planner", planner)
_publish("zoom.schedule", scheduler)
_publish("zoom.settings", settings)
_publish("zoom.subset", subset)
_publish("zoom.moves", MOVES=methods.MOVES, Move=move.Move, **MOVE_NAMES)
_publish("zoom.moves.move", move)
for _kind in set(MOVE_NAMES.values()):
    _publish(f"zoom.moves.{_kind.name.replace('-', '_')}", **MOVE_NAMES)
