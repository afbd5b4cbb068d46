"""Models from the grammar have the posterior that was declared. CI runs the long test too."""

import pytest

from pymc_pgas.mcmc.covariance import CovarianceUpdate
from tests.generated import batch
from tests.generated.checks import check, geweke, importance_sampling
from tests.generated.interpreters import Declaration, Recipe
from tests.generated.reach import all_names, watching

# Advice on odd models is no failure.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
QUICK = {name: choices for name, choices in batch.AWKWARD.items() if "covariance" not in name}


@pytest.mark.parametrize("scores_of", [importance_sampling, geweke])
@pytest.mark.parametrize("name", QUICK)
def test_features_that_are_awkward_together(name, scores_of):
    outcome = check(scores_of, batch.recipe(QUICK[name]))
    assert outcome.verdict in ("passed", "refused"), outcome.detail


@pytest.mark.parametrize("scores_of", [importance_sampling, geweke])
def test_a_sampler_of_a_slightly_different_model_fails(scores_of, monkeypatch):
    def draw(self, name, law, shape=(), options=(), **parameters):
        """The mode of a Gamma(6) moves as if its transform's Jacobian had been dropped."""
        parameters["alpha"] -= 1
        return usual(self, name, law, shape, options, **parameters)

    usual = Declaration.draw
    monkeypatch.setattr(Declaration, "draw", draw)
    choices = {"family": "one_series", "likelihood": "realised", "x has the paper's prior": False}
    choices |= {"x_mu": "fixed", "x_phi": "fixed", "x_sigma": "gamma"}
    outcome = check(scores_of, batch.recipe(batch.PLAIN | batch.AR1 | choices))
    assert outcome.verdict == "wrong", outcome.detail


@pytest.mark.long
def test_a_shift_of_the_path_without_the_jacobian_of_a_sum_fails(monkeypatch):
    def of_the_noise(update, values):
        """The density of the steps' standard noise, though it is their sum that is held still."""
        return usual(update, values) + values[update._path].sum() / 2

    usual = CovarianceUpdate._log_density
    monkeypatch.setattr(CovarianceUpdate, "_log_density", of_the_noise)
    monkeypatch.setattr(CovarianceUpdate, "_path", [], raising=False)  # until a chain starts
    choices = batch.AWKWARD["a large covariance beside a sum that the path scales"]
    outcome = check(importance_sampling, batch.recipe(choices))
    assert outcome.verdict == "wrong", outcome.detail


@pytest.mark.long
def test_every_kind_of_update_moves_in_some_model_that_passes():
    recipes = [*map(batch.recipe, (batch.AWKWARD | batch.OTHERS).values()), *map(Recipe, range(6))]
    reached, failures = set(), []
    for recipe in recipes:
        for scores_of in importance_sampling, geweke:
            with watching() as moved:
                outcome = check(scores_of, recipe)
            reached |= moved if outcome.verdict == "passed" else set()
            if outcome.verdict in ("wrong", "stuck"):
                failures.append((recipe, scores_of.__name__, outcome))
    assert failures == []
    assert all_names() - reached == set()
