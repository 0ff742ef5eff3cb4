"""Proposal B."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from basso_torch.strategies.protocols import Draws

MAX_POINTS = 512  # A fit is cubic in its points, so a fuller subregion is modelled by its lowest ones.
_CANDIDATES = 128
_SUPPLIED = ("best_f", "maximize")


@dataclass(frozen=True)
class GaussianProcess:
    """Propose the point that maximizes an acquisition function of a Gaussian process on the subregion.

    Args:
        kernel: An unbatched GPyTorch kernel, with any priors and constraints, or a function that makes one for a number
            of variables. It sees the subregion as the unit cube. By default it is that of BoTorch's `SingleTaskGP`.
        acquisition: The class of one of BoTorch's analytic acquisitions, or a `functools.partial` of it with further
            arguments. It gets the model and, if it takes them, `best_f` and `maximize=False`. By default it is log
            expected improvement.
    """

    kernel: Any = None
    acquisition: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None and (
            not callable(self.kernel) or len(getattr(self.kernel, "__dict__", {}).get("_batch_shape", ()))
        ):
            raise TypeError(f"kernel={self.kernel!r} is not valid; pass a GPyTorch kernel without a batch_shape.")
        if self.acquisition is not None:
            try:
                inspect.signature(self.acquisition).bind(None, **dict.fromkeys(self._supplied()))
            except TypeError as error:
                raise TypeError(
                    f"acquisition={self.acquisition!r} cannot be built from a model ({error}); pass a class, or "
                    "supply its other arguments, as in functools.partial(UpperConfidenceBound, beta=2)."
                ) from None

    def __call__(self, draws: Draws) -> Tensor:
        from basso_torch.models.gp import PaddedGP, log_expected_improvement, maximize

        x, y, seen = draws.box[:, None].to_unit(draws.x), draws.y, draws.seen
        if y.shape[1] > MAX_POINTS:
            lowest = y.masked_fill(~seen, torch.inf).topk(MAX_POINTS, largest=False).indices
            x, y, seen = x.take_along_dim(lowest[..., None], 1), y.gather(1, lowest), seen.gather(1, lowest)
        # In many dimensions no uniform point is near the data, so half of the candidates are drawn toward the best one.
        pull = torch.linspace(-1, 1, _CANDIDATES, dtype=x.dtype, device=x.device).clamp(0, 0.98)[:, None]
        candidates = torch.lerp(draws.uniform(_CANDIDATES, x.shape[-1]), draws.box.to_unit(draws.best)[:, None], pull)
        model = PaddedGP(x, y, seen, self._kernel_for(x.shape[-1])).fit()
        if self.acquisition is None:
            acquisition = log_expected_improvement(model)
        else:
            known = {"best_f": model.best[:, None, None], "maximize": False}
            acquisition = self.acquisition(model, **{name: known[name] for name in self._supplied()})
        return draws.box.from_unit(maximize(acquisition, candidates))

    def _supplied(self) -> list[str]:
        assert self.acquisition is not None
        return [name for name in _SUPPLIED if name in inspect.signature(self.acquisition).parameters]

    def _kernel_for(self, dim: int) -> Any:
        if self.kernel is None:
            return None
        if isinstance(self.kernel, type):
            return self.kernel(ard_num_dims=dim)
        kernel = self.kernel if isinstance(self.kernel, torch.nn.Module) else self.kernel(dim)
        if getattr(kernel, "active_dims", None) is None and getattr(kernel, "ard_num_dims", None) not in (None, dim):
            raise ValueError(
                f"kernel has ard_num_dims={kernel.ard_num_dims}, but {dim} variables are searched; pass that number."
            )
        return kernel


def expected_improvement(draws: Draws) -> Tensor:
    """Propose the point that maximizes a Gaussian process's expected improvement on the subregion's best value."""
    return GaussianProcess()(draws)
