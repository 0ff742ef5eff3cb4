"""Any GPyTorch kernel as a batch of independent copies, with all its hyperparameters in one tensor."""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor

from basso_torch.paper.gp.derivatives import SquaredDistances

_LOG_LIMIT = 10.0  # On the logarithm of a positive hyperparameter that has no limit of its own.


@dataclass(frozen=True)
class _Slot:
    module: torch.nn.Module
    name: str
    shape: torch.Size  # For one copy.
    positive: Interval | None  # Its constraint, if it is searched as a logarithm.


class BatchedKernel:
    """`start`, `low` and `high` are (hyperparameters,). Positive ones are logarithms, which suit a gradient ascent."""

    def __init__(self, kernel: Kernel, batch: int, device: torch.device) -> None:
        self._kernel = copy.deepcopy(kernel).double()
        self._batch = batch
        self._slots = list[_Slot]()
        ranges = [torch.zeros(3, 0, dtype=torch.float64, device=device)]
        for module in self._kernel.modules():
            if isinstance(module, Kernel):
                module.batch_shape = torch.Size([batch])
                if type(module).covar_dist is Kernel.covar_dist:
                    module.covar_dist = partial(_distances, module)
            for name, buffer in module._buffers.items():
                module._buffers[name] = None if buffer is None else buffer.to(device, non_blocking=True)
        for part in self._kernel.modules():
            if isinstance(part, Prior):
                _prepare_prior(part, device)
        self._priors = [(module, prior, closure) for _, module, prior, closure, _ in self._kernel.named_priors()]
        for original, module in zip(kernel.modules(), self._kernel.modules(), strict=True):
            for name, parameter in list(module.named_parameters(recurse=False)):
                constraint = original._modules.get(f"{name}_constraint")
                searched = _search_range(parameter.detach().cpu().double(), constraint, parameter.requires_grad)
                searched = _within_priors(searched, original, name, constraint)
                positive = module._modules[f"{name}_constraint"] if _is_positive(constraint) else None
                self._slots.append(_Slot(module, name, parameter.shape, positive))
                ranges.append(searched.to(device, non_blocking=True))
        self.start, self.low, self.high = torch.cat(ranges, 1)

    def set(self, hyperparameters: Tensor) -> None:
        """Take `hyperparameters` (batch, count), keeping their graph."""
        parts = hyperparameters.split([slot.shape.numel() for slot in self._slots], 1) if self._slots else ()
        for slot, part in zip(self._slots, parts, strict=True):
            raw = part if slot.positive is None else slot.positive.inverse_transform(part.exp())
            slot.module._parameters[slot.name] = raw.reshape(self._batch, *slot.shape)

    def log_prior(self) -> Tensor | float:
        return sum(
            prior.log_prob(value(module)).reshape(self._batch, -1).sum(-1) for module, prior, value in self._priors
        )

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the covariances (batch, n, q) of points (batch, n, d) and (batch, q, d)."""
        with settings.lazily_evaluate_kernels(False):
            return to_dense(self._kernel(left, right))

    def variance(self, points: Tensor) -> Tensor:
        """Return the prior variances, (batch, q)."""
        return self._kernel(points, diag=True)


def _distances(kernel: Kernel, x1: Tensor, x2: Tensor, *arguments: Any, **options: Any) -> Tensor:
    """Stand in for `Kernel.covar_dist`, which waits for the device to compare its two arguments."""
    if (
        options.get("square_dist")
        and not arguments
        and not options.get("diag")
        and not options.get("last_dim_is_batch")
    ):
        return SquaredDistances.apply(x1, x2)
    return Kernel.covar_dist(kernel, x1, x2, *arguments, **options)


def _prepare_prior(prior: Any, device: torch.device) -> None:
    """Turn off the checks, each of which would wait for the device, and move what `Module.to` leaves behind."""
    prior._validate_args = False
    if (base := getattr(prior, "base_dist", None)) is not None:
        for name, value in vars(base).items():
            if isinstance(value, Tensor) and value.ndim:  # A single number on the host serves any device.
                setattr(base, name, value.to(device, non_blocking=True))
        _prepare_prior(base, device)


def _is_positive(constraint: Interval | None) -> bool:
    return constraint is not None and bool((constraint.lower_bound >= 0).all() & constraint.upper_bound.isinf().all())


def _within_priors(searched: Tensor, module: Any, name: str, constraint: Interval | None) -> Tensor:
    """Narrow the (3, size) of `_search_range` to where the parameter's prior, if it has one, is not 0."""
    prior = getattr(module, "_priors", {}).get(f"{name.removeprefix('raw_')}_prior", (None,))[0]
    support = getattr(prior, "support", None)
    if not hasattr(support, "upper_bound") or (searched[1] == searched[2]).all():
        return searched
    low, high = (torch.as_tensor(end).cpu().double().flatten() for end in (support.lower_bound, support.upper_bound))  # type: ignore[union-attr]
    ends = torch.stack([low.lerp(high, 1e-6), low.lerp(high, 1 - 1e-6)])
    if _is_positive(constraint):
        ends = ends.log()
    elif constraint is not None:
        ends = constraint.inverse_transform(ends.to(constraint.lower_bound.device)).cpu()
    return searched.clamp(ends[0].nan_to_num(-math.inf), ends[1].nan_to_num(math.inf))


def _search_range(raw: Tensor, constraint: Interval | None, free: bool) -> Tensor:
    """Return the start, the lowest and the highest value of a parameter as it is searched: (3, size)."""
    low = torch.full_like(raw, -math.inf)
    high = torch.full_like(raw, math.inf)
    if constraint is not None and _is_positive(constraint):
        low = (constraint.lower_bound.to(raw) * (1 + 1e-9)).log().clamp_min(-_LOG_LIMIT).expand_as(raw)
        raw = constraint.transform(raw.to(constraint.lower_bound.device)).cpu().log()
        high = high.clamp_max(_LOG_LIMIT)
    elif constraint is not None and not constraint.enforced:
        low, high = (end.to(raw).expand_as(raw) for end in (constraint.lower_bound, constraint.upper_bound))
    return torch.stack([raw.clamp(low, high), low, high] if free else [raw] * 3).reshape(3, -1)
