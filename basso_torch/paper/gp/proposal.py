"""Proposal B."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, upload
from basso_torch.core.protocols import Draws, Proposal
from basso_torch.core.space import Space
from basso_torch.core.streams import Streams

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
            arguments. It gets a model of the negated values and, if it takes them, `best_f` and `maximize=True`. By
            default it is log expected improvement.

    Raises:
        TypeError: The kernel has a batch shape, or the acquisition cannot be built from a model.

    Examples:
        >>> from gpytorch.kernels import MaternKernel
        >>> import basso_torch as bt
        >>> proposal = bt.GaussianProcess(MaternKernel(2.5))
        >>> bt.minimize(sum, [(0, 1)] * 2, 4, variant=bt.Variant(proposal), seed=0).nfev
        4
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
            if getattr(self.acquisition, "keywords", {}).get("posterior_transform") is not None:
                raise ValueError("acquisition has a posterior_transform, but the model has one output; leave it out.")

    def __call__(self, draws: Draws) -> Tensor:
        return self._propose(draws, np.ones(draws.x.shape[-1], bool))

    def prepared(self, space: Space) -> Proposal:
        """Return the proposal for one problem, having tried it, so that no evaluation is paid for in vain."""
        searched = np.ones(space.dim, bool) if space.searched is None else space.searched
        if self.kernel is not None or self.acquisition is not None:
            streams = Streams.from_seeds([0, 1])
            box = space.box[space.tensor(np.zeros(2, np.int64))]
            unit = streams.uniform_on(space.device, np.arange(2), 3, space.dim)
            x = box[:, None].from_unit(unit).double()
            y = unit.sum(-1)
            self._kernel_for(searched)
            try:
                self._propose(Draws(box, x, y, y > -1, np.full(2, 3), y.new_zeros(2, 3, 4), streams), searched)
            except Exception as error:
                raise ValueError(
                    f"kernel={self.kernel!r} with acquisition={self.acquisition!r} cannot be served ({error!r}); pass "
                    "an unbatched kernel, and an analytic acquisition that reads only a mean and a variance."
                ) from error
        return partial(self._propose, searched=searched)

    def _propose(self, draws: Draws, searched: Array) -> Tensor:
        from basso_torch.paper.gp.model import PaddedGP, log_expected_improvement, maximize, toward_improvement

        x = draws.box[:, None].to_unit(draws.x)
        y = draws.y
        seen = draws.seen
        if y.shape[1] > MAX_POINTS:
            lowest = y.masked_fill(~seen, torch.inf).topk(MAX_POINTS, largest=False).indices
            x = x.take_along_dim(lowest[..., None], 1)
            y = y.gather(1, lowest)
            seen = seen.gather(1, lowest)
        # In many dimensions no uniform point is near the data, so half of the candidates are drawn toward the best one.
        pull = torch.linspace(-1, 1, _CANDIDATES, dtype=x.dtype, device=x.device).clamp(0, 0.98)[:, None]
        candidates = torch.lerp(draws.uniform(_CANDIDATES, x.shape[-1]), draws.box.to_unit(draws.best)[:, None], pull)
        kernel, columns = self._kernel_for(searched)
        places = upload(np.flatnonzero(searched), x.device) if columns > x.shape[-1] else None

        def widened(points: Tensor) -> Tensor:
            return (
                points
                if places is None
                else points.new_zeros(*points.shape[:-1], columns).index_copy(-1, places, points)
            )

        negated = self.acquisition is not None and self._maximizes()
        model = PaddedGP(widened(x), -y if negated else y, seen, kernel).fit()
        if self.acquisition is None:
            acquisition = log_expected_improvement(model)
            guide = toward_improvement(model)
        else:
            best = model.y.masked_fill(~seen, -torch.inf).amax(-1) if negated else model.best
            known = {"best_f": best[:, None, None], "maximize": True}
            acquisition = guide = self.acquisition(model, **{name: known[name] for name in self._supplied()})
        found = maximize(lambda points: acquisition(widened(points)), candidates, lambda points: guide(widened(points)))
        return draws.box.from_unit(found)

    def _supplied(self) -> list[str]:
        assert self.acquisition is not None
        return [name for name in _SUPPLIED if name in inspect.signature(self.acquisition).parameters]

    def _maximizes(self) -> bool:
        """BoTorch's acquisitions seek high values. One of the user's that has no `maximize` sees them as they are."""
        made_by = getattr(self.acquisition, "func", self.acquisition)
        return "maximize" in self._supplied() or getattr(made_by, "__module__", "").startswith("botorch.")

    def _kernel_for(self, searched: Array) -> tuple[Any, int]:
        """Return the kernel and its number of columns, which counts fixed variables if it numbers them as users do."""
        dim = int(searched.sum())
        if self.kernel is None or isinstance(self.kernel, type):
            return self.kernel and self.kernel(ard_num_dims=dim), dim
        kernel = self.kernel if isinstance(self.kernel, torch.nn.Module) else self.kernel(dim)
        numbered = any(getattr(part, "active_dims", None) is not None for part in kernel.modules())
        if numbered and not isinstance(self.kernel, torch.nn.Module):
            kernel = self.kernel(len(searched))
        faults = [_misfit(kernel, columns) for columns in ([len(searched)] if numbered else [dim, len(searched)])]
        if all(faults):
            raise ValueError(f"kernel has {faults[0]} variables; pass numbers that fit.")
        return kernel, len(searched) if numbered or faults[0] else dim


def _misfit(kernel: Any, columns: int) -> str:
    """Say which part of a kernel does not fit so many columns, if any."""
    active = getattr(kernel, "active_dims", None)
    lengthscales = getattr(kernel, "ard_num_dims", None)
    if active is not None and int(active.max()) >= columns:
        return f"active_dims={active.tolist()}, but there are {columns}"
    own = columns if active is None else active.numel()
    if lengthscales not in (None, own):
        return f"ard_num_dims={lengthscales}, but it sees {own}"
    # A ScaleKernel takes over the active_dims of its base, which then sees the same columns.
    return next(
        filter(None, (_misfit(part, columns if hasattr(kernel, "base_kernel") else own) for part in kernel.children())),
        "",
    )


def expected_improvement(draws: Draws) -> Tensor:
    """The paper's proposal B: the point of greatest expected improvement under a Gaussian process.

    Args:
        draws: The drawn subregions, with their observations.

    Returns:
        A point for each, (subregions, d).

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 4, variant=bt.Variant(bt.expected_improvement), seed=0).nfev
        4
    """
    return GaussianProcess()(draws)
