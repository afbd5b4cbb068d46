"""The notebooks run without a warning, and are committed with clean outputs."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

run = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "notebooks" / "run.py")))
each_notebook = pytest.mark.parametrize("path", run.NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def count_figures(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def one_cell_notebook(folder, source):
    path = folder / "trial.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    return path


def test_all_are_found():
    assert len(run.NOTEBOOKS) == 11


@each_notebook
@pytest.mark.long
def test_the_short_form_runs_without_a_warning(path):
    notebook = run.execute(path, short=True)
    assert run.complaints(notebook) == []
    assert count_figures(notebook) == count_figures(nbformat.read(path, as_version=4)) > 0


@each_notebook
def test_the_saved_outputs_are_from_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert run.complaints(notebook) == []
    assert "widgets" not in notebook.metadata
    assert not re.search(r"site-packages|\.py:\d+|ipykernel_\d+", path.read_text("utf-8"))
    assert path.stat().st_size < 1_000_000


def test_a_warning_fails_a_short_run_which_writes_nothing(tmp_path, capsys):
    path = one_cell_notebook(tmp_path, "import warnings; warnings.warn('stray')")
    before = path.read_bytes()
    with pytest.raises(SystemExit, match="warnings in trial"):
        run.main(["--short", str(path)])
    assert "UserWarning: stray" in capsys.readouterr().out
    assert path.read_bytes() == before


def test_an_error_stops_the_run(tmp_path):
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        run.main([str(one_cell_notebook(tmp_path, "1 / 0"))])


def test_a_full_run_saves_the_outputs_of_this_interpreter(tmp_path):
    path = one_cell_notebook(tmp_path, "import nbformat; print(nbformat.__file__)")
    run.main([str(path)])
    (output,) = nbformat.read(path, as_version=4).cells[0].outputs
    assert output.text.strip() == nbformat.__file__
