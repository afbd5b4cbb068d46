"""A grid is fitted to a hundred draws, and must reach paths far rarer than those."""

import numpy as np
import pytest

import pymc_pgas as pgas
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.numerics.random import new_stream
from tests.mcmc.parts import updates_of
from tests.posteriors.fitting import fit


@pytest.mark.long
def test_a_step_that_a_jump_has_freed_from_its_return_does_not_stay():
    """Under leverage a fall raises the variance. If it was a jump, the variance may drop."""
    model = pgas.sv_model(pgas.datasets.sp500(), jumps=True, leverage=True)
    draws = fit(model, 100, step=(steps := pgas.steps(model)))
    joint, stream = updates_of(steps[0], JointUpdate)[0], new_stream(np.random.default_rng(1))
    program, moves, proposal = joint.space.program, joint.summed, joint.proposal.proposal
    moves.per_pass, mean, size = 1, draws["x"].mean(axis=0), np.diff(draws["x"]).std()

    def is_left(day):
        values = np.zeros(len(program.coordinates) + program.length)
        values[program.coordinates] = proposal.basis @ proposal.mean
        path = values[program.start :][: program.length]
        path[:] = draws["x"][-1]
        fall = path[day + 1] - path[day] + 4 * size
        path[day + 1 :] -= fall * 0.9 ** np.arange(len(path) - day - 1)
        for _ in range(10):
            moves.move(proposal, values, stream)
        return path[day + 1] - path[day] > -2 * size

    rises = np.flatnonzero(np.diff(mean) > size)
    assert len(rises) > 100
    assert all(map(is_left, rises[::10]))
