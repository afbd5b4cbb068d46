"""Compares what was read from a model with PyMC's own compiled log density."""

import numpy as np

from pymc_pgas.compiler.verification import log_density
from pymc_pgas.inference.plan import plan_for


def assert_read_exactly(model, logp=None):
    """Each path's density must differ from the model's by a constant, as θ and the path change."""
    plan = plan_for(model)
    reading, rng = plan.reading, np.random.default_rng(5)
    logp = logp or model.compile_logp(mode="FAST_COMPILE")
    for space in plan.spaces:
        program, ours, theirs = space.program, [], []
        moved = [*program.coordinates, *range(program.start, program.start + program.length)]
        for _ in range(4):
            values = reading.flatten(reading.example)
            values[moved] += 0.3 * rng.standard_normal(len(moved))
            ours.append(log_density(program, values))
            theirs.append(logp(reading.unflatten(values, reading.variables)))
        assert np.isfinite(theirs).all()
        assert np.ptp(theirs) > 1e-3
        np.testing.assert_allclose(np.diff(ours), np.diff(theirs), rtol=1e-9, atol=1e-9)
    return plan
