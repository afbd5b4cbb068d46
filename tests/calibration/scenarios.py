"""Small models, each written twice: declared in PyMC, and simulated and scored in NumPy.

The NumPy half owes nothing to the package, so a fault cannot cancel between the two. ``values``
maps the free variables' names to arrays on their natural scale, with any batch axes in front.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_pgas as pgas
from tests.exact.grid import log_normal, log_student, simulate_path


class Process(NamedTuple):
    mu: np.ndarray
    phi: np.ndarray
    sigma: np.ndarray


def shocks(path, process):
    """The standard normal innovations behind a path. The first is the stationary first state's."""
    mu, phi, sigma = (np.asarray(each)[..., None] for each in process)
    centred = (path - mu) / sigma
    first = centred[..., :1] * np.sqrt(1 - phi**2)
    return np.concatenate([first, centred[..., 1:] - phi * centred[..., :-1]], axis=-1)


class Normal:
    """The three-parameter model, with the paper's form of prior."""

    #: The shape of one day's data.
    day = ()

    def declare_parameters(self):
        phi, sigma = pgas.PhiSigma("theta", mean=(0.8, 0.5), sd=(0.15, 0.2), corr=-0.5)
        return {"x": Process(pm.Normal("mu", 0, 1), phi, sigma)}

    def draw_parameters(self, rng, count):
        pairs = rng.multivariate_normal(
            [0.8, 0.5], [[0.0225, -0.015], [-0.015, 0.04]], 2 * count + 50
        )
        inside = (np.abs(pairs[:, 0]) < 1) & (pairs[:, 1] > 0)
        return {"mu": rng.standard_normal(count), "theta": pairs[inside][:count]}

    def processes(self, values):
        return {"x": Process(values["mu"], values["theta"][..., 0], values["theta"][..., 1])}

    def declare_data(self, x, **data):
        pm.Normal("y", 0, pt.exp(x / 2), **data)

    def noise(self, values):
        """The degrees of freedom (None for a normal), location and scale of each observation."""
        return None, 0.0, np.exp(values["x"] / 2)

    def draw_data(self, rng, values):
        nu, location, scale = self.noise(values)
        shape = np.shape(location + scale)
        return location + scale * (
            rng.standard_normal(shape) if nu is None else rng.standard_t(nu, shape)
        )

    def log_terms(self, values, y):
        return log_student(y, *self.noise(values))

    def log_likelihood(self, values, y):
        """Of a batch of values. One prior draw in millions has phi so near 1 that it overflows."""
        with np.errstate(all="ignore"):
            terms = self.log_terms(values, y)
            return np.fmax(terms.reshape(len(terms), -1).sum(axis=1), -np.inf)

    def draw_prior(self, rng, length, count):
        values = self.draw_parameters(rng, count)
        for name, process in self.processes(values).items():
            values[name] = simulate_path(rng, *process, length)
        return values

    def declare(self, length, observed=None, *, replaceable=False):
        """With no data ``y`` is a free variable. Replaceable data are the ``pm.Data`` "returns"."""
        with pm.Model() as model:
            paths = {
                name: pgas.AR1(
                    name, *process, shape=(*pt.as_tensor(process.phi).type.shape, length)
                )
                for name, process in self.declare_parameters().items()
            }
            if observed is None:
                self.declare_data(**paths, shape=(length, *self.day))
                # With nothing below it, y would count as missing and be integrated out.
                pm.Potential("keep", 0 * model["y"].sum())
            else:
                self.declare_data(
                    **paths, observed=pm.Data("returns", observed) if replaceable else observed
                )
        return model


class Conjugate(Normal):
    """Priors under which the one-at-a-time method has conjugate draws."""

    def declare_parameters(self):
        phi = pm.TruncatedNormal("phi", 0.7, 0.25, lower=-1, upper=1)
        sigma = pt.sqrt(pm.InverseGamma("variance", 4, 1))
        return {"x": Process(pm.Normal("mu", 0.5, 1), phi, sigma)}

    def draw_parameters(self, rng, count):
        phi = stats.truncnorm.rvs(-6.8, 1.2, 0.7, 0.25, size=count, random_state=rng)
        return {"mu": rng.normal(0.5, 1, count), "phi": phi, "variance": 1 / rng.gamma(4, 1, count)}

    def processes(self, values):
        return {"x": Process(values["mu"], values["phi"], np.sqrt(values["variance"]))}


class Leverage(Normal):
    def declare_data(self, x, observed=None, shape=None):
        pgas.Returns("y", x, rho=pm.Uniform("rho", -0.85, 0.2), observed=observed)

    def draw_parameters(self, rng, count):
        return super().draw_parameters(rng, count) | {"rho": rng.uniform(-0.85, 0.2, count)}

    def noise(self, values):
        x = values["x"]
        following = np.roll(shocks(x, self.processes(values)["x"]), -1, axis=-1)
        rho = values["rho"][..., None] * (np.arange(x.shape[-1]) < x.shape[-1] - 1)
        return None, rho * np.exp(x / 2) * following, np.exp(x / 2) * np.sqrt(1 - rho**2)


class Jumps(Normal):
    """A normal mixture, which is not log-concave in x."""

    def declare_data(self, x, **data):
        chance, size = pm.Beta("chance", 2, 10), pm.LogNormal("size", 1.2, 0.3)
        scales = pt.stack([pt.exp(x / 2), pt.sqrt(pt.exp(x) + size**2)], axis=-1)
        pm.NormalMixture("y", pt.stack([1 - chance, chance]), 0, scales, **data)

    def draw_parameters(self, rng, count):
        jumps = {"chance": rng.beta(2, 10, count), "size": rng.lognormal(1.2, 0.3, count)}
        return super().draw_parameters(rng, count) | jumps

    def draw_data(self, rng, values):
        calm = super().draw_data(rng, values)
        jumped = rng.random(calm.shape) < values["chance"][..., None]
        return calm + jumped * values["size"][..., None] * rng.standard_normal(calm.shape)

    def log_terms(self, values, y):
        chance, size = values["chance"][..., None], values["size"][..., None]
        jump = np.log(chance) + log_normal(y, 0, np.sqrt(np.exp(values["x"]) + size**2))
        return np.logaddexp(np.log1p(-chance) + super().log_terms(values, y), jump)


class NoLevel(Normal):
    """mu = 0, for the models whose level is in the likelihood."""

    day = (2,)

    def declare_parameters(self):
        phi, sigma = pgas.PhiSigma("theta", mean=(0.8, 0.5), sd=(0.15, 0.2), corr=-0.5)
        return {"x": Process(0.0, phi, sigma)}

    def draw_parameters(self, rng, count):
        return {"theta": super().draw_parameters(rng, count)["theta"]}

    def processes(self, values):
        return super().processes(values | {"mu": 0.0})


class Multivariate(NoLevel):
    """The paper's multivariate model, for two assets."""

    def declare_data(self, x, **data):
        beta = pt.sqrt(pm.InverseGamma("beta_squared", 3, 2, shape=2))
        pm.Normal("y", 0, beta * pt.exp(x[:, None] / 2), **data)

    def draw_parameters(self, rng, count):
        return super().draw_parameters(rng, count) | {
            "beta_squared": 2 / rng.gamma(3, 1, (count, 2))
        }

    def noise(self, values):
        return (
            None,
            0.0,
            np.sqrt(values["beta_squared"][..., None, :] * np.exp(values["x"][..., None])),
        )


class Trend(Normal):
    """Two paths in one likelihood: a moving mean, and the volatility round it."""

    def declare_parameters(self):
        trend = Process(0.0, 0.9, pm.Gamma("trend_sigma", 4, 10))
        return super().declare_parameters() | {"trend": trend}

    def draw_parameters(self, rng, count):
        return super().draw_parameters(rng, count) | {"trend_sigma": rng.gamma(4, 0.1, count)}

    def processes(self, values):
        return super().processes(values) | {"trend": Process(0.0, 0.9, values["trend_sigma"])}

    def declare_data(self, x, trend, **data):
        pm.Normal("y", trend, pt.exp(x / 2), **data)

    def noise(self, values):
        return None, values["trend"], np.exp(values["x"] / 2)


class Factor(NoLevel):
    """One common factor with its own volatility, summed out, and a path for each asset's rest."""

    def declare_parameters(self):
        own = Process(pm.Normal("mu", -1, 0.5, shape=2), np.full(2, 0.8), 0.4)
        return super().declare_parameters() | {"own": own}

    def draw_parameters(self, rng, count):
        extra = {
            "mu": rng.normal(-1, 0.5, (count, 2)),
            "loadings": rng.lognormal(0, 0.4, (count, 2)),
        }
        return super().draw_parameters(rng, count) | extra

    def processes(self, values):
        return super().processes(values) | {"own": Process(values["mu"], 0.8, 0.4)}

    def declare_data(self, x, own, **data):
        loadings = pm.LogNormal("loadings", 0, 0.4, shape=2)
        common = pt.exp(x)[:, None, None] * pt.outer(loadings, loadings)
        pm.MvNormal("y", np.zeros(2), cov=common + pt.exp(own.T)[:, :, None] * np.eye(2), **data)

    def draw_data(self, rng, values):
        factor = np.exp(values["x"] / 2) * rng.standard_normal(values["x"].shape)
        rest = np.exp(values["own"] / 2) * rng.standard_normal(values["own"].shape)
        return np.swapaxes(values["loadings"][..., None] * factor[..., None, :] + rest, -1, -2)

    def log_terms(self, values, y):
        exposures = values["loadings"][..., None] * np.exp(values["x"][..., None, :] / 2)
        a, b = np.moveaxis(exposures, -2, 0)
        rest_one, rest_two = np.moveaxis(np.exp(values["own"]), -2, 0)
        one, two, first = y[..., 0], y[..., 1], a**2 + rest_one
        spread = np.sqrt(rest_two + b**2 * rest_one / first)
        return log_normal(one, 0, np.sqrt(first)) + log_normal(two, a * b / first * one, spread)


class MovingTrend(Normal):
    """Stock and Watson's: a sum of steps z, which have a volatility of their own."""

    def declare_parameters(self):
        return super().declare_parameters() | {"g": Process(-1.0, 0.8, pm.Gamma("g_sigma", 4, 8))}

    def draw_parameters(self, rng, count):
        return super().draw_parameters(rng, count) | {"g_sigma": rng.gamma(4, 1 / 8, count)}

    def processes(self, values):
        sigma = values["g_sigma"]
        own = {"g": Process(-1.0, 0.8, sigma), "z": Process(0.0, 0.0, np.ones_like(sigma))}
        return super().processes(values) | own

    def declare_data(self, x, g, **data):
        trend = pt.cumsum(pm.Normal("z", shape=x.type.shape) * pt.exp(g / 2))
        pm.Normal("y", trend, pt.exp(x / 2), **data)

    def noise(self, values):
        return None, np.cumsum(values["z"] * np.exp(values["g"] / 2), -1), np.exp(values["x"] / 2)


class Factors(NoLevel):
    """Three assets and two declared factors, with triangular loadings and Student-t errors."""

    day = (3,)

    def declare_parameters(self):
        common = Process(0.0, np.full(2, 0.8), pm.Gamma("sigma", 4, 8, shape=2))
        return {
            "g": common,
            "own": Process(pm.Normal("mu", 0.5, 0.5, shape=3), np.full(3, 0.8), 0.4),
        }

    def draw_parameters(self, rng, count):
        return {
            "sigma": rng.gamma(4, 1 / 8, (count, 2)),
            "mu": rng.normal(0.5, 0.5, (count, 3)),
            "leading": rng.gamma(9, 1 / 12, (count, 2)),
            "others": rng.normal(0.5, 0.3, (count, 3)),
        }

    def processes(self, values):
        sigma = values["sigma"]
        # The factors are watched as a path is, and `draw_prior` gives them their scale.
        own = {"own": Process(values["mu"], 0.8, 0.4), "f": Process(0.0, 0.0, np.ones_like(sigma))}
        return {"g": Process(0.0, 0.8, sigma)} | own

    def draw_prior(self, rng, length, count):
        values = super().draw_prior(rng, length, count)
        return values | {"f": values["f"] * np.exp(values["g"] / 2)}

    def declare_data(self, g, own, **data):
        leading, others = (
            pm.Gamma("leading", 9, 12, shape=2),
            pm.Normal("others", 0.5, 0.3, shape=3),
        )
        loadings = pt.zeros((3, 2))[[0, 1], [0, 1]].set(leading)[[1, 2, 2], [0, 0, 1]].set(others)
        mean = (loadings[:, :, None] * pm.Normal("f", 0, pt.exp(g / 2))).sum(axis=1)
        pm.StudentT("y", nu=6, mu=mean.T, sigma=pt.exp(own.T / 2), **data)

    def noise(self, values):
        loadings = np.zeros((*values["mu"].shape, 2))
        loadings[..., [0, 1], [0, 1]] = values["leading"]
        loadings[..., [1, 2, 2], [0, 0, 1]] = values["others"]
        mean, scale = loadings @ values["f"], np.exp(values["own"] / 2)
        return 6, mean.swapaxes(-1, -2), scale.swapaxes(-1, -2)


class Pooled(Normal):
    """A path for each asset. They share φ, and their σ's have a common prior."""

    day = (2,)

    def declare_parameters(self):
        logs = pm.Normal("log_sigma", -0.8, pm.Gamma("spread", 2, 6), shape=2)
        phi = pm.Beta("phi", 10, 2) * pt.ones(2)
        return {"x": Process(0.0, pt.specify_shape(phi, 2), pt.exp(logs))}

    def draw_parameters(self, rng, count):
        spread = rng.gamma(2, 1 / 6, count)
        logs = rng.normal(-0.8, spread[:, None], (count, 2))
        return {"phi": rng.beta(10, 2, count), "spread": spread, "log_sigma": logs}

    def processes(self, values):
        return {"x": Process(0.0, values["phi"][..., None], np.exp(values["log_sigma"]))}

    def declare_data(self, x, **data):
        pm.Normal("y", 0, pt.exp(x.T / 2), **data)

    def noise(self, values):
        return None, 0.0, np.exp(np.swapaxes(values["x"], -1, -2) / 2)


SCENARIOS = {
    "normal": Normal(),
    "conjugate": Conjugate(),
    "multivariate": Multivariate(),
    "leverage": Leverage(),
    "jumps": Jumps(),
    "trend": Trend(),
    "factor": Factor(),
    "moving-trend": MovingTrend(),
    "factors": Factors(),
    "pooled": Pooled(),
}


def statistics(scenario, values, y):
    """What the tests watch, by name, each with one value for each member of the batch.

    Beside the parameters and states are functions that tie them to each other and to the data,
    which is where a wrong kernel shows first.
    """
    processes = scenario.processes(values)
    watched = {name: each for name, each in values.items() if name not in processes}
    for name, process in processes.items():
        path, innovations = values[name], shocks(values[name], process)
        watched |= {
            f"first {name}": path[..., 0],
            f"middle {name}": path[..., path.shape[-1] // 2],
            f"last {name}": path[..., -1],
            f"mean of {name}": path.mean(axis=-1),
            f"first shock of {name}": innovations[..., 0],
            f"squared shocks of {name}": np.sum(innovations**2, axis=-1),
        }
    watched["log-likelihood"] = scenario.log_likelihood(values, y)
    return {
        f"{name}{list(index)}" if index else name: each[(slice(None), *index)]
        for name, each in watched.items()
        for index in np.ndindex(each.shape[1:])
    }


def six_days(scenario):
    """Data short enough for rejection sampling, and long enough for the filter to resample."""
    panel = np.array([[0.6, 0.9], [-2.0, -1.1], [1.3, 1.7], [0.2, -0.6], [-0.4, -0.3], [1.8, 1.0]])
    return panel if scenario.day else panel[:, 0]


def draw_posterior(scenario, rng, y, count, batch=200_000):
    """Independent posterior draws, by rejection from the prior.

    The bound is the greatest likelihood among all the tries. The posterior mass above it is about
    that of one accepted draw, which is far under the Monte Carlo error.
    """
    kept, heights, bound = None, np.empty(0), -np.inf
    for _ in range(100):
        values = scenario.draw_prior(rng, len(y), batch)
        log_likelihood = scenario.log_likelihood(values, y)
        bound = max(bound, log_likelihood.max())
        # A try is accepted while this is above the bound, so a higher bound thins the earlier ones.
        heights = np.append(heights, log_likelihood + rng.standard_exponential(batch))
        if kept:
            values = {name: np.concatenate([kept[name], each]) for name, each in values.items()}
        kept = {name: each[heights > bound] for name, each in values.items()}
        heights = heights[heights > bound]
        if len(heights) >= count:
            return {name: each[:count] for name, each in kept.items()}
    raise RuntimeError("The data are too far from the prior for rejection sampling.")
