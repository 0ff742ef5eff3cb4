"""Checks of scalar arguments. Each error names the argument, its value and the fix."""

import functools
import inspect
import math
import numbers
import secrets
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

from basso_torch.inputs.limits import check_size

_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")


def brief(value: Any) -> str:
    shown = value[:40] if type(value) in (list, tuple) else value  # The text of a million pairs takes seconds.
    text = " ".join(repr(shown).split())
    return text if len(text) <= 80 else text[:77] + "..."


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Accept 10, 1e4 and NumPy's and torch's scalars, but not 2.5, True or "10"."""
    if isinstance(value, torch.Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not least <= value < math.inf or value != int(value):
        raise ValueError(f"{name}={brief(value)} is not valid; pass a whole number of at least {least}.")
    return int(value)


def seed_from(name: str, seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return whole_number(name, seed, least=0)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name}={brief(value)} is not known; choose one of {', '.join(map(repr, choices))}.")
    return value


def flag(name: str, value: Any) -> bool:
    return bool(one_of(name, value, (True, False)))


def read_jac(name: str, jac: Any) -> bool:
    """Return whether there are derivatives."""
    if jac is None or isinstance(jac, bool | np.bool_):
        return bool(jac)
    if not (callable(jac) or (isinstance(jac, str) and jac == "autograd")):
        raise ValueError(f"{name}={brief(jac)} is not valid; pass True, a function or 'autograd', or leave it out.")
    return True


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name}={brief(value)} is not callable; pass a function.")


def listing_options(entry: Callable[_Parameters, _Returned]) -> Callable[_Parameters, _Returned]:
    """Make a function's error for an unknown keyword name the valid ones."""
    known = [name for name in inspect.signature(entry).parameters if name != "self"]

    @functools.wraps(entry)
    def checked(*args: _Parameters.args, **options: _Parameters.kwargs) -> _Returned:
        for name in options.keys() - known:
            raise TypeError(f"The option {name}={brief(options[name])} is not known; choose from {', '.join(known)}.")
        return entry(*args, **options)

    return checked


def point_dtype(dtype: Any) -> torch.dtype:
    for known, aliases in (
        (torch.float64, (None, float, np.float64, "float64")),
        (torch.float32, (np.float32, "float32")),
    ):
        if dtype is known or (not isinstance(dtype, torch.dtype) and any(dtype == alias for alias in aliases)):
            return known
    raise ValueError(f"dtype={brief(dtype)} is not supported; pass torch.float64 or torch.float32.")


def search_device(device: Any) -> torch.device:
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device={brief(device)} is not a device; pass 'cpu', 'cuda' or 'cuda:1'.") from None
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={brief(device)} is not available: torch {torch.__version__} sees {torch.cuda.device_count()} CUDA "
            "devices. Pass device='cpu', or use a CUDA build of torch on a machine with a GPU."
        )
    if found.type == "cuda" and found.index is None:
        found = torch.device("cuda", torch.cuda.current_device())  # Each thread has its own current card.
    try:
        torch.zeros(1, dtype=torch.float64, device="cpu").to(found).cpu()
    except Exception as error:
        raise ValueError(f"device={brief(device)} cannot be used ({brief(error)}); pass 'cpu' or 'cuda'.") from None
    return found


def read_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(whole_number("shape", size) for size in (shape if isinstance(shape, Iterable) else [shape]))
    check_size(f"shape={sizes}", math.prod(sizes), "variables")
    return sizes
