"""Objectives in the box [-1, 1], from (runs, width, d) to (runs, width), in float32."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.lockstep.solvers import Objective

# The shapes (runs, width, d) at which a round is timed.
SHAPES = ((1, 256, 20), (1, 1024, 100), (64, 128, 40), (2000, 64, 7))
PENDULUMS, HORIZON = 64, 20
ARMS, JOINTS = 2000, 8


def nearly_free(x: Tensor) -> Tensor:
    """A bowl with one bend, which leaves all of a round's time to the solver."""
    return (x - 0.25).square().sum(-1) + (x[..., 0] * x[..., 1]).cos()


def ellipsoid(z: Tensor) -> Tensor:
    return (z.square() * torch.logspace(0, 4, z.shape[-1], device=z.device)).sum(-1)


def rosenbrock(z: Tensor) -> Tensor:
    x = 1 + 2 * z
    return ((1 - x[..., :-1]).square() + 100 * (x[..., 1:] - x[..., :-1].square()).square()).sum(-1)


def rastrigin(z: Tensor) -> Tensor:
    x = 5 * z
    return (x.square() + 20 * (torch.pi * x).sin().square()).sum(-1)


def placed(function: Callable[[Tensor], Tensor], dim: int, seed: int) -> Objective:
    """Put the least value, which is 0, at a random place, and rotate space about it."""
    generator = torch.Generator().manual_seed(seed)
    optimum = 1.2 * torch.rand(dim, generator=generator) - 0.6
    rotation = torch.linalg.qr(torch.randn(dim, dim, generator=generator)).Q
    return lambda x: function((x - optimum) @ rotation)


def _swing(angle: Tensor, speed: Tensor, torque: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next angle from upright, the next speed, and the cost. The motor is too weak to lift it at once."""
    speed = speed + 0.1 * (10 * angle.sin() + 4 * torque)
    angle = angle + 0.1 * speed
    return angle, speed, 1 - angle.cos() + 0.01 * speed.square() + 0.01 * torque.square()


def swing_up(make: Callable[[Tensor], Any], rounds: int, seed: int) -> float:
    """Return the mean cost of 40 steps, each of which plans again for so many `rounds`, from the last plan."""
    generator = torch.Generator().manual_seed(seed)
    angle = 2 * torch.pi * torch.rand(PENDULUMS, 1, generator=generator)
    speed = torch.zeros_like(angle)
    solver = make(torch.zeros(PENDULUMS, HORIZON))
    total = 0.0
    for _ in range(40):
        for _ in range(rounds):
            state = angle, speed
            costs = 0
            for torque in solver.ask().unbind(-1):
                *state, cost = _swing(*state, torque)
                costs = costs + cost
            solver.tell(costs)
        angle, speed, cost = _swing(angle, speed, solver.x[:, :1])
        total += float(cost.mean())
        solver.restart(torch.nn.functional.pad(solver.x[:, 1:], (0, 1)))
    return total


def reaching(seed: int) -> Objective:
    """Return the squared distances of planar arms from poses that they can reach: a place and a direction."""

    def pose(bends: Tensor) -> Tensor:
        angles = (1.5 * bends).cumsum(-1)
        links = torch.stack([angles.cos(), angles.sin()], -2)
        return torch.cat([links.mean(-1), 0.25 * links[..., -1]], -1)

    goals = pose(2 * torch.rand(ARMS, 1, JOINTS, generator=torch.Generator().manual_seed(seed)) - 1)
    return lambda bends: (pose(bends) - goals).square().sum(-1)
