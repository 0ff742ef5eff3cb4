"""Objectives from outside the paper. Each builder returns a function of NumPy points (q, d), and (d, 2) bounds."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import basso_torch as bt

Task = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


def box(low: float, high: float, dim: int) -> np.ndarray:
    return np.tile([float(low), float(high)], (dim, 1))


def paper(name: str, dim: int, seed: int, rotated: bool = False) -> Task:
    """A moved problem of the paper, as regret."""
    problem = bt.problems.get(name, dim, moved=True, rotated=rotated, seed=seed)
    return lambda x: problem(x) - problem.minimum, problem.bounds.numpy().T


def _rotated(function: Callable[[np.ndarray], np.ndarray], dim: int, seed: int) -> Task:
    frame = bt.problems.get("ackley", dim, moved=True, rotated=True, seed=seed)
    centre, rotation = frame.minimizer.numpy(), frame.rotation.numpy()
    return lambda x: function((x - centre) @ rotation), box(-32, 32, dim)


def stepped(dim: int, seed: int) -> Task:
    """A rotated bowl that is flat almost everywhere."""
    return _rotated(lambda z: np.abs(np.round(z / 2)).mean(-1), dim, seed)


def stepped_valley(dim: int, seed: int) -> Task:
    """The same kind, a hundred times as curved in some directions as in others."""
    return _rotated(lambda z: np.square(np.round(z)) @ np.geomspace(1, 100, dim), dim, seed)


def kinked(dim: int, seed: int) -> Task:
    """The worst of many errors, whose gradient leads only to the nearest kink."""
    return _rotated(lambda z: np.abs(z).max(-1), dim, seed)


def chaotic(dim: int, seed: int) -> Task:
    """An elongated bowl whose values jump by up to 60% between neighbouring points."""
    centre, weights = np.random.default_rng(seed).uniform(-0.6, 0.6, dim), np.geomspace(1, 10, dim)
    return lambda x: np.square(x - centre) @ weights * (1.3 + 0.3 * np.sin(1e7 * x.sum(-1))), box(-1, 1, dim)


def penalized(dim: int, seed: int) -> Task:
    """Rotated Ackley from a simulator that gives up on one point in ten, and then reports a huge value."""
    objective, bounds = paper("ackley", dim, seed, rotated=True)
    return lambda x: np.where(np.sin(1e7 * x.sum(-1)) > 0.95, 1e6, objective(x)), bounds


def badly_scaled(dim: int, seed: int) -> Task:
    """Rosenbrock, with some variables thirty times as sensitive as others."""
    problem = bt.problems.get("rosenbrock", dim, moved=True, seed=seed)
    centre, scale = problem.minimizer.numpy(), np.geomspace(1 / 30, 1, dim)
    return lambda x: problem(centre + (x - centre) * scale), box(-2, 2, dim)


def from_botorch(name: str, **options: Any) -> Task:
    from botorch import test_functions

    problem = getattr(test_functions.synthetic, name)(**options)
    return lambda x: problem(torch.as_tensor(x)).numpy() - problem.optimal_value, problem.bounds.numpy().T


def coco(function: int, dim: int, instance: int) -> Task:
    """A function of COCO's bbob suite below 20 dimensions and of bbob-largescale from there on, as regret."""
    import cocoex

    suite = cocoex.Suite(
        "bbob-largescale" if dim >= 20 else "bbob",
        f"instances:{instance}",
        f"dimensions:{dim} function_indices:{function}",
    )
    problem = suite[0]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        problem._best_parameter("print")  # Writes the optimum to a file; there is no other way to it.
        optimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))

    def regret(x: np.ndarray) -> np.ndarray:
        return np.array([problem(point) for point in x]) - optimum

    regret.suite = suite  # The problem is freed with it.
    return regret, box(-5, 5, dim)


def cutest(name: str) -> Task:
    """A CUTEst problem from S2MPJ (Gratton and Toint), in a wide box whose centre is its usual start."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    problem = s2mpj_load(name)
    reach = 10 * np.maximum(1, np.abs(problem.x0))
    return lambda x: np.array([problem.fun(point) for point in x]), np.stack(
        [problem.x0 - reach, problem.x0 + reach], 1
    )


def hidden(name: str, dim: int, seed: int) -> Task:
    """A function of BoTorch on a few of `dim` variables, chosen at random. The others have no effect."""
    function, bounds = from_botorch(name)
    places = np.random.default_rng(seed).choice(dim, len(bounds), replace=False)
    return lambda x: function(bounds[:, 0] + np.ptp(bounds, axis=1) * x[:, places]), box(0, 1, dim)


def decays(unit: np.ndarray) -> np.ndarray:
    """A sum of exponentials, each with a height and a rate over three decades."""
    heights, rates = unit.reshape(2, -1, 1)
    return (heights * np.exp(-(10 ** (3 * rates - 1.5)) * np.geomspace(0.01, 30, 60))).sum(0)


def oscillators(unit: np.ndarray) -> np.ndarray:
    """A chain of masses that is plucked at one end, with a stiffness and a damping for each."""
    stiffness, damping = 0.5 + 2 * unit[::2], 0.3 * unit[1::2]
    place, speed, seen = np.sin(np.arange(len(damping)) ** 2.0 + 1), np.zeros(len(damping)), []
    for _ in range(80):
        pull = stiffness * np.diff(place, prepend=0)
        speed = speed + 0.15 * (np.diff(pull, append=0) - damping * speed)
        seen.append(place := place + 0.15 * speed)
    return np.ravel(seen[7::8])


def tomography(unit: np.ndarray) -> np.ndarray:
    """The light that passes along 2 d rays through d cells, and is scattered by their neighbours."""
    rays = np.sin(np.outer(np.arange(1, 1 + 2 * len(unit)), np.arange(1, 1 + len(unit))) ** 1.3) > 0.8
    return np.exp(-30 / len(unit) * rays @ (unit * (1 + np.roll(unit, 1))))


def lennard_jones(x: torch.Tensor) -> torch.Tensor:
    """The energy of atoms whose coordinates are (..., 3 * atoms)."""
    places = x.unflatten(-1, (-1, 3))
    lengths = places.square().sum(-1)
    squares = lengths[..., None] + lengths[..., None, :] - 2 * places @ places.mT
    apart = 1 - torch.eye(places.shape[-2], dtype=x.dtype, device=x.device)
    sixths = apart / squares.clamp_min(1e-6) ** 3
    return 2 * (sixths * (sixths - 1)).sum((-1, -2))
