"""The grids that a sweep can state, its baselines, and its figures and tables."""

import io
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from botorch import test_functions

import basso_torch as bt
from basso_torch import plots
from basso_torch.cli import main
from basso_torch.sweeps import summary
from tests.helpers import FIXTURES, bowl

ODD = "1e3 $a_b$|%"


def nelder_mead(fun, bounds, budget, seed, x0):
    while True:
        scipy.optimize.minimize(fun, x0, method="Nelder-Mead", bounds=bounds)


def blind(fun, bounds, budget, seed):
    for batch in np.random.default_rng(seed).uniform(*bounds.T, (budget, 7, len(bounds))):
        fun(batch)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path, variants = tmp_path_factory.mktemp("grid"), {"fast": "fast", "_simplex": nelder_mead, "blind": blind}
    problems = {ODD: bowl, "ackley": bt.problems.get("ackley", 3, moved=True)}
    bt.sweep(
        problems,
        [2, 4],
        variants,
        seeds=7,
        budget=lambda d: 10 * d,
        bounds={ODD: lambda d: [(-1, i + 1) for i in range(d)]},
        path=path,
    )
    yield path
    plots.pyplot.close("all")


def test_budgets_bounds_objects_and_baselines(folder):
    table = bt.load_sweep(folder)
    assert (table.nfev == 10 * table.dim).all() and set(zip(table.problem, table.dim, strict=True)) == {
        (ODD, 2),
        (ODD, 4),
        ("ackley", 3),
    }
    assert (table.regret.isna() == (table.problem == ODD)).all()
    row = table.query("variant == 'blind' and dim == 4 and seed == 5").iloc[0]
    points = np.random.default_rng(5).uniform(-1, [1, 2, 3, 4], (40, 4))
    assert (row.best, row.rounds) == (pytest.approx(bowl(points).min()), 6)


def test_botorchs_problems_and_the_options_of_a_batch(tmp_path):
    problems = [test_functions.Branin(), test_functions.synthetic.ConstrainedGramacy()]
    report = bt.sweep(
        problems, variants={"fast": "fast", "blind": blind}, seeds=2, budget=24, batch_size=8, path=tmp_path / "a"
    )
    for problem in problems:
        rows = report.table().query(f"problem == '{type(problem).__name__}'")
        np.testing.assert_allclose(rows.regret, problem(torch.tensor(np.stack(rows.x))) - problem.optimal_value)
    assert (rows.regret > -1e-4).all() and set(rows.query("variant == 'fast'").rounds) == {3}
    options = {"seeds": 2, "budget": 20, "bounds": (-1, 1)}
    assert (
        bt.sweep({"r": lambda x: x - 0.3}, [2, 3], n_residuals=lambda d: d, path=tmp_path / "b", **options)
        .table()
        .best.max()
        < 1e-9
    )
    highest = bt.sweep({"m": lambda x: -bowl(x)}, 2, "fast", maximize=True, noisy=True, path=tmp_path / "c", **options)
    assert (highest.curves().groupby("seed").best.diff().dropna() >= 0).all()
    with pytest.raises(ValueError, match="options="):
        bt.sweep({"m": lambda x: -bowl(x)}, 2, "Aa", maximize=True, path=tmp_path / "c", **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": lambda d: 11 * d, "problems": "ackley", "dims": 9}, "budget=.0, not"),
        ({"problems": [bt.problems.get("ackley", 3, moved=True, seed=1)], "dims": None}, "instance="),
        ({"variants": {"blind": blind}, "common_start": True}, "x0"),
        ({"variants": {"blind": blind}, "target": 1}, "target=1"),
        ({"n_objectives": 2}, "n_objectives"),
        ({"loss": "huber"}, "loss='huber'"),
        ({"bounds": {"sphere": (0, 1)}}, "'sphere'"),
        ({"dims": None}, "dims=None"),
    ],
)
def test_a_grid_that_cannot_be_run_is_refused_before_any_run(changes, message, folder):
    before = set(folder.iterdir())
    with pytest.raises((ValueError, TypeError), match=message):
        bt.sweep(**{"problems": "branin", "dims": 2, "seeds": 1, "budget": lambda d: 10 * d, "path": folder} | changes)
    assert set(folder.iterdir()) == before


@pytest.mark.slow
@pytest.mark.parametrize("against", ["evaluations", "rounds", "seconds"])
def test_convergence_has_a_panel_for_each_problem_and_shows_the_medians(folder, against):
    table = bt.load_sweep(folder)
    for source in (folder, table, bt.load_sweep(folder, curves=True)):
        axes = plots.convergence(source, against=against)
        assert [ax.get_title() for ax in axes] == [f"{ODD}, d = 2", f"{ODD}, d = 4", "ackley, d = 3"]
        finals = {line.get_label(): line.get_ydata()[-1] for line in axes[2].lines}
        assert finals == pytest.approx(table.query("dim == 3").groupby("variant").regret.median().to_dict())
    axes[0].figure.canvas.draw()
    assert [text.get_text() for text in axes[0].figure.legends[0].texts] == ["_simplex", "blind", "fast"]


def test_a_figure_states_its_bands_ends_each_curve_with_its_run_and_favours_no_solver():
    steps = {"auto": [(1, 9), (20, 1)], "early": [(1, 9), (7, 5)], "Cc": [(1, 9), (20, 3)]}
    rows = [("p", 3, name, seed, *step, np.nan) for name, curve in steps.items() for seed in (0, 1) for step in curve]
    curves = pd.DataFrame(rows, columns=["problem", "dim", "variant", "seed", "evaluation", "best", "regret"])
    (ax,) = plots.convergence(curves, band="quartiles")
    assert {line.get_label(): line.get_xdata()[-1] for line in ax.lines} == {"auto": 20, "early": 7, "Cc": 20}
    assert len({(line.get_linewidth(), line.get_zorder()) for line in ax.lines}) == 1
    assert "median of 2 seeds. Bands: quartiles" in ax.figure.get_supxlabel()
    assert "made 90% of the greatest gain" in plots.profiles(curves, tau=0.1).get_title()


def test_scaling_shows_the_median_result_and_time_in_each_dimension(folder):
    runs = bt.load_sweep(folder).query("problem == @ODD and variant == 'fast'")
    for ax, column in zip(plots.scaling(runs)[:, 0], ("best", "seconds"), strict=True):
        np.testing.assert_allclose(ax.lines[0].get_xydata(), runs.groupby("dim")[column].median().reset_index())
    with pytest.raises(ValueError, match="further dims"):
        plots.scaling(runs.query("dim == 2"))


@pytest.mark.parametrize(("gap", "maximize", "bold"), [(9, False, "2e-05"), (9, True, "0.00011"), (1, False, None)])
def test_a_table_marks_only_a_clear_winner(gap, maximize, bold):
    shifts = {"a": 0, "b": gap}
    rows = [("p", 2, name, s, 1e-5 * (s + shift), np.nan, maximize) for name, shift in shifts.items() for s in range(5)]
    runs = pd.DataFrame(rows, columns=["problem", "dim", "variant", "seed", "best", "regret", "maximize"])
    assert bt.sweep_table(runs).split("**")[1::2] == [bold] * bool(bold)
    latex = bt.sweep_table(runs, "latex")
    assert r"$2{\times}10^{-5}$" in latex and latex.count("boldmath") == bool(bold)


def test_profiles_equal_a_count_by_hand():
    steps = {"a": [(1, 9), (4, 0), (20, 0)], "b": [(1, 9), (12, 0), (20, 0)], "c": [(1, 9), (20, 5)]}
    rows = [("p", 3, variant, 0, *step, np.nan) for variant, curve in steps.items() for step in curve]
    curves = pd.DataFrame(rows, columns=["problem", "dim", "variant", "seed", "evaluation", "best", "regret"])
    for kind, expected in (("performance", [1, 3, np.inf]), ("data", [1, 3, np.inf])):
        assert np.ravel(list(summary.profile(curves, kind, 1e-3, "evaluations").values())).tolist() == expected
    assert np.ravel(list(summary.profile(curves.assign(dim=1), "data", 0.6, "evaluations").values())).tolist() == [
        2,
        6,
        10,
    ]
    assert [line.get_ydata()[-1] for line in plots.profiles(curves).lines] == [1, 1, 0]


def test_tables_keep_names_as_text(folder):
    table, runs = pd.read_csv(io.StringIO(bt.sweep_table(folder, "csv"))), bt.load_sweep(folder)
    expected = runs.query("dim == 2").groupby("variant").best.agg(["median", "min", "max"])
    np.testing.assert_allclose(table.query("dim == 2")[["median", "low", "high"]], expected)
    assert set(table.problem) == {ODD, "ackley"} and summary.median_and_interval(np.arange(1.0, 21)) == (10.5, 6, 15)
    assert r"| 1e3 \$a\_b\$\|% | 2 | best |" in bt.sweep_table(runs)
    assert r"1e3 \$a\_b\$\textbar{}\% & 2 & best &" in bt.sweep_table(runs, "latex")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "figures"), [("sweep-format-1", 4), ("sweep-format-2", 5)])
def test_each_format_is_reported_even_while_it_runs(name, figures, tmp_path):
    shutil.copytree(FIXTURES / name, tmp_path, dirs_exist_ok=True)
    (tmp_path / "still-being-written.partial").write_text("{")
    assert main(["report", str(tmp_path)]) == 0
    assert (
        len(list((tmp_path / "report").glob("*.png"))) == figures
        and len(list((tmp_path / "report").glob("table.*"))) == 3
    )


def test_ctrl_c_says_how_to_go_on_and_loses_no_evaluation(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "tiring.py").write_text(
        "seen = []\ndef cost(x):\n    if len(seen) == 7:\n        seen.append(0)\n        raise KeyboardInterrupt\n"
        "    seen.append(len(x))\n    return x.square().sum(-1)\n"
    )
    command = (
        "sweep tiring:cost --bounds -1 2 --dims 2 3 --seeds 2 --budget 10d --batch-size 5 --variants fast --out out"
    )
    assert main(command.split()) == 130
    assert capsys.readouterr().out == "Interrupted. 2 of 4 runs are stored in out. Run the same sweep again to go on.\n"
    assert main(command.split()) == 0 and sum(sys.modules["tiring"].seen) == 100
    assert bt.load_sweep("out").nfev.tolist() == [20, 20, 30, 30] and len(list((tmp_path / "out").iterdir())) == 2


def stubborn(fun, bounds, budget, seed, share=0.9):
    point = bounds[:, 0] + share * np.ptp(bounds, axis=1)
    for _ in range(budget):
        fun(point)


@pytest.mark.slow
def test_a_lucky_draw_wins_nothing(tmp_path):
    generator = torch.Generator().manual_seed(0)

    def noisy(x):
        return (x - 0.3).square().sum(-1) + 0.5 * torch.randn(len(x), generator=generator, dtype=x.dtype)

    def honest(fun, bounds, budget, seed):
        fun(bounds.T)
        return np.full(2, 0.3)  # Its answer counts, though it never evaluated that.

    solvers = {"fast": "fast", "stubborn": stubborn, "honest": honest}
    options = {"seeds": 4, "budget": 200, "path": tmp_path, "bounds": (0, 1), "noisy": True}
    report = bt.sweep({"noisy": noisy}, 2, solvers, **options)
    for table in (report.table(), report.curves()):
        means = table.groupby(["variant", "seed"]).best.min().groupby("variant").mean()
        assert means["stubborn"] == pytest.approx(0.72, abs=0.15) and abs(means["honest"]) < 0.15
        assert -0.15 < means["fast"] < 0.3


def closed_over(share):
    return lambda fun, bounds, budget, seed: stubborn(fun, bounds, budget, seed, share)


class Stubborn:
    def __init__(self, share):
        self.share, self.calls = share, 0

    def __call__(self, fun, bounds, budget, seed):
        self.calls += 1
        stubborn(fun, bounds, budget, seed, self.share)


@pytest.mark.parametrize("make", [lambda share: partial(stubborn, share=share), closed_over, Stubborn])
def test_a_baseline_with_other_arguments_is_refused(make, tmp_path):
    solver, options = make(0.2), {"budget": 3, "path": tmp_path}
    assert [bt.sweep("ackley", 2, {"mine": solver}, seeds=seeds, **options).ran for seeds in (1, 2)] == [1, 1]
    with pytest.raises(ValueError, match=r"0\.2.*0\.4"):
        bt.sweep("ackley", 2, {"mine": make(0.4)}, seeds=3, **options)


def test_a_name_is_no_formula_in_a_spreadsheet(tmp_path):
    bt.sweep({"@SUM(A1)": lambda x: x.sum(-1)}, 2, {"=1+1": "Aa"}, seeds=1, budget=3, path=tmp_path, bounds=(-1, 0))
    assert bt.sweep_table(tmp_path, "csv").splitlines()[1].startswith('"\'@SUM(A1)",2,"\'=1+1","best",1,-')


def test_keep_changes_no_count_of_rounds(tmp_path):
    options = {"seeds": 2, "budget": 600, "batch_size": 20, "keep": 3, "path": tmp_path}
    assert bt.sweep("rosenbrock", 10, "fast", **options).table().rounds.tolist() == [30, 30]


def test_a_baseline_gets_the_gradients_too(tmp_path):
    def descend(fun, bounds, budget, seed):
        scipy.optimize.minimize(fun, bounds[:, 0] / 2, jac=True, bounds=bounds)

    problems = {"hill": lambda x: -(x - 0.3).square().sum(-1)}
    options = {"seeds": 1, "budget": 8, "path": tmp_path, "bounds": (-1, 1), "jac": "autograd", "maximize": True}
    assert (bt.sweep(problems, 30, {"auto": "auto", "L-BFGS-B": descend}, **options).table().best > -1e-12).all()


def test_a_solver_that_lacks_a_seed_leaves_no_winner():
    rows = [("p", 2, name, seed, seed + 100 * (name == "b"), np.nan, False) for name in "ab" for seed in range(8)]
    runs = pd.DataFrame(rows, columns=["problem", "dim", "variant", "seed", "best", "regret", "maximize"])
    assert "**" in bt.sweep_table(runs) and "**" not in bt.sweep_table(runs[1:])


@pytest.mark.parametrize("options", [{}, {"step": 1.0}], ids=str)
def test_options_in_a_closures_dict_may_not_change_but_its_counts_may(options, tmp_path):
    counts, log = {"calls": 0}, [0]

    def solver(fun, bounds, budget, seed):
        counts["calls"] += 1
        log.append(seed)
        fun(bounds.mean(1) + options.get("step", 0.0))

    for seeds in (1, 2):
        bt.sweep("branin", 2, {"mine": solver}, seeds=seeds, budget=3, path=tmp_path)
    options["step"] = 2.0
    with pytest.raises(ValueError, match="step"):
        bt.sweep("branin", 2, {"mine": solver}, seeds=3, budget=3, path=tmp_path)


def test_a_noisy_baselines_answer_may_be_a_row(tmp_path):
    def solver(fun, bounds, budget, seed):
        fun(np.zeros(2))
        return np.full((1, 2), 0.3)

    bt.sweep({"bowl": bowl}, 2, {"mine": solver}, seeds=1, budget=3, bounds=(-1, 1), noisy=True, path=tmp_path)
    assert bt.load_sweep(tmp_path).best.tolist() == [pytest.approx(0)]
