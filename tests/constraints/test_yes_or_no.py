import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basso_torch as bt
from tests.helpers import bowl, run

KERNELS = {"kind": bt.Choice(list("abc")), "g": bt.Real(0, 1, when={"kind": ["a", "b"]})}


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["fast", "Ab"])
def test_true_allows_a_point(variant):
    allowed = {"type": "ineq", "fun": lambda x: x[0] >= 1, "name": "SciPy ignores this key"}
    result = run(variant, lambda x: np.square(x).sum(1), [(-3, 3)] * 2, 90, constraints=allowed)
    assert result.history.x[:, 0].min() >= 1
    assert variant == "Ab" or result.x == pytest.approx([1, 0], abs=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: (bowl(x), x[:, 0] > 0), "n_constraints": 1},
        {"fun": lambda x: (bowl(x), [0.5, x[0] > 0]), "n_constraints": 2, "vectorized": False},
        {"constraints": {"type": "eq", "fun": lambda x: x[0] > 0}},
        {"constraints": NonlinearConstraint(lambda x: x[0] > 0, 0, np.inf)},
    ],
)
def test_a_yes_or_no_of_unclear_meaning_is_refused(options):
    with pytest.raises(ValueError, match="True"):
        run(**options)


def test_a_yes_or_no_beside_a_blank_is_refused():
    sheet = pd.read_csv(io.StringIO("a,y,g0\n0.5,1,True\n0.2,2,\n"))
    with pytest.raises(ValueError, match="True or False"):
        bt.Optimizer({"a": (0, 1)}, n_constraints=1).tell(sheet)


@pytest.mark.slow
@pytest.mark.parametrize("low", [0, -1], ids=["zero is a bound", "zero is inside"])
def test_a_count_that_no_uniform_point_meets_is_kept(low):
    """The best two of five variables leave the squares of the other three."""
    wanted, few = np.array([0.1, 0.7, 0.2, 0.9, 0.1]), {"type": "ineq", "fun": lambda x: 2 - np.count_nonzero(x)}
    result = run("fast", lambda x: np.square(x - wanted).sum(1), [(low, 1)] * 5, 400, constraints=few, target=0.061)
    assert np.count_nonzero(result.history.x, axis=1).max() == 2 and result.stopped_by == "target"


@pytest.mark.slow
def test_a_constraint_that_counts_is_kept():
    wanted, few = np.array([0.4, 0.3, 0.15, 0.1, 0.05]), NonlinearConstraint(lambda x: (x > 0).sum(), 0, 3)
    constraints = [LinearConstraint(np.ones(5), 1, 1), few]
    result = run(
        "auto", lambda x: np.square(x - wanted).sum(1), [(0, 1)] * 5, 300, constraints=constraints, target=0.0201
    )
    assert (result.history.x > 0).sum(1).max() == 3 and result.stopped_by == "target"


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["fast", "Aa"])
def test_a_forbidden_pair_is_never_evaluated(variant):
    def forbidden(p):
        return p["mode"] == "u" and p.get("g", 0) > 0.3

    def objective(p):
        assert not forbidden(p)
        return -p.get("g", 0) - (p["mode"] == "u")

    constraint = {"type": "ineq", "fun": lambda p: 1.0 - 2 * forbidden(p)}
    space = KERNELS | {"mode": bt.Choice(["u", "v"])}
    assert run(variant, objective, space, 30, vectorized=False, constraints=constraint).nfev == 30
