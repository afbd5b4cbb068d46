"""A pickled model names our classes by their module. Those names are a promise: remove none."""

import io
import pickle
import pickletools

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from tests.sampling.models import RETURNS, declare, sample

NAMES = {
    ("pymc_pgas.distributions.ar1", "AR1RV"),
    ("pymc_pgas.distributions.covariance", "_ScaledLKJRV"),
    ("pymc_pgas.distributions.jumps", "NormalWithJumpsRV"),
    ("pymc_pgas.distributions.phi_sigma", "AtanhLog"),
    ("pymc_pgas.distributions.phi_sigma", "PhiSigmaRV"),
    ("pymc_pgas.distributions.vague", "VagueInverseGammaRV"),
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


def test_pickles_hold_no_other_names():
    gappy = np.where(np.arange(60) == 5, np.nan, RETURNS)
    models = [
        pgas.sv_model(gappy, errors="t", priors={"mu": pm.Normal.dist()}),
        pgas.sv_model(RETURNS, leverage=True, jumps=True, regressors=RETURNS[::-1]),
        pgas.msv_model(PANEL),
        pgas.msv_model(PANEL, correlated=True),
        declare(),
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
