import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch

import basso_torch as bt


def test_a_rounded_bound_and_accents():
    space = {"angle": (0, np.pi), "solvant à chaud": bt.Choice(["éthanol", "eau"])}
    text = unicodedata.normalize("NFD", "angle,solvant à chaud,y\n3.141592654,éthanol,1\n")
    (optimizer := bt.Optimizer(space)).tell(pd.read_csv(io.StringIO(text)))
    assert optimizer.result().x == {"angle": np.pi, "solvant à chaud": "éthanol"}
    with pytest.raises(ValueError, match="row 0"):
        optimizer.tell({"angle": 3.1417, "solvant à chaud": "eau"}, 0)


def test_a_whole_table_is_read_and_explained_as_any_sheet():
    optimizer = bt.Optimizer({"n": bt.Choice([1, 2]), "x": (0, 1)})
    for text, advice in (("n;x;y\n1;0;2\n", "sep=';'"), ("Monday,,\nn,x,y\n1,0,2\n", "header=")):
        with pytest.raises(ValueError, match=advice):
            optimizer.tell(pd.read_csv(io.StringIO(text)))
    optimizer.tell(pd.read_csv(io.StringIO("N,X,Y,Outside\n1,0,2,0\n3,1,1,1\n,,,\n")))
    assert optimizer.result().fun == 2 and list(map(repr, optimizer.result().history.x["n"].tolist())) == ["1", "3"]


@pytest.mark.parametrize(
    "space",
    [
        {"w": bt.Real(torch.tensor([-0.7, 0.1]), torch.tensor([0.3, 1.1]))},
        {"a": bt.Choice(["1", "2"]), "b": bt.Choice(["NA", "true", 0.1 + 0.2, (1, 2)]), "c": bt.Choice([None, 5])},
        dict.fromkeys(["g0", "y", "best", "source", "evaluation", "feasible"], (0.1, 0.3)),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_export_comes_back_through_a_csv_file(space, dtype):
    options, rng = {"n_constraints": 1, "dtype": dtype}, np.random.default_rng(0)
    table = bt.minimize(
        lambda p: (rng.random(), rng.normal()), space, 30, variant="fast", seed=0, **options
    ).history.to_pandas()
    (optimizer := bt.Optimizer(space, **options)).tell(pd.read_csv(io.StringIO(table.to_csv())))
    pd.testing.assert_frame_equal(optimizer.result().history.to_pandas(), table, rtol=1e-12)
