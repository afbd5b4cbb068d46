"""A new kind of update needs only a rule, and the planner refuses a schedule that is unsound."""

from dataclasses import dataclass, fields
from typing import ClassVar

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from pymc_pgas.mcmc import plan
from pymc_pgas.mcmc.core.combinators import Collapsed, Every
from pymc_pgas.mcmc.core.rule import Rule
from pymc_pgas.mcmc.core.update import Statistic, Update
from pymc_pgas.mcmc.factor.rule import FactorRule
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from pymc_pgas.mcmc.metropolis.rule import MetropolisRule
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from tests.mcmc.parts import updates_of
from tests.sampling.models import RETURNS, assigned, sample

ASSETS = np.random.default_rng(0).standard_normal((30, 1)) + np.random.default_rng(1).random(
    (30, 4)
)


@dataclass(eq=False)
class Coin(Update):
    """Draws an indicator that nothing depends on, and notes each call."""

    name = "A coin"
    statistics: ClassVar = {"heads": Statistic(float, sum)}

    def start(self, values, chain):
        self.calls = ["start"]

    def step(self, values, chain):
        self.calls.append("tuning" if chain.tuning else "kept")
        values[self.owns] = chain.rng.integers(2)
        chain.reports["heads"].append(values[self.owns].item())

    def adapt(self, values, chain, window):
        self.calls.append(window.end)


class CoinRule(Rule):
    def __init__(self, roles, model):
        super().__init__(roles, model)
        roles.take(["coin"], "indicator")

    def for_parameters(self, draft):
        yield Coin(owns=self.roles.reading.entries(["coin"]))


def test_a_new_kind_of_update_needs_only_a_rule(monkeypatch):
    monkeypatch.setattr(plan, "RULES", [CoinRule, *plan.RULES])
    with pgas.sv_model(RETURNS) as model:
        pm.Bernoulli("coin", 0.5)
    assert "coin" in assigned(model)["JointMetropolis"]
    assert pgas.explain(model).loc["coin"].tolist() == ["indicator", "A coin", ""]
    idata = sample(model, 20, tune=7, step=(steps := pgas.steps(model)))
    [coin] = updates_of(steps[0], Coin)
    assert coin.calls == ["start", *["tuning"] * 3, 3, *["tuning"] * 3, 6, "tuning", *["kept"] * 20]
    np.testing.assert_array_equal(idata.sample_stats["heads"], idata.posterior["coin"])
    assert set(np.ravel(idata.posterior["coin"])) == {0, 1}


def test_an_entry_that_nothing_moves_is_refused(monkeypatch):
    monkeypatch.setattr(plan, "RULES", [r for r in plan.RULES if r is not MetropolisRule])
    with pytest.raises(pgas.UnsupportedModelError, match="No update would move all of 'mu'"):
        pgas.steps(pgas.sv_model(RETURNS), method="paper")


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda whole: whole.updates, "stale values of 'factors'"),
        (lambda whole: [*whole.updates, Every([whole.block], 2)], "stale values of 'factors'"),
        (lambda whole: [whole.block, *whole.updates], "stale values of 'factors'"),
    ],
    ids=["never drawn", "not in every draw", "drawn too soon"],
)
def test_reading_what_was_integrated_out_is_refused(spoil, message, monkeypatch):
    usual = FactorRule.for_parameters

    def spoilt(rule, draft):
        for update in usual(rule, draft):
            yield from spoil(update) if isinstance(update, Collapsed) else [update]
        draft.claim(Coin(owns=rule.roles.factor_block.places.ravel()))

    monkeypatch.setattr(FactorRule, "for_parameters", spoilt)
    with pytest.raises(pgas.UnsupportedModelError, match=message):
        pgas.steps(factor_model())


def factor_model():
    with pm.Model() as model:
        g = pgas.AR1("g", 0, 0.8, pm.HalfNormal("sigma"), shape=30)
        x = pgas.AR1("x", pm.Normal("mu", shape=4), 0.8, 0.3, shape=(4, 30))
        mean = pm.Normal("factors", 0, np.exp(g / 2))[:, None] * pm.HalfNormal("loadings", shape=4)
        pm.Normal("y", mean, np.exp(x.T / 2), observed=ASSETS)
    return model


def test_pymc_is_never_left_a_stale_block(monkeypatch):
    usual = FactorRule.for_paths
    monkeypatch.setattr(FactorRule, "for_paths", lambda *a: next(usual(*a)).updates)
    with pytest.raises(pgas.UnsupportedModelError, match="PyMC would read stale values"):
        pgas.CPFAS(model=factor_model())


@pytest.fixture(autouse=True)
def _cache_short_products_too(monkeypatch):
    monkeypatch.setattr("pymc_pgas.structure.reading.products.WIDEST", 4)


def regression():
    design = np.random.default_rng(0).standard_normal((len(RETURNS), 12))
    with pm.Model() as model:
        x = pgas.AR1("x", pm.Normal("mu"), 0.8, pm.HalfNormal("sigma"), shape=len(RETURNS))
        pm.Normal("y", design @ pm.Normal("b", shape=12), np.exp(x / 2), observed=RETURNS)
    return model


def test_reading_a_product_that_was_not_renewed_is_refused(monkeypatch):
    monkeypatch.setattr(GaussianUpdate, "draws", property(lambda u: u.marginal.layout.entries))
    with pytest.raises(pgas.UnsupportedModelError, match="would condition on stale values"):
        pgas.steps(regression())


@pytest.mark.parametrize("declare", [factor_model, regression])
def test_each_update_changes_only_what_it_says(declare):
    steps, changed = pgas.steps(model := declare()), {}

    def watched(update):
        def step(values, chain, usual=update.step):
            before = values.copy()
            usual(values, chain)
            changed.setdefault(update, set()).update(np.flatnonzero(values != before))

        return step

    for update in {each for step in steps for each in updates_of(step, Update) if not each.parts}:
        update.step = watched(update)
    sample(model, 1, tune=100, step=steps)
    assert sum(map(bool, changed.values())) >= 2
    for update, entries in changed.items():
        assert entries <= {*update.moves, *update.draws}, update.name


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_nothing_of_one_chain_reaches_the_next_or_a_pickle(method):
    model = pgas.sv_model(RETURNS, errors="t")
    steps = pgas.steps(model, method=method)

    def run(steps):
        point, rng = model.initial_point(), np.random.default_rng(0)
        for step in steps:
            step.set_rng(rng)
        for step in steps * 70:
            point, _ = step.step(point)
        return point

    def chain_state(steps):
        updates = [update for step in steps for update in updates_of(step, Update)]
        return {k for each in updates for k in vars(each).keys() - {f.name for f in fields(each)}}

    first = run(steps)
    copies = cloudpickle.loads(cloudpickle.dumps(steps))
    assert chain_state(steps)
    assert not chain_state(copies)
    np.testing.assert_equal(run(steps), first)
    np.testing.assert_equal(run(copies), first)


def moved(draws):
    return (np.diff(draws.to_numpy(), axis=1) != 0).reshape(draws.shape[1] - 1, -1)


def test_the_paths_move_beside_the_papers_step_and_the_statistic_is_true():
    with factor_model() as model:
        steps = [pgas.JointMetropolis(method="paper"), pgas.CPFAS()]
    idata = sample(model, 50, tune=60, step=steps)
    shares = np.hstack([moved(idata.posterior[name]) for name in "gx"]).mean(axis=1)
    np.testing.assert_allclose(idata.sample_stats["update_rate"][0, 1:], shares)
    assert shares.mean() > 0.8


def test_further_rounds_sweep_with_the_users_particles(monkeypatch):
    monkeypatch.setattr("pymc_pgas.mcmc.gaussian.choice.MOST_SUMMED", 0)
    monkeypatch.setattr("pymc_pgas.mcmc.core.combinators._AIM", 1e-3)
    usual, numbers = PathUpdate.step, []
    monkeypatch.setattr(
        PathUpdate, "step", lambda u, *a: numbers.append(u.particles.number) or usual(u, *a)
    )
    with regression() as model:
        sample(model, 10, tune=80, step=[pgas.JointMetropolis(), pgas.CPFAS(particles=64)])
    assert numbers == [64] * (80 + 4 * 10)


def test_exact_draws_are_all_accepted():
    design = np.random.default_rng(0).standard_normal((len(RETURNS), 20))
    with pm.Model() as model:
        x = pgas.AR1("x", 0, 0.8, 0.3, shape=len(RETURNS))
        pm.Normal("y", design @ pm.Normal("b", shape=20), np.exp(x / 2), observed=RETURNS)
    assert (
        sample(model, 5, step=pgas.steps(model, method="paper")).sample_stats.accept_rate == 1
    ).all()


@pytest.mark.long
def test_the_acceptance_beside_student_t_steps_is_the_share_that_moved():
    with pm.Model() as model:
        step = pm.StudentT.dist(4, 0, sigma=pm.HalfNormal("sigma", 0.5))
        x = pm.RandomWalk(
            "x", innovation_dist=step, init_dist=pm.Normal.dist(), steps=len(RETURNS) - 1
        )
        pm.Normal("y", 0, np.exp(x / 2), observed=RETURNS)
    idata = sample(model, 200, tune=100, step=pgas.steps(model))
    rates = idata.sample_stats["accept_rate"][0, 1:]
    np.testing.assert_array_equal(rates, moved(idata.posterior["sigma"])[:, 0])
    assert 0.5 < rates.mean() < 1
