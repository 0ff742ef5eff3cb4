"""Sending an objective to other processes, once for each: with a model in it, that can cost more than an evaluation."""

import pickle
import uuid
from collections.abc import Callable
from functools import cached_property
from typing import Any

from basso_torch.extras import require
from basso_torch.inputs.objective import Call, Evaluate

_SMALL = 2**16  # Bytes. Sending so few with each point costs less than the round trip that asks for them.


class Sendable:
    """An objective that reaches any kind of process, even a lambda. Threads call it as it is, with no pickling."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self._key = uuid.uuid4().hex

    def __call__(self, point: Any) -> Call:
        return self._evaluate(point)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.pickled,)

    @cached_property
    def pickled(self) -> bytes:
        return _by_value(_caller(self._key, _by_value(self._evaluate)))

    @cached_property
    def pickled_key(self) -> bytes:
        return self.pickled if len(self.pickled) <= _SMALL else _by_value(_caller(self._key, None))


class ByKey:
    """Stands for a `Sendable` that a worker already holds. Where the worker does not, it returns None."""

    def __init__(self, objective: Sendable) -> None:
        self._objective = objective

    def __call__(self, point: Any) -> Call:
        return self._objective(point)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._objective.pickled_key,)


def _by_value(function: Callable[..., Any]) -> bytes:
    return require("cloudpickle").dumps(function)


def _caller(key: str, pickled: bytes | None) -> Callable[..., Any]:
    """Return what runs in a worker. Being a closure, it is sent by value, and the worker need not import torch."""

    def call(*point: Any) -> Any:
        """Load the objective unless this thread holds it from its last task. Evaluate it, if there is a point."""
        import threading

        held = vars(threading.current_thread())
        if held.get("basso_key") != key:
            if pickled is None:
                return None
            held.update(basso_objective=pickle.loads(pickled), basso_key=key)
        return held["basso_objective"](*point) if point else None

    return call
