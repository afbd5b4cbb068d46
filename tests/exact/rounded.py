"""The SV model of returns that are known to within half a tick, by distribution functions."""

import numpy as np
from scipy import special

from tests.exact import grid


def log_mean_density(error, scale, tick, nu=None):
    """Of a normal or Student-t error, over the interval of one tick around it."""
    ends = ((half - np.abs(error)) / scale for half in (tick / 2, -tick / 2))
    with np.errstate(all="ignore"):
        upper, lower = (
            special.log_ndtr(z) if nu is None else np.log(special.stdtr(nu, z)) for z in ends
        )
        return upper + np.log(-np.expm1(lower - upper)) - np.log(tick)


def volatility(y, tick, mu, phi, sigma, *, beta=1.0, nu=None, rho=None, jumps=None, **options):
    """As ``grid.volatility``. ``jumps`` are their rate, mean and standard deviation."""
    chain, tick = grid.stationary(mu, phi, sigma), np.broadcast_to(tick, np.shape(y))

    def log_density(error, scale, tick):
        calm = log_mean_density(error, scale, tick, nu)
        if jumps is None:
            return calm
        rate, mean, sd = jumps
        jump = log_mean_density(error - mean, np.hypot(scale, sd), tick)
        return np.logaddexp(np.log1p(-rate) + calm, np.log(rate) + jump)

    def plain(y, x):
        return log_density(y, beta * np.exp(x / 2), tick.reshape(y.shape))

    def pair(t, x, x_next):
        if np.isnan(y[t]):
            return np.zeros((x.size, x_next.size))
        shock, scale = (x_next - chain.intercept - phi * x) / sigma, np.exp(x / 2)
        return log_density(y[t] - rho * scale * shock, scale * np.sqrt(1 - rho**2), tick[t])

    if rho is None:
        return grid.StateSpace(chain, grid.skip_missing(y, plain), **options)
    last_day = np.append(np.full(len(y) - 1, np.nan), y[-1])
    options = {"spacing": min(0.3, 0.7 * sigma * np.sqrt(1 - rho**2))} | options
    return grid.StateSpace(chain, grid.skip_missing(last_day, plain), pair, **options)
