"""Write the results in ``stored/``, with the package as a released commit had it.

    python -m tests.release.write 7a441cc

The files of 3fa6f47 were written under PyMC 5, and those of 7a441cc under PyMC 6. They stand for
what users have on their disks, so write them once, when a release is made, and never again.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_pgas as pgas

STORED = Path(__file__).with_name("stored")
RUN = {"draws": 25, "tune": 100, "chains": 2, "random_seed": 1, "cores": 1, "progressbar": False}

# Unlike the newer generators, this one gives the same numbers in every NumPy.
_noise = np.random.RandomState(0).standard_normal((45, 4)) * np.repeat([0.7, 1.6, 1], 15)[:, None]
_days = pd.bdate_range("2020-01-01", periods=45)
LATER = pd.DataFrame(_noise[:, :3] + _noise[:, 3:], _days, ["a", "b", "c"])
PANEL = LATER[:40]


def trend():
    with pm.Model(coords={"time": PANEL.index}) as model:
        steps = pm.HalfNormal("drift", 0.3) * pm.Normal("z", dims="time")
        level = pm.Deterministic("trend", steps.cumsum(), dims="time")
        x = pgas.AR1("x", pm.Normal("mu"), 0.9, pm.HalfNormal("sigma", 0.5), dims="time")
        pm.Normal("y", level, pm.math.exp(x / 2), observed=PANEL["a"], dims="time")
    return model


class Case(NamedTuple):
    declare: Callable
    paths_kept: bool = True
    first_release: str = "3fa6f47"
    draws: int = RUN["draws"]


CASES = {
    "leverage": Case(lambda: pgas.sv_model(PANEL["a"], errors="t", leverage=True)),
    "no_path": Case(lambda: pgas.sv_model(PANEL["a"]), paths_kept=False),
    "correlated": Case(lambda: pgas.msv_model(PANEL, correlated=True)),
    # The days that are kept of its paths need so many draws.
    "factors": Case(lambda: pgas.fsv_model(PANEL), False, "7a441cc", draws=200),
    "trend": Case(trend, first_release="7a441cc"),
}


def results(commit):
    for name, case in CASES.items():
        if case.first_release in ("3fa6f47", commit):
            model = case.declare()
            names = [var.name for var in model.free_RVs + model.deterministics]
            small = [name for name in names if "time" not in model.named_vars_to_dims.get(name, ())]
            kept = None if case.paths_kept else small
            yield name, pm.sample(model=model, var_names=kept, **RUN | {"draws": case.draws})
    model, fixed = CASES["no_path"].declare(), {"mu": 0.5, "phi": 0.9, "sigma": 0.3}
    yield "filter", pgas.particle_filter(model, fixed, particles=512, random_seed=1)
    fit = pm.sample(model=model, **RUN)
    yield "forecast", pgas.forecast(fit, model, horizon=3, random_seed=1)
    yield "many", pgas.fit_many(PANEL, **RUN)
    yield "backtest", pgas.backtest(PANEL["a"], train=20, refit_every=10, **RUN)
    if commit != "3fa6f47":
        yield "evidence", pgas.marginal_likelihood(fit, model, random_seed=1)


def main(commit, folder=None):
    if folder:
        assert Path(pgas.__file__).is_relative_to(folder)
        (STORED / commit).mkdir(parents=True, exist_ok=True)
        for name, result in results(commit):
            result.to_netcdf(str(STORED / commit / f"{name}.nc"))
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "pymc_pgas"])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        environment = os.environ | {"PYTHONPATH": folder}
        subprocess.run([sys.executable, __file__, commit, folder], env=environment, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
