"""A PyMC that has renamed its private names costs us a model, and costs others nothing."""

import subprocess
import sys

PROGRAM = """
import pkgutil
import pymc as pm

resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve(name + "_renamed" * name.startswith(("pymc", "pyt")))
import pymc_pgas as pgas

with pm.Model():
    pm.Normal("y", pm.Normal("mean"), observed=[0.0, 1.0])
    pm.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
with pm.Model():
    x = pgas.AR1("x", 0, 0.9, 0.3, shape=3)
    pm.HalfNormal("unseen", pm.math.exp(x))
    try:
        pgas.steps()
    except pgas.UnsupportedModelError as error:
        print(error)
"""


def test_a_missing_private_name_declines_our_models_alone():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "which the installed version lacks" in run.stdout
