"""Fits a transport map by regression on the log density, which is known at many points.

Draws tell a shape only to within their noise, and tell little of a tail. The log densities of
proposals, the rejected ones too, tell it nearly exactly. So the map is found by least squares.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_pgas.mcmc.metropolis.transport import ABOVE, BELOW, CURVE, LAYERS, SLOPE, SPREAD, hold

#: A ridge penalty on each coefficient, and the share by which the fit is then widened, for safety.
_RIDGE, _MARGIN = 0.5, 0.08
#: A fit is dropped if its errors' variance is above this. The density then changes from move to
#: move, as where z or another variable holds θ, and the draws spread further than it shows.
_MOST_ERROR = 0.4
#: Or if it gives the points this much less log density than no map does.
_MOST_LOSS = 0.5


class Regression(NamedTuple):
    transport: np.ndarray | None  # unless it is too far from the posterior
    error: float  # the variance of the log densities that is left


def _coefficients(size: int) -> np.ndarray:
    """Which entries of the map are in use."""
    used = np.tril(np.ones((LAYERS, size, size), bool))
    used[CURVE], used[[BELOW, ABOVE]] = np.tril(used[CURVE], -1), np.eye(size, dtype=bool)
    return used


@np.errstate(all="ignore")  # a trial of the coefficients may overflow
def regress_transport(
    points: np.ndarray, log_densities: np.ndarray, weights: np.ndarray
) -> Regression:
    """The map that makes a standard normal most like the posterior.

    `points` is (move, lane, coordinate), in standard units. The log densities of each move may
    lack a constant of its own, and its weights add up to 1.
    """
    used, held = _coefficients(points.shape[-1]), hold(points)
    layer, j, k = np.nonzero(used)
    # It takes as many effective points as coefficients.
    if len(points) ** 2 / np.sum(weights**2) < len(layer):
        return Regression(None, 0.0)
    features = np.where(j == k, 1, held[..., k] ** np.where(layer == CURVE, 2, 1))
    weights = weights[..., None]
    log_densities = np.where(weights > 0, log_densities[..., None], 0)

    def unpack(found: np.ndarray) -> np.ndarray:
        transport = np.zeros(used.shape)
        transport[used] = found
        return transport

    def within_moves(terms: np.ndarray) -> np.ndarray:
        gaps = terms - np.sum(weights * terms, axis=1, keepdims=True)
        return np.reshape(np.sqrt(weights) * gaps, (-1, terms.shape[-1]))

    def errors(found: np.ndarray) -> np.ndarray:
        surprise, _ = _surprise(unpack(found), points, held)
        return np.append(within_moves(log_densities + surprise), _RIDGE * found)

    def jacobian(found: np.ndarray) -> np.ndarray:
        _, slopes = _surprise(unpack(found), points, held)
        return np.vstack([within_moves(slopes[..., layer, j] * features), _RIDGE * np.eye(len(j))])

    stretches = layer >= BELOW
    bounds = np.where(stretches, 0, -np.inf), np.inf
    start = 0.02 * stretches
    fit = scipy.optimize.least_squares(errors, start, jacobian, bounds, ftol=1e-2, max_nfev=10)
    transport = unpack(fit.x)
    # Least squares cannot see the weight that a fit puts where there are no points.
    losses = _surprise(transport, points, held)[0] - np.sum(points**2, axis=-1, keepdims=True) / 2
    error, loss = 2 * fit.cost / len(points), np.sum(weights * losses) / len(points)
    if not (error < _MOST_ERROR and loss < _MOST_LOSS):
        return Regression(None, error)
    transport[SPREAD] += _MARGIN * np.eye(len(transport[SPREAD]))
    return Regression(transport, error)


def _surprise(
    transport: np.ndarray, points: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log density of a mapped normal; and its derivatives by each layer's constants."""
    factors, constants = (
        np.tril(transport, -1).transpose(0, 2, 1),
        transport.diagonal(axis1=1, axis2=2),
    )
    centre = held @ factors[SLOPE] + held**2 @ factors[CURVE] + constants[SLOPE]
    spread = held @ factors[SPREAD] + constants[SPREAD]
    gap = (points - centre) / np.exp(spread)
    stretch = np.where(gap > 0, constants[ABOVE], constants[BELOW])
    rate = np.sqrt(1 + 4 * stretch * np.abs(gap))  # at which the gap grows with the step
    step = 2 * gap / (1 + rate)

    by_gap = step / rate + 2 * stretch * np.sign(gap) / rate**2
    by_centre = -by_gap / np.exp(spread)
    by_stretch = 2 * np.abs(gap) / rate**2 - np.abs(step) ** 3 / rate
    slopes = by_centre, by_centre, 1 - by_gap * gap, by_stretch * (gap < 0), by_stretch * (gap > 0)
    surprise = np.sum(step**2 / 2 + spread + np.log(rate), axis=-1, keepdims=True)
    return surprise, np.stack(slopes, axis=-2)
