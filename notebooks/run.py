"""Run the notebooks in place: ``python notebooks/run.py``. With ``--short``, only check them."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).resolve().parent.glob("*.ipynb"))

# These notices are about the installation, and would put its paths into the outputs.
_STARTUP = [
    "import warnings",
    "warnings.filterwarnings('ignore', 'PyTensor could not link to a BLAS')",
    "warnings.filterwarnings('ignore', '(?s).*ArviZ is undergoing a major refactor')",
    "import matplotlib.font_manager",  # the first import announces a font cache
]


def execute(path: Path, *, short: bool) -> nbformat.NotebookNode:
    """Run a notebook in a new kernel of this interpreter, and return it with its outputs."""
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | {"PGAS_SHORT_NOTEBOOKS": "1" if short else ""}
    environment.pop("MPLBACKEND", None)  # figures belong in the notebook
    # With no folder of kernels to search, "python3" can only mean this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook,
        km=manager,
        startup_timeout=300,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        extra_arguments=[f"--IPKernelApp.exec_lines={line}" for line in _STARTUP],
    )
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # no port is needed, and ipykernel warns about an unencrypted one
            manager.transport, manager.ip = "ipc", str(Path(folder) / "kernel")
        return client.execute(env=environment, cleanup_kc=True)


def complaints(notebook: nbformat.NotebookNode) -> list[str]:
    """Return what the cells wrote to standard error, where warnings and logged messages go."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [output.text for output in outputs if output.get("name") == "stderr"]


def main(arguments: list[str] | None = None) -> None:
    """Run the notebooks that these command-line arguments name."""
    parser = argparse.ArgumentParser(description="Run the notebooks, and save their outputs.")
    parser.add_argument("paths", nargs="*", type=Path, help="the default is every notebook")
    parser.add_argument("--short", action="store_true", help="use few draws, and write nothing")
    options = parser.parse_args(arguments)
    if missing := [str(path) for path in options.paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")

    warned = []
    for path in options.paths or NOTEBOOKS:
        start = time.perf_counter()
        notebook = execute(path, short=options.short)
        if not options.short:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
        if texts := complaints(notebook):
            print(*texts, sep="\n")
            warned.append(path.name)
    if warned:
        raise SystemExit(f"There were warnings in {', '.join(warned)}.")


if __name__ == "__main__":
    main()
