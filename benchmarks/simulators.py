"""Batched simulators with random episodes. Each maps policies (q, weights) to the cost of one episode each, (q,)."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor


@dataclass(frozen=True)
class Network:
    """A tanh network, with other weights for each member of a batch."""

    sizes: tuple[int, ...]

    @property
    def weights(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.sizes))

    def layers(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = flat.float().split([(inputs + 1) * outputs for inputs, outputs in pairwise(self.sizes)], 1)
        matrices = (part.unflatten(1, (-1, outputs)) for part, outputs in zip(parts, self.sizes[1:], strict=True))
        return [(matrix[:, :-1].contiguous(), matrix[:, -1:].contiguous()) for matrix in matrices]

    def start(self, seed: int) -> Tensor:
        return 0.1 * torch.randn(self.weights, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)

    @staticmethod
    def act(layers: list[tuple[Tensor, Tensor]], seen: Tensor) -> Tensor:
        seen = seen[:, None]
        for matrix, bias in layers:
            seen = bias.baddbmm(seen, matrix).tanh_()
        return seen[:, 0]


def arm(policies: Tensor, generator: torch.Generator) -> Tensor:
    """A planar arm of three links starts in a random pose, and should bring its hand to a random target."""
    layers, count = NETWORKS["arm"].layers(policies), len(policies)
    random = {"generator": generator, "device": policies.device}
    angles = torch.rand(count, 3, **random) * 2 - 1
    target = torch.rand(count, 2, **random) * 1.4 - 0.7
    speeds, cost = torch.zeros_like(angles), 0.0
    for _ in range(20):
        headings = angles.cumsum(1)
        parts = torch.stack([headings.cos(), headings.sin()], 1)
        gap = target - parts.sum(2) / 3
        torque = Network.act(layers, torch.cat([parts.flatten(1), speeds / 3, 2 * gap], 1))
        speeds = 0.6 * speeds + 1.5 * torque + 0.05 * torch.randn(count, 3, **random)
        angles, cost = angles + 0.1 * speeds, cost + gap.norm(dim=1) + 0.01 * torque.square().sum(1)
    return cost / 20


def lander(policies: Tensor, generator: torch.Generator) -> Tensor:
    """A planar craft with two thrusters starts tilted and drifting, and should hover at the origin in gusts."""
    layers, count = NETWORKS["lander"].layers(policies), len(policies)
    place, speed = (torch.rand(2, count, 3, generator=generator) * 2 - 1).unbind()  # Each is x, y and the tilt.
    cost = torch.zeros(count)
    for _ in range(30):
        sine, cosine = place[:, 2].sin(), place[:, 2].cos()
        left, right = (1 + Network.act(layers, torch.cat([place[:, :2], sine[:, None], cosine[:, None], speed], 1))).T
        push = torch.stack([-sine * (left + right), cosine * (left + right) - 2, 4 * (right - left)], 1)
        speed = 0.97 * speed + 0.12 * push + 0.03 * torch.randn(count, 3, generator=generator)
        place = place + 0.12 * speed
        cost += place[:, :2].norm(dim=1).clamp_max(5) + 0.2 * (1 - cosine)
    return cost / 30


NETWORKS = {"arm": Network((11, 20, 14, 3)), "lander": Network((7, 16, 12, 2))}
SIMULATORS = {"arm": arm, "lander": lander}
