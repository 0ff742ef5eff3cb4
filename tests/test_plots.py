import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection, QuadMesh

import basso_torch as bt
from basso_torch import plots
from tests.helpers import bowl, run


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()
    pyplot.close("all")


@pytest.mark.slow
def test_convergence_draws_the_median_and_the_range(ax):
    assert plots.convergence({"mine": [[9, np.nan, 3], [8, 6, 7], [7, 2]]}, ax, minimum=1) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 7], [2, 5], [3, 2]])
    assert {*ax.collections[0].get_paths()[0].vertices[:, 1]} == {8, 6, 5, 1}
    assert ax.get_yscale() == "log" and ax.get_legend().texts[0].get_text() == "mine"
    result = run()
    assert plots.convergence(result).lines[0].get_ydata()[-1] == result.fun


def test_fifteen_solvers_have_fifteen_styles(ax):
    names = [*bt.PAPER_VARIANTS, "auto", "CMA-ES", "NOMAD"]
    assert plots.profiles({name: [0, 0.5, 1] for name in names}, ax) is ax
    assert (
        len({(line.get_color(), str(line._unscaled_dash_pattern)) for line in ax.lines})
        == len(ax.get_legend().texts)
        == 15
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "variables", "integer"), [(2, (0, 1), False), (1000, (1, 999), False), (3, (2, 0), True)]
)
def test_the_partitions_shade_is_a_density(ax, dim, variables, integer):
    result = run("Aa", bounds=[(-9, 9)] * dim, budget=300, integrality=integer)
    assert plots.partition(result, ax, variables=variables) is ax
    (mesh,) = (artist for artist in ax.collections if isinstance(artist, QuadMesh))
    xs, ys = mesh.get_coordinates()[0, :, 0], mesh.get_coordinates()[:, 0, 1]
    mass = mesh.get_array() * np.outer(np.diff(ys), np.diff(xs)) / np.ptp(xs) / np.ptp(ys)
    assert mass.sum() == pytest.approx(1)
    if dim == 2:
        assert mass[:, xs[:-1] >= 0].sum() == pytest.approx(
            result.partition.probability[result.partition.low[:, 0] >= 0].sum()
        )
    points = next(artist for artist in ax.collections if isinstance(artist, PathCollection))
    np.testing.assert_array_equal(points.get_offsets(), result.history.x[:, variables])
    with pytest.raises(ValueError, match="variables="):
        plots.partition(result, variables=(0, dim))


def test_the_history_as_a_table():
    result = run(budget=20)
    table = result.history.to_pandas()
    assert list(table.columns) == ["y", "best", "x0", "x1", "x2", "source"] and table.index[0] == 1
    assert table.best.iloc[-1] == result.fun and table.loc[table.y.idxmin(), "x1"] == result.x[1]


def test_importance_names_the_variables_that_matter_and_sums_the_rest(ax):
    space = {"idle": (0, 1), "strong": (0, 1), "weights": bt.Real(0, 1, shape=2)}
    result = bt.minimize(lambda p: 10 * (p["strong"] - 0.3) ** 2 + p["weights"][1] / 3, space, 40, seed=0)
    plots.importance(result, ax, top=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["strong", "weights[1]", "the other 2"]
    widths = [bar.get_width() for bar in ax.patches]
    assert sum(widths) == pytest.approx(1) and widths[2] < 0.01


def test_convergence_keeps_the_users_sign_and_leaves_out_infeasible_points(ax):
    optimizer = bt.Optimizer([(0, 1)], maximize=True, n_constraints=1, seed=0)
    optimizer.tell([[0.1], [0.2], [0.3]], [1, 9, 2], constraints=[[-1], [1], [-1]])
    plots.convergence({"mine": optimizer.result()}, ax)
    assert ax.lines[0].get_ydata().tolist() == [1, 1, 2]


@pytest.mark.slow
def test_text_stays_text(tmp_path):
    space = {"cost_$_per_$": (0, 1), "price": bt.Choice(["$5-$10", "$_$"])}
    result = bt.minimize(lambda p: p["cost_$_per_$"] + len(p["price"]), space, 12, seed=0)
    ax = plots.convergence({"_base": result, "$_$": result})
    assert [text.get_text() for text in ax.get_legend().texts] == ["_base", "$_$"]
    for each in (ax, plots.importance(result), plots.partition(result), plots.slices(result)[0]):
        each.figure.savefig(io.BytesIO())
    plots.pyplot.close("all")
    assert (
        bt.sweep({"函" * 80: bowl}, 2, "Aa", seeds=1, budget=3, bounds=(0, 1), path=tmp_path).table().problem[0]
        == "函" * 80
    )
