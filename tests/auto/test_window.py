import numpy as np
import pytest

from tests.helpers import OURS, run


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize("edge", [1e10, 1e20])
def test_a_good_start_in_a_huge_box(variant, edge):
    t = np.linspace(0, 10, 40)

    def misfit(p):
        with np.errstate(all="ignore"):
            return np.square(p[0] * np.exp(-p[1] * t) + p[2] - 2.5 * np.exp(-1.3 * t) - 0.5).sum()

    assert run(variant, misfit, [(-edge, edge)] * 3, 2000, x0=[2, 1, 0], vectorized=False, target=1e-8).fun <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_many_decades_without_a_logarithm(variant):
    heat = 8.314 * np.linspace(300, 400, 11)

    def misfit(p):
        return np.square(p[0] / 3e9 * np.exp((7e4 - p[1]) / heat) - 1).sum()

    result = run(variant, misfit, [(1e3, 1e15), (1e4, 2e5)], 2000, x0=[1e10, 7.5e4], vectorized=False, target=1e-8)
    assert result.fun <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize("x0", [None, [0, 0]])
def test_the_window_follows_an_optimum_that_is_far_from_the_start(variant, x0):
    result = run(variant, lambda x: np.square(x - [7e4, 0.3]).sum(1), [(-1e15, 1e15)] * 2, 1500, x0=x0, target=1e-8)
    assert result.stopped_by == "target"
