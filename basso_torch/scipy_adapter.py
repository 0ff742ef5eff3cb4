"""BASSO as a method of `scipy.optimize.minimize`."""

import inspect
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds

from basso_torch.api.minimize import minimize
from basso_torch.inputs.arguments import brief, whole_number
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.objective import Objective
from basso_torch.results.result import Result

_FROM_SCIPY = ("fun", "bounds", "budget", "x0", "args", "callback", "constraints")
_OPTIONS = (
    "maxfev",
    "maxiter",
    "autograd",
    "disp",
    *(name for name in inspect.signature(minimize).parameters if name not in _FROM_SCIPY),
)


def scipy_method(
    fun: Objective,
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Any = None,
    constraints: Any = (),
    **options: Any,
) -> Result:
    """Run `minimize` from `scipy.optimize.minimize`: pass this function as its `method`.

    Args:
        fun: The objective, as SciPy passes it on.
        x0: The first point. It is clipped to the bounds.
        args: Further arguments of `fun`.
        bounds: Pairs or `scipy.optimize.Bounds`. They may be left out, or be open on some sides.
        callback: Of either of SciPy's kinds.
        constraints: SciPy's constraints.
        **options: `maxfev`, which is 200 d by default; `maxiter`, where an iteration is one evaluation with a gradient
            or d + 1 without; `disp`; and the keywords of `minimize`. SciPy passes `jac` on only if it is True or a
            function, so `autograd=True` stands for `jac="autograd"`. `tol` ends a run only beside `patience`.

    Returns:
        As `minimize` does.

    Raises:
        ValueError: An option is not known, `bounds` does not fit `x0`, or second derivatives are passed.

    Examples:
        >>> import scipy.optimize
        >>> import basso_torch as bt
        >>> options = {"maxfev": 30, "seed": 0}
        >>> result = scipy.optimize.minimize(lambda x: (x[0] - 2) ** 2, [1], method=bt.scipy_method, options=options)
        >>> result.x.round(2)
        array([2.])
    """
    for name in ("hess", "hessp"):
        if (given := options.pop(name, None)) is not None:
            raise ValueError(
                f"{name}={brief(given)} is not supported, since BASSO uses no second derivatives; leave it out."
            )
    # SciPy passes on each of its own arguments, and asks a method to accept those that a later release adds.
    its_own = inspect.signature(optimize.minimize).parameters
    options = {
        name: value for name, value in options.items() if name in _OPTIONS or not (value is None or name in its_own)
    }
    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise ValueError(
            f"The option {unknown[0]}={brief(options[unknown[0]])} is not known; choose from {', '.join(_OPTIONS)}."
        )
    bounds = [(None, None)] if bounds is None else bounds
    # In SciPy a sequence is always pairs, and one pair or one number serves every variable.
    ends = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else np.array(bounds, object, ndmin=2).T
    if len(ends) != 2 or np.size(ends[0]) not in (1, len(x0)):
        raise ValueError(
            f"bounds={brief(bounds)} does not fit x0; pass one (low, high) pair for each of {len(x0)} variables."
        )
    sides = (np.where(np.equal(end, None), way * np.inf, end) for end, way in zip(ends, (-1, 1), strict=True))  # type: ignore[call-overload]
    box = Bounds(*(np.broadcast_to(as_array("bounds", side), len(x0)) for side in sides))
    if options.get("patience") is None:
        options.pop("tol", None)
    x0 = np.clip(x0, box.lb, box.ub)  # As SciPy's own methods do; the steps of `basinhopping` leave the box.
    if "disp" in options:
        options.setdefault("progress", bool(options.pop("disp")))
    if options.pop("autograd", False):
        if options.get("jac") is not None:
            raise ValueError("The option autograd=True does not go with jac; leave either out.")
        options["jac"] = "autograd"
    return minimize(
        fun,
        box,
        _budget(options.pop("maxfev", None), options.pop("maxiter", None), len(x0), options.get("jac") is not None),
        x0=x0,
        args=args,
        callback=callback,
        constraints=constraints,
        **options,
    )


def _budget(maxfev: Any, maxiter: Any, dim: int, gradients: bool) -> int:
    limits = [] if maxfev is None else [whole_number("maxfev", maxfev)]
    if maxiter is not None:
        limits.append(whole_number("maxiter", maxiter) * (1 if gradients else dim + 1))
    return min(limits, default=200 * dim)
