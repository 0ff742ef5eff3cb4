"""What a run says of its partition."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import basso_torch as bt
from basso_torch import plots
from basso_torch.core import shares
from tests.helpers import bowl, run


@pytest.mark.parametrize("maximize", [False, True])
def test_the_table_equals_plain_loops(maximize):
    result = run("Aa", lambda x: (bowl(x), x[:, :1] - 0.5), budget=200, n_constraints=1, maximize=maximize)
    partition, history = result.partition, result.history
    table = partition.to_pandas()
    assert len(table) > 8 and table.probability.sum() == pytest.approx(1)
    for row in table.itertuples():
        inside = ((history.x >= partition.low[row.Index]) & (history.x <= partition.high[row.Index])).all(1)
        values = history.y[inside & history.feasible]
        assert row.count == inside.sum()
        np.testing.assert_equal(row.best, (max if maximize else min)(values, default=np.nan))
        if row.Index:
            assert table.birth[row.parent] < row.birth <= partition.iterations
            assert (partition.low[row.Index] != partition.low[row.parent]).sum() == 1
    assert table.loc[0, ["parent", "birth"]].tolist() == [-1, 0]


def test_the_shares_are_those_that_a_callback_saw_and_stay_few(monkeypatch):
    monkeypatch.setattr(shares, "MOMENTS", 8)
    monkeypatch.setattr(shares, "LARGEST", 5)
    seen = {}

    def watch(intermediate_result):
        seen.setdefault(intermediate_result.partition.iterations, []).append(intermediate_result.partition.probability)

    result = run("Aa", budget=900, callback=watch, bounds=[(-1, 1)] * 20)
    moments = result.partition.shares.to_pandas().groupby("moment")
    assert result.partition.iterations > 16 and 4 <= len(moments) <= 8 and moments.size().max() == 5
    for _, rows in moments:
        every = [each for group in seen.values() for each in group if len(each) > rows.subregion.max()]
        assert any(np.array_equal(each[rows.subregion], rows.share) for each in every)
    np.testing.assert_array_equal(result.history.x, run("Aa", budget=900, bounds=[(-1, 1)] * 20).history.x)


def test_a_callback_that_reads_the_partition_late_gets_no_wrong_one():
    kept = []
    run(
        "Aa",
        budget=5,
        callback=lambda intermediate_result: kept.append(pickle.loads(pickle.dumps(intermediate_result))),
    )
    run("Aa", budget=5, callback=lambda intermediate_result: kept.append(intermediate_result))
    assert kept[0].nfev == 1 and not any(hasattr(each, "partition") for each in kept)


@pytest.mark.parametrize(
    ("variant", "options"), [("Ac", {"bounds": [(-1, 1)] * 500}), ("auto", {"batch_size": 64, "budget": 64 * 40})]
)
def test_the_bands_of_the_plot_fill_each_moment(variant, options):
    result = run(variant, **options)
    table = result.partition.shares.to_pandas()
    ax = plots.probabilities(result)
    corners = np.array([path.vertices[:4] for path in ax.collections[0].get_paths()])
    pyplot.close(ax.figure)
    np.testing.assert_allclose(np.sort(np.ptp(corners[..., 1], axis=1)), np.sort(table.share), atol=1e-12)
    assert np.ptp(corners, axis=1).prod(1).sum() == pytest.approx(np.ptp(ax.get_xlim()))
    assert table.subregion.nunique() > 4 and result.partition.shares.of_rounds == (variant == "auto")


def test_a_resumed_run_has_the_shares_of_an_unbroken_one(tmp_path):
    run("Ac", budget=70, checkpoint=tmp_path / "run")
    resumed, whole = run("Ac", budget=150, checkpoint=tmp_path / "run"), run("Ac", budget=150)
    assert resumed.partition.shares.to_pandas().equals(whole.partition.shares.to_pandas())


def test_a_printed_result_says_that_a_model_without_terms_repeats_itself():
    result = run("Cc", lambda x: 1e-3 * bowl(x), budget=50)
    source = result.history.source
    # Such a model proposes the centres of subregions, whose coordinates are multiples of a power of 2.
    centred = np.abs(64 * result.history.x - (64 * result.history.x).round()).max(1) < 1e-6
    assert centred[source == "proposal"].all() and not centred[source == "repeat"].any()
    assert f" {2 * (source == 'repeat').sum()}% uniform points in place of repeats" in str(result)


@pytest.mark.parametrize("weight", [-1.0, torch.nan, 0.0])
def test_a_rule_without_weights_is_named(weight):
    def broken(regions):
        return weight * regions.volume

    with pytest.warns(UserWarning, match="rule broken gave no positive, finite weight") as caught:
        result = run(bt.Variant(bt.uniform, broken), budget=200)
    assert len(caught) == 1 and str(caught[0].message) in result.message and caught[0].filename.endswith("helpers.py")


@pytest.mark.parametrize("options", [{"batch_size": 64, "budget": 640}, {"jac": "autograd", "budget": 20}])
def test_a_rule_that_is_never_consulted_is_named(options):
    def mine(regions):
        return regions.volume

    with pytest.warns(UserWarning, match="rule mine was never consulted"):
        run(bt.Variant(bt.Zoom(), mine), lambda x: (x**2).sum(-1), **options)
    with warnings.catch_warnings(action="error"):
        assert run(bt.Variant(bt.Zoom(models=False), mine), budget=600).message == "Spent the budget."
