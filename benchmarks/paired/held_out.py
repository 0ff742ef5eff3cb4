"""Problems that no part of the search was tuned on. Do not tune on them.

Each builder takes a dimension and a generator, and returns a torch function of points (q, d) of the unit cube.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


def _drawn(rng: np.random.Generator, low: float, high: float, *shape: int) -> Tensor:
    return torch.from_numpy(rng.uniform(low, high, shape))


def antenna(dim: int, rng: np.random.Generator) -> Function:
    """The highest side lobe of a row of emitters, by their gaps."""
    angles = torch.linspace(rng.uniform(2, 3) / dim, 1, 150, dtype=torch.float64)

    def lobe(unit: Tensor) -> Tensor:
        places = (0.25 + unit).cumsum(1)
        return torch.cos(math.tau * places[:, None] * angles[:, None]).mean(2).abs().amax(1)

    return lobe


def depots(dim: int, rng: np.random.Generator) -> Function:
    """The mean distance from customers in towns to the nearest of d / 2 depots."""
    towns = _drawn(rng, 0.05, 0.95, dim, 1, 2)
    customers = (towns + _drawn(rng, -0.05, 0.05, dim, 4, 2)).flatten(0, 1)

    def distance(unit: Tensor) -> Tensor:
        squares = (unit.view(len(unit), -1, 1, 2) - customers).square().sum(3)
        return (squares.amin(1) + 1e-12).sqrt().mean(1)

    return distance


def charges(dim: int, rng: np.random.Generator) -> Function:
    """The energy of unequal charges on a sphere, by their angles."""
    first, second = torch.triu_indices(dim // 2, dim // 2, 1)
    sizes = _drawn(rng, 0.5, 2, dim // 2)

    def energy(unit: Tensor) -> Tensor:
        polar = math.pi * unit[:, ::2]
        azimuth = 2 * math.tau * unit[:, 1::2]
        places = torch.stack([polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos()], 2)
        squares = (places[:, first] - places[:, second]).square().sum(2)
        return (sizes[first] * sizes[second] / (squares + 1e-9).sqrt()).sum(1)

    return energy


def pulse(dim: int, rng: np.random.Generator) -> Function:
    """The phases of a light pulse's frequencies, so that it takes a given shape in time."""
    amplitudes = torch.linspace(-2, 2, dim, dtype=torch.float64).square().neg().exp()

    def shape(unit: Tensor) -> Tensor:
        field = torch.fft.fft(torch.polar(amplitudes.expand_as(unit), math.tau * unit), 2 * dim)
        return field.real.square() + field.imag.square()

    wanted = shape(_drawn(rng, 0.1, 0.9, 1, dim))
    return lambda unit: (shape(unit) - wanted).square().sum(1) / wanted.square().sum()


def road(dim: int, rng: np.random.Generator) -> Function:
    """The cost of a road across hills, by its sideways place at d stations."""
    hills = _drawn(rng, 0, 1, 2, 12, 1, 1)
    stations = torch.linspace(0, 1, dim, dtype=torch.float64)

    def cost(unit: Tensor) -> Tensor:
        heights = torch.exp(-((stations - hills[0]).square() + (unit - hills[1]).square()) / 0.02).sum(0)
        lengths = (unit.diff(dim=1).square() + dim**-2).sqrt()
        return (lengths * (1 + 3 * heights[:, 1:])).sum(1)

    return cost


def regression(dim: int, rng: np.random.Generator) -> Function:
    """A robust regression on correlated features, a fifth of whose targets are wrong."""
    features = torch.from_numpy(rng.normal(size=(dim, 4 * dim)).cumsum(0)) / dim**0.5
    wrong = _drawn(rng, -5, 5, 4 * dim) * (_drawn(rng, 0, 1, 4 * dim) < 0.2)
    targets = _drawn(rng, 0.05, 0.95, dim) @ features + wrong
    return lambda unit: (10 * (unit @ features - targets)).square().log1p().mean(1)


def dose_response(dim: int, rng: np.random.Generator) -> Function:
    """The response of d / 2 kinds of receptor, each with a share and a Hill curve, to 40 doses."""
    doses = torch.linspace(-1, 11, 40, dtype=torch.float64)
    return lambda unit: (unit[:, ::2, None] * torch.sigmoid(2 * (doses - 10 * unit[:, 1::2, None]))).sum(1)


def arm(dim: int, rng: np.random.Generator) -> Function:
    """Where the hand of a planar arm is in 3 d poses, by its links' lengths and its joints' offsets."""
    poses = _drawn(rng, -1.5, 1.5, 3 * dim, dim // 2)

    def hand(unit: Tensor) -> Tensor:
        angles = (poses + 2 * unit[:, None, ::2] - 1).cumsum(2)
        lengths = 0.5 + unit[:, None, 1::2]
        return torch.cat([(lengths * angles.cos()).sum(2), (lengths * angles.sin()).sum(2)], 1)

    return hand


def ladder(dim: int, rng: np.random.Generator) -> Function:
    """The impedance of a ladder of resistors and capacitors, each over two decades, at 30 frequencies."""
    frequencies = 1j * torch.logspace(-2.5, 2, 30, dtype=torch.float64)

    def impedance(unit: Tensor) -> Tensor:
        parts = 100 ** (unit - 0.5)
        total = torch.ones_like(frequencies)
        for resistance, capacitance in parts.T.reshape(-1, 2, len(unit), 1):
            total = resistance + 1 / (frequencies * capacitance + 1 / total)
        return torch.cat([total.abs().log(), total.angle()], 1)

    return impedance


DESIGNS = (antenna, depots, charges, pulse, road, regression)
MODELS = (dose_response, arm, ladder)
