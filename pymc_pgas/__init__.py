"""Fast, exact stochastic volatility models in PyMC, by joint particle Gibbs."""

from pymc_pgas import datasets
from pymc_pgas.distributions import AR1, PhiSigma

__all__ = ["AR1", "PhiSigma", "datasets"]
