"""The package keeps its shape: imports run one way, and the public names stay."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tfpde_lab as lab
from tfpde_lab.evolution.registry import INTEGRATORS

PACKAGE = Path(lab.__file__).parent
NUMERICS = ["support", "problem", "space", "evolution", "models", "reduced", "inverse"]
LAYERS = [*NUMERICS, "files", "experiments", "paper", "views", "runner", "cli"]
FORWARDERS = {"tfpde_lab.inverse.columns", "tfpde_lab.inverse.experiments"}
# Python's own, which begin with an underscore only to keep clear of the user's names.
# The public names of named tuples, of `sys` and of Jupyter that start with an underscore.
NOT_PRIVATE = {"_replace", "_asdict", "_fields", "_make", "_getframe", "_repr_mimebundle_"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


PATHS = {name_of(path): path for path in PACKAGE.rglob("*.py")}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in PATHS.items()}


def imports(module):
    """Yield each of our modules that it imports, and whether that is inside a function."""
    package = module if PATHS[module].stem == "__init__" else module.rpartition(".")[0]
    functions = [n for n in ast.walk(TREES[module]) if isinstance(n, ast.FunctionDef)]
    late = {node for function in functions for node in ast.walk(function)}
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from ((a.name, node in late) for a in node.names if a.name in PATHS)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if base in PATHS else []:
                yield (inner if (inner := f"{base}.{alias.name}") in PATHS else base), node in late


def layer(module):
    """The package's own top level gathers everything down to the experiments."""
    return LAYERS.index([*module.removesuffix(".public").split("."), "experiments"][1])


def test_imports_run_one_way_but_for_drawing():
    pairs = [(module, *found) for module in PATHS.keys() - FORWARDERS for found in imports(module)]
    upward = [pair for pair in pairs if layer(pair[1]) > layer(pair[0])]
    assert len(pairs) > 200
    assert [
        (a, b) for a, b, late in upward if not (late and b.startswith("tfpde_lab.views."))
    ] == []
    assert not FORWARDERS & {imported for _, imported, _ in pairs}


def test_no_import_closes_a_circle():
    graph = {module: {imported for imported, _ in imports(module)} for module in PATHS}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(PATHS)


def test_the_core_reaches_each_shortcut_from_one_module():
    callers = {}
    for module in PATHS:
        for imported, _ in imports(module):
            if ".fast" in imported and ".fast" not in module:
                callers.setdefault(imported, set()).add(module)
    assert len(callers) > 5
    assert {name: found for name, found in callers.items() if len(found) > 1} == {}


def private_reads(tree):
    """The private names that a module uses on other objects, and does not itself define."""
    own, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute):
            (own if ast.unparse(node.value) in ("self", "cls", "super()") else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
    return {name for name in used - own - NOT_PRIVATE if name[0] == "_" and name[-2:] != "__"}


def test_modules_meet_at_named_interfaces():
    assert private_reads(ast.parse("fit._misfit.solves + self._own")) == {"_misfit"}
    assert {name: found for name, tree in TREES.items() if (found := private_reads(tree))} == {}


def scheme_tests(tree):
    """The comparisons and look-ups that involve a scheme's name."""
    tests = [n for n in ast.walk(tree) if isinstance(n, ast.Compare | ast.MatchValue)]
    tests += [n.slice for n in ast.walk(tree) if isinstance(n, ast.Subscript)]
    return [
        ast.unparse(test)
        for test in tests
        for node in ast.walk(test)
        if getattr(node, "attr", "") == "scheme"
        or (isinstance(node, ast.Constant) and node.value in INTEGRATORS)
    ]


def test_only_the_registry_looks_at_a_schemes_name():
    assert scheme_tests(ast.parse("kind in ('l1', 'gl')"))
    assert {name: found for name, tree in TREES.items() if (found := scheme_tests(tree))} == {}


def test_importing_loads_nothing_heavier_than_scipy():
    code = (
        "import sys; from tfpde_lab import *; print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"pandas", "matplotlib", "ipywidgets", "IPython", "tqdm", "pyamg", "openpyxl", "dask"}
    assert "scipy" in loaded and not heavy.intersection(loaded)


def test_a_subpackage_is_there_without_an_import_of_its_own():
    code = "import tfpde_lab as lab; lab.inverse; assert not hasattr(lab, 'x'); dir(lab)"
    subprocess.check_call([sys.executable, "-c", code])


@pytest.mark.parametrize("module", ["tfpde_lab", "tfpde_lab.paper", "tfpde_lab.views"])
def test_the_api_page_lists_every_public_name(module):
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    public = importlib.import_module(module).__all__
    assert [name for name in public if f"`{name}" not in page] == []


def test_the_architecture_page_names_only_what_exists():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text(encoding="utf-8")
    places = re.findall(r"`(\w+/\w+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", page)
    assert len(places) > 30
    for path, names in places:
        if path.startswith("tests/"):
            continue
        tree = TREES[name_of(PACKAGE / path)]
        defined = {n.name for n in ast.walk(tree) if isinstance(n, ast.FunctionDef | ast.ClassDef)}
        assert set(re.findall(r"\w+", names)) <= defined, path
    for path in PACKAGE.glob("*/fast/[!_]*.py"):
        assert re.search(rf"`{path.parts[-3]}/fast/[^|]*\b{path.stem}\b", page), path
