"""A first look at several series' factors, from which a factor model's chains start.

The likelihood has a mode for each way of giving the factors to groups of series, and no chain
crosses between them. The principal components may lie by a poor one, so static factor analysis is
run from several starts.
"""

import numpy as np
from scipy import special

#: In log likelihood: the gain for which another mode is taken; the gap within which two modes both
#: matter; and the fall between them that no chain gets over.
_BETTER, _RIVAL, _BARRIER = 5.0, 3.0, 40.0
_SEEDS, _ITERATIONS, _LEAST_NOISE = 10, 200, 1e-3


def first_loadings(table: np.ndarray, count: int) -> np.ndarray:
    """Varimax loadings (series, factor), the strongest first. `table` is zero in its gaps."""
    seen = (table != 0).astype(float)
    products = table @ table.T / np.maximum(seen @ seen.T, 1)
    units = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    loadings = _varimax(_principal(products / np.outer(units, units), count))
    if count < len(table) and (better := _better_mode(table, loadings)) is not None:
        loadings = _varimax(better)
    return units[:, None] * loadings


def _varimax(loadings: np.ndarray) -> np.ndarray:
    turned = loadings
    for _ in range(200):
        left, _, right = np.linalg.svd(loadings.T @ (turned**3 - turned * (turned**2).mean(axis=0)))
        turned = loadings @ left @ right
    return turned[:, np.argsort(-(turned**2).sum(axis=0))]


def _principal(correlation: np.ndarray, count: int) -> np.ndarray:
    sizes, axes = np.linalg.eigh(correlation)
    noise = sizes[:-count].mean() if count < len(sizes) else 0
    strengths = np.sqrt(np.maximum(sizes - noise, 1e-4))
    loadings = np.zeros((len(correlation), count))
    loadings[:, : len(sizes)] = (axes * strengths)[:, ::-1][:, :count]
    return loadings


def _better_mode(table: np.ndarray, loadings: np.ndarray) -> np.ndarray | None:
    """The best mode, unless these loadings lead to it. Raises an error if it has a rival."""
    correlation, days = _correlation_of_scores(table), table.shape[1]
    modes = _maximise(correlation, loadings[None])
    best = modes[0]
    for column in reversed(range(loadings.shape[1])):
        modes = np.concatenate([modes, _maximise(correlation, _starts(correlation, best, column))])
        heights = days * _log_likelihood(correlation, modes)
        best = modes[heights.argmax()]
    for mode in modes[heights > heights.max() - _RIVAL]:
        left, _, right = np.linalg.svd(mode.T @ best)
        midway = (best + mode @ left @ right)[None] / 2
        if days * _log_likelihood(correlation, midway)[0] < heights.max() - _BARRIER:
            raise _two_modes(best, mode)
    return best if heights.max() > heights[0] + _BETTER else None


def _starts(correlation: np.ndarray, loadings: np.ndarray, column: int) -> np.ndarray:
    """Each gives one factor to another series that the rest explain well, and to its like."""
    others = np.delete(loadings, column, axis=1)
    rest = correlation - others @ others.T
    merits = (
        np.linalg.inv(correlation + _LEAST_NOISE * np.eye(len(rest))).diagonal() * rest.diagonal()
    )
    starts = np.repeat(loadings[None], min(_SEEDS, len(rest)), axis=0)
    for start in starts:
        shares = rest[seed := merits.argmax()] / max(rest[seed, seed], _LEAST_NOISE)
        start[:, column] = 0.7 * np.sqrt(abs(rest[seed, seed])) * shares.clip(-1, 1)
        merits = merits * (1 - np.abs(shares).clip(max=1)) ** 2
    return starts


def _correlation_of_scores(table: np.ndarray) -> np.ndarray:
    """Each value is replaced by its normal score, as volatile days would count for too much."""
    scores = np.zeros(table.shape)
    for row, values in zip(scores, table, strict=True):
        days = np.flatnonzero(values)
        row[days[np.argsort(values[days])]] = special.ndtri(
            (np.arange(len(days)) + 0.5) / len(days)
        )
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300)
    return np.where(np.eye(len(table)), 1, scores @ scores.T)


def _noise(loadings: np.ndarray) -> np.ndarray:
    """The variances that the factors leave, as (start, series, 1)."""
    return np.maximum(1 - (loadings**2).sum(axis=-1, keepdims=True), _LEAST_NOISE)


def _regression(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors' covariance given a day's values, and their means' slopes in those."""
    weighted = (loadings / _noise(loadings)).mT
    covariance = np.linalg.inv(np.eye(loadings.shape[-1]) + weighted @ loadings)
    return covariance, covariance @ weighted


def _maximise(correlation: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The EM algorithm (Rubin and Thayer 1982), from all the starts at once."""
    for _ in range(_ITERATIONS):
        covariance, slopes = _regression(loadings)
        products = correlation @ slopes.mT
        # With the factors' scale left free, it converges far sooner (Liu, Rubin and Wu 1998).
        loadings = products @ np.linalg.inv(np.linalg.cholesky(covariance + slopes @ products)).mT
    return loadings


def _log_likelihood(correlation: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Of one day, on average."""
    (covariance, slopes), noise = _regression(loadings), _noise(loadings)
    explained = (loadings / noise * (correlation @ slopes.mT)).sum(axis=(1, 2))
    log_determinant = np.log(noise).sum(axis=(1, 2)) - np.linalg.slogdet(covariance)[1]
    return -0.5 * (log_determinant + (1 / noise).sum(axis=(1, 2)) - explained)


def _two_modes(first: np.ndarray, second: np.ndarray) -> ValueError:
    gains = (_noise(second) - _noise(first))[:, 0]
    one, other = (np.flatnonzero(sign * gains > (sign * gains).max() / 2) for sign in (1, -1))
    return ValueError(
        "The posterior has two modes of like weight, and no chain would cross between them. In one "
        f"a factor follows the series at positions {one.tolist()}, and in the other those at "
        f"{other.tolist()}. The data need more factors: use at least {first.shape[1] + 1}."
    )
