"""The Kalman smoother for y[t] ~ Normal(x[t], noise[t]), where NaN is a missing value."""

from typing import NamedTuple

import numpy as np

from tests.exact.grid import log_normal


class Smoothed(NamedTuple):
    """Moments of the path given all the data, and log p(y[t] | y[:t])."""

    mean: np.ndarray
    variance: np.ndarray
    lag_one_covariance: np.ndarray
    log_predictive: np.ndarray


def kalman_smoother(chain, y, noise):
    length = len(y)
    noise = np.broadcast_to(noise, length)
    mean, variance, log_predictive = np.zeros((3, length))
    centre, spread = chain.first_mean, chain.first_sd**2
    for t in range(length):
        if not np.isnan(y[t]):
            total = spread + noise[t] ** 2
            log_predictive[t] = log_normal(y[t], centre, np.sqrt(total))
            centre += spread / total * (y[t] - centre)
            spread *= noise[t] ** 2 / total
        mean[t], variance[t] = centre, spread
        centre = chain.intercept + chain.phi * centre
        spread = chain.phi**2 * spread + chain.sigma**2

    covariance = np.empty(length - 1)
    for t in reversed(range(length - 1)):
        spread = chain.phi**2 * variance[t] + chain.sigma**2
        gain = chain.phi * variance[t] / spread
        mean[t] += gain * (mean[t + 1] - chain.intercept - chain.phi * mean[t])
        variance[t] += gain**2 * (variance[t + 1] - spread)
        covariance[t] = gain * variance[t + 1]
    return Smoothed(mean, variance, covariance, log_predictive)
