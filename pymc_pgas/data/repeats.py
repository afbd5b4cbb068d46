"""Finds the assets of a panel that nearly repeat each other, as pegged currencies do."""

import weakref
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

#: The correlation of a peg, and that at which a third asset is named with one.
_PEG, _NEAR = 0.99, 0.98
#: Ordinary assets reach this. On few days a peg must also be this many standard errors beyond it.
_ORDINARY, _ERRORS = 0.97, 5
_LEAST_DAYS = 10
#: The models whose data were looked at as they were made, so that a fit need not say it again.
LOOKED_AT: weakref.WeakSet[object] = weakref.WeakSet()


def near_repeats(table: np.ndarray, names: Sequence[str]) -> list[str]:
    """A warning, if some columns are near repeats. `table` has a row a day, and NaN in its gaps."""
    correlations, days = _correlations(table)
    doubtful = np.tanh(np.arctanh(_ORDINARY) + _ERRORS / np.sqrt(np.maximum(days, 1)))
    pegged = (correlations > np.maximum(_PEG, doubtful)) & (days >= _LEAST_DAYS)
    near = pegged | ((correlations > _NEAR) & (doubtful < _PEG))
    labels, groups = connected_components(near, directed=False)[1], []
    for label in np.unique(labels[pegged.any(axis=0)]):
        *others, last = (names[k] for k in np.flatnonzero(labels == label).tolist())
        most = correlations[labels == label].max(where=pegged[labels == label], initial=0)
        groups.append(f"{', '.join(others)} and {last} (a correlation of up to {most:.4f})")
    if not groups:
        return []
    which = "each group" if len(groups) > 1 else "them"
    return [
        f"The returns of {', and those of '.join(groups)} nearly repeat each other, as a pegged "
        "asset's do. The data hardly say whose noise is whose, so the posterior can have several "
        "modes that chains seldom cross. Distrust those assets' own volatilities and their mu, phi "
        f"and sigma, even if R-hat is good. Keep only one of {which}."
    ]


def _correlations(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's size of correlation on the days that both have, and the number of those days."""
    seen = np.isfinite(table)
    counts = np.maximum(seen.sum(axis=0), 1)
    gaps = np.where(seen, table - table.sum(axis=0, where=seen) / counts, 0)
    # One crash could otherwise make a peg of two stocks, and one devaluation hide a real one.
    limits = 6 * np.abs(gaps).sum(axis=0) / counts
    usual = 1.0 * (seen & (np.abs(gaps) <= limits))
    gaps, days = gaps * usual, usual.T @ usual
    sums = gaps.T @ usual
    with np.errstate(all="ignore"):
        squares = (gaps**2).T @ usual - sums**2 / days
        found = np.abs(gaps.T @ gaps - sums * sums.T / days) / np.sqrt(squares * squares.T)
    np.fill_diagonal(found, 0)
    return np.where(np.isfinite(found), found, 0), days
