"""A first look at a panel's factors, by its principal components."""

import numpy as np


def principal_loadings(table: np.ndarray, count: int) -> np.ndarray:
    """Varimax loadings (series, factor), the strongest first. `table` is zero in its gaps."""
    seen = (table != 0).astype(float)
    products = table @ table.T / np.maximum(seen @ seen.T, 1)
    units = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    sizes, axes = np.linalg.eigh(products / np.outer(units, units))
    noise = sizes[:-count].mean() if count < len(sizes) else 0
    strengths = np.sqrt(np.maximum(sizes - noise, 1e-4))
    loadings = np.zeros((len(table), count))
    loadings[:, : len(sizes)] = (axes * strengths)[:, ::-1][:, :count]
    turned = loadings
    for _ in range(200):
        left, _, right = np.linalg.svd(loadings.T @ (turned**3 - turned * (turned**2).mean(axis=0)))
        turned = loadings @ left @ right
    return units[:, None] * turned[:, np.argsort(-(turned**2).sum(axis=0))]
