"""Models with regimes, and their exact answers.

For the posterior on US growth, the forward algorithm summed the regimes out, and importance
sampling integrated the parameters. The other answers are sums over every sequence of regimes, or
over a grid.
"""

import ast
import itertools
from importlib import resources

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_pgas as pgas
from tests.exact.monte_carlo import Marginal

GROWTH = {
    "low": Marginal(-0.37216, 0.24238, -0.77689, -0.36269, 0.013207, 0.0051419),
    "gap": Marginal(1.3469, 0.21808, 0.99579, 1.3394, 1.7144, 0.0049348),
    "rho": Marginal(0.17549, 0.09326, 0.026659, 0.1761, 0.33143, 0.0017474),
    "sigma": Marginal(0.72821, 0.045817, 0.65649, 0.72575, 0.80623, 0.00081919),
    "stay[0]": Marginal(0.73268, 0.099971, 0.5483, 0.74228, 0.87821, 0.0019941),
    "stay[1]": Marginal(0.94017, 0.025077, 0.89523, 0.94314, 0.97462, 0.00046064),
}
#: The log marginal likelihood, and its standard error.
GROWTH_EVIDENCE = -251.549, 0.013


def two_regimes(stay, days):
    return pgas.MarkovChain("s", [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]], shape=days)


def growth():
    return pgas.datasets.us_macro().to_numpy()[:, 0] / 4


def hamiltons_gnp():
    """His 135 quarters, from statsmodels' tests. Importing those would raise pytest's warnings."""
    file = (
        resources.files("statsmodels") / "tsa/regime_switching/tests/test_markov_autoregression.py"
    )
    assignments = (
        node for node in ast.parse(file.read_text("utf-8")).body if isinstance(node, ast.Assign)
    )
    return np.array(
        ast.literal_eval(next(x.value for x in assignments if x.targets[0].id == "rgnp"))
    )


def switching_mean(y, chain=two_regimes):
    """Hamilton's model, with one lag. `GROWTH` is its posterior."""
    with pm.Model() as model:
        s = chain(pm.Beta("stay", [8, 18], 2), len(y))
        mean = pm.Normal("low", -0.5, 0.5) + pm.LogNormal("gap", 0.3, 0.3) * s
        lagged = pm.Normal("rho", 0, 0.3) * (y[:-1] - mean[:-1])
        pm.Normal("y", mean[1:] + lagged, pm.HalfNormal("sigma", 1), observed=y[1:])
    return model


def switching_level(y, chain=two_regimes):
    """The log-variance is an AR(1) round a level that switches."""
    with pm.Model() as model:
        s = chain(pm.Beta("stay", 100, 1.5, shape=2), len(y))
        level = pm.Normal("low", -0.5, 1) + pm.LogNormal("gap", 0.3, 0.3) * s
        x = pgas.AR1("x", 0, pm.Beta("phi", 8, 2), pm.HalfNormal("sigma", 0.3), shape=len(y))
        pm.Normal("y", 0, pt.exp((level + x) / 2), observed=y)
    return model


def stationary(transition):
    return np.linalg.matrix_power(transition, 10_000)[0]


def sequences(count, days):
    return np.array(list(itertools.product(range(count), repeat=days)))


def log_chances(paths, transition, initial=None):
    """Of each sequence. `transition` may have a matrix for each step."""
    steps = np.broadcast_to(transition, (paths.shape[1] - 1, *np.shape(transition)[-2:]))
    initial = stationary(steps[0]) if initial is None else np.asarray(initial)
    with np.errstate(divide="ignore"):
        later = np.log(steps[np.arange(len(steps)), paths[:, :-1], paths[:, 1:]])
        return np.log(initial[paths[:, 0]]) + later.sum(axis=1)


def probabilities(paths, logs):
    """As (time, regime), from each sequence's log density."""
    return np.tensordot(special.softmax(logs), paths[..., None] == np.arange(paths.max() + 1), 1)


def log_likelihood(y, transition, mu, phi, sigma):
    """That of `volatility` without leverage, and far sooner."""
    sd = sigma / np.sqrt(1 - phi**2)
    grid, step = np.linspace(-6 * sd, 6 * sd, 61, retstep=True)
    moves = stats.norm.pdf(grid, phi * grid[:, None], sigma) * step
    chances = np.outer(stationary(transition), stats.norm.pdf(grid, 0, sd) * step)
    for density in stats.norm.pdf(y[:, None, None], 0, np.exp(np.add.outer(mu, grid) / 2)):
        chances = transition.T @ (chances * density) @ moves
    return np.log(chances.sum())


def volatility(y, transition, mu, phi, sigma, rho=0.0):
    """The log-variance is mu[s] plus an AR(1), on a grid. NaN is a missing day.

    Returns each day's log density given the earlier ones, and the chances of (day, regime, point)
    given the days so far and given all of them; and the log-variance at each (regime, point).
    """
    sd = sigma / np.sqrt(1 - phi**2)
    grid, step = np.linspace(-6 * sd, 6 * sd, 121, retstep=True)
    x, noise = np.add.outer(mu, grid), (grid - phi * grid[:, None]) / sigma
    scale, moves = np.exp(x / 2)[..., None], stats.norm.pdf(noise) * step / sigma

    def day(value):
        """From (regime, point) to the next point."""
        density = stats.norm.pdf(value, rho * scale * noise, scale * np.sqrt(1 - rho**2))
        return moves * (np.ones_like(density) if np.isnan(value) else density)

    ahead, scores, filtered = [np.outer(stationary(transition), stats.norm.pdf(grid / sd))], [], []
    for value in y:
        joint = ahead[-1][..., None] / ahead[-1].sum() * day(value)
        scores.append(np.log(joint.sum()))
        filtered.append(joint.sum(axis=2) / joint.sum())
        ahead.append(transition.T @ joint.sum(axis=1))
    later, smoothed = np.ones_like(x), []
    for value, before in zip(y[::-1], ahead[-2::-1], strict=True):
        later = np.einsum("kij,kj->ki", day(value), transition @ later / later.max())
        smoothed.append(before * later / (before * later).sum())
    return np.array(scores), np.array(filtered), np.array(smoothed[::-1]), x
