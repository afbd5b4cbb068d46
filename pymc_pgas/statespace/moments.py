"""The mean and variance of the usual distributions for returns and counts."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureRV
from pytensor.tensor import TensorVariable

from pymc_pgas.distributions.inspection import fixed_value
from pymc_pgas.distributions.rounding import unrounded
from pymc_pgas.distributions.skew_t import shift

Moments = tuple[TensorVariable, TensorVariable]


def _skew_normal(mu: TensorVariable, sigma: TensorVariable, alpha: TensorVariable) -> Moments:
    shift = np.sqrt(2 / np.pi) * alpha / pt.sqrt(1 + alpha**2)
    return mu + sigma * shift, sigma**2 * (1 - shift**2)


def _with_jumps(*parameters: TensorVariable) -> Moments:
    mu, sigma, rate, jump_mean, jump_sd = parameters
    return mu + rate * jump_mean, sigma**2 + rate * (jump_sd**2 + (1 - rate) * jump_mean**2)


def _skew_t(mu: TensorVariable, sigma: TensorVariable, *shape: TensorVariable) -> Moments:
    nu, skew = shape
    return mu, sigma**2 * ((1 + 3 * skew**2) * _widening(nu) - shift(nu, skew) ** 2)


def _skew_t_with_jumps(*parameters: TensorVariable) -> Moments:
    mu, sigma, nu, skew, rate, jump_mean, jump_sd = parameters
    _, variance = _skew_t(mu, pt.sqrt(sigma**2 + rate * jump_sd**2), nu, skew)
    return mu + rate * jump_mean, variance + rate * (1 - rate) * jump_mean**2


def _mixed(weights: TensorVariable, nu: TensorVariable) -> TensorVariable:
    """Each error's part in each entry. One of infinite variance has none where it has no weight."""
    return pt.switch(pt.eq(weights, 0), 0, weights * _widening(nu)[..., None, :])


def _diagonal(matrix: TensorVariable) -> TensorVariable:
    return pt.diagonal(matrix, axis1=-2, axis2=-1)


# By the name of the operation, whose parameters are not always those of PyMC's distribution.
_MOMENTS: dict[str, Callable[..., Moments]] = {
    "normal": lambda mu, sigma: (mu, sigma**2),
    "t": lambda nu, mu, sigma: (mu, sigma**2 * _widening(nu)),
    "studentt": lambda nu, mu, sigma: (mu, sigma**2 * _widening(nu)),
    "multivariate_normal": lambda mu, cov: (mu, _diagonal(cov)),
    "multivariate_studentt": lambda nu, mu, scale: (
        mu,
        _diagonal(scale) * _widening(nu)[..., None],
    ),
    "mixed_errors": lambda mean, root, nu: (mean, _mixed(root**2, nu).sum(axis=-1)),
    "normal_with_jumps": _with_jumps,
    "skew_t": _skew_t,
    "skew_t_with_jumps": _skew_t_with_jumps,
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
    op = (rv := unrounded(rv)[0]).owner.op
    if isinstance(op, MixtureRV) and op.ndim_supp == 0:
        weights, *components = op.dist_params(rv.owner)
        parts = [moments(component) for component in components]
        means, variances = (
            pt.stack(pt.broadcast_arrays(*column), axis=-1) if len(parts) > 1 else column[0]
            for column in zip(*parts, strict=True)
        )
        mean = (weights * means).sum(axis=-1)
        return mean, (weights * (variances + (means - mean[..., None]) ** 2)).sum(axis=-1)
    name = _name(rv)
    if name not in _MOMENTS:
        raise NotImplementedError(f"the mean and variance of the distribution {op} are not known")
    return _MOMENTS[name](*op.dist_params(rv.owner))


def covariance(rv: TensorVariable) -> TensorVariable:
    """That of a vector's entries: a matrix, or their variances if they are independent."""
    op = rv.owner.op
    name, parameters = _name(rv), op.dist_params(rv.owner)
    if name == "multivariate_normal":
        return parameters[1]
    if name == "multivariate_studentt":
        return parameters[2] * _widening(parameters[0])[..., None, None]
    if name == "mixed_errors":
        _, root, nu = parameters
        return ((root * _widening(nu)[..., None, :])[..., None, :] * root[..., None, :, :]).sum(
            axis=-1
        )
    return moments(rv)[1]


def scale_mixture(rv: TensorVariable) -> TensorVariable:
    """For mean + root @ errors that are Student-t or normal: the root, and a last column of ν.

    Independent entries have a root of one column, and an elliptical vector has root @ root.T.
    """
    name, parameters = _name(rv), rv.owner.op.dist_params(rv.owner)
    if name in ("normal", "t", "studentt"):
        root = parameters[-1][..., None]
    elif is_elliptical(rv):
        root = parameters[-1]
    elif name == "mixed_errors":
        root = parameters[1]
    else:
        raise NotImplementedError(f"their distribution is {name!r}")
    nu = pt.as_tensor(np.inf) if "normal" in name else parameters[2 * (name == "mixed_errors")]
    nu = nu[..., None, None] if is_elliptical(rv) else nu[..., None]
    # Sums broadcast far more quickly than `broadcast_arrays` does in NumPy's mode.
    return pt.concatenate([root + 0 * pt.sign(nu), nu + 0 * root[..., :1]], axis=-1)


def is_elliptical(rv: TensorVariable) -> bool:
    """Whether it is a normal vector, but for at most one random scale."""
    return _name(rv) in ("multivariate_normal", "multivariate_studentt")


def is_normal(rv: TensorVariable) -> bool:
    if _name(rv) == "mixed_errors":
        nu = fixed_value(rv.owner.op.dist_params(rv.owner)[2])
        return nu is not None and bool(np.isinf(nu).all())
    return _name(rv) in ("normal", "multivariate_normal")


def marginal(rv: TensorVariable) -> TensorVariable:
    """A variable whose entries are independent, and have the same distributions as these."""
    op, parameters = rv.owner.op, rv.owner.op.dist_params(rv.owner)
    if _name(rv) == "multivariate_normal":
        return pm.Normal.dist(parameters[0], pt.sqrt(_diagonal(parameters[1])))
    if _name(rv) == "multivariate_studentt":
        nu, mu, scale = parameters
        return pm.StudentT.dist(nu[..., None], mu=mu, sigma=pt.sqrt(_diagonal(scale)))
    if op.ndim_supp:
        raise NotImplementedError(f"the marginal distributions of {op} are not known")
    return rv


def _name(rv: TensorVariable) -> str:
    return str(getattr(rv.owner.op, "name", None)).lower()


def _widening(nu: TensorVariable) -> TensorVariable:
    """A Student-t's variance over its squared scale."""
    return pt.switch(nu > 2, 1 / (1 - 2 / nu), np.inf)
