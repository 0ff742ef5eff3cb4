import numpy as np
import pytest

import basso_torch as bt


@pytest.mark.slow
def test_long_runs_learn_a_covariance_in_a_stepped_valley():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.geomspace(30, 3000, 6)
    options = {"seeds": range(8), "variant": "fast", "target": 0}
    results = bt.minimize_batch(lambda x: np.square(np.round((x - 0.3) @ turn)).sum(-1), [(-1, 1)] * 6, 8000, **options)
    assert sum(result.fun == 0 for result in results) >= 6  # Nine seeds in ten get there.
