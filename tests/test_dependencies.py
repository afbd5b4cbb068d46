"""Everything that the package imports is declared."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def imported(nodes):
    names = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.add(node.module)
    return {name.split(".")[0] for name in names} - sys.stdlib_module_names - {"pymc_pgas"}


def test_every_import_is_declared():
    files = (ROOT / "pymc_pgas").rglob("*.py")
    modules = [ast.parse(file.read_text(encoding="utf-8")) for file in files]
    required = {Requirement(line).name for line in PROJECT["dependencies"]}
    optional = {Requirement(line).name for line in PROJECT["optional-dependencies"]["plots"]}
    always = imported(node for module in modules for node in module.body)
    anywhere = imported(node for module in modules for node in ast.walk(module))
    assert "pymc" in always
    assert always - required == set()
    assert anywhere - required - optional == set()
    assert required - anywhere == {"h5netcdf", "h5py"}  # xarray imports them to save a result


def test_every_dependency_has_a_lower_bound():
    for line in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["plots"]:
        assert ">=" in {bound.operator for bound in Requirement(line).specifier}, line


def test_a_dependency_whose_private_names_we_use_has_an_upper_bound():
    requirements = map(Requirement, PROJECT["dependencies"])
    bounded = {each.name for each in requirements if "<" in str(each.specifier)}
    for file in (ROOT / "pymc_pgas").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else []:
                if re.search(r"\._[a-zA-Z]|^numba\.core", f"{node.module}.{alias.name}"):
                    assert imported([node]) <= bounded, f"{file} imports {alias.name}"


def test_the_import_leaves_slow_libraries_until_they_are_used():
    script = (
        "import sys, pymc; had = {*sys.modules}; import pymc_pgas; print(*{*sys.modules} - had)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "pymc_pgas" in loaded
    assert loaded.isdisjoint({"scipy.stats", "scipy.optimize", "scipy.signal", "matplotlib"})
