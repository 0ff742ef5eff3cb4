"""The caller's own modes of torch and NumPy. The search leaves them, and the caller's functions get them back."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

_DEVICES = ("cpu", "cuda")
_callers = threading.local()


class OwnModes:
    """Inside, autocast and inference mode are off and the default device is the CPU, whatever the caller had."""

    def __enter__(self) -> None:
        casts = {kind: torch.get_autocast_dtype(kind) for kind in _DEVICES if torch.is_autocast_enabled(kind)}
        device = torch.empty(0).device  # Before torch 2.5, `get_default_device` misses `with torch.device(...)`.
        inference = torch.is_inference_mode_enabled()
        self._before = getattr(_callers, "modes", None)
        _callers.modes = self._before or (inference, torch.is_grad_enabled(), casts, np.geterr(), device)
        self._contexts: list[Any] = [torch.autocast(kind, enabled=False) for kind in casts]
        if device.type != "cpu":
            self._contexts.append(torch.device("cpu"))
        if inference:
            self._contexts.append(torch.inference_mode(False))
        for context in self._contexts:
            context.__enter__()

    def __exit__(self, *_: object) -> None:
        _callers.modes = self._before
        for context in reversed(self._contexts):
            context.__exit__(None, None, None)


@contextmanager
def callers_modes() -> Iterator[None]:
    if (modes := getattr(_callers, "modes", None)) is None:
        yield
        return
    inference, grad, casts, errors, device = modes
    with ExitStack() as stack, torch.inference_mode(inference), torch.set_grad_enabled(grad), np.errstate(**errors):
        for kind, dtype in casts.items():
            stack.enter_context(torch.autocast(kind, dtype))
        if device.type != "cpu":
            stack.enter_context(device)
        _callers.modes = None
        try:
            yield
        finally:
            _callers.modes = modes
