"""The outer loop, the pool and the folding, against plain loops."""

import numpy as np
import pytest
import torch

from basso_torch.subregions import branching, folding, loop
from basso_torch.subregions.quadratic import design
from basso_torch.subregions.quadratic.model import Quadratic


def box_of(low, high, origin, spread):
    return folding.folding(*(torch.tensor(np.array([each], float)) for each in (low, high, origin, spread)))


def test_folding_is_smooth_stays_inside_and_can_be_undone():
    low, high = np.array([-1, 0, -np.inf, 2, 5]), np.array([3, np.inf, np.inf, 2, 5.1])
    box = box_of(low, high, [0.5, 0, 7, 2, 5.1], [0.4, 1, 1e-3, 1, 9])
    u = torch.linspace(-5, 5, 20_001, dtype=torch.float64)[None, :, None].expand(-1, -1, 5)
    points = folding.to_points(box, u)
    x = points[0].numpy()
    assert (x >= low - 1e-14).all() and (x <= high + 1e-14).all()
    np.testing.assert_allclose([x[:, 0].min(), x[:, 0].max(), x[:, 1].min()], [-1, 3, 0], atol=1e-5)
    np.testing.assert_allclose(x[:, 2], 7 + u[0, :, 2] / 100)
    assert (np.abs(np.diff(x, 2, axis=0)) <= 1.01 * 5e-4**2 / (2 * folding.MARGIN) * box.scale[0].numpy()).all()
    back = folding.from_points(box, points)
    torch.testing.assert_close(folding.to_points(box, back), points)
    moving = [0, 1, 2, 4]
    torch.testing.assert_close(folding.nearest_image(box, back, u)[..., moving], u[..., moving], atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_pool_holds_the_lowest_distinct_places(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 0.15, (1, 40, 2))
    values = np.where(rng.random((1, 40)) < 0.2, np.inf, rng.normal(size=(1, 40)))
    lasting = (rng.random(40) < 0.5) | (np.arange(40) < branching.POOL)
    old, new = (map(torch.tensor, (places[:, part], values[:, part])) for part in np.split(np.arange(40), [16]))
    found = branching.pooled(branching.Pool(*old), *new, torch.tensor(lasting[None, 16:]))
    for pool, among in zip(found, (np.arange(40), np.flatnonzero(lasting)), strict=True):
        ranked = sorted((each for each in among if np.isfinite(values[0, each])), key=lambda each: values[0, each])
        gap = branching.SAME_PLACE * 2**0.5
        kept = [
            each
            for rank, each in enumerate(ranked)
            if all(np.linalg.norm(places[0, each] - places[0, other]) >= gap for other in ranked[:rank])
        ][: branching.POOL]
        np.testing.assert_array_equal(pool.places[0, : len(kept)], places[0, kept])
        assert pool.values[0].tolist() == [*values[0, kept], *[np.inf] * (branching.POOL - len(kept))]


def begun(values):
    box = box_of([0, 0], [1, 1], [0.5, 0.5], [0.1, 0.1])
    model = Quadratic(design.groups(2, 64, 3), design.tables(2, 32, torch.float64, torch.device("cpu")))
    search = loop.begin(model, box, box.origin[0], 4, 1.0, torch.tensor([7]), torch.float64)
    return model, box, search._replace(local=search.local._replace(value=torch.tensor([values]).double()))


@pytest.mark.parametrize(
    ("values", "ended", "origin"),
    [
        ([3, 2, 1, 4], [1, 0, 0, 0], [2, 1, -1, 3]),
        ([0, 2, 1, 4], [1, 0, 0, 0], [-1, 1, 2, 3]),
        ([3, 2, 1, 4], [1, 0, 1, 0], [-1, 1, -1, 3]),
        ([3, 2, 1, 4], [0, 1, 0, 1], [0, -1, 2, -1]),
    ],
)
def test_the_lowest_subregion_follows_a_leader_that_ends(values, ended, origin):
    model, box, old = begun(values)
    new, found = loop.branch(model, box, old, torch.tensor([ended]).bool())
    assert found[0].tolist() == origin
    assert new.local.value[0].tolist() == [np.inf if each < 0 else values[each] for each in origin]
    assert new.pool.values[0, 0] == min(value for value, over in zip(values, ended, strict=True) if over)


def test_steps_change_nothing_that_they_are_given_and_keep_all_shapes():
    model, box, search = begun([np.inf] * 4)
    for _ in range(30):
        before = {name: tensor.clone() for name, tensor in search.named().items()}
        points, plan = loop.ask(model, box, search)
        new, news = loop.tell(model, search, plan, (9 * points).sin().sum(-1))
        idle = loop.branch(model, box, new, torch.zeros(1, 4, dtype=torch.bool))[0].named()
        assert all(torch.equal(idle[name], tensor) for name, tensor in new.named().items() if "places" not in name)
        new = loop.branch(model, box, new, loop.ending(model.habits, new, news))[0]
        for name, tensor in before.items():
            assert torch.equal(search.named()[name], tensor)
            assert (new.named()[name].shape, new.named()[name].dtype) == (tensor.shape, tensor.dtype)
        search = new
    assert search.pool.values[0, 0] == pytest.approx(-2)
