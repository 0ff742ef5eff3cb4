"""A Jacobian from the evaluations near a point, and the covariance that follows: docs/fits.md gives the method.

Each variable is measured by its own effect on the residuals, so no box and no unit has a say.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import nnls

Array = NDArray[np.float64]
SKETCH = 8  # Mixtures of the residuals, on which a floor is chosen.
FAINT = 1e-6  # The least effect that a variable is measured by, beside the greatest.
LINEAR = 6.0  # Times the difference of two replicates. A noisy fit's own probes have a third of that effect.
CLEAR = 1.5  # Times that difference. Four points for each variable must stand out so far.
INVOLVED = 3.0  # The Jacobian's error alone can give a variable a weight of about 1 in a flat direction.


class Jacobian(NamedTuple):
    """The residuals change by u @ `matrix` when the variables do by u @ `basis`."""

    basis: Array  # (k, d)
    matrix: Array  # (k, m)
    error: Array  # (k, n): a root of the covariance of `matrix`, summed over the residuals.
    complete: bool = True  # Whether points went in every direction.
    offset: Array | float = 0.0  # (m,): under noise, from the residuals at the centre to their mean.
    roughness: float = 0.0  # The variance of a residual about the fit, at the nearest points.


def exact(matrix: Array, equalities: Array, epsilon: float) -> Jacobian:
    effects = np.linalg.norm(matrix, axis=1)
    basis = _basis(np.where(effects > 0, effects, 1.0), equalities)
    return Jacobian(basis, basis @ matrix, epsilon * np.eye(len(basis)))


def estimated(steps: Array, rises: Array, equalities: Array, noisy: bool, noise: float = 0.0) -> Jacobian:
    """Fit the `rises` (n, m) of the residuals at `steps` (n, d), which keep the `equalities` (rows, d).

    Replicates, or else the length of the `noise`, show which points are near enough for a linear model.
    """
    sizes = np.linalg.norm(rises, axis=1)
    replicates = sizes[~steps.any(1) & (sizes > 0)]
    scatter = np.median(replicates) if len(replicates) else 2**0.5 * noise
    if scatter > 0 and len(clear := np.sort(sizes[sizes > CLEAR * scatter])):
        near = sizes <= max(LINEAR * scatter, clear[: 4 * steps.shape[1]][-1])
        steps, rises, sizes = steps[near], rises[near], sizes[near]
    lowest = np.abs(steps[np.where(steps.any(1), sizes, np.inf).argsort()[: 3 * steps.shape[1] + 100]])
    usual = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in lowest.T])
    effects = np.median(sizes) / usual if sizes.any() else 1 / usual
    for _ in range(3):
        basis = _basis(effects, equalities)
        found = _regress(basis, steps * effects @ (basis * effects).T, rises, noisy)
        seen = np.linalg.norm((basis * effects).T @ found.matrix, axis=1) * effects * usual
        if not seen.any():
            break
        before, effects = effects, np.maximum(seen, FAINT * seen.max()) / usual
        if np.abs(np.log(effects / before)).max() < 1:
            break
    return found


def inverse(jacobian: Jacobian, weights: Array) -> Array:
    """Return (Jᵀ W J)⁻¹, (d, d), with inf for the variables that move no residual in a way of their own.

    In coordinates where the Jacobian's error is 1 in every direction, a singular value under 1 is that error alone.
    """
    directions, signals, _ = _principal(jacobian, weights)
    flat = ~(signals > 1)
    root = directions[:, ~flat] / signals[~flat]
    sure = np.linalg.norm(directions[:, flat], axis=1) <= INVOLVED * np.linalg.norm(root, axis=1)
    return np.where(sure & sure[:, None], root @ root.T, np.inf)


def remaining(
    jacobian: Jacobian, residuals: Array, weights: Array, normals: Array, slacks: Array
) -> tuple[float, Array]:
    """Return what a Gauss-Newton step would still gain, and that step (d,), with `normals` @ step <= `slacks`."""
    directions, signals, patterns = _principal(jacobian, weights)
    known = signals > INVOLVED
    root = directions[:, known] / signals[known]
    free = -patterns[known, : len(weights)] @ (residuals * np.sqrt(weights))
    size = np.linalg.norm(free)
    rows = normals @ root
    lengths = np.linalg.norm(rows, axis=1)
    reachable = slacks < size * lengths
    step = free
    if reachable.any():
        # The nearest allowed step, by least-distance programming (Lawson and Hanson 1974, chapter 23).
        excess = (rows @ free - slacks)[reachable] / (lengths[reachable] * size)
        system = np.vstack([-rows[reachable].T / lengths[reachable], excess])
        target = np.eye(len(system))[-1]
        miss = system @ nnls(system, target, maxiter=30 * len(excess))[0] - target
        step = free - size * miss[:-1] / miss[-1]
    return max(float(size**2 - np.square(step - free).sum()), 0.0), root @ step


def _principal(jacobian: Jacobian, weights: Array) -> tuple[Array, Array, Array]:
    """Return directions (d, k), their effects (k,) over the Jacobian's error, and how the residuals change (k, m)."""
    basis, matrix, error = jacobian[:3]
    axes, sizes, _ = np.linalg.svd(error * weights.mean() ** 0.5, full_matrices=False)
    whitened = (axes / sizes).T @ (matrix * np.sqrt(weights))
    whitened = np.pad(whitened, ((0, 0), (0, max(len(basis) - len(weights), 0))))
    turn, signals, patterns = np.linalg.svd(whitened, full_matrices=False)
    return basis.T @ (axes / sizes @ turn), signals, patterns


def _basis(effects: Array, equalities: Array) -> Array:
    """Return directions (k, d) that keep the equalities, and are orthonormal in units of the `effects`."""
    return (null_space(equalities / effects).T if len(equalities) else np.eye(len(effects))) / effects


def _regress(basis: Array, u: Array, rises: Array, noisy: bool) -> Jacobian:
    """A point errs by about its squared distance plus a floor. The floor is the one that leaves the fit surest."""
    dim = u.shape[1]
    squares = np.square(u).sum(1)
    order = squares.argsort(kind="stable")
    # The nearest points may all lie on a few lines, so each axis also brings the nearest that moved along it most.
    firsts = order[np.unique(np.abs(u[order]).argmax(1), return_index=True)[1]]
    chosen = np.union1d(order[: (4 * dim + 1000) if noisy else (3 * dim + 100)], firsts)
    u = u[chosen]
    rises = rises[chosen]
    squares = squares[chosen, None]
    # Under noise the centre's own residuals err too, and the squared distance takes up the curvature of wide probes.
    unit = np.median(squares[squares > 0]) ** 0.5
    design = np.column_stack([u, np.full(len(u), unit), squares / unit]) if noisy else u
    # A point that rose far more than its distance explains counts for as much less, so none can sway the fit.
    steepness = np.linalg.norm(rises, axis=1, keepdims=True) / np.sqrt(squares + noisy * unit**2)
    trust = (
        1 / np.fmax(steepness / (10 * dim**0.5 * np.nanmedian(steepness[squares.argsort(0)[: 3 * dim + 10]])), 1) ** 2
    )
    sketch = rises @ np.random.default_rng(0).normal(size=(rises.shape[1], SKETCH))
    fits = []
    # The furthest third sets no floor. Where a model saturates, far points agree closely on a slope of 0.
    ranks = (
        np.geomspace(min(dim, len(u)), max(2 * len(u) // 3, min(dim, len(u))), 9 if dim <= 200 else 3)
        .round()
        .astype(np.int64)
    )
    floors = np.unique(np.sort(squares[:, 0])[np.append(0, ranks - 1)])
    for floor in floors[floors > 0]:
        weights = trust * floor / (squares + floor)
        left, sizes, right = np.linalg.svd(design * weights, full_matrices=False)
        kept = sizes > 1e-13 * sizes[0]
        left = left[:, kept]
        # Leave-one-out misfits (Allen's PRESS): a small floor lets the fit pass through the few nearest points.
        leverages = np.minimum(np.square(left).sum(1, keepdims=True), 1 - 1e-8)
        misfit = np.square((sketch * weights - left @ (left.T @ (sketch * weights))) / (1 - leverages)).sum()
        fits.append(((-kept.sum(), misfit * (sizes[kept] ** -2.0).sum()), weights, left, right[kept].T / sizes[kept]))
    _, weights, left, spread = min(fits, key=lambda fit: fit[0])
    explained = left.T @ (rises * weights)
    variance = np.square(rises * weights - left @ explained).sum() / max(len(u) - left.shape[1], 1)
    solution = spread @ explained
    matrix = solution[:dim]
    least = 1e-7 * np.linalg.norm(matrix, axis=1).max() * np.eye(dim)  # Where too few points show no error.
    error = np.column_stack([spread[:dim] * variance**0.5, least + 1e-150 * np.eye(dim)])
    offset = solution[dim] * unit if noisy else 0.0
    return Jacobian(basis, matrix, error, left.shape[1] == design.shape[1], offset, variance / rises.shape[1])
