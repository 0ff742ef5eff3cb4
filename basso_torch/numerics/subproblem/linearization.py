"""Models whose outputs are linear about a centre, with one Hessian. Shapes are those of `constrained_step`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


@dataclass(frozen=True)
class Linearization:
    values: Tensor  # (batch, 1, m): the constraints at the centre.
    gradients: Tensor  # (batch, 1 + m, k)
    hessian: Tensor  # (batch, k, k): of the Lagrangian.
    curvatures: Tensor | None = None  # (batch, 1, 1 + m): what each output does beyond its gradient, over ‖z‖².

    linearizations: ClassVar[int] = 1
    decomposed: ClassVar[bool] = True

    def mean(self, z: Tensor) -> Tensor:
        outputs = torch.nn.functional.pad(self.values, (1, 0)).baddbmm(z, self.gradients.mT)
        if self.curvatures is not None:
            return outputs.addcmul_(self.curvatures, z.square().sum(-1, keepdim=True))
        outputs[..., :1] += (z @ self.hessian * z).sum(-1, keepdim=True) / 2
        return outputs

    def derivatives(self, z: Tensor, multipliers: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Only those at the centre are asked for."""
        return self.gradients, self.hessian

    def hessian_product(self) -> Callable[[Tensor], Tensor]:
        return lambda vector: vector @ self.hessian

    def gradient(self) -> Tensor:
        return self.gradients[:, :1]
