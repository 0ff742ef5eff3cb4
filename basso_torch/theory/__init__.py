"""The paper's analysis: tests of its assumptions, its bounds, and its performance profiles."""

from basso_torch.theory.adaptive_search import Cone, Pyramid, corollary_1, corollary_2, simulate
from basso_torch.theory.bettering import Estimate, RatioCheck, bettering_probability, check_assumption_1
from basso_torch.theory.improvement import gp_improvement, quadratic_improvement, uniform_improvement
from basso_torch.theory.profiles import performance_profile

__all__ = [
    "Cone",
    "Estimate",
    "Pyramid",
    "RatioCheck",
    "bettering_probability",
    "check_assumption_1",
    "corollary_1",
    "corollary_2",
    "gp_improvement",
    "performance_profile",
    "quadratic_improvement",
    "simulate",
    "uniform_improvement",
]
