"""Refuses a run that will not fit in memory, before it starts."""

import numpy as np

from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.numerics.memory import memory_limit
from pymc_pgas.sampling.caller import SampleCall
from pymc_pgas.structure.evaluate import evaluate, expand
from pymc_pgas.structure.reading import Reading


def check_particles(plan: Plan, particles: int) -> None:
    states = sum(series.length for series in plan.series)
    # A state and an ancestor for each particle, and the guide.
    size = states * (12 * particles + 300)
    if size > (limit := memory_limit()):
        raise MemoryError(
            f"{particles:,} particles for {states:,} states need {size / 1e9:,.1f} GB, and there "
            f"are {limit / 1e9:,.1f} GB. Use fewer particles: the default suits most models."
        )


def check_trace(plan: Plan, reading: Reading, call: SampleCall) -> None:
    # The trace holds the tuning draws too, and the kept draws are then copied into the result.
    copies, limit = 8 * call.chains * (call.tune + 2 * call.draws), memory_limit()
    if not call.in_memory or 20 * copies * reading.size < limit:
        return
    traced = [v for v in call.model.unobserved_RVs if v.name in (call.var_names or [v.name])]
    outputs = expand(call.model.replace_rvs_by_values(traced))
    found = evaluate(outputs, {v: reading.example[v.name] for v in reading.variables.values()})
    sizes = {var.name: np.size(found[out]) for var, out in zip(traced, outputs, strict=True)}
    if (size := copies * sum(sizes.values())) > limit:
        days = {series.length + lag for series in plan.series for lag in (-1, 0, 1)}
        shapes = {var.name: np.shape(found[out]) for var, out in zip(traced, outputs, strict=True)}
        small = [
            n for n, shape in shapes.items() if days.isdisjoint(shape) and n not in plan.missing
        ]
        raise MemoryError(
            f"The trace would need {size / 1e9:,.1f} GB, and there are {limit / 1e9:,.1f} GB. "
            f"Leave {max(sizes, key=sizes.__getitem__)!r} out of it, with "
            f"pm.sample(var_names={small}): pgas.path_summary and pgas.forecast still work on "
            "that result."
        )
