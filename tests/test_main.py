import os
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

import pymc_pgas as pgas
from pymc_pgas.__main__ import main


@pytest.mark.long
def test_the_demonstration_prints_a_summary_and_saves_a_figure(tmp_path, compiled):
    command = [sys.executable, "-m", "pymc_pgas", "--draws=300", "--tune=300", "--chains=2"]
    # ArviZ warns once a day, and notes that in the cache folder.
    kernels = os.environ.get("NUMBA_CACHE_DIR") or os.path.expanduser("~/.cache")
    fresh = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": kernels}
    run = subprocess.run(command, cwd=tmp_path, env=fresh, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr
    assert all(word in run.stdout for word in ("1,721", "ess_bulk", "r_hat", "Time:"))
    [row] = [line.split() for line in run.stdout.splitlines() if line.startswith("phi ")]
    # The exact posterior has mean 0.989 and standard deviation 0.004.
    assert float(row[1]) == pytest.approx(0.989, abs=0.004)
    assert plt.imread(tmp_path / "volatility.png").std() > 0


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "--figure" in capsys.readouterr().out


@pytest.mark.parametrize(
    "argument, message",
    [
        ("--draws=0", "at least 4"),
        ("--figure=volatility.doc", ".png"),
        ("--figure=no/such/folder/volatility.png", "does not exist"),
    ],
)
def test_bad_options_stop_it_before_the_fit(argument, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([argument])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("package", ["arch", "matplotlib"])
def test_it_says_what_to_install(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SystemExit, match=rf"needs {package}.*\[examples\]"):
        main([])


@pytest.mark.parametrize("package, name", [("arch", "sp500"), ("astsa", "banks")])
def test_data_sets_say_what_to_install(package, name, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ModuleNotFoundError, match=f"{package} package.*pip install"):
        getattr(pgas.datasets, name)()


def test_the_data_sets_are_the_papers():
    returns, banks = pgas.datasets.sp500(), pgas.datasets.banks()
    assert (len(returns), *map(str, returns.index[[0, -1]].date)) == (
        1721,
        "2005-01-10",
        "2011-11-07",
    )
    assert returns["2008-10-15"] == pytest.approx(-9.47, abs=0.005)
    assert banks.shape == (3243, 3)
    assert banks.std().between(2, 4).all()
    assert "astsa" not in sys.modules
