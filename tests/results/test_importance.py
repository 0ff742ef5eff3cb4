import numpy as np
import pytest

from basso_torch.api.optimizer import Optimizer
from tests.helpers import run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "dim", "budget"), [("auto", 5, 60), ("Aa", 5, 200), ("fast", 300, 900), ("Aa", 300, 300)]
)
def test_importance_follows_the_weights(variant, dim, budget):
    shares = run(variant, lambda x: np.square(x[:, [4, 1]] - 0.3) @ [10, 3], [(-1, 1)] * dim, budget).importance
    assert (
        shares.sum() == pytest.approx(1) and np.argsort(-shares)[:2].tolist() == [4, 1] and shares[[4, 1]].sum() > 0.97
    )


def test_importance_equals_sobols_total_indices_on_uniform_points():
    """Ishigami's function, whose third variable acts only together with the first."""
    optimizer, x = Optimizer([(-np.pi, np.pi)] * 4), np.random.default_rng(0).uniform(-np.pi, np.pi, (200, 4))
    assert optimizer.result().importance.tolist() == [0.25] * 4
    optimizer.tell(x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2)
    np.testing.assert_allclose(optimizer.result().importance, np.array([0.5576, 0.4424, 0.2437, 0]) / 1.2437, atol=0.08)
