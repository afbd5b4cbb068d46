"""A program that follows the released manual keeps working."""

import subprocess

import pytest

from tests.test_docs import BLOCK, ROOT, run_examples, short_runs

__all__ = ["short_runs"]

RELEASE = "7a441cc"
PAGES = """README docs/after-the-fit docs/coming-from docs/declaring-models docs/errors-and-limits
    docs/factor-models
    docs/getting-started docs/many-fits docs/market-models docs/regressions-and-vars""".split()  # noqa: SIM905
pytestmark = pytest.mark.long  # They need the repository's history.


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_on_a_released_page_run(page):
    run_examples(git("show", f"{RELEASE}:{page}.md"), page)


def test_no_page_with_an_example_is_left_out():
    pages = git("ls-tree", "-r", "--name-only", RELEASE).split()
    pages = [page.removesuffix(".md") for page in pages if page.endswith(".md")]
    assert [page for page in pages if BLOCK.search(git("show", f"{RELEASE}:{page}.md"))] == PAGES
