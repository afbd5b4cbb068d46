"""The examples in the README, the manual and the docstrings run, and the manual builds."""

import doctest
import functools
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_pgas as pgas

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]
PUBLIC = [getattr(pgas, name) for name in pgas.__all__]


@pytest.fixture(autouse=True)
def short_runs(monkeypatch, tmp_path):
    """An example that leaves the length of its run to PyMC gets a short one."""
    sample = pm.sample

    @functools.wraps(sample)
    def short(*args, **options):
        defaults = {"tune": 100, "chains": 2, "cores": 1, "compute_convergence_checks": False}
        return sample(*args, **defaults | ({} if args else {"draws": 100}) | options)

    monkeypatch.setattr(pm, "sample", short)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    plt.close("all")


def run_examples(text, name):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(text):
        exec(compile(block, name, "exec"), namespace)
    assert namespace["pgas"] is pgas


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.long
def test_examples_on_a_page_run(page):
    run_examples(page.read_text("utf-8"), page.name)


@pytest.mark.parametrize(
    "example",
    [found for item in PUBLIC for found in doctest.DocTestFinder().find(item) if found.examples],
    ids=lambda example: example.name,
)
def test_examples_in_a_docstring_run(example):
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_manual_builds_with_no_warnings_and_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    api = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in pgas.__all__ if f'id="pymc_pgas.{name}' not in api] == []
