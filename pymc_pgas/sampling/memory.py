"""Refuses a run that will not fit in memory, before it starts."""

import contextlib
import os
import sys
from pathlib import Path

import numpy as np

from pymc_pgas.inference.plan import Plan
from pymc_pgas.sampling.caller import SampleCall
from pymc_pgas.structure.evaluate import evaluate, expand
from pymc_pgas.structure.reading import Reading


def memory_limit() -> float:
    """The least of the machine's memory, the container's and the process's; in bytes."""
    limits = [np.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    if sys.platform != "win32":
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min(limit for limit in limits if limit > 0)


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
