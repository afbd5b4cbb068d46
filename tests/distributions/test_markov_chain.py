"""`MarkovChain` has the density and the draws of its transition matrix."""

import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from tests.exact import regimes
from tests.exact.monte_carlo import assert_standard_normal

RNG = np.random.default_rng(0)
FIXED, VARYING = RNG.dirichlet([2, 2, 2], 3), RNG.dirichlet([2, 2, 2], (4, 3))
PATHS = regimes.sequences(3, 4)
CASES = {
    "stationary": ({"transition": FIXED}, [FIXED]),
    "a given start": ({"transition": FIXED, "initial": [0, 0.3, 0.7]}, [FIXED, [0, 0.3, 0.7]]),
    "each time": ({"transition": VARYING}, [VARYING[1:], regimes.stationary(VARYING[0])]),
    "each step": ({"transition": VARYING[1:]}, [VARYING[1:]]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_and_the_draws(case):
    given, exact = CASES[case]
    logs, chain = regimes.log_chances(PATHS, *exact), pgas.MarkovChain.dist(**given, shape=4)
    np.testing.assert_allclose(pm.logp(chain, PATHS).eval(), logs)
    given = given | {"transition": given["transition"][None]}
    draws = pm.draw(pgas.MarkovChain.dist(**given, shape=(3_000, 4)), random_seed=1)
    chances = regimes.probabilities(PATHS, logs)
    errors = (draws[..., None] == np.arange(3)).mean(axis=0) - chances
    assert_standard_normal(errors / np.sqrt(chances * (1 - chances) / len(draws) + 1e-20))


def test_a_regime_that_does_not_exist_has_no_chance():
    logs = pm.logp(pgas.MarkovChain.dist(FIXED, shape=2), [[0, 3], [-1, 0]]).eval()
    assert (logs == -np.inf).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"transition": FIXED.T}, "each row of `transition`.*sum to one"),
        (lambda: {"transition": FIXED[:2]}, "square matrix"),
        (lambda: {"transition": VARYING[:2]}, r"shape \(2, 3, 3\).*shape \(4,\)"),
        (lambda: {"transition": FIXED, "initial": [0.5, 0.5]}, "each of 3 regimes"),
        (lambda: {"transition": [[(p := pm.Beta("p", 9, 1)), 1 - p], [0, 1]]}, "as `initial`"),
        (lambda: {"transition": FIXED, "shape": None}, "needs its length"),
    ],
)
def test_what_is_no_chain_is_refused(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pgas.MarkovChain("s", **{"shape": 4} | arguments())
