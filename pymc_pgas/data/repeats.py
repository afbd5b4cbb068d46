"""Refuses assets that repeat each other, as pegged currencies do, for a factor model.

The data cannot say whose noise is whose, so the posterior has modes that chains do not cross.
"""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

#: In some quarter the Hong Kong dollar's correlation with the US one is within 0.00003 of one, and
#: the yuan's nearer still. Two classes of one share stay some ten times further off than this.
_PEG = 2e-4
#: A peg that held for a small part of the days, as the ringgit's did in 2005, does no harm.
_NEAR = 0.97
_STRETCH, _LEAST_DAYS = 60, 10


def check_distinct(panel: pd.DataFrame) -> None:
    """Refuse assets that are pegged to another in some stretch of days, or are a sum of others."""
    table = panel.to_numpy()
    overall = _correlations(table)
    pegged = overall > 1 - _PEG
    for stretch in np.array_split(table, max(len(table) // _STRETCH, 1)):
        pegged |= (overall > _NEAR) & (_correlations(stretch) > 1 - _PEG)
    labels, groups, spare = connected_components(pegged, directed=False)[1], [], []
    for label in np.unique(labels[pegged.any(axis=0)]):
        members = np.flatnonzero(labels == label)
        anchor = members[pegged[members].sum(axis=1).argmax()]
        groups.append(" and ".join(map(repr, panel.columns[members].tolist())))
        spare += panel.columns[members[members != anchor]].tolist()
    if not groups and len(names := _dependent(panel)) > 1:
        groups, spare = [" and ".join(map(repr, names))], names[-1:]
    if groups:
        raise ValueError(
            f"The returns of {', and those of '.join(groups)} repeat each other, at least for a "
            "time, as those of a duplicated or pegged asset do. A factor model cannot tell whose "
            f"noise is whose. Keep one of them, with returns.drop(columns={spare})."
        )


def _dependent(panel: pd.DataFrame) -> list:
    """The assets of which some weighted sum is zero."""
    complete = panel.dropna().to_numpy()
    if len(complete) <= 2 * panel.shape[1]:
        return []
    standard = complete / np.sqrt(np.nanmean(panel.to_numpy() ** 2, axis=0))
    sizes, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    return panel.columns[np.abs(axes[:, 0]) > 0.01].tolist() if sizes[0] < 1e-6 else []


def _correlations(table: np.ndarray) -> np.ndarray:
    """Each pair's size of correlation on the days that both have, or zero if those are few."""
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
    return np.where(np.isfinite(found) & (days >= _LEAST_DAYS), found, 0)
