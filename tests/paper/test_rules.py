import statistics

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import basso_torch as bt
from basso_torch.core.engine import probabilities

RULES = {letter: bt.VARIANTS["A" + letter].rule for letter in "abcd"}


def stats(groups, volumes=None, iteration=5):
    """Build the statistics of one run from the values in each subregion, with a padding subregion at the end."""
    volumes = np.ones(len(groups)) if volumes is None else np.array(volumes, float)
    values = torch.tensor([[value for group in groups for value in group]], dtype=torch.float64)
    return bt.RegionStats(
        values=values,
        subregion=torch.tensor([[index for index, group in enumerate(groups) for _ in group]]),
        visits=torch.tensor([[*map(len, groups), 0]], dtype=torch.float64),
        log_volume=torch.tensor([[*np.log(volumes / volumes.sum()), -np.inf]]),
        longest=torch.tensor([[0] * len(groups) + [-1]]),
        iteration=torch.tensor([[iteration]]),
        incumbent=values.amin(-1, keepdim=True),
    )


def chances(letter, *arguments, **options):
    found = probabilities(RULES[letter], stats(*arguments, **options))[0].numpy()
    assert found[-1] == 0
    return found[:-1]


def range_by_scikit_learn(group, everything):
    level = sorted(everything)[:5][-1]
    delta, distinct = level - min(everything), sorted(set(group))
    if level >= max(group) or level <= min(group) - delta:
        return float(level >= max(group))
    inputs = np.array([min(group) - delta, *distinct])[:, None]
    cdf = [0, *(np.mean(np.array(group) <= value) for value in distinct)]
    kernel = Matern(max(statistics.stdev(group), delta), "fixed", nu=0.5)
    return GaussianProcessRegressor(kernel, alpha=1e-13).fit(inputs, cdf).predict([[level]])[0]


def by_plain_loops(letter, groups):
    everything = [value for group in groups for value in group]
    incumbent = min(everything)
    upper = incumbent + statistics.stdev(next(group for group in groups if min(group) == incumbent))
    weigh = {
        "a": lambda group: 1 / (min(group) - incumbent + 1),
        "b": statistics.variance,
        "c": lambda group: range_by_scikit_learn(group, everything),
        "d": lambda group: max(0, upper - (min(group) - statistics.stdev(group))),
    }[letter]
    weights = np.array([weigh(group) for group in groups])
    return weights / weights.sum()


@pytest.mark.parametrize("letter", "abcd")
@pytest.mark.parametrize("seed", range(8))
def test_each_rule_equals_its_formula(letter, seed):
    rng = np.random.default_rng(seed)
    groups = [
        rng.normal(rng.normal(), 2, rng.integers(2, 9)).round(1 if seed % 2 else 9).tolist() for _ in range(2 + seed)
    ]
    np.testing.assert_allclose(chances(letter, groups), by_plain_loops(letter, groups), atol=1e-9)


def test_rule_a_on_best_values_10_5_1():
    np.testing.assert_allclose(chances("a", [[10, 12], [5, 30], [1, 2]]), np.array([1, 2, 10]) / 13)


def test_rule_b_goes_by_volume_on_the_first_iteration():
    np.testing.assert_allclose(chances("b", [[0, 9], [1, 2]], volumes=[1, 3], iteration=1), [0.25, 0.75])


def test_rule_c_gives_nothing_to_subregions_far_above_the_best():
    np.testing.assert_array_equal(chances("c", [[1, 2, 3, 4, 5, 6], [100, 900]]), [1, 0])


def test_rule_c_with_ties_and_few_values():
    np.testing.assert_allclose(chances("c", [[1, 1, 1, 1, 1, 2], [1, 2], [3, 3]]), np.array([5 / 6, 1 / 2, 0]) * 3 / 4)
    np.testing.assert_allclose(chances("c", [[1, 2], [3]]), [0.5, 0.5])


@pytest.mark.parametrize("letter", "abcd")
def test_volume_decides_when_nothing_is_known(letter):
    np.testing.assert_allclose(chances(letter, [[np.inf], [np.inf, np.inf]], volumes=[1, 4]), [0.2, 0.8])


@pytest.mark.parametrize("letter", "bcd")
def test_huge_values_and_failures_change_nothing(letter):
    groups = [[1.0, 4.0, 2.0], [3.0, 9.0], [0.5, 2.5]]
    scaled = [[1e200 * value for value in group] + [np.inf] for group in groups]
    np.testing.assert_allclose(chances(letter, [*scaled, [np.inf]]), [*chances(letter, groups), 0])


def test_the_papers_branching_takes_the_best_tenth_and_the_largest_tenth():
    groups = [[float(value)] for value in (5, 9, 1, 7, 8, 6, 2, 4, 3, 10, 11)]
    volumes = [1, 4, 8, 1, 4, 1, 1, 1, 1, 4, 1]
    chosen = bt.branching.best_and_largest(stats(groups, volumes)).chosen[0]
    assert chosen.nonzero()[:, 0].tolist() == [1, 2, 4, 6]
