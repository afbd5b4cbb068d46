"""The time axis, lags and leads are read from the terms, however a likelihood is written."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.time.timeline import timeline_for
from tests.analysis.fits import declaring

T = 8
Y, SQUARE = np.random.default_rng(1).normal(size=T), np.random.default_rng(2).normal(size=(T, T))


def declare(likelihood, length=T):
    with declaring() as model:
        likelihood(pgas.AR1("x", 0, 0.9, 0.4, shape=length))
    return model


def gaps(values, *places):
    values = values.copy()
    for place in places:
        values[place] = np.nan
    return values


def vol(x):
    return pt.exp(x / 2)


def leverage(now, following):
    return -0.5 * vol(now) * (following - 0.9 * now) / 0.4, vol(now) * np.sqrt(0.75)


def rows(x, observed):
    pm.MvNormal("y", np.zeros(3), pt.exp(x)[:, None, None] * np.eye(3), observed=observed)


# Each has its time axis, its lag, and whether it has a lead.
FORMS = {
    "plain": (lambda x: pm.Normal("y", 0, vol(x), observed=Y), 0, 0, False),
    "all gaps": (lambda x: pm.Normal("y", 0, vol(x), observed=Y * np.nan), 0, 0, False),
    "late start": (lambda x: pm.Normal("y", 0, vol(x[3:]), observed=gaps(Y[3:], 0)), 0, 3, False),
    "leverage": (lambda x: pgas.Returns("y", x, rho=-0.5, observed=Y), 0, 0, True),
    "leverage, gaps at the ends": (
        lambda x: pgas.Returns("y", x, rho=-0.5, nu=5, observed=gaps(Y, 0, 3, -1)),
        *(0, 0, True),
    ),
    "leverage, spare state": (
        lambda x: pm.Normal("y", *leverage(x[:-1], x[1:]), observed=Y[1:]),
        *(0, 0, True),
    ),
    "lagged mean": (lambda x: pm.Normal("y", vol(x[:-1]), vol(x[1:]), observed=Y[1:]), 0, 1, False),
    "difference": (lambda x: pm.Normal("y", x[1:] - x[:-1], 1, observed=Y[1:]), 0, 1, False),
    "padded difference": (
        lambda x: pm.Normal("y", pt.concatenate([x[1:], [0]]) - x, 1, observed=gaps(Y, -1)),
        *(0, 0, True),
    ),
    "square": (lambda x: pm.Normal("y", 0, vol(x[:, None]), observed=SQUARE), 0, 0, False),
    "square, on its side": (
        lambda x: pm.Normal("y", 0, vol(x), observed=gaps(SQUARE, (0, 0), (2, 5))),
        *(1, 0, False),
    ),
    "rows with gaps": (lambda x: rows(x[1:], gaps(SQUARE[1:, :3], 0, (2, 1))), 0, 1, False),
    "rows missing": (lambda x: rows(x[1:], gaps(SQUARE[1:, :3], 0, 4)), 0, 1, False),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_observation_has_its_axis_lag_and_lead(form):
    likelihood, *expected = FORMS[form]
    timeline = timeline_for(declare(likelihood))
    timing = timeline.timings["y"]
    assert [timing.axis, timing.lag, bool(timeline.leading)] == expected


def test_variables_on_different_days_have_their_own_lags():
    def likelihood(x):
        pm.Normal("y", 0, vol(x), observed=Y)
        pm.Normal("z", x[1:], 1, observed=Y[1:])

    timeline = timeline_for(declare(likelihood))
    assert {name: timing.lag for name, timing in timeline.timings.items()} == {"y": 0, "z": 1}
    assert not timeline.leading


def split_sum(now, other):
    return (-now / 2).sum() - 0.5 * ((Y[1:] - other) ** 2 * pt.exp(-now)).sum()


@pytest.mark.parametrize(
    ("density", "leads"),
    [
        (lambda x: pm.logp(pm.Normal.dist(*leverage(x[:-1], x[1:])), Y[1:]), True),
        (lambda x: pm.logp(pm.Normal.dist(x[:-1], vol(x[1:])), Y[1:]).sum(), False),
        (lambda x: split_sum(x[:-1], x[1:]), True),
        (lambda x: split_sum(x[1:], x[:-1]), False),
        (lambda x: -((x[1:] - x[:-1]) ** 2), False),
    ],
)
def test_a_potential_counts_on_the_day_of_its_scale(density, leads):
    model = declare(lambda x: pm.Potential("like", density(x)))
    assert bool(timeline_for(model).leading) == leads


@pytest.mark.parametrize(
    ("mean", "daily"),
    [
        (lambda: pm.Normal("b", shape=T), True),
        (lambda: pm.Normal("b", shape=T).cumsum(), True),
        (lambda: pt.concatenate([[0], pm.Normal("b", shape=T - 1)]), True),
        (lambda: SQUARE @ pm.Normal("b", shape=T), False),
        (lambda: pm.Normal("b", shape=2)[np.arange(T) % 2], False),
    ],
)
def test_a_variable_is_daily_by_its_use_and_not_by_its_length(mean, daily):
    model = declare(lambda x: pm.Normal("y", mean(), vol(x), observed=Y))
    assert timeline_for(model).daily == (["b"] if daily else [])


def test_a_model_is_read_again_only_when_it_changes():
    model = declare(lambda x: pm.Normal("y", 0, vol(x), observed=pm.Data("data", Y)))
    reading, timeline = reading_for(model), timeline_for(model)
    pgas.particle_filter(model, {}, particles=10)
    assert reading_for(model) is reading
    assert timeline_for(model) is timeline
    pm.set_data({"data": -Y}, model=model)
    np.testing.assert_array_equal(timeline_for(model).timings["y"].values, -Y)
