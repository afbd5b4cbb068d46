"""How slowly a chain moves, as far as a few hundred tuning draws can tell."""

import numpy as np

_LAGS = 8


def inefficiencies(draws: np.ndarray) -> np.ndarray:
    """Each column's factor, from its first few autocorrelations."""
    gaps = draws - draws.mean(axis=0)
    products = sum(np.einsum("ij,ij->j", gaps[k:], gaps[:-k]) for k in range(1, _LAGS + 1))
    return 1 + 2 * products / ((gaps**2).sum(axis=0) + 1e-300)
