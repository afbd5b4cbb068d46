"""Imports point down only."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_pgas

PACKAGE = Path(pymc_pgas.__file__).parent
MAY_IMPORT = {
    "analysis": {"models", "graph", "distributions", "kernels", "compat"},
    "models": {"distributions", "compat"},
    "sampling": {"graph", "distributions", "kernels", "compat"},
    "graph": {"distributions", "kernels", "compat"},
    "distributions": {"compat"},
    "kernels": set(),
    "datasets": set(),
    "compat": set(),
}


def imports(source, package):
    """Yield the full name of everything that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_of(layer):
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for file in files:
        package = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
        for name in imports(file.read_text(encoding="utf-8"), package):
            yield str(file.relative_to(PACKAGE)), name


def is_upward(name, layer):
    top, second, *_ = [*name.split("."), "__init__"]
    return top == "pymc_pgas" and second not in {layer, *MAY_IMPORT[layer]}


def test_every_module_is_in_a_layer():
    found = {
        file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")
    }
    assert found == {*MAY_IMPORT, "__init__", "__main__"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    assert [(file, name) for file, name in imports_of(layer) if is_upward(name, layer)] == []


def test_kernels_know_nothing_of_pymc():
    used = {name.split(".")[0] for _, name in imports_of("kernels")}
    assert not used & {"pymc", "pytensor", "arviz", "pandas", "xarray"}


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
    assert all(is_upward(name, "graph") for name in imports(source, "pymc_pgas.graph"))
    assert len(list(imports(source, "pymc_pgas.graph"))) == 1
