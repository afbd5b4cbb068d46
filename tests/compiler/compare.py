"""Compares what was read from a model with PyMC's own compiled log density."""

import ctypes

import numpy as np

from pymc_pgas.compiler.verification import log_density
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.numerics.density import THETA
from pymc_pgas.numerics.lanes import allocate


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


def call(address, *arguments):
    words = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments]
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(words))(address)(*words)


def rough_error(plan, starts=8, steps=3):
    """The largest error in the log of a lattice's densities and sums, over days and lanes."""
    program, rng = plan.spaces[0].program, np.random.default_rng(6)
    values, density = plan.reading.flatten(plan.reading.example), program.density()
    size, given = len(program.coordinates), (density.table, values)
    density.table[THETA:][:size] = rng.normal(values[program.coordinates, None], 0.1, (size, 8))
    call(density.prepare_code, density.context, *given)
    code = program.surrogate

    frame = rng.normal([[-0.4], [-0.5], [0.1], [0.05], [0.9], [4]], 0.01, (6, 8))
    before, now, spacing, intercept, phi, precision = frame
    d, i = np.indices((steps, starts))
    previous, current = before + spacing * i[..., None], now + spacing * (i + d)[..., None]
    later, errors = rng.uniform(0.5, 1, (starts + steps + 4, 8)).astype(np.float32), []
    for t in range(program.length):
        exact, out = allocate(steps, starts), allocate(2 * steps + 1, starts, dtype=np.float32)
        for k in np.ndindex(steps, starts):
            states = previous[k], current[k], exact[k]
            call(density.likelihood_code, density.context, *given, *states, t, t + 1)
        exact += (
            np.log(later[i + d]) - 0.5 * ((current - intercept - phi * previous) * precision) ** 2
        )
        exact = np.vstack([exact, np.logaddexp.reduce(exact, keepdims=True)])
        arrays = later.copy(), out, out[-1]
        call(*code.bind(["steps"], np.zeros(1))[0], *given, frame, t, starts, steps, *arrays)
        errors.append(np.abs(np.log(out[[*range(steps), -1]]) - exact)[exact > -20])
    return np.concatenate(errors).max()
