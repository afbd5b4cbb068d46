"""Imports point down only, and no module or folder imports itself by way of others."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_pgas

PACKAGE = Path(pymc_pgas.__file__).parent
#: From the top down. A layer may import those after it.
LAYERS = [
    "batch",
    "plots",
    "analysis",
    "models",
    "sampling",
    "filtering",
    "mcmc",
    "statespace",
    "compiler",
    "structure",
    "distributions",
    "numerics",
    "data",
    "datasets",
    "compat",
]
#: What a layer does without, though it lies below.
KEPT_OUT = {
    "plots": {"sampling"},
    "analysis": {"sampling"},
    "models": {"sampling", "filtering", "mcmc", "statespace", "compiler", "structure", "numerics"},
    "structure": {"numerics"},
    "distributions": {"numerics"},
    "numerics": {"data", "datasets", "compat"},
    "data": {"datasets", "compat"},
}


def imports(source, package):
    """Yield the full name of everything that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@cache
def imports_by_module(package):
    found = {}
    for file in package.rglob("*.py"):
        *folder, stem = file.relative_to(package.parent).with_suffix("").parts
        module = ".".join([*folder, stem]).removesuffix(".__init__")
        found[module] = set(imports(file.read_text(encoding="utf-8"), ".".join(folder)))
    return found


def imports_of(layer):
    modules = imports_by_module(PACKAGE).items()
    return [(m, name) for m, names in modules if m.split(".")[1:2] == [layer] for name in names]


def is_upward(name, layer):
    top, second, *_ = [*name.split("."), "__init__"]
    allowed = set(LAYERS[LAYERS.index(layer) :]) - KEPT_OUT.get(layer, set())
    return top == "pymc_pgas" and second not in allowed


def circle(package, by_folder=False):
    """Some modules that import each other, or None. A folder is its own files, less subfolders."""
    modules, graph = imports_by_module(package), {}

    def node(name):
        module = name if name in modules else name.rpartition(".")[0]
        is_folder = package.parent.joinpath(*module.split(".")).is_dir()
        top_level = module.count(".") < 2
        return module.rpartition(".")[0] if by_folder and not (is_folder or top_level) else module

    for module, names in modules.items():
        graph.setdefault(node(module), set()).update({*map(node, names)} - {node(module)})
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return None


def test_every_module_is_in_a_layer():
    found = {
        file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")
    }
    assert found == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert imports_of(layer)
    assert [(module, name) for module, name in imports_of(layer) if is_upward(name, layer)] == []


@pytest.mark.parametrize("by_folder", [False, True])
def test_there_is_no_circle(by_folder):
    assert circle(PACKAGE, by_folder) is None


def test_only_the_smoother_among_the_filters_needs_the_samplers_plan():
    users = {module for module, name in imports_of("filtering") if ".mcmc.plan." in name}
    assert users == {"pymc_pgas.filtering.smoother"}


@pytest.mark.parametrize(
    "layer, unknown",
    [
        ("numerics", ("pymc", "pytensor", "arviz", "pandas", "xarray")),
        ("data", ("pymc", "pytensor", "arviz", "numba")),
    ],
)
def test_the_lowest_layers_know_nothing_of_pymc(layer, unknown):
    assert {name.split(".")[0] for _, name in imports_of(layer)}.isdisjoint(unknown)


@pytest.mark.parametrize(
    "source",
    [
        "import pymc_pgas",
        "from pymc_pgas import sv_model",
        "from .. import sampling",
        "def f():\n    from pymc_pgas.analysis.risk import value_at_risk",
    ],
)
def test_an_upward_import_would_be_seen(source):
    (name,) = imports(source, "pymc_pgas.structure")
    assert is_upward(name, "structure")


@pytest.mark.parametrize(
    "back",
    ["import toy.a", "from . import a", "if TYPE_CHECKING:\n    from toy.a import Name"],
)
def test_a_circle_would_be_seen(tmp_path, back):
    (package := tmp_path / "toy").mkdir()
    for name, source in {"a": "from toy.b import f", "b": "from toy import c", "c": back}.items():
        (package / f"{name}.py").write_text(source)
    assert circle(package) == {"toy.a", "toy.b", "toy.c"}


def test_a_circle_of_folders_would_be_seen(tmp_path):
    sources = {"top/a": "import toy.top.sub.b", "top/sub/b": "from toy.top.c import f", "top/c": ""}
    (tmp_path / "toy/top/sub").mkdir(parents=True)
    for name, source in sources.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    assert circle(tmp_path / "toy") is None
    assert circle(tmp_path / "toy", by_folder=True) == {"toy.top", "toy.top.sub"}
