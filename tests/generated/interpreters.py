"""Two ways to run the function that states a model: declare it in PyMC, or simulate it in NumPy.

The simulation owes nothing to PyMC or the package, so a fault cannot cancel between the two. Its
arrays have one more axis, the last, for a batch of draws. Then the same broadcasting, and the same
indexing of leading axes, serve both.
"""

import warnings
import zlib

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from scipy import special, stats

from tests.exact.grid import log_student

#: PyMC's distributions, by their names and parameters there.
SCIPY = {
    "Normal": lambda mu=0, sigma=1: stats.norm(mu, sigma),
    "StudentT": lambda nu, mu=0, sigma=1: stats.t(nu, mu, sigma),
    "Laplace": lambda b, mu=0: stats.laplace(mu, b),
    "SkewNormal": lambda alpha, mu, sigma: stats.skewnorm(alpha, mu, sigma),
    "TruncatedNormal": lambda mu, sigma, lower, upper: stats.truncnorm(
        (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
    ),
    "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    "HalfNormal": lambda sigma: stats.halfnorm(0, sigma),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    "Gamma": lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: stats.invgamma(alpha, 0, beta),
    "Poisson": lambda mu: stats.poisson(mu),
    "Bernoulli": lambda p: stats.bernoulli(p),
    "DiscreteUniform": lambda lower, upper: stats.randint(lower, upper + 1),
}


class Recipe:
    """The choices that make one model. Each depends on the seed and its own name, unless given."""

    def __init__(self, seed, given=()):
        self.seed, self.given, self.made = seed, dict(given), {}

    def choose(self, name, options):
        """An option that is listed twice is twice as likely. Of a dict, a key is chosen."""
        if name not in self.made:
            rng = np.random.default_rng([self.seed, zlib.crc32(name.encode())])
            self.made[name] = self.given.get(name, list(options)[rng.integers(len(options))])
        return options[self.made[name]] if isinstance(options, dict) else self.made[name]

    def __repr__(self):
        return f"Recipe({self.seed}, {self.given | self.made})"


class Interpreter:
    def __init__(self, recipe):
        self.choose = recipe.choose

    def draw(self, name, law, shape=(), options=(), **parameters):
        """A free variable with one of the distributions in `SCIPY`. PyMC also gets `options`."""
        return self.variable(
            name,
            lambda: getattr(pm, law)(name, **parameters, shape=shape, **dict(options)),
            lambda: self.noise(law, shape, **parameters),
        )

    def observe(self, law, shape, **parameters):
        self.likelihood(
            shape,
            lambda **data: getattr(pm, law)("y", **parameters, **data),
            lambda: Independent(SCIPY[law](**parameters)),
        )


class Declaration(Interpreter):
    """With no data, ``y`` is a free variable."""

    math = pt

    def __init__(self, statement, recipe, y=None):
        super().__init__(recipe)
        self.y = y
        with pm.Model() as self.model, warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            # PyMC casts missing counts to integers before it masks them.
            warnings.filterwarnings("ignore", "invalid value encountered in cast")
            statement(self)

    def constant(self, array):
        return pt.as_tensor(array)

    def dot(self, matrix, other):
        return matrix @ other

    def variable(self, name, declare, simulate):
        return declare()

    def require(self, condition):
        """The declaration's own density is zero, or not a number, where this fails."""

    def watch(self, name, value):
        return value

    def likelihood(self, shape, declare, distribution):
        if self.y is not None:
            declare(observed=self.y)
        else:
            # With nothing below it, y would count as missing and be integrated out.
            pm.Potential("keep", 0 * declare(shape=shape).sum())


class Simulation(Interpreter):
    """Draws from the prior whatever is not given. With data it scores them, and else draws them."""

    math = np

    def __init__(self, statement, recipe, rng, count, given=(), y=None):
        super().__init__(recipe)
        self.rng, self.count, self.y = rng, count, y
        self.values, self.watched, self.possible = dict(given), {}, np.ones(count, bool)
        with np.errstate(all="ignore"):
            statement(self)

    def constant(self, array):
        return np.broadcast_to(np.asarray(array)[..., None], (*np.shape(array), self.count))

    def dot(self, matrix, other):
        return np.einsum("ijn,j...n->i...n", matrix, other)

    def noise(self, law="Normal", shape=(), **parameters):
        return SCIPY[law](**parameters).rvs((*shape, self.count), self.rng)

    def variable(self, name, declare, simulate):
        if name not in self.values:
            self.values[name] = simulate()
        return self.watch(name, self.values[name])

    def require(self, condition):
        self.possible &= condition.reshape(-1, self.count).all(axis=0)

    def watch(self, name, value):
        self.watched[name] = value
        return value

    def likelihood(self, shape, declare, distribution):
        self.shape, self.distribution = shape, distribution()
        if self.y is None:
            self.y = self.fresh_data()
        terms = self.distribution.log_terms(self.y).reshape(-1, self.count)
        self.log_likelihood = np.where(self.possible, terms.sum(axis=0), -np.inf)

    def fresh_data(self):
        return self.distribution.draw(self.rng, (*self.shape, self.count))


class Independent:
    """Each observation has a SciPy distribution, or a mixture of one and a `rare` one."""

    def __init__(self, usual, rare=None, chance=0.0):
        self.usual, self.rare, self.chance = usual, rare, chance

    def draw(self, rng, shape):
        y = self.usual.rvs(shape, rng)
        if self.rare:
            return np.where(rng.random(shape) < self.chance, self.rare.rvs(shape, rng), y)
        return y

    def log_terms(self, y):
        terms = (getattr(self.usual, "logpdf", None) or self.usual.logpmf)(y)
        if self.rare:
            rare = np.log(self.chance) + self.rare.logpdf(y)
            terms = np.logaddexp(np.log1p(-self.chance) + terms, rare)
        return np.where(np.isnan(y), 0.0, terms)


class Blurred:
    """A distribution that is symmetric about zero, plus a uniform error of up to half a `tick`."""

    def __init__(self, exact, tick):
        self.exact, self.tick = exact, tick

    def rvs(self, shape, rng):
        return self.exact.rvs(shape, rng) + self.tick * rng.uniform(-0.5, 0.5, shape)

    def logpdf(self, y):
        near, far = (self.exact.sf(np.abs(y) + side * self.tick / 2) for side in (-1, 1))
        return np.log((near - far) / self.tick)


class TwoPiece:
    """A t whose halves are stretched by 1 - skew and 1 + skew, and which is then given its mean."""

    def __init__(self, nu, skew, mean, scale):
        self.nu, self.skew, self.scale = nu, skew, scale
        half_mean = 2 * nu / (nu - 1) * np.exp(log_student(0, nu, 0, 1))
        self.mode = mean - scale * half_mean * ((1 + skew) ** 2 - (1 - skew) ** 2) / 2

    def rvs(self, shape, rng):
        left, size = rng.random(shape) < (1 - self.skew) / 2, np.abs(rng.standard_t(self.nu, shape))
        return self.mode + self.scale * size * np.where(left, self.skew - 1, self.skew + 1)

    def logpdf(self, y):
        z = (y - self.mode) / self.scale
        return log_student(z / (1 + np.sign(z) * self.skew), self.nu, 0, 1) - np.log(self.scale)


class Correlated:
    """Normal rows, with a mean of (time, asset) and a covariance of (time, asset, asset)."""

    def __init__(self, mean, covariance):
        self.mean, self.covariance = mean, covariance

    def draw(self, rng, shape):
        factor = np.linalg.cholesky(np.moveaxis(self.covariance, -1, 0))
        return self.mean + np.einsum("ntij,tjn->tin", factor, rng.standard_normal(shape))

    def log_terms(self, y):
        """Each asset given those before it that were seen."""
        errors, covariance, terms = y - self.mean, self.covariance, []
        for seen in np.swapaxes(~np.isnan(y), 0, 1):
            error, variance = np.where(seen, errors[:, 0], 0.0), covariance[:, 0, 0]
            terms.append(-0.5 * seen * (np.log(2 * np.pi * variance) + error**2 / variance))
            gain = covariance[:, 1:, 0] * (seen / variance)[:, None]
            errors = errors[:, 1:] - gain * error[:, None]
            covariance = covariance[:, 1:, 1:] - gain[:, :, None] * covariance[:, :1, 1:]
        return np.array(terms)


class CorrelatedT(Correlated):
    """Multivariate t rows, of which `covariance` is the scale matrix."""

    def __init__(self, nu, mean, covariance):
        self.nu, self.mean, self.covariance = nu, mean, covariance

    def draw(self, rng, shape):
        mixing = rng.chisquare(self.nu, (shape[0], 1, shape[2])) / self.nu
        return self.mean + (super().draw(rng, shape) - self.mean) / np.sqrt(mixing)

    def log_terms(self, y):
        """The normal's at the mean gives the determinant, and its fall from there the squares."""
        nu, count = self.nu, (~np.isnan(y)).sum(axis=1)
        peak = super().log_terms(0 * y + self.mean).sum(axis=0)
        squares = 2 * (peak - super().log_terms(y).sum(axis=0))
        peak += special.gammaln((nu + count) / 2) - special.gammaln(nu / 2)
        return peak - count / 2 * np.log(nu / 2) - (nu + count) / 2 * np.log1p(squares / nu)
