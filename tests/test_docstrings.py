"""Every public function and class says what it takes and returns, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import basso_torch as bt
from basso_torch import plots, testing
from basso_torch.optuna import BassoSampler
from basso_torch.results import partition, result, stacked
from basso_torch.sweeps.grid import SweepReport
from tests.helpers import ROOT


def defined_in(owner):
    home = getattr(owner, "__module__", owner.__name__)
    members = (getattr(owner, name) for name in vars(owner) if not name.startswith("_"))
    return [each for each in members if inspect.isroutine(each) and each.__module__ == home]


LISTED = [getattr(module, name) for module in (bt, bt.theory, plots, testing) for name in module.__all__]
NAMED = [each for each in LISTED if callable(each) and each is not plots.styles]
NAMED += [
    result.History,
    result.Minima,
    partition.Subregions,
    partition.Shares,
    result.Trace,
    stacked.Results,
    SweepReport,
    BassoSampler,
]
NAMED += [bt.problems.get, bt.problems.Problem]
PUBLIC = NAMED + [each for owner in (bt.rules, bt.branching, bt.Optimizer, bt.Result) for each in defined_in(owner)]
PUBLIC += [bt.BatchOptimizer.ask, bt.BatchOptimizer.tell, bt.BatchOptimizer.restart]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__qualname__)
def test_the_example_prints_what_it_shows(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {"__name__": "example"}, "example", None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    plots.pyplot.close("all")
    assert tried and not failed


def test_functions_describe_their_arguments_and_what_they_return():
    for function in filter(inspect.isroutine, PUBLIC):
        signature = inspect.signature(function)
        described = set(re.findall(r"^    \**(\w+): ", inspect.getdoc(function), re.MULTILINE))
        shared = inspect.signature(bt.minimize).parameters if function is bt.minimize_batch else ()
        assert set(signature.parameters) <= {"self", *described, *shared}, function
        assert signature.return_annotation is None or "Returns:" in function.__doc__, function


def test_the_reference_has_all_that_is_public():
    entries = re.findall(r"^::: \S+\.(\w+)$", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.MULTILINE)
    assert {each.__name__ for each in NAMED} | {"rules", "branching"} <= set(entries)
