"""The field's names for the labels that `history.source` stores."""

from collections import Counter

from basso_torch.arrays import Array

# A label that is not here, such as that of a user's move, is its own name.
NAMES = {
    "x0": "your start",
    "start": "first point",
    "told": "told by you",
    "among": "your catalogue",
    "proposal": "proposals",
    "top-up": "uniform top-ups",
    "repeat": "uniform points in place of repeats",
    "survey": "global Gaussian process",
    "model": "local Gaussian process",
    "linear": "linear Gaussian process",
    "sparse-model": "sparse Gaussian process",
    "quadratic": "interpolating quadratic",
    "corners": "Hadamard gradient",
    "axes": "coordinate search",
    "newton": "L-BFGS or SQP",
    "gauss-newton": "Gauss-Newton",
    "averaged-fit": "Gauss-Newton on a regression",
    "pairs": "quadratics in subregions",
    "covariance": "CMA-ES with restarts",
    "population": "CMA-ES",
    "regression": "noisy Gaussian process",
    "averaging": "SPSA",
    "choices": "option search",
    "multistart": "multistart",
    "scale": "probes of scales",
    "noise-check": "checks for noise",
    "gradient-check": "checks of the gradient",
    "descent": "descents",
    "subregion": "uniform starts",
    "crossing": "crossed starts",
    "hop": "hops",
    "walk": "starts of walks",
}
_LEAST = 0.01  # Smaller shares are not named.


def name_of(label: str) -> str:
    return NAMES.get(label, label)


def spending(source: Array) -> str:
    """Say which shares of the evaluations had which source, the largest first."""
    shares = {label: count / len(source) for label, count in Counter(source).most_common()}
    return ", ".join(f"{share:.0%} {name_of(label)}" for label, share in shares.items() if share >= _LEAST)
