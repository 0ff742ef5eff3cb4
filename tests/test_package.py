"""The package as a whole: how it installs, what it imports, and which way its imports point."""

import ast
import os
import re
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import nbformat
import pytest

import basso_torch as bt
from basso_torch.auto.methods import HadamardGradient, SparseGP
from basso_torch.sweeps.settings import describe
from benchmarks.illustrate import EXAMPLE
from tests.helpers import ROOT, python

# Lowest first. Those on one level do not import each other, and all else is an edge.
LAYERS = [
    {"version", "extras", "arrays", "modes"},
    {"numerics", "constraints"},
    {"core", "subregions"},
    {"paper", "auto", "descent"},
    *({name} for name in ("variants", "inputs", "results", "runtime", "checkpoint", "campaign", "api")),
]


def imports():
    """Yield the parts of each module's name below the package, with those of each module that it imports from."""
    for path in (ROOT / "basso_torch").rglob("*.py"):
        own = path.relative_to(ROOT / "basso_torch").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("basso_torch."):
                yield own, tuple(node.module.split(".")[1:])


def test_imports_point_one_way():
    def level(name):
        return next((place for place, names in enumerate(LAYERS) if name in names), len(LAYERS))

    for own, other in imports():
        assert own[0] == other[0] or level(other[0]) < level(own[0]) or level(own[0]) == len(LAYERS), (own, other)
        assert own[0] != "numerics" or other[0] == "numerics", (own, other)


def test_no_method_imports_another():
    for own, other in imports():
        if own[:2] == other[:2] == ("auto", "methods") and own[2] != "__init__":
            assert own[2] == other[2], (own, other)


def test_a_sweep_knows_a_move_by_its_label():
    assert "moves=[Corners, SparseModel]" in describe(bt.variant("auto", moves=[HadamardGradient, SparseGP]))


@pytest.fixture(scope="module")
def packaged(tmp_path_factory):
    """What a user would type to install the package: the path of a wheel, and a git URL."""
    copy, wheels = tmp_path_factory.mktemp("copy"), tmp_path_factory.mktemp("wheels")
    shutil.copytree(ROOT / "basso_torch", copy / "basso_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    python("-m", "pip", "-q", "wheel", "--no-deps", "--no-build-isolation", "-w", wheels, copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Test"]):
        subprocess.run(["git", *command], cwd=copy, check=True)
    return {"wheel": str(*wheels.glob("*.whl")), "git": copy.as_uri()}


@pytest.mark.slow
@pytest.mark.xdist_group("packaged")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_notebooks_install_into_an_empty_environment_where_the_readme_runs(source, packaged, tmp_path):
    notebooks = [nbformat.read(path, as_version=4) for path in sorted((ROOT / "notebooks").glob("*.ipynb"))]
    cells = [next(cell.source for cell in notebook.cells if cell.cell_type == "code") for notebook in notebooks]
    (cell,) = {each.replace(', "cma"', "") for each in cells}
    venv.create(tmp_path / "empty")
    interpreter = tmp_path / "empty" / "bin" / "python"
    # It borrows pip and the dependencies, so that nothing is downloaded. The package itself is not among them.
    (tools := tmp_path / "tools").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "basso_torch" not in entry.name:
            (tools / entry.name).symlink_to(entry)
    offline = {"PYTHONPATH": str(tools), "PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    script = f"{cell}\nprint(importlib.util.find_spec('basso_torch').origin)"
    options = {"cwd": tmp_path, "env": os.environ | offline, "text": True}
    printed = subprocess.check_output([interpreter, "-c", script], input=packaged[source], **options)
    assert printed.startswith("The git URL") and str(tmp_path / "empty") in printed
    assert subprocess.check_output([interpreter, "-c", script], input="", **options).startswith(str(tmp_path / "empty"))
    examples = list(EXAMPLE.finditer((ROOT / "README.md").read_text(encoding="utf-8")))
    printed = subprocess.check_output([interpreter, "-c", "".join(each["code"] for each in examples)], **options)
    assert printed.startswith(examples[0]["output"])


BARE = """
import runpy, sys, warnings
from contextlib import ExitStack
for name in ("matplotlib", "pandas", "optuna", "distributed"):
    sys.modules[name] = None
site, sys.argv = sys.argv[1], "basso run ackley+moved --dim 1000 --budget 500".split()
try:
    runpy.run_path(f"{site}/bin/basso", run_name="__main__")
except SystemExit as end:
    assert not end.code
import basso_torch as bt
assert bt.__file__.startswith(site)
result = bt.minimize(lambda x: x.sum(), [(0, 1)] * 3, 30, variant="Cc")
assert not {"botorch", "gpytorch", "loky"} & sys.modules.keys()
for use in ("import basso_torch.plots", "import basso_torch.optuna", "result.history.to_pandas()",
            "bt.load_sweep('.')", "from basso_torch.sweeps.cluster import connect; connect('x', ExitStack())"):
    try:
        exec(use)
    except ImportError as error:
        print(error)
warnings.simplefilter("error", DeprecationWarning)
bt.minimize(lambda x: x.sum(), [(0, 1)] * 3, 4, variant="Bc")
"""


@pytest.mark.slow
@pytest.mark.xdist_group("packaged")
def test_the_wheel_runs_the_main_job_without_extras_and_only_a_gaussian_process_loads_botorch(packaged, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "-q", "install", "--no-deps", "--target", site, packaged["wheel"])
    assert (site / "basso_torch" / "py.typed").exists()
    assert "MIT License" in next(site.glob("*.dist-info/licenses/LICENSE")).read_text()
    printed = python("-c", BARE, site, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert "nfev: 500" in printed
    assert re.findall(r"'\.\[(\w+)\]", printed) == ["plot", "optuna", "pandas", "pandas", "dask"]
