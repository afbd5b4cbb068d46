"""Distributions for stochastic volatility models. They are plain PyMC, and know no sampler."""

from pymc_pgas.distributions.ar1 import AR1
from pymc_pgas.distributions.markov_chain import MarkovChain
from pymc_pgas.distributions.phi_sigma import PhiSigma
from pymc_pgas.distributions.returns import Returns
from pymc_pgas.distributions.var import VAR

__all__ = ["AR1", "VAR", "MarkovChain", "PhiSigma", "Returns"]
