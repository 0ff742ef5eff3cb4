"""Wide rounds, `sigma0` and `keep`."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import basso_torch as bt
from basso_torch import plots
from basso_torch.auto import methods
from basso_torch.testing.simulated_device import DEVICE, simulation
from benchmarks import objectives
from tests.helpers import CUBE, OURS, assert_distinct, assert_same_history, bowl, run


@pytest.mark.slow
def test_a_wider_round_is_no_worse_round_for_round():
    objective, bounds = objectives.paper("rosenbrock", 12, 0, rotated=True)
    finals = [
        np.median([r.fun for r in bt.minimize_batch(objective, bounds, 25 * q, seeds=range(3), batch_size=q)])
        for q in (8, 64, 512)
    ]
    assert finals == sorted(finals, reverse=True)


def test_the_subregions_have_the_whole_round_and_the_trace_accounts_for_them():
    result = run("auto", *objectives.paper("ackley", 6, 0, rotated=True), 4096, batch_size=512)
    history, trace = result.history, result.trace.to_pandas()
    assert set(history.source) <= {"start", "pairs", "noise-check"}
    assert history.round.tolist() == np.repeat(np.arange(1, 9), 512).tolist()
    assert list(trace.columns) == ["evaluation", "move", "cost", "gain", "radius", "value"]
    assert trace.cost[trace.move == "pairs"].sum() == (history.source[history.round < 8] == "pairs").sum()
    assert (trace.gain >= 0).all() and trace.value.iloc[-1] == history.y[: trace.evaluation.iloc[-1]].min()
    assert [line.get_label() for line in plots.trace(result)[0].lines] == [
        "quadratics in subregions",
        "checks for noise",
    ]
    plots.pyplot.close("all")


def test_moves_share_a_round_under_constraints_and_beside_a_users_move():
    fenced = run("auto", lambda x: (bowl(x), x[:, 0]), CUBE * 2, 4096, batch_size=512, n_constraints=1).history
    assert {"pairs", "model"} <= set(fenced.source[fenced.round == 2])
    own = type("Own", (methods.CoordinateSearch,), {})
    assert {"pairs", "own"} <= set(
        run(bt.variant("fast", moves=[*bt.MOVES, own]), budget=2560, batch_size=64).history.source
    )


def four_wells(x):
    """Himmelblau's function, tilted so that its minima differ."""
    return (x[..., 0] ** 2 + x[..., 1] - 11) ** 2 + (x[..., 0] + x[..., 1] ** 2 - 7) ** 2 + x[..., 0] + x[..., 1] / 3


@pytest.mark.parametrize(("variant", "keep"), [("auto", None), ("fast", 300)])
def test_the_minima_are_those_that_scipy_finds(variant, keep):
    ends = [minimize(four_wells, start, tol=1e-12) for start in ([-3.8, -3.3], [-2.8, 3.1], [3.6, -1.8], [3, 2])]
    result = run(variant, lambda x: -four_wells(x), [(-5, 5)] * 2, 60 * 256, batch_size=256, keep=keep, maximize=True)
    np.testing.assert_allclose(result.minima.x, [end.x for end in ends], atol=0.01)  # What tells two minima apart.
    np.testing.assert_allclose(result.minima.fun, [-end.fun for end in ends], atol=2e-3)
    assert result.minima.fun[0] == result.fun and result.minima.count.sum() > 4


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_a_curved_valley_has_no_false_minimum(dim):
    def valley(x):
        return (100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2) + ((x[:, 2:] - 1) ** 2).sum(1)

    minima = run("auto", valley, [(-2, 2)] * dim, 80 * 256, batch_size=256).minima
    np.testing.assert_allclose(minima.x, np.ones((1, dim)), atol=1e-5)


def test_one_subregion_is_a_switch():
    spreads = []
    for subregions in (True, False):
        x = run(bt.variant("auto", subregions=subregions), bounds=CUBE * 2, budget=512, batch_size=512).history.x
        spreads.append(np.linalg.norm(x - x[0], axis=1).max())
    assert spreads[1] < 1 < spreads[0]


def test_the_width_may_change_and_a_better_told_point_is_followed():
    def needle(x):
        return np.minimum(bowl(x) + 1, 1e4 * ((x + 0.8) ** 2).sum(1))

    optimizer = bt.Optimizer(CUBE * 2, seed=0)
    for turn, width in enumerate([64, 512, 512, 40, 40, 40, 1, 1, 300, 100] * 4):
        if turn == 12:
            optimizer.tell(near := np.full((1, 6), -0.799), needle(near))
        optimizer.tell(x := optimizer.ask(width), needle(x))
    assert optimizer.result().fun < 1e-10
    assert_distinct(optimizer.result().history.x)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_wide_run_resumes_to_the_same_points_and_minima(dtype, tmp_path):
    options = {"fun": four_wells, "bounds": [(-5, 5)] * 2, "batch_size": 128, "dtype": dtype}
    unbroken = run(budget=30 * 128, **options)
    for budget in (100, 1000, 2560, 30 * 128):
        resumed = run(budget=budget, checkpoint=tmp_path / "run", **options)
    assert_same_history(resumed, unbroken)
    np.testing.assert_array_equal(resumed.minima.count, unbroken.minima.count)


def test_a_wide_run_travels_without_bounds():
    goal = np.array([900, -4000, 0.5, 20])
    result = run(fun=lambda x: ((x - goal) ** 2).sum(1), bounds=None, x0=np.ones(4), budget=60 * 64, batch_size=64)
    np.testing.assert_allclose(result.x, goal, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "integers", "options", "failures", "objectives", "float32"])
def test_wide_rounds_gain_on_every_kind_of_problem(kind):
    space, options, fun = {"x": bt.Real(-1, 1, shape=12)}, {}, lambda p: bowl(p["x"])
    if kind == "constraints":
        options, fun = {"n_constraints": 1}, lambda p: (bowl(p["x"]) - 4.5, p["x"][:, 0])
    elif kind == "integers":
        space, fun = space | {"n": bt.Integer(0, 30)}, lambda p: bowl(p["x"]) + abs(p["n"] - 7)
    elif kind == "options":
        space, fun = space | {"k": bt.Choice(list("abcde"))}, lambda p: bowl(p["x"]) + (p["k"] != "d")
    elif kind == "failures":
        fun = lambda p: np.where(np.sin(1e7 * p["x"].sum(1)) > 0.9, np.nan, bowl(p["x"]))  # noqa: E731
    elif kind == "objectives":
        options, fun = {"n_objectives": 2}, lambda p: (bowl(p["x"]), bowl(-p["x"]))
    else:
        options = {"dtype": "float32"}
    result = run("auto", fun, space, 25 * 256, batch_size=256, **options)
    assert result.success and np.min(result.fun) < 0.05
    assert_distinct(result.history.variables.flat(result.history.x))


@pytest.mark.slow
def test_wide_noisy_rounds_keep_gaining():
    rng = np.random.default_rng(0)
    early, late = (
        bowl(
            run(
                fun=lambda x: bowl(x) / 50 + rng.normal(size=len(x)),
                bounds=[(-1, 1)] * 200,
                budget=512 * n,
                noisy=True,
                batch_size=512,
            ).x
        )
        / 50
        for n in (8, 120)
    )
    assert late < 0.15 < early


@pytest.mark.parametrize("size", [None, 64])
def test_a_noisy_search_does_not_lose_a_good_start(size):
    rng = np.random.default_rng(0)

    def needle(x):
        return np.minimum(np.abs(x - 0.3).mean(1) * 1e4, 1) + 0.1 * rng.normal(size=len(x))

    result = run("auto", needle, [(-1, 1)] * 30, 2000, noisy=True, x0=[0.3] * 30, batch_size=size)
    assert (result.x == 0.3).all() and abs(result.fun) < 3 * result.fun_error


@pytest.mark.slow
def test_a_round_of_4096_waits_no_more_often_than_one_of_512():
    def most_waits(width):
        counts = []
        with simulation() as kernels:
            bounds = torch.tensor(CUBE * 24).to(DEVICE)
            run(
                fun=lambda x: counts.append(kernels.waits) or bowl(x),
                bounds=bounds,
                budget=5 * width,
                batch_size=width,
                dtype="float32",
            )
        return np.diff(counts).max()

    assert most_waits(4096) <= most_waits(512) + 2 <= 25


@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize(("size", "noisy"), [(None, False), (64, False), (64, True)])
def test_sigma0_is_the_first_spread(variant, size, noisy):
    sigma = np.array([0.01, 0.01, 1.0] * 5)
    x = run(
        variant, bounds=[(-50, 50)] * 15, budget=64, x0=[2] * 15, sigma0=sigma, batch_size=size, noisy=noisy
    ).history.x
    steps = np.abs(x - 2) / sigma
    assert np.median(steps.max(1)) < 8 and steps[:, ::3].max() > 0.3 and steps[:, 2::3].max() > 0.3


def test_sigma0_by_name_and_on_a_log_scale():
    space = {"rate": bt.Real(1e-9, 1, log=True), "w": bt.Real(-9, 9, shape=2)}
    points = bt.Optimizer(space, x0={"rate": 1e-3, "w": [1, 1]}, sigma0={"rate": 1e-4, "w": 0.02}, seed=0).ask(200)
    np.testing.assert_allclose([points["rate"].std(), points["w"].std()], [1e-4, 0.02], rtol=0.6)


@pytest.mark.parametrize(
    "options",
    [
        *({"keep": value} for value in (0, -3, 2.5, True, "all")),
        *({"sigma0": value} for value in (0, np.inf, [1, 2], {"a": 1})),
        {"keep": 50, "variant": "Cc"},
        {"sigma0": 1, "variant": "Aa"},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bt.minimize(pytest.fail, CUBE, 5, **options)


@pytest.mark.parametrize("named", [False, True])
def test_a_round_that_is_told_whole_is_recorded_as_one_told_in_pieces(named):
    def history(pieces):
        optimizer = bt.Optimizer({"w": bt.Real(-1, 1, shape=3)} if named else CUBE, seed=0, n_constraints=1)
        for _ in range(2):
            for x in [optimizer.ask(40), optimizer.ask(40)]:
                for part in np.split(x["w"] if named else x, pieces):
                    optimizer.tell({"w": part} if named else part, bowl(part), constraints=part[:, :1])
        return optimizer.result().history.to_pandas()

    assert history(1).equals(history(2))


@pytest.mark.slow
def test_very_wide_rounds_search_several_basins_at_once():
    shekel, bounds = objectives.from_botorch("Shekel")
    results = bt.minimize_batch(
        lambda x: shekel(x.reshape(-1, 4)).reshape(8, -1), bounds, 6400, seeds=range(8), batch_size=256
    )
    assert sum(result.fun < 0.01 for result in results) >= 7 and "pairs" in results[0].history.source
