"""Rounds are added to a kept draw by how slowly tuning ended."""

from dataclasses import dataclass

import numpy as np
import pytest

from pymc_pgas.inference.schedule import Schedule
from pymc_pgas.inference.updates.base import Update
from pymc_pgas.inference.updates.repeats import RepeatsUpdate


@dataclass(eq=False)
class Creep(Update):
    """An AR(1), whose inefficiency factor is (1 + φ) / (1 - φ). A random sign may hide that."""

    phi: float
    signed: bool
    programs = ()

    def start(self, values, rng, relocate):
        self.rng, self.moves = rng, 0

    def step(self, values, stream, tuning):
        self.moves += 1
        values[0] = self.phi * values[0] + np.sqrt(1 - self.phi**2) * self.rng.standard_normal()
        values[0] *= self.rng.choice([-1, 1]) if self.signed else 1
        return {}


@pytest.mark.parametrize(
    ("phi", "signed", "tune", "rounds"),
    [(0.2, False, 1000, 1), (0.98, False, 1000, 4), (0.99, True, 1000, 4), (0.98, False, 600, 1)],
)
def test_only_the_kept_draws_of_a_slow_chain_have_more_rounds(phi, signed, tune, rounds):
    creep, values = Creep(phi, signed), np.zeros(1)
    schedule = Schedule([creep, RepeatsUpdate([creep], np.arange(1))], {})
    schedule.start(values, np.random.default_rng(0), tuning=True)
    for iteration in range(tune + 10):
        schedule.step(values, None, tuning=iteration < tune)
    assert creep.moves == tune + 10 * rounds
