"""The ways to install: conda's environment file, and the wheel."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
import yaml
from IPython.core.inputtransformer2 import TransformerManager

import tfpde_lab

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(
        command,
        cwd=cwd,
        env=environment | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_environment_yml_is_in_step_with_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    # conda-forge's "matplotlib" adds Qt to what PyPI calls by that name.
    listed = {name.replace("matplotlib-base", "matplotlib") for name in conda + pip["pip"]}
    own = {"python" + PROJECT["requires-python"], "pip", "--editable=.[test]"}
    assert listed == set(PROJECT["dependencies"]) | own


def imported(path):
    """Yield the top-level names that a module or a notebook imports, late imports included."""
    if path.suffix == ".ipynb":
        cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        texts = map(TransformerManager().transform_cell, cells)
    else:
        texts = [path.read_text(encoding="utf-8")]
    for node in (node for text in texts for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]


@pytest.mark.parametrize(
    ("files", "extras"),
    [
        ("tfpde_lab/**/*.py", []),
        ("notebooks/*.ipynb", []),
        ("benchmarks/*.py", ["bench"]),
        ("tests/**/*.py", ["test", "dask", "docs"]),
    ],
)
def test_every_imported_package_is_declared(files, extras):
    def names(requirements):
        return {re.match(r"[\w.-]+", each)[0].lower().replace("_", "-") for each in requirements}

    optional = [each for extra in extras for each in PROJECT["optional-dependencies"][extra]]
    declared = names(PROJECT["dependencies"] + optional)
    if "dask" in declared:
        declared.add("distributed")  # as dask[distributed]
    providers = packages_distributions()
    modules = {module for path in ROOT.glob(files) for module in imported(path)}
    foreign = modules - sys.stdlib_module_names - {"tfpde_lab", "benchmarks"}
    assert "numpy" in foreign
    assert {m for m in foreign if not names(providers.get(m, [m])) & declared} == set()


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["title"], citation["version"]) == (PROJECT["name"], tfpde_lab.__version__)
    assert citation["license"] == PROJECT["license"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Build the wheel from the source archive, as a release does."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.slow
@pytest.mark.xdist_group("wheel")
def test_the_wheel_carries_the_notebooks_and_the_printed_tables(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    notebooks = {f"tfpde_lab/notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")}
    assert {name for name in names if name.endswith(".ipynb")} == notebooks
    assert "tfpde_lab/paper/printed.json" in names


@pytest.mark.slow
@pytest.mark.xdist_group("wheel")
@pytest.mark.skipif(not os.environ.get("CI"), reason="downloads every dependency; set CI=true")
def test_the_wheel_works_in_a_new_environment(wheel, tmp_path):
    home, work = tmp_path / "new venv", tmp_path / "my work"
    work.mkdir()
    venv.create(home, with_pip=True)
    scripts = sysconfig.get_path("scripts", "venv", {"base": str(home)})
    python = shutil.which("python", path=scripts)
    run(python, "-m", "pip", "install", "--quiet", wheel, cwd=work)
    assert str(home) in run(python, "-c", "import tfpde_lab; print(tfpde_lab.__file__)", cwd=work)

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    run(python, "-c", re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], cwd=work)

    command = shutil.which("tfpde-lab", path=scripts)
    run(command, "figures", "--only", "02", cwd=work)
    assert list(work.glob("figures/paper/fig01_*.png"))
    run(command, "init", "mine", cwd=work)
    assert sorted(os.listdir(work / "mine")) == sorted(
        path.name for path in ROOT.glob("notebooks/[!._]*")
    )
