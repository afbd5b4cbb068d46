"""Fast, exact stochastic volatility models in PyMC, by joint particle Gibbs."""

__all__: list[str] = []
