"""Calling the user's objective."""

import re
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

from basso_torch.inputs.arguments import function, one_of

Objective = Callable[..., Any]
# What the objective returned, its seconds, and what it raised: None, or the cause and the traceback as text. It is
# plain data, since a worker process should not have to import torch.
Call = tuple[Any, float, tuple[str, str] | StopIteration | None]
Evaluate = Callable[[Any], Call]


class BadObjective(TypeError):
    """The objective cannot serve at any point, so this is never taken for one failed evaluation."""


def bind(fun: Objective, args: Any, on_error: str) -> Evaluate:
    """Return `fun` as a function of the points alone. Being a closure, that is sent to a worker by value."""
    function("fun", fun)
    one_of("on_error", on_error, ("raise", "skip"))
    extra = args if isinstance(args, tuple) else (args,)

    def finished(value: Any) -> Any:
        """Detach tensors, and wait for them: on CUDA, a call that has returned has only been launched."""
        if type(value) in (tuple, list):
            return type(value)(map(finished, value))
        if type(value) is dict:
            return {name: finished(part) for name, part in value.items()}
        if getattr(value, "is_cuda", False) is True:
            sys.modules["torch"].cuda.current_stream(value.device).synchronize()
        return value.detach() if hasattr(value, "requires_grad") else value

    def advise_on_dtypes(error: RuntimeError) -> None:
        named = set(re.findall(r"\b(?:double|float|bfloat16|half)\b", str(error).lower()))
        if named & {"bfloat16", "half"} and named & {"double", "float"}:
            error.add_note(
                "Points are float64 or float32. Convert a module of 16 bits and its inputs with .float(), and pass "
                "dtype=torch.float32."
            )
        elif named == {"double", "float"}:
            error.add_note("Points are float64 by default. For a float32 module, pass dtype=torch.float32.")

    def evaluate(points: Any) -> Any:
        finished(points)  # The search's own launches are not the objective's time.
        start = time.perf_counter()
        try:
            return finished(fun(points, *extra)), time.perf_counter() - start, None
        except Exception as error:
            if isinstance(error, RuntimeError):
                advise_on_dtypes(error)
            if on_error == "skip" and type(error).__name__ != "BadObjective":
                cause = f"{type(error).__name__}: {' '.join(str(error).split())}"[:300].removesuffix(": ")
                return None, time.perf_counter() - start, (cause, traceback.format_exc())
            if isinstance(error, StopIteration):  # A map would take it for its own end.
                return None, 0.0, error
            raise

    return evaluate
