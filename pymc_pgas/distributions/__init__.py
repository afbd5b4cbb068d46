"""Distributions for stochastic volatility models. They are plain PyMC, and know no sampler."""

from pymc_pgas.distributions.ar1 import AR1, AR1RV
from pymc_pgas.distributions.phi_sigma import PhiSigma
from pymc_pgas.distributions.returns import Returns

__all__ = ["AR1", "AR1RV", "PhiSigma", "Returns"]
