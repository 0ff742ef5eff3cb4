"""The state of descents. All tensors begin with the axes (runs, subregions), and lengths are in u."""

from typing import NamedTuple

from torch import Tensor


class Told(NamedTuple):
    """What a round has shown at its points."""

    outputs: Tensor  # (1 + m,): the value, and the constraints, which hold where they are at most 0.
    jacobian: Tensor  # (1 + m, d)
    hessian: Tensor | None = None  # (d, d): in a fit, that of Gauss and Newton.


class Descents(NamedTuple):
    x: Tensor  # (d,): the last point that was accepted.
    value: Tensor  # Its merit, or inf before the first.
    outputs: Tensor  # At x, as in `Told`.
    jacobian: Tensor  # During a walk, its first row is the fading mean of the gradients' directions.
    trial: Tensor  # (d,): the next point.
    reach: Tensor  # The longest step along an axis.
    stretch: Tensor  # Of the next step, where the objective curves down.
    failures: Tensor  # Steps in a row that were not accepted.
    drop: Tensor  # All that it has gained.
    blur: Tensor  # Once it has converged: how far it may lie from its minimum. Otherwise 0.
    multipliers: Tensor  # (m,)
    weights: Tensor  # (m,): of the violations, in the merit.

    # Its start.
    kind: Tensor
    parent: Tensor  # (d,)
    parent_value: Tensor
    hop: Tensor  # The distance from there.
    zoom: Tensor  # The run's factor on the distance of uniform starts, the same in all subregions.
    walk: Tensor  # Rounds left in which it follows the gradients of noisy points, whatever the values say.
    noise: Tensor
    cooling: Tensor

    # Its curvature. Each kind leaves the tensors of the others empty.
    scale: Tensor  # The first guess at the inverse Hessian, or 0 while that is unknown. In a fit, the damping.
    pairs: Tensor  # How many of the last steps count.
    bend: Tensor  # In a fit, the constraints' curvature along the last step, by their multipliers.
    steps: Tensor  # (memory, d), oldest first, of length 1 or 0, in float32.
    changes: Tensor  # Of the gradient over those steps, likewise.
    products: Tensor  # (memory, memory): of steps by changes, on and above the diagonal.
    ratios: Tensor  # (memory,): the true length of each step over that of its change.
    hessian: Tensor  # (d, d)
    diagonal: Tensor  # (d,): in a fit, the Hessian's greatest so far.


class Memory(NamedTuple):
    """The part of `Descents` that outlasts a change of the objective."""

    value: Tensor
    scale: Tensor
    pairs: Tensor
    steps: Tensor
    changes: Tensor
    products: Tensor
    ratios: Tensor


class Trial(NamedTuple):
    """A step `s` that changed the Lagrangian's gradient by `y`."""

    s: Tensor  # (d,)
    y: Tensor  # (d,)
    sy: Tensor
    paired: Tensor  # Marks those that have gradients at both ends.
    new: Tensor  # It is the first point of a descent.
    accepted: Tensor
    ratio: Tensor  # The change of the merit, over that of its linearization.
    hessian: Tensor | None  # As in `Told`.
    bend: Tensor  # As in `Descents`.
