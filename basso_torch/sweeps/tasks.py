"""The problems of a sweep: reading what was passed, and building one for some seeds."""

import copy
import importlib
import sys
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from basso_torch import problems
from basso_torch.inputs.arguments import brief, function
from basso_torch.inputs.numbers import as_array

PLACEMENTS = ("printed", "moved", "rotated")


@dataclass(frozen=True)
class Task:
    """A problem of the grid. A built-in one has no `objective`."""

    name: str
    objective: Callable[..., Any] | None = None

    @property
    def box(self) -> Any:
        """The bounds (2, d) that a problem object carries, ours or BoTorch's, or None."""
        bounds = getattr(self.objective, "bounds", None)
        return as_array("bounds", bounds) if torch.is_tensor(bounds) and bounds.ndim == 2 and len(bounds) == 2 else None

    @property
    def optimum(self) -> float | None:
        try:
            known = getattr(self.objective, "minimum", None)
            return float(self.objective.optimal_value if known is None else known)  # type: ignore[union-attr]
        except (AttributeError, NotImplementedError, TypeError):
            return None

    @property
    def constraints(self) -> int:
        return self.objective.num_constraints if hasattr(self.objective, "evaluate_slack") else 0  # type: ignore[union-attr]

    def instance(self) -> str:
        """Tell apart problem objects of one class and name."""
        parts = [getattr(self.objective, name, None) for name in ("minimizer", "rotation", "noise_std", "negate")]
        return f"{zlib.crc32(repr([np.round(as_array('problem', part), 6).tolist() for part in parts]).encode()):08x}"

    def on(self, device: Any) -> "Task":
        """Return the task with a problem object's own tensors on `device`. The user's object stays where it is."""
        problem = self.objective
        if (
            not isinstance(problem, torch.nn.Module)
            or self.box is None
            or problem.bounds.device == torch.device(device)
        ):
            return self
        return Task(self.name, copy.deepcopy(problem).to(device))

    def on_rows(self, x: torch.Tensor, *args: Any) -> Any:
        """Evaluate points (q, d). BoTorch's constraints hold where their slack is positive."""
        assert self.objective is not None
        value = self.objective(x, *args)
        return (value, -self.objective.evaluate_slack(x)) if self.constraints else value  # type: ignore[attr-defined]


def read_tasks(given: Any, listed: list[Any]) -> list[Task]:
    """`listed` holds the entries of `given`, or its keys."""
    if isinstance(given, Mapping):
        for name in listed:
            function(f"problems[{name!r}]", given[name])
        return [Task(str(name), given[name]) for name in listed]
    tasks = []
    for each in listed:
        if isinstance(each, str):
            tasks.append(Task(each, imported(each) if ":" in each else None))
        elif callable(each) and Task("", each).box is not None:
            tasks.append(Task(getattr(each, "name", type(each).__name__), each))
        else:
            raise TypeError(
                f"problems={brief(given)} is not valid; pass names, problem objects, or a mapping such as "
                "{'mine': function}."
            )
    return tasks


def built_in(name: str, dim: int, seeds: Any, device: Any = "cpu") -> problems.Problem:
    """Return the problem called "ackley", "ackley+moved" or "ackley+rotated", which is moved too."""
    base, _, placement = name.partition("+")
    if placement and placement not in PLACEMENTS:
        raise ValueError(f"problem={name!r} has an unknown ending; choose one of +{', +'.join(PLACEMENTS)}.")
    moved = placement in PLACEMENTS[1:]
    rotated = placement == "rotated"
    return problems.get(base, dim, moved=moved, rotated=rotated, seed=seeds, device=device)


def imported(name: str) -> Callable[..., Any]:
    """Return the object called "module:function", looking in the working directory too."""
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"problem={name!r} cannot be imported ({error}); pass module:function.") from error
    if not callable(found):
        raise TypeError(f"problem={name!r} is {brief(found)}; name a function.")
    return found
