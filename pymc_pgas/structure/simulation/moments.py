"""The mean and variance of the usual distributions for returns and counts."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureRV
from pytensor.tensor import TensorVariable

Moments = tuple[TensorVariable, TensorVariable]


def _skew_normal(mu: TensorVariable, sigma: TensorVariable, alpha: TensorVariable) -> Moments:
    shift = np.sqrt(2 / np.pi) * alpha / pt.sqrt(1 + alpha**2)
    return mu + sigma * shift, sigma**2 * (1 - shift**2)


def _with_jumps(*parameters: TensorVariable) -> Moments:
    mu, sigma, rate, jump_mean, jump_sd = parameters
    return mu + rate * jump_mean, sigma**2 + rate * (jump_sd**2 + (1 - rate) * jump_mean**2)


def _diagonal(matrix: TensorVariable) -> TensorVariable:
    return pt.diagonal(matrix, axis1=-2, axis2=-1)


# By the name of the operation, whose parameters are not always those of PyMC's distribution.
# Student's t has its squared scale: that is what exp(x) means, and the variance can be infinite.
_MOMENTS: dict[str, Callable[..., Moments]] = {
    "normal": lambda mu, sigma: (mu, sigma**2),
    "t": lambda nu, mu, sigma: (mu, sigma**2),
    "studentt": lambda nu, mu, sigma: (mu, sigma**2),
    "multivariate_normal": lambda mu, cov: (mu, _diagonal(cov)),
    "multivariate_studentt": lambda nu, mu, scale: (mu, _diagonal(scale)),
    "mixed_errors": lambda mean, root, nu: (mean, (root**2).sum(axis=-1)),
    "normal_with_jumps": _with_jumps,
    "laplace": lambda mu, b: (mu, 2 * b**2),
    "logistic": lambda mu, s: (mu, (np.pi * s) ** 2 / 3),
    "skewnormal": _skew_normal,
    "exponential": lambda scale: (scale, scale**2),
    "gamma": lambda shape, scale: (shape * scale, shape * scale**2),
    "lognormal": lambda mu, s: (pt.exp(mu + s**2 / 2), pt.expm1(s**2) * pt.exp(2 * mu + s**2)),
    "poisson": lambda mu: (mu, mu),
    "negative_binomial": lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2),
    "bernoulli": lambda p: (p, p * (1 - p)),
    "binomial": lambda n, p: (n * p, n * p * (1 - p)),
    "diracdelta": lambda c: (c, 0.0 * c),
}


def moments(rv: TensorVariable) -> Moments:
    """Elementwise moments, which broadcast against the variable."""
    op = rv.owner.op
    if isinstance(op, MixtureRV) and op.ndim_supp == 0:
        weights, *components = op.dist_params(rv.owner)
        parts = [moments(component) for component in components]
        means, variances = (
            pt.stack(pt.broadcast_arrays(*column), axis=-1) if len(parts) > 1 else column[0]
            for column in zip(*parts, strict=True)
        )
        mean = (weights * means).sum(axis=-1)
        return mean, (weights * (variances + (means - mean[..., None]) ** 2)).sum(axis=-1)
    name = str(getattr(op, "name", None)).lower()
    if name not in _MOMENTS:
        raise NotImplementedError(f"the mean and variance of the distribution {op} are not known")
    return _MOMENTS[name](*op.dist_params(rv.owner))


def covariance(rv: TensorVariable) -> TensorVariable:
    """That of a vector's entries: a matrix, or their variances if they are independent."""
    op = rv.owner.op
    name, parameters = str(getattr(op, "name", None)).lower(), op.dist_params(rv.owner)
    if name == "multivariate_normal":
        return parameters[1]
    if name == "multivariate_studentt":
        return parameters[2] * _widening(parameters[0])[..., None, None]
    if name == "mixed_errors":
        _, root, nu = parameters
        return ((root * _widening(nu)[..., None, :])[..., None, :] * root[..., None, :, :]).sum(
            axis=-1
        )
    variance = moments(rv)[1]
    return variance * _widening(parameters[0]) if name in ("t", "studentt") else variance


def _widening(nu: TensorVariable) -> TensorVariable:
    """A Student-t's variance over its squared scale."""
    return pt.switch(nu > 2, 1 / (1 - 2 / nu), np.inf)
