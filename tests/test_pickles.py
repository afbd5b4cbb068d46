"""A pickled model names our classes by their module. Those names are a promise: remove none."""

import io
import pickle
import pickletools

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.logprob.transforms import Transform
from pytensor.graph.op import Op

import pymc_pgas as pgas
from pymc_pgas.distributions.rounding import RoundedRV
from tests.sampling.models import RETURNS, declare, sample

NAMES = {
    ("pymc_pgas.distributions.ar1", "AR1RV"),
    ("pymc_pgas.distributions.ar1", "VaryingAR1RV"),
    ("pymc_pgas.distributions.covariance", "_ScaledLKJRV"),
    ("pymc_pgas.distributions.jumps", "NormalWithJumpsRV"),
    ("pymc_pgas.distributions.markov_chain", "MarkovChainRV"),
    ("pymc_pgas.distributions.phi_sigma", "AtanhLog"),
    ("pymc_pgas.distributions.phi_sigma", "PhiSigmaRV"),
    ("pymc_pgas.distributions.rounding", "RoundedNormalRV"),
    ("pymc_pgas.distributions.rounding", "RoundedSkewTRV"),
    ("pymc_pgas.distributions.rounding", "RoundedSkewTWithJumpsRV"),
    ("pymc_pgas.distributions.rounding", "RoundedStudentTRV"),
    ("pymc_pgas.distributions.rounding", "RoundedWithJumpsRV"),
    ("pymc_pgas.distributions.skew_t", "SkewTRV"),
    ("pymc_pgas.distributions.skew_t", "SkewTWithJumpsRV"),
    ("pymc_pgas.distributions.vague", "VagueInverseGammaRV"),
    ("pymc_pgas.distributions.var", "VARRV"),
}
PANEL = RETURNS.reshape(20, 3)


class Recorder(pickle.Unpickler):
    def __init__(self, pickled, names):
        super().__init__(io.BytesIO(pickled))
        self.names = names

    def find_class(self, module, name):
        if module.startswith("pymc_pgas"):
            self.names.add((module, name))
        return super().find_class(module, name)


@pytest.mark.parametrize("module, name", sorted(NAMES))
def test_a_name_in_an_old_pickle_resolves(module, name):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_every_class_that_a_model_can_hold_is_listed():
    kinds = (descendants(Op) | descendants(Transform)) - {RoundedRV}
    found = {(kind.__module__, kind.__name__) for kind in kinds}
    assert {each for each in found if each[0].startswith("pymc_pgas.distributions")} == NAMES


def test_pickles_hold_no_other_names():
    gappy = np.where(np.arange(60) == 5, np.nan, RETURNS)
    models = [
        pgas.sv_model(gappy, errors="t", priors={"mu": pm.Normal.dist()}),
        pgas.sv_model(RETURNS, leverage=True, jumps=True, regressors=RETURNS[::-1]),
        *(
            pgas.sv_model(RETURNS, tick=0.1, **each)
            for each in ({}, {"errors": "t"}, {"jumps": True})
        ),
        *(
            pgas.sv_model(RETURNS, errors="skew_t", tick=tick, jumps=jumps)
            for tick in (None, 0.1)
            for jumps in (False, True)
        ),
        pgas.sv_model(RETURNS, regimes=2),
        pgas.var_model(RETURNS.reshape(30, 2), lags=1),
        pgas.msv_model(PANEL),
        pgas.msv_model(PANEL, correlated=True),
        pgas.fsv_model(PANEL, errors="t", shrinkage=True),
        declare(more=lambda x: pgas.AR1("varying", 0, 0.9, pm.math.exp(x), shape=60)),
    ]
    names, texts = set(), set()
    for pickled in map(cloudpickle.dumps, models):
        Recorder(pickled, names).load()
        texts.update(item for _, item, _ in pickletools.genops(pickled) if isinstance(item, str))
    assert names == NAMES
    # A function that is pickled by value names its module as text.
    assert {text for text in texts if text.startswith("pymc_pgas")} == {m for m, _ in NAMES}


def test_an_unpickled_model_gives_the_same_draws():
    model = pgas.sv_model(RETURNS)
    expected = sample(model, 5).posterior["x"]
    loaded = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_array_equal(sample(loaded, 5).posterior["x"], expected)
