"""Each sampler behind one interface: prepared once for a case, then run with several seeds."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_pgas as pgas
from benchmarks.cases import OURS, parameter_draws

QUIET = {"progressbar": False, "compute_convergence_checks": False}
# The measure has one tuning draw for ten kept ones.
TUNING_SHARE = 0.1
R_PACKAGES = "stochvol", "factorstochvol", "bvarsv", "bsvars"


class Run(NamedTuple):
    """Parameters as (chain, draw), the path as (chain, draw, state), and the seconds charged."""

    parameters: dict[str, np.ndarray]
    path: np.ndarray
    seconds: float
    divergences: int = 0


def is_installed(sampler):
    if sampler in R_PACKAGES:
        check = ["Rscript", "-e", f"library({sampler})"]
        return (
            bool(shutil.which("Rscript"))
            and not subprocess.run(check, capture_output=True).returncode
        )
    package = sampler.partition("-")[0]
    return package not in ("nutpie", "impulso") or importlib.util.find_spec(package) is not None


def prepare(sampler, case, tune):
    """A function of (tune, draws, seed) that gives a Run. All compiling is done here."""
    returns = case.returns()
    collect = partial(_collect, len(returns), case.states)
    if sampler in OURS:
        run = _ours(case.declare(returns), sampler, collect)
        run(tune, 5, 0)  # Some kernels are not compiled until tuning chooses them.
    elif sampler in R_PACKAGES:
        run = partial(_in_r, sampler, returns, case.stochvol or case.factors)
    elif sampler == "impulso":
        model, collect = _impulso(returns), partial(_collect, len(returns), ["h"])
        run = _nutpie(model, collect)
    else:
        engine, form = sampler.split("-")
        model = case.declare(returns, path=case.forms[form])
        run = {"nuts": _nuts, "nutpie": _nutpie}[engine](model, collect)
    return run


def _collect(length, states, idata, seconds, divergences=0):
    paths = [idata.posterior[name].to_numpy() for name in states]
    path = np.concatenate([each.reshape(*each.shape[:2], -1) for each in paths], axis=-1)
    return Run(parameter_draws(idata.posterior, length), path, seconds, int(divergences))


def _ours(model, method, collect):
    steps = pgas.steps(model, method=method)

    def run(tune, draws, seed, chains=1):
        idata = pm.sample(
            draws,
            tune=tune,
            step=steps,
            chains=chains,
            cores=chains,
            random_seed=seed,
            model=model,
            **QUIET,
        )
        return collect(idata, idata.posterior.attrs["sampling_time"])

    return run


def _collect_nuts(idata, collect, seconds):
    """Charge NUTS for its kept draws, and for tuning only in the measure's proportion.

    Tuning is a large part of a shortened run, and would otherwise count against it unfairly.
    """
    kept = float(idata.sample_stats["n_steps"].sum())
    tuning = float(idata.warmup_sample_stats["n_steps"].sum())
    charged = seconds * min(1, (1 + TUNING_SHARE) * kept / (kept + tuning))
    return collect(idata, charged, idata.sample_stats["diverging"].sum())


def _nuts(model, collect):
    def run(tune, draws, seed):
        options = {"nuts_sampler": "pymc", "discard_tuned_samples": False, **QUIET}
        idata = pm.sample(
            draws, tune=tune, chains=1, cores=1, random_seed=seed, model=model, **options
        )
        return _collect_nuts(idata, collect, idata.posterior.attrs["sampling_time"])

    run(2, 2, 0)
    return run


def _nutpie(model, collect):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)

    def run(tune, draws, seed):
        start = time.perf_counter()
        options = {"chains": 1, "cores": 1, "save_warmup": True, "progress_bar": False}
        idata = nutpie.sample(compiled, draws=draws, tune=tune, seed=seed, **options)
        return _collect_nuts(idata, collect, time.perf_counter() - start)

    return run


def _impulso(data):
    """Its VAR with stochastic volatility, which it samples by nutpie."""
    import impulso

    dates = pd.date_range("1959", periods=len(data), freq="QS")
    table = pd.DataFrame(data, dates).rename(columns=str)
    spec = impulso.VAR(lags=4, prior="minnesota", volatility="sv")
    return spec._build_pymc_model(impulso.VARData.from_df(table, endog=list(table)))[0]


def _in_r(package, data, setting, tune, draws, seed):
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("peers.R")
        np.savetxt(folder / "data.txt", data)
        command = ["Rscript", script, folder, package, *map(str, (setting, tune, draws, seed))]
        subprocess.run(command, check=True, capture_output=True)
        table = pd.read_csv(folder / "parameters.csv")
        path = np.fromfile(folder / "path.bin").reshape(-1, draws).T
        seconds = float((folder / "seconds.txt").read_text())
    return Run({name: table[name].to_numpy()[None] for name in table}, path[None], seconds)
