"""VARs of two series, as `pgas.VAR` states them. The simulation knows them as one long normal."""

import numpy as np
import pymc as pm

import pymc_pgas as pgas
from tests.generated.interpreters import Correlated
from tests.generated.paths import ar1_rows
from tests.generated.priors import level, persistence, scale

DAYS = 7


class Flattened(Correlated):
    """All the days are one row, so that a gap is integrated out of the later days too."""

    def draw(self, rng, shape):
        return super().draw(rng, (1, 2 * DAYS, shape[-1])).reshape(shape)

    def log_terms(self, y):
        return super().log_terms(y.reshape(1, 2 * DAYS, -1))


def lag_matrices(m):
    """As (lag, series, lagged), and then time if they drift."""
    kind = m.choose("coefficients", ["minnesota", "horseshoe", "drifting"])
    shape = (1 if kind == "drifting" else 3, 2, 2)
    sd = scale(m, "kappa", 0.2) * m.constant(1 / np.ones(shape).cumsum(axis=0))
    if kind == "horseshoe":
        sd = sd * m.draw("local", "LogNormal", shape, mu=0, sigma=0.4)
    if kind != "drifting":
        return m.draw("B", "Normal", shape, sigma=sd), shape[0], False
    steps = scale(m, "drift", 0.08, (2,))[:, None] * m.constant(np.ones(shape))

    def declare():
        first = pm.Normal.dist(0, sd)
        return pm.GaussianRandomWalk("B", 0, steps, init_dist=first, shape=(*shape, DAYS))

    def simulate():
        sds = np.stack([sd, *[steps] * (DAYS - 1)], axis=-2)
        return (sds * m.noise(shape=(*shape, DAYS))).cumsum(-2)

    return m.variable("B", declare, simulate), 1, True


def impact_matrix(m):
    cells = m.choose("impact", {"lower": ([1], [0]), "full": ([0, 1], [1, 0])})
    free = m.draw("a", "Normal", (len(cells[0]),), mu=0.1, sigma=scale(m, "impact_scale", 0.2))
    if m.math is not np:
        return m.constant(np.eye(2))[cells].set(free)
    impact = m.constant(np.eye(2)).copy()
    impact[cells] = free
    return impact


def autoregression(m):
    parameters = level(m, "x_mu", (2,)), persistence(m, "x_phi"), scale(m, "x_sigma", 0.35)
    x, impact = ar1_rows(m, "x", *parameters, DAYS, (2,)), impact_matrix(m)
    (b, lags, drifts), intercept = lag_matrices(m), m.draw("c", "Normal", (2,), sigma=0.3)
    initial = np.cos(np.arange(2.0 * lags)).reshape(lags, 2)

    def declare(observed=None, shape=None):
        options = {"initial": initial, "intercept": intercept, "impact": impact}
        return pgas.VAR("y", b, x, observed=observed, **options)

    def distribution():
        # Each row is its mean, and then its slope in every shock.
        rows = np.zeros((lags + DAYS, 2, 1 + 2 * DAYS, m.count))
        rows[:lags, :, 0], inverse = initial[..., None], np.linalg.inv(impact.T).T
        for t, row in enumerate(rows[lags:]):
            row[:, 0], row[:, 1 + 2 * t : 3 + 2 * t] = intercept, inverse * np.exp(x[:, t] / 2)
            past = rows[t : t + lags][::-1]
            row += np.einsum("lijn,ljkn->ikn", b[..., t, :] if drifts else b, past)
        mean, root = np.split(rows[lags:].reshape(1, 2 * DAYS, -1, m.count), [1], axis=2)
        root = np.ascontiguousarray(np.moveaxis(root, -1, 0))
        return Flattened(mean[:, :, 0], np.moveaxis(root @ root.swapaxes(-1, -2), 0, -1))

    m.likelihood((DAYS, 2), declare, distribution)
