"""Comparisons whose tolerance is the Monte Carlo error, and nothing else."""

from typing import NamedTuple

import numpy as np
from scipy import fft, stats

# The chance that one assertion fails a correct sampler, however many quantities it compares.
FALSE_ALARM = 1e-5
# With fewer effective draws the estimated error is itself too unsure to judge by.
LEAST_EFFECTIVE_DRAWS = 50


class Marginal(NamedTuple):
    """One parameter's exact posterior. ``effective_draws`` sets the quantiles' own error."""

    mean: float
    sd: float
    q05: float
    q50: float
    q95: float
    se_mean: float
    effective_draws: float | None = None


def inefficiency(draws):
    """1 + 2 sum of autocorrelations along axis 0, by Geyer's initial monotone sequence."""
    draws = np.asarray(draws, dtype=float)
    count = len(draws)
    centred = np.moveaxis(draws - draws.mean(axis=0), 0, -1)
    size = fft.next_fast_len(2 * count)
    covariance = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[..., : count - count % 2]
    pairs = np.minimum.accumulate(covariance[..., ::2] + covariance[..., 1::2], axis=-1)
    with np.errstate(invalid="ignore"):
        factor = 2 * pairs.clip(min=0).sum(axis=-1) / covariance[..., 0] - 1
    return np.where(np.isnan(factor), np.inf, factor)


def standard_error(draws):
    """The Monte Carlo error of the mean of one chain, whose draws lie along axis 0."""
    effective = len(draws) / inefficiency(draws)
    assert np.min(effective) >= LEAST_EFFECTIVE_DRAWS, f"{np.min(effective):.0f} effective draws"
    return np.std(draws, axis=0) / np.sqrt(effective)


def z_limit(count):
    return stats.norm.isf(FALSE_ALARM / 2 / count)


def assert_standard_normal(scores, label=""):
    """No z-score, in an array or a dict, is beyond chance. `pytest -rP` shows the largest."""
    named = isinstance(scores, dict)
    places = list(scores) if named else range(np.size(scores))
    scores = np.ravel(list(scores.values()) if named else scores)
    worst, limit = np.argmax(np.abs(scores)), z_limit(scores.size)
    report = f"{label}: z = {scores[worst]:.2f} at {places[worst]}"
    report += f", the largest of {scores.size}; the limit is {limit:.2f}"
    print(report)
    assert abs(scores[worst]) < limit, report


def assert_mean(draws, expected, error=0.0, label=""):
    """A chain's mean (axis 0) is ``expected``, which has its own standard ``error``."""
    draws = np.asarray(draws, dtype=float)
    scores = (draws.mean(axis=0) - expected) / np.hypot(standard_error(draws), error)
    assert_standard_normal(scores, label)


def assert_marginal(draws, exact, label=""):
    """A chain has the exact mean, and the right share of draws under three exact quantiles."""
    draws = np.asarray(draws, dtype=float).reshape(len(draws))
    levels = np.array([0.05, 0.5, 0.95])
    size = exact.effective_draws or (exact.sd / exact.se_mean) ** 2
    below = draws[:, None] < [exact.q05, exact.q50, exact.q95]
    # The shares' variances are those that the exact answer implies, not the sample's.
    share_errors = np.sqrt(levels * (1 - levels) * (inefficiency(below) / len(draws) + 1 / size))
    assert np.isfinite(share_errors).all(), f"{label}: no draws beyond an exact quantile"
    scores = np.append(
        (draws.mean() - exact.mean) / np.hypot(standard_error(draws), exact.se_mean),
        (below.mean(axis=0) - levels) / share_errors,
    )
    assert_standard_normal(scores, f"{label} (mean {draws.mean():.5g}, exact {exact.mean:.5g})")


def assert_same_mean(first, second, label=""):
    """Two independent chains have the same means."""
    assert_mean(first, np.mean(second, axis=0), standard_error(second), label)
