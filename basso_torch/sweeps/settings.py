"""What the cells of one problem and dimension share, and how that is written down."""

import dataclasses
import dis
import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np

from basso_torch.api.minimize import minimize_batch
from basso_torch.auto.move import Move
from basso_torch.inputs.arguments import brief, whole_number
from basso_torch.inputs.bounds import read_bounds
from basso_torch.inputs.numbers import as_array
from basso_torch.sweeps.tasks import Task
from basso_torch.variants import Variant

_OWN = ("fun", "bounds", "budget", "seeds", "variant", "device", "dtype", "progress")
_UNFIT = ("callback", "checkpoint", "n_objectives", "timeout")  # A sweep stores one curve for each run, by itself.
_CHANGING = ("append", "extend", "insert", "pop", "clear", "update", "setdefault")
_LONGEST = 1000  # A longer list is data, and no setting.
OPTIONS = {
    name: each.default
    for name, each in inspect.signature(minimize_batch).parameters.items()
    if name not in _OWN + _UNFIT
}


@dataclass(frozen=True)
class Settings:
    """Cells with different settings must not be compared, so they are never mixed."""

    budget: int
    bounds: Any  # None for the problem's own, (low, high) of every variable, or such a pair for each.
    common_start: bool
    dtype: str
    options: Mapping[str, Any] = field(default_factory=dict)  # Of `minimize_batch`, where they are not the defaults.

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"options": {name: _plain(value) for name, value in sorted(self.options.items())}}


def budget_at(budget: Any, dim: int) -> int:
    if isinstance(budget, Mapping) and dim not in budget:
        raise ValueError(f"budget={brief(budget)} has none for dimension {dim}; add one.")
    found = budget[dim] if isinstance(budget, Mapping) else budget(dim) if callable(budget) else budget
    return whole_number("budget" if found is budget else f"budget at dimension {dim}", found)


def bounds_at(bounds: Any, task: Task, dim: int, tasks: list[Task]) -> Any:
    """A problem that carries a box keeps it, unless `bounds` names it or can be meant for no other."""
    plain = [each for each in tasks if each.objective is not None and each.box is None]
    given: Any
    if isinstance(bounds, Mapping):
        for name in bounds.keys() - {each.name for each in tasks if each.objective is not None}:
            raise ValueError(f"bounds names {name!r}, which is none of your own problems; correct or drop it.")
        given = bounds.get(task.name)
    else:
        given = bounds if task.objective is None or task in plain or not plain else None
    if task.objective is None and (callable(given) or np.shape(given) != (2,)):
        if given is not None and all(each.objective is None for each in tasks):
            raise ValueError(f"bounds={brief(bounds)} is for your own functions, and the grid has none; drop it.")
        return None
    if given is None and task not in plain:
        return None
    given = given(dim) if callable(given) else given
    if hasattr(given, "lb") or (box := as_array("bounds", given)).ndim == 2:
        box = np.column_stack([end[0] for end in read_bounds(given, None)[:2]])
    if box.shape not in ((2,), (dim, 2)) or not np.isfinite(box).all() or (box.ndim == 1 and box[0] >= box[1]):
        raise ValueError(
            f"bounds={brief(bounds)} is not valid; {task.name!r} needs (low, high), "
            f"for all its {dim} variables or for each."
        )
    return box.tolist()


def options_at(options: Mapping[str, Any], task: Task, dim: int) -> dict[str, Any]:
    """Apart from `jac`, an option that is a function is one of the dimension."""
    found = {name: value(dim) if callable(value) and name != "jac" else value for name, value in options.items()}
    if task.constraints:
        found.setdefault("n_constraints", task.constraints)
    if getattr(task.objective, "num_objectives", 1) > 1 or isinstance(found.get("maximize"), list | tuple | Mapping):
        raise ValueError(f"{task.name!r} has several objectives, and a sweep stores one curve; use minimize_batch.")
    if getattr(task.objective, "negate", False) and not found.get("maximize"):
        raise ValueError(
            f"{task.name!r} has negate=True, so it is meant to be maximized; pass maximize=True, or drop it."
        )
    return {name: value for name, value in found.items() if _plain(value) != _plain(OPTIONS[name])}


def describe(part: Any) -> str:
    """Name a function or variant in a way that is the same in every process."""
    if part is None:
        return "built-in"
    if isinstance(part, Variant):
        return ", ".join(describe(each) for each in vars(part).values())
    if dataclasses.is_dataclass(part):
        changed = [
            f"{f.name}={_setting(value)}"
            for f in dataclasses.fields(part)
            if isinstance(value := getattr(part, f.name), str | int | float | tuple) and value != f.default
        ]
        return f"{type(part).__name__}({', '.join(changed)})"
    if isinstance(part, type) and issubclass(part, Move) and part.__module__.startswith("basso_torch."):
        return part.name.title().replace("-", "")  # The label outlasts a renaming of its class.
    return str(getattr(part, "__name__", type(part).__name__))


def arguments_of(function: Any) -> dict[str, Any]:
    """Return the values that are bound into a function, as JSON holds them. Its name alone does not show those.

    They are the arguments of a partial, defaults, the constants of a closure, and what an object was made with. What a
    function changes as it runs, such as a count of its calls, is left out.
    """
    if isinstance(function, functools.partial):
        given = dict(enumerate(function.args)) | function.keywords
        return {"of": describe(function.func)} | arguments_of(function.func) | _plain(given)
    if inspect.isfunction(function):
        code = function.__code__
        counters = _changed_by(code)
        found = {name: each.default for name, each in inspect.signature(function).parameters.items()}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # An empty cell.
                found[name] = cell.cell_contents
        found = {name: value for name, value in found.items() if name not in counters}
    elif callable(function) and hasattr(function, "__dict__") and inspect.isfunction(type(function).__init__):
        names = inspect.signature(type(function).__init__).parameters
        found = {name: value for name, value in vars(function).items() if name in names}
    else:
        return {}
    return {name: _plain(value) for name, value in found.items() if _is_setting(value)}


def _is_setting(value: Any) -> bool:
    """An empty list is there to be filled."""
    if isinstance(value, list | dict | np.ndarray):
        parts = value.values() if isinstance(value, dict) else value.flat if isinstance(value, np.ndarray) else value
        fits = len(parts) <= _LONGEST and (len(parts) > 0 or isinstance(value, dict))
        return fits and all(each is None or _is_setting(each) for each in parts)
    return isinstance(value, str | int | float | tuple | np.generic)


def _changed_by(code: CodeType) -> set[str]:
    """Name the variables that `code` assigns to, or names on a line that stores an item or calls `append` or such."""
    lines = defaultdict(list)
    for step in dis.get_instructions(code):
        lines[step.positions and step.positions.lineno].append(step)
    changed = set[str]()
    for steps in lines.values():
        if any(
            (step.opname.endswith("_SUBSCR") and "STORE" in step.opname) or step.argval in _CHANGING for step in steps
        ):
            changed |= {step.argval for step in steps if isinstance(step.argval, str)}
        changed |= {step.argval for step in steps if step.opname == "STORE_DEREF"}
    return changed.union(*(_changed_by(each) for each in code.co_consts if isinstance(each, CodeType)))


def _setting(value: Any) -> str:
    return f"[{', '.join(map(describe, value))}]" if isinstance(value, tuple) else repr(value)


def _plain(value: Any) -> Any:
    """Return an option as JSON holds it. Code is known by its name."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value if value == value and value not in (np.inf, -np.inf) else str(value)
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(name): _plain(part) for name, part in value.items()}
    parts = {name: getattr(value, name) for name in ("A", "fun", "lb", "ub") if hasattr(value, name)}
    return _plain(parts) if parts and not isinstance(value, Callable) else describe(value)  # type: ignore[arg-type]
