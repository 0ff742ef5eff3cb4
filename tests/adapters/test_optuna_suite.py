"""Optuna's own tests of samplers, which it publishes from version 5 on."""

import pytest

from basso_torch.optuna import BassoSampler

suite = pytest.importorskip("optuna.testing.pytest_samplers")
pytestmark = pytest.mark.slow


class TestOptunasOwnSuite(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: BassoSampler(seed=0, warn_independent_sampling=False)
