"""The examples of the README and the docs, the notebooks, and the benchmarks at their smallest."""

import re
import runpy
import shlex
import sys

import nbformat
import pandas as pd
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import basso_torch as bt
from basso_torch.cli import _parser
from benchmarks import report
from benchmarks.illustrate import EXAMPLE
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The objective raised RuntimeError")  # The examples of failures warn, as they say.
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        exec(compile(example["code"], page.name, "exec"), names)
        assert example["output"] in (capsys.readouterr().out, None)
        pyplot.close("all")


def test_commands_parse_and_links_lead_somewhere():
    commands = [
        line for page in PAGES for block in blocks(page, "sh") for line in re.findall(r"basso (?:run|sweep) .*", block)
    ]
    assert len(commands) >= 4
    for command in commands:
        _parser().parse_args(shlex.split(command, comments=True)[1:])
    for page in (*PAGES, ROOT / "CONTRIBUTING.md"):
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_tables_are_the_stored_results_and_each_result_stands_once():
    assert [page.name for page in PAGES if report.current(page) != page.read_text(encoding="utf-8")] == []
    shown = re.findall(r"<!-- results: (\w+) ", "".join(page.read_text(encoding="utf-8") for page in PAGES[1:]))
    assert sorted(shown) == sorted({"gpu", *(path.stem for path in report.RESULTS.glob("*.json"))})


def test_the_reference_names_all_that_is_public():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in (*bt.__all__, *bt.theory.__all__) if name not in text] == []


@pytest.mark.slow
def test_notebooks_run_from_top_to_bottom(tmp_path, monkeypatch):
    """They share a kernel, which saves importing torch again, but not its variables."""
    monkeypatch.setenv("BASSO_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    paths = sorted((ROOT / "notebooks").glob("*.ipynb"))
    notebooks = [nbformat.read(path, as_version=4) for path in paths]
    for path, notebook in zip(paths, notebooks, strict=True):
        assert any(cell.get("outputs") for cell in notebook.cells) and path.stat().st_size < 300_000, path.name
    whole = nbformat.v4.new_notebook(metadata=notebooks[0].metadata)
    reset = "import gc; gc.freeze()\n%reset -f"  # A reset collects garbage, which is slow among torch's objects.
    whole.cells = [cell for each in notebooks for cell in (nbformat.v4.new_code_cell(reset), *each.cells)]
    NotebookClient(whole, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    for path, notebook in zip(paths, notebooks, strict=True):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs), path.name


@pytest.mark.slow
def test_the_papers_experiments_at_the_smoke_size(tmp_path, monkeypatch):
    monkeypatch.setenv("BENCHMARK_PROCESSES", "1")
    monkeypatch.setattr(sys, "argv", ["paper", "smoke", "--cells", str(tmp_path)])
    runpy.run_module("benchmarks.paper", run_name="__main__")
    pyplot.close("all")
    table = pd.read_csv(tmp_path / "report" / "comparison.csv")
    assert set(table.solver) > {*bt.VARIANTS, "CMA-ES"} and not table.capped.any()
    starts = table.groupby(["problem", table.solver.str.endswith("at centre")]).start.nunique()
    assert (starts == 1).all() and (table["max"] >= table["mean"]).all()
    assert pd.read_csv(tmp_path / "report" / "assumption_2.csv").iloc[0, 1:].tolist() == [0.252, 0.833, 0.252]
    assert len(list((tmp_path / "report").glob("*.png"))) == 4
