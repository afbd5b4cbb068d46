"""Measurements that need a new process. Each prints one line of JSON.

Nothing heavy is imported at the top: importing is part of what is timed, and the NUTS run must not
import the package at all.
"""

import json
import os
import resource
import sys
import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock


def declare(sampler, returns):
    import pymc as pm

    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 100)
        phi = pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 5, 1.5) - 1)
        sigma = pm.HalfNormal("sigma", 1)
        if sampler == "nuts":
            first = pm.Normal.dist(mu, sigma / pm.math.sqrt(1 - phi**2))
            options = {"constant": True, "init_dist": first, "ar_order": 1, "shape": len(returns)}
            x = pm.AR("x", pm.math.stack([mu * (1 - phi), phi]), sigma, **options)
        else:
            import pymc_pgas as pgas

            x = pgas.AR1("x", mu, phi, sigma, shape=len(returns))
        pm.Normal("y", 0, pm.math.exp(x / 2), observed=returns)
    return model


def first_draw(file, sampler):
    """The wall clock at the first draw."""
    import numpy as np
    import pymc as pm

    def stop(trace, draw):
        print(json.dumps({"clock": time.time()}), flush=True)
        os._exit(0)

    options = {"nuts_sampler": "pymc"} if sampler == "nuts" else {}
    with declare(sampler, np.load(file)):
        pm.sample(chains=1, cores=1, progressbar=False, callback=stop, **options)


def default_fit(file, draws):
    """The seconds in each stage of ``pm.sample(chains=4)``."""
    stages = Counter()
    start = time.perf_counter()
    import numpy as np
    import pymc as pm

    stages["importing PyMC"] = time.perf_counter() - start
    model = timed(declare, stages, "importing the package, declaring the model")(
        "guided", np.load(file)
    )
    mcmc = pm.sampling.mcmc
    watched = [
        (mcmc, "assign_step_methods", "reading the model, building the steps"),
        (mcmc, "instantiate_steppers", "reading the model, building the steps"),
        (mcmc, "make_initial_point_fns_per_chain", "PyMC: compiling the start point and the trace"),
        (mcmc, "init_traces", "PyMC: compiling the start point and the trace"),
        (mcmc, "_mp_sample", "tuning and sampling"),
        (mcmc, "_sample_many", "tuning and sampling"),
        (pm, "to_inference_data", "PyMC: converting the trace"),
        (mcmc, "run_convergence_checks", "PyMC: R-hat and ESS of every state"),
    ]
    with ExitStack() as stack:
        for module, name, stage in watched:
            stack.enter_context(
                mock.patch.object(module, name, timed(getattr(module, name), stages, stage))
            )
        pm.sample(int(draws), tune=int(draws), chains=4, random_seed=1, model=model)
    total = time.perf_counter() - start
    return {**stages, "the rest of pm.sample": total - stages.total(), "total": total}


def timed(function, stages, stage):
    def wrapper(*args, **kwargs):
        start = time.perf_counter()
        result = function(*args, **kwargs)
        stages[stage] += time.perf_counter() - start
        return result

    return wrapper


def long_series(file, draws):
    """A fit with the path left out of the trace, and this process's peak memory."""
    import numpy as np
    import pymc as pm

    from benchmarks.measure import ess

    returns, names = np.load(file), ["mu", "phi", "sigma"]
    start = time.perf_counter()
    options = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with declare("guided", returns):
        idata = pm.sample(int(draws), tune=int(draws), var_names=names, random_seed=1, **options)
    posterior = idata.posterior
    return {
        "observations": len(returns),
        "tuning draws, and kept draws": int(draws),
        "seconds in pm.sample": time.perf_counter() - start,
        "seconds tuning and sampling": posterior.attrs["sampling_time"],
        "least ESS": min(ess(posterior[name].to_numpy()) for name in names),
        "peak memory, MB": peak_memory() / 1e6,
    } | {f"mean of {name}": float(posterior[name].mean()) for name in names}


def planning(file, repeats):
    """The seconds in `pgas.steps` and in the first draw: for a first model, and at best later."""
    import numpy as np

    import pymc_pgas as pgas
    from benchmarks.cases import several_paths

    seconds = []
    for _ in range(1 + int(repeats)):
        model = several_paths(np.load(file))
        point, start = model.initial_point(), time.perf_counter()
        steps, planned = pgas.steps(model), time.perf_counter()
        for seed, step in enumerate(steps):
            step.set_rng(np.random.default_rng(seed))
            point, _ = step.step(point)
        seconds.append([planned - start, time.perf_counter() - start])
    first, later = seconds[0], np.min(seconds[1:], axis=0)
    return {"first": first[0], "first_draw": first[1], "later": later[0], "later_draw": later[1]}


def peak_memory():
    """In bytes. On Linux ``ru_maxrss`` starts at the parent's size, so /proc is read instead."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    tasks = {each.__name__: each for each in (first_draw, default_fit, long_series, planning)}
    print("\n" + json.dumps(tasks[sys.argv[1]](*sys.argv[2:])))
