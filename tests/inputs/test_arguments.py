"""Bounds, budgets, seeds and the habits of objectives."""

import gc
import weakref

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, OptimizeResult

import basso_torch as bt
from tests.helpers import CUBE, KINDS, PARTS, QUICK, assert_distinct, assert_same_history, bowl, budget_for, plain, run


def never(x):
    raise AssertionError("evaluated")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, ValueError, r"variable 1, \(2.0, 1.0\), has low > high; swap"),
        ({"bounds": [(0, 1), (0, np.inf), (0, 1)]}, ValueError, r"variable 1.*not finite"),
        ({"bounds": [(None, 1)]}, ValueError, r"variable 0.*not finite"),
        ({"bounds": [(0, 1), (0, 1), (0, np.nan)]}, ValueError, r"variable 2.*not finite"),
        ({"bounds": []}, ValueError, r"bounds=\[\] is not a box"),
        ({"bounds": None}, ValueError, r"bounds=None needs a start"),
        ({"bounds": (0, 1)}, ValueError, r"bounds=\(0, 1\) is not a box"),
        ({"bounds": [(0, 1), (0,)]}, ValueError, r"bounds=.* is not an array"),
        ({"bounds": np.zeros((3, 3))}, ValueError, r"\(d, 2\) or \(2, d\)"),
        ({"bounds": [(0, 0), (1, 1)]}, ValueError, r"At 2 x 2 this is read as \(low, high\) pairs"),
        ({"bounds": torch.tensor([[0, 1], [0, 1]])}, ValueError, r"At 2 x 2 a tensor is read as BoTorch's"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, ValueError, r"variable 0.*holds no integer"),
        ({"bounds": [(0, 1e300)], "dtype": torch.float32}, ValueError, r"variable 0.*too large for torch.float32"),
        ({"bounds": [(0.1, 0.1 + 1e-12)], "dtype": "float32"}, ValueError, r"holds no torch.float32 number"),
        ({"integrality": [1, 0]}, ValueError, r"integrality=\[1, 0\].*3 of them"),
        *(({"budget": budget}, ValueError, "budget=") for budget in (0, -3, 2.5, "10", True, np.inf, np.nan, None)),
        ({"variant": "Ce"}, ValueError, r"variant='Ce'.*auto, fast, Aa.*Cd"),
        ({"seed": -1}, ValueError, "seed=-1"),
        ({"x0": [0, 0]}, ValueError, r"x0 has shape \(2,\); pass \(3,\)"),
        ({"x0": [0, 5, 0]}, ValueError, r"x0, row 0: variable 1 = 5.0 is outside"),
        ({"dtype": torch.float16}, ValueError, "dtype=torch.float16"),
        ({"device": "gpu"}, ValueError, "device='gpu'"),
        ({"device": "cuda:99"}, ValueError, r"device='cuda:99' is not available.*device='cpu'"),
        ({"on_error": "ignore"}, ValueError, r"on_error='ignore'.*'raise', 'skip'"),
        ({"batch_size": 0}, ValueError, "batch_size=0"),
        ({"workers": 0}, ValueError, "workers=0"),
        ({"time_limit": -1}, ValueError, "time_limit=-1"),
        ({"target": np.nan}, ValueError, "target=nan"),
        ({"callback": 3}, TypeError, "callback=3"),
        ({"checkpoint": 3}, TypeError, "checkpoint=3"),
        ({"fun": "ackley"}, TypeError, "fun='ackley'"),
        ({"popsize": 3}, TypeError, "popsize.*batch_size"),
        ({"budget": 1e13}, MemoryError, r"need about [\d,.]+ GB"),
        ({"bounds": np.tile([0.0, 1.0], (10**6, 1))}, MemoryError, "1000000 dimensions"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(options, error, message):
    with pytest.raises(error, match=message):
        run(**{"fun": never, **options})


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
@pytest.mark.parametrize("budget", [1, 2, 9, 1.3e1])
@pytest.mark.parametrize("batch_size", [None, 4])
def test_the_budget_is_exact(variant, budget, batch_size):
    seen = []
    result = run(variant, lambda x: seen.extend(x) or bowl(x), [(-1, 1)] * 10, budget, batch_size=batch_size)
    assert len(seen) == result.nfev == budget
    assert (result.stopped_by, result.success, result.message) == ("budget", True, "Spent the budget.")


@pytest.mark.slow
def test_points_come_in_the_kind_of_the_bounds():
    pairs = np.array([(-1.0, 1.0), (0.0, 2.0), (-3.0, 1.0)])
    expected = run(bounds=pairs, budget=15)
    assert isinstance(expected, OptimizeResult)
    for bounds in (pairs.tolist(), pairs.T, Bounds(*pairs.T), torch.tensor(pairs), torch.tensor(pairs.T).float()):
        kinds = set()
        result = run(
            fun=lambda x, kinds=kinds: kinds.add(type(x)) or bowl(np.asarray(x.tolist())), bounds=bounds, budget=15
        )
        assert kinds == {type(result.x), type(result.history.x), type(result.partition.low)}
        assert kinds == {torch.Tensor if isinstance(bounds, torch.Tensor) else np.ndarray}
        assert_same_history(result, expected)


@pytest.mark.slow
def test_two_by_two_bounds():
    assert run(bounds=[(0, 1), (2, 3)], budget=30).x == pytest.approx([0.3, 2], abs=1e-5)
    assert run(bounds=torch.tensor([[0, 1], [2, 3]]), budget=30).x.tolist() == pytest.approx([0.3, 1], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(0.1, 0.3, np.float64), (0.1, 0.3, np.float32), (-1e308, 1e308, np.float64), (0, 1e-300, np.float64)],
)
def test_no_point_is_outside_by_one_bit(variant, low, high, dtype):
    def to_corner(x):
        return (x.astype(float) / high) @ [100, -100, 0]

    result = run(variant, to_corner, [(low, high)] * 3, budget_for(variant, 150), dtype=dtype)
    x = result.history.x
    assert x.dtype == dtype
    assert (x.astype(float) >= low).all() and (x.astype(float) <= high).all()
    assert_distinct(x)
    if variant == "auto":
        assert result.fun == pytest.approx(100 * (low / high - 1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_a_fixed_variable_is_exact_and_costs_nothing(variant):
    budget = budget_for(variant, 100)
    fixed = run(variant, lambda x: bowl(x[:, [0, 2, 3]]), [CUBE[0], (0.1, 0.1), *CUBE[1:]], budget)
    assert (fixed.history.x[:, 1] == 0.1).all()
    np.testing.assert_array_equal(fixed.history.x[:, [0, 2, 3]], plain(variant, budget).history.x)
    only = run(variant, bounds=[(0.1, 0.1)] * 3)
    assert (only.nfev, only.stopped_by, only.x.tolist()) == (1, "exhausted", [0.1] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("variant", PARTS)
def test_one_dimension_and_extreme_values(variant):
    for offset, factor in ((1e6, 1), (0, 1e-12), (0, 1e30), (0, 1e300)):
        result = run(variant, lambda x, a=offset, b=factor: a + b * bowl(x), [(-1, 1)], budget_for(variant, 60) // 2)
        assert np.isfinite(result.history.x).all() and result.success
    assert run(variant, lambda x: bowl(x / [1e-8, 1e9]), [(1e-9, 1e-8), (0, 1e9)], 16).success


@pytest.mark.parametrize("variant", KINDS)
def test_a_small_lattice_is_visited_once_and_the_run_says_so(variant):
    result = run(variant, bounds=[(0.5, 3.7)] * 3, integrality=True, batch_size=5 if variant == "Bd" else None)
    assert (result.nfev, result.stopped_by, result.success) == (27, "exhausted", True)
    assert_distinct(result.history.x)
    assert set(result.history.x.ravel()) == {1, 2, 3}


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["auto", "Ac"])
def test_a_larger_lattice_and_a_box_of_few_floats_are_exhausted(variant):
    assert run(variant, bounds=[(0, 1)] * 9, integrality=True, budget=999).nfev == 512
    assert run(variant, bounds=[(1, 1 + 2**-20)], dtype="float32").nfev == 9


def test_integer_end_values_are_as_likely_as_the_others():
    points = bt.Optimizer([(0, 3)] * 1000, "Aa", seed=0, integrality=True).ask(40)
    np.testing.assert_allclose(np.bincount(points.astype(int).ravel()) / points.size, 0.25, atol=0.01)


@pytest.mark.parametrize("variant", KINDS)
def test_x0_is_evaluated_first(variant):
    result = run(variant, x0=[0.3, 0.3, 0.3], budget=12, batch_size=4)
    assert result.history.x[0].tolist() == result.x.tolist() == [0.3] * 3


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_seeds_are_reported_and_global_state_is_left_alone(variant):
    def reseeding(x):
        np.random.seed(1)
        torch.manual_seed(1)
        return bowl(x)

    def global_state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
        )

    before, drawn = global_state(), run(variant, seed=None, budget=14)
    assert global_state() == before
    assert_same_history(drawn, run(variant, reseeding, seed=drawn.seed, budget=14))
    assert run(variant, seed=None, budget=1).seed != drawn.seed
    assert run(variant, seed=0, budget=1).seed == 0


def overwriting(x):
    value = bowl(x)
    x[...] = 7
    return value


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "fun",
    [
        overwriting,
        lambda x: bowl(x)[..., None],
        lambda x: bowl(x).tolist(),
        lambda x: torch.tensor(bowl(x), requires_grad=True) * 1,
    ],
    ids=["overwrites x", "extra axis", "list", "graph"],
)
def test_habits_of_objectives(fun, vectorized):
    assert_same_history(run(fun=fun, budget=15, vectorized=vectorized), plain("auto", 15))


@pytest.mark.slow
def test_float32_values_and_extra_arguments():
    assert run(fun=lambda x, shift: np.float32(bowl(x) + shift), args=(2,), budget=300, target=2).fun == 2
    assert run(fun=lambda x, shift: bowl(x) + shift, args=5, vectorized=False, target=5 + 1e-6).fun == pytest.approx(5)


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_autograd_inside_and_around_the_objective(variant):
    def slope_norm(x):
        (slope,) = torch.autograd.grad(bowl(x.requires_grad_()).sum(), x, create_graph=True)
        return slope.square().sum(-1)

    options = {"bounds": torch.tensor(CUBE), "budget": 14}
    assert run(variant, slope_norm, **options, vectorized=False).success
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            inside = run(variant, **options)
        assert_same_history(inside, plain(variant, 14))


def test_a_wrong_shape_shows_both_shapes():
    with pytest.raises(ValueError, match=r"shape \(3,\), but shape \(\) was expected"):
        run(fun=lambda x: x, vectorized=False, on_error="skip")
    with pytest.raises(ValueError, match=r"shape \(\), but shape \(4,\) was expected"):
        run(fun=lambda x: x.sum(), batch_size=4)


def test_the_result_prints_briefly():
    text = repr(run(bounds=[(-1, 1)] * 1000, budget=30))
    assert len(text) < 500 and "nfev: 30" in text


@pytest.mark.slow
@pytest.mark.parametrize("variant", QUICK)
def test_nothing_of_a_finished_run_stays_alive(variant, monkeypatch):
    engines, real = [], bt.runtime.session.Engine
    monkeypatch.setattr(bt.runtime.session, "Engine", lambda *a: engines.append(weakref.ref(e := real(*a))) or e)
    results = [run(variant, budget=20, seed=seed) for seed in range(5)]
    gc.collect()
    assert len(engines) == len(results) and all(engine() is None for engine in engines)
