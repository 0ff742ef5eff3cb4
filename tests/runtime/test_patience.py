import numpy as np
import pytest
import scipy.optimize

import basso_torch as bt
from tests.helpers import CUBE, OURS, bowl, run


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_a_bowl_stops_soon_by_itself(variant):
    result = run(variant, bounds=[(-1, 1)] * 10, budget=100_000, patience="auto")
    assert (result.stopped_by, result.success) == ("converged", True) and result.nfev <= 500 and result.fun < 1e-8


@pytest.mark.parametrize("variant", ["fast", "Ac"])
def test_patience_counts_from_the_last_gain_and_a_larger_one_goes_on(variant, tmp_path):
    options = {"budget": None, "tol": 0.05, "vectorized": False, "checkpoint": tmp_path / "run"}
    for patience in (20, 20, 70):
        mark, last = np.inf, 0
        for count, value in enumerate((result := run(variant, patience=patience, **options)).history.y, 1):
            mark, last = (value, count) if value < mark - 0.05 else (mark, last)
        assert (result.stopped_by, result.nfev) == ("converged", last + patience)
    optimizer = bt.Optimizer.load(tmp_path / "run")
    assert optimizer.done
    optimizer.patience = 80
    assert len(optimizer.ask(2)) == 2


def test_each_run_of_a_batch_stops_by_itself_and_scipy_honours_tol():
    flat = np.array([0, 1])[:, None]
    first, second = bt.minimize_batch(lambda x: bowl(x) * flat, CUBE, 2000, seeds=[0, 1], variant="fast", patience=40)
    assert first.nfev < 60 < second.nfev < 2000 and first.stopped_by == second.stopped_by == "converged"
    options = {"method": bt.scipy_method, "bounds": CUBE, "options": {"patience": 15, "seed": 0, "variant": "fast"}}
    loose, tight = (scipy.optimize.minimize(bowl, np.zeros(3), tol=tol, **options).nfev for tol in (100, 0))
    assert loose == 16 < tight


@pytest.mark.slow
def test_under_noise_a_lucky_value_neither_ends_nor_prolongs_a_run():
    def noisy(lucky):
        rng, count = np.random.default_rng(0), iter(range(10**6))
        return lambda x: bowl(x) + rng.normal() - 50 * (next(count) == lucky)

    for lucky in (-1, 3, 400):
        result = run("fast", noisy(lucky), budget=20_000, noisy=True, patience=400, vectorized=False)
        assert result.stopped_by == "converged" and result.nfev < 2000 and bowl(result.x) < 0.5


@pytest.mark.parametrize(
    "options", [{"patience": 0}, {"patience": "soon"}, {"tol": -1}, {"patience": 5, "n_objectives": 2}], ids=str
)
def test_bad_patience_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bt.Optimizer(CUBE, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"patience": "auto"}, {"patience": 50}, {"patience": 600, "tol": 0.5, "keep": 3}], ids=str
)
def test_a_wide_run_ends_alike_however_often_it_is_resumed(options, tmp_path):
    options = {"bounds": CUBE * 4, "batch_size": 256, **options}
    unbroken = run("fast", budget=50_000, **options)
    assert unbroken.stopped_by == "converged" and unbroken.fun < 0.5
    for budget in (256, 512, 768, 1280, 50_000):
        resumed = run("fast", budget=budget, checkpoint=tmp_path / "run", **options)
    assert (resumed.nfev, resumed.fun, resumed.stopped_by) == (unbroken.nfev, unbroken.fun, "converged")


def test_no_run_converges_before_it_has_planned_a_round():
    x = np.random.default_rng(0).uniform(-1, 1, (500, 3))
    optimizer = bt.Optimizer(CUBE, "fast", patience=30, seed=0)
    optimizer.tell(x, bowl(x))
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(1), bowl(x))
    assert optimizer.result().fun < 1e-8
