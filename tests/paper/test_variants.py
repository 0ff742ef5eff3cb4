import math

import numpy as np
import pytest
import torch

import basso_torch as bt
from basso_torch.paper.lasso import proposal as lasso_quadratic
from tests.helpers import (
    ALL,
    CUBE,
    PARTS,
    assert_distinct,
    assert_partition_is_sound,
    bowl,
    budget_for,
    run,
)


@pytest.mark.slow
@pytest.mark.parametrize("variant", PARTS)
def test_properties_on_a_mixed_box(variant):
    rng = np.random.default_rng(ALL.index(variant))
    dim = int(rng.integers(2, 6))
    low, integer = rng.integers(-9, 3, dim).astype(float), np.arange(dim) % 2 == 1
    high = low + rng.integers(3, 40, dim)
    options = {
        "bounds": np.stack([low, high], 1),
        "budget": budget_for(variant, 120) * {"auto": 2, "fast": 6}.get(variant, 1),
        "integrality": integer,
    }
    result = run(variant, **options)
    assert result.nfev == len(result.history.y) == options["budget"]
    assert len(result.partition) > 1
    assert_partition_is_sound(result, low, high, integer)
    assert_distinct(result.history.x)
    np.testing.assert_array_equal(result.history.x[:, integer] % 1, 0)
    np.testing.assert_array_equal(result.history.y, bowl(result.history.x))
    assert result.fun == result.history.y.min() == bowl(result.x)
    options["budget"] //= 4
    start = result.history.x[: options["budget"]]
    np.testing.assert_array_equal(start, run(variant, **options).history.x)
    assert not np.array_equal(start, run(variant, **options, seed=1).history.x)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["Aa", "Ac", "Cd"])
def test_one_point_at_a_time_follows_the_papers_steps(variant):
    """Replay a run with lists and loops: when it branches, what it splits, and where its top-up points go."""
    widths = np.array([1.0, 64.0, 4.0])
    result = run(variant, bounds=[(0, width) for width in widths], budget=400)
    x, y = result.history.x, result.history.y
    boxes, told, iterations = [(np.zeros(3), widths)], 1, 0

    def members(box):
        return [i for i in range(told) if ((x[i] >= box[0]) & ((x[i] < box[1]) | (box[1] == widths))).all()]

    while True:
        incumbent = y[:told].min()
        for _ in range(50):
            told += 1
            if told >= len(y) or y[told - 1] < incumbent:
                break
        if told >= len(y):
            break
        tenth, indices = math.ceil(len(boxes) / 10), range(len(boxes))
        best = sorted(indices, key=lambda i: y[members(boxes[i])].min())[:tenth]
        largest = sorted((i for i in indices if i not in best), key=lambda i: -np.prod(boxes[i][1] - boxes[i][0]))[
            :tenth
        ]
        parts, iterations = [], iterations + 1
        for index in sorted(best + largest):
            low, high = boxes[index]
            cut = np.arange(3) == np.argmax((high - low) / widths)
            boxes[index] = low, np.where(cut, (low + high) / 2, high)
            boxes.append((np.where(cut, (low + high) / 2, low), high))
            parts += [boxes[index], boxes[-1]]
        for part in parts:
            while len(members(part)) < 2 and told < len(y):
                told += 1
                assert told - 1 in members(part)

    assert result.partition.iterations == iterations > 8
    np.testing.assert_array_equal(result.partition.low, [box[0] for box in boxes])
    np.testing.assert_allclose(result.partition.high, [box[1] for box in boxes], rtol=1e-15)


def test_subregions_are_drawn_by_their_probabilities():
    optimizer = bt.Optimizer(CUBE, "Aa", seed=0)
    while len(optimizer.result().partition) < 6:
        optimizer.tell(x := optimizer.ask(), bowl(x) / 50)
    points, part = optimizer.ask(20_000), optimizer.result().partition
    share = ((points[:, None] >= part.low) & (points[:, None] <= part.high)).all(-1).mean(0)
    assert np.ptp(part.probability) > 0.05
    np.testing.assert_allclose(share, part.probability, atol=0.01)


@pytest.mark.slow
def test_models_clearly_beat_uniform_sampling_on_an_off_centre_bowl():
    """The bowl is steep, since C's penalty of 1 is in the objective's own units."""
    centres = np.random.default_rng(0).uniform(-3, 3, (7, 1, 2))

    def typical(variant, target=None):
        options = {"seeds": range(7), "variant": variant, "target": target}
        results = bt.minimize_batch(lambda x: 1e4 * np.square(x - centres).sum(-1), [(-5, 5)] * 2, 100, **options)
        return np.median([result.fun for result in results])

    goal = typical("Ac") / 20
    assert typical("Bc", goal) < goal
    assert typical("Cc", goal) < goal


@pytest.mark.parametrize("variant", ["Ac", "Bc", "Cc"])
def test_many_points_at_once_are_distinct_and_the_models_help(variant):
    optimizer = bt.Optimizer(CUBE, variant, seed=0)
    known = np.random.default_rng(0).uniform(-1, 1, (30, 3))
    optimizer.tell(known, bowl(known))
    points = optimizer.ask(16)
    assert points.shape == (16, 3)
    assert_distinct(points.round(3))
    assert (np.median(bowl(points)) < np.median(bowl(known)) / 4) == (variant != "Ac")


def test_a_point_on_a_cut_belongs_to_one_subregion():
    optimizer = bt.Optimizer([(0, 1), (0, 1)], "Aa", seed=0)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), -1).reshape(-1, 2)
    optimizer.tell(grid, bowl(grid))
    for _ in range(200):
        optimizer.tell(x := optimizer.ask(), bowl(x))
    with pytest.warns(UserWarning, match="told before"):
        optimizer.tell(grid, bowl(grid))
    assert_partition_is_sound(optimizer.result(), 0, 1)


def test_the_start_of_c_decides_the_coordinates_that_its_model_ignores():
    known = np.random.default_rng(0).uniform(0, 1, (30, 4))
    proposals = {}
    for start in ("best", "centre", "uniform"):
        optimizer = bt.Optimizer([(0, 1)] * 4, bt.Variant(bt.LassoQuadratic(start)), seed=0)
        optimizer.tell(known, 40 * known[:, 0] ** 2)
        proposals[start] = optimizer.ask()[0]
        assert proposals[start][0] == pytest.approx(0, abs=1e-6)
    np.testing.assert_array_equal(proposals["best"][1:], known[known[:, 0].argmin(), 1:])
    np.testing.assert_array_equal(proposals["centre"][1:], 0.5)
    assert len(set(proposals["uniform"][1:]) - set(known.ravel()) - {0.5}) == 3


@pytest.mark.parametrize(("revalidate", "expected"), [(0.1, [51, 57]), (0.0, list(range(51, 60)))])
def test_c_cross_validates_above_50_points(monkeypatch, revalidate, expected):
    sizes, real = [], lasso_quadratic.cross_validate
    monkeypatch.setattr(lasso_quadratic, "cross_validate", lambda x, *rest: sizes.append(x.shape[1]) or real(x, *rest))
    optimizer = bt.Optimizer(CUBE, bt.Variant(bt.LassoQuadratic(revalidate=revalidate)), seed=0)
    known = np.random.default_rng(0).uniform(-1, 1, (48, 3))
    optimizer.tell(known, np.append(bowl(known[1:]), -1))
    for _ in range(12):
        optimizer.tell(x := optimizer.ask(), bowl(x))
    assert sizes == expected


def test_parts_of_ones_own_combine_and_are_checked():
    def thirds(regions):
        return bt.Cuts(regions.best == regions.incumbent, fraction=torch.full_like(regions.best, 1 / 3), top_up=1)

    def low_corner(draws):
        return draws.box.from_unit(draws.uniform(3) * 1e-3)

    result = run(bt.Variant(low_corner, lambda regions: regions.volume, thirds))
    assert_partition_is_sound(result, -1, 1)
    assert result.partition.low[1, 0] == pytest.approx(-1 / 3)
    assert (result.history.x[1] < -0.99).all()
    with pytest.raises(ValueError, match=r"selection rule.*shape \(1,\)"):
        run(bt.Variant(bt.uniform, lambda regions: regions.best[:, 0]))
    with pytest.raises(ValueError, match=r"proposal.*shape \(3,\)"):
        run(bt.Variant(lambda draws: draws.best[0]))
    assert_distinct(run(bt.Variant(lambda draws: draws.best * torch.nan)).history.x)
