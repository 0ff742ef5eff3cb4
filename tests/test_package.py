"""The package as a whole: how it installs, what it imports, and which way its imports point."""

import ast
import os
import shutil
import subprocess

import pytest

from tests.helpers import ROOT, python

LAYERS = ["state", "models", "strategies", "engine", "drivers"]  # Lowest first; all else is an edge.
ANYWHERE = {"version", "extras"}


def test_imports_point_one_way():
    def level(name):
        return -1 if name in ANYWHERE else LAYERS.index(name) if name in LAYERS else len(LAYERS)

    for path in (ROOT / "basso_torch").rglob("*.py"):
        own = path.relative_to(ROOT / "basso_torch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("basso_torch"):
                other = [*node.module.split("."), "__init__"][1]
                assert level(other) <= level(own), f"{path} imports {node.module}"
                assert own != "models" or other == "models", f"{path} imports {node.module}"


def test_only_a_gaussian_process_loads_botorch_and_no_extra_is_needed():
    script = """
import sys
from contextlib import ExitStack
for name in ("matplotlib", "pandas", "optuna", "distributed"):
    sys.modules[name] = None
import basso_torch as bt
result = bt.minimize(lambda x: x.sum(), [(0, 1)] * 3, 30, variant="Cc")
assert not {"botorch", "gpytorch", "loky"} & sys.modules.keys()
for use in ("import basso_torch.plots", "import basso_torch.optuna", "result.history.to_pandas()",
            "bt.load_sweep('.')", "from basso_torch.sweeps.cluster import connect; connect('x', ExitStack())"):
    try:
        exec(use)
    except ImportError as error:
        print(error)
"""
    lines = python("-c", script).splitlines()
    assert [line.split("'.[")[1].split("]")[0] for line in lines] == ["plot", "optuna", "pandas", "pandas", "dask"]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installs_outside_the_checkout_and_runs_the_main_job(source, tmp_path):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", ("-m", "pip", "-q")
    shutil.copytree(ROOT / "basso_torch", copy / "basso_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        python(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for command in (
            ["init", "-q"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-qm", "Test"],
        ):
            subprocess.run(["git", *command], cwd=copy, check=True)
        requirement = f"git+{copy.as_uri()}"
    python(*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, requirement)
    shutil.rmtree(copy)

    assert (site / "basso_torch" / "py.typed").exists()
    assert "MIT License" in next(site.glob("*.dist-info/licenses/LICENSE")).read_text()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert "nfev: 5000" in python(
        site / "bin" / "basso", "run", "ackley+moved", "--dim", "1000", "--budget", "5000", **options
    )
    locate = "import importlib.util; print(importlib.util.find_spec('basso_torch').origin)"
    assert python("-c", locate, **options).startswith(str(site))
