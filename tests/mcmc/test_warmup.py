"""The warm-up scales with `tune`, and adds rounds to a kept draw by how slowly it ended."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import pytest
from scipy import stats

from pymc_pgas.mcmc.core.combinators import Cycle, Every, Repeat
from pymc_pgas.mcmc.core.update import Update, warm_up
from pymc_pgas.mcmc.core.warmup import SETTLING, StepSize, windows


@pytest.mark.parametrize(
    "tune, ends",
    [
        (1000, [3, 7, 14, 28, 56, 112, 225, 450, 900]),
        (400, [5, 11, 22, 45, 90, 180, 360]),
        (0, []),
        (None, [4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048]),
    ],
)
def test_the_windows_double_up_to_nine_tenths_of_tuning(tune, ends):
    assert [window.end for window in islice(windows(tune), 10)] == ends


def test_a_step_size_finds_its_target():
    """A walk on a standard normal is accepted at the rate 2 atan(2 / size) / π."""
    size, rng = StepSize(0.01, target=0.44), np.random.default_rng(0)
    for x, step in rng.standard_normal((20_000, 2)):
        size.learn(min(stats.norm._pdf(x + size.value * step) / stats.norm._pdf(x), 1))
    # The error of Robbins and Monro's rule is about the root of its last gain.
    assert abs(np.log(size.value * np.tan(0.22 * np.pi) / 2)) < 4 * 20_000**-0.3


@dataclass(eq=False)
class Creep(Update):
    """An AR(1), whose inefficiency factor is (1 + φ) / (1 - φ). A random sign may hide that."""

    phi: float
    signed: bool = False

    def start(self, values, chain):
        self.count = 0

    def step(self, values, chain):
        self.count += 1
        values[0] = self.phi * values[0] + np.sqrt(1 - self.phi**2) * chain.rng.standard_normal()
        values[0] *= chain.rng.choice([-1, 1]) if self.signed else 1


def run(update, tune, draws):
    chain = warm_up(update, values := np.zeros(1), np.random.default_rng(0), tune)
    for _ in range(draws):
        chain.step(values)


@pytest.mark.parametrize(
    ("phi", "signed", "tune", "rounds"),
    [
        (0.2, False, 1000, 1),
        (0.98, False, 1000, 4),
        (0.99, True, 1000, 4),
        (0.98, False, 600, 4),
        (0.98, False, 400, 4),
        (0.98, False, 50, 1),
    ],
)
def test_only_the_kept_draws_of_a_slow_chain_have_more_rounds(phi, signed, tune, rounds):
    creep = Creep(phi, signed)
    run(Cycle([creep, Repeat([creep], np.arange(1))]), tune, 10)
    assert creep.count == tune + 10 * rounds


@pytest.mark.parametrize("tune, count", [(100, SETTLING + 16), (0, 100)])
def test_an_update_rests_only_once_the_chain_has_settled(tune, count):
    run(Every([creep := Creep(0.0)], 10), tune, 100)
    assert creep.count == count
