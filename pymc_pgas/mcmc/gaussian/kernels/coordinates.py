"""Parameters θ as functions of standard normals: θ = centre + h(root @ position).

The log of a scale that may be near zero has an exponential tail on one side, and a wall on the
other. The wall needs short steps, and the tail long trajectories. So h skews each parameter. It is
the inverse of Yeo and Johnson's (2000) transformation with the power 3/2, in a unit of 1 / skew.
"""

import math
from typing import NamedTuple

from pymc_pgas.numerics.envelope import add, dot
from pymc_pgas.numerics.jit import Floats, Indices, Matrix, formula, kernel, routine


class Parameters(NamedTuple):
    entries: Indices  # in the flat point
    centre: Floats
    root: Matrix  # lower triangular
    skew: Floats  # positive for a long tail to the left, and zero for none


@formula
def _straight(gap: float, skew: float) -> float:
    """The inverse of h."""
    x = gap * skew
    if x <= 0:
        return 2 * gap / (1 + math.sqrt(1 - x))
    return math.expm1(1.5 * math.log1p(x)) / (1.5 * skew)


@formula
def _skewed(u: float, skew: float) -> tuple[float, float, float]:
    """h, its slope, and the slope of that one's log."""
    y = u * skew
    if y <= 0:
        return u * (1 - y / 4), 1 - y / 2, skew / (y - 2)
    gain = math.expm1(math.log1p(1.5 * y) / 1.5)
    return gain / skew, (1 + gain) / (1 + 1.5 * y), -skew / (2 + 3 * y)


@routine
def unwind(theta: Parameters, work: Floats, position: Floats, start: int) -> None:
    """Find the position of the θ in `work`. It lies from `start` on."""
    for i in range(len(theta.entries)):
        u = _straight(work[theta.entries[i]] - theta.centre[i], theta.skew[i])
        position[start + i] = (u - dot(theta.root[i], 0, position, start, i)) / theta.root[i, i]


@routine
def wind(theta: Parameters, work: Floats, position: Floats, start: int) -> float:
    """Put the position's θ in `work`. Returns the log of h's Jacobian."""
    result = 0.0
    for i in range(len(theta.entries)):
        gap, slope, _ = _skewed(dot(theta.root[i], 0, position, start, i + 1), theta.skew[i])
        work[theta.entries[i]] = theta.centre[i] + gap
        result += math.log(slope)
    return result


@routine
def pull_back(
    theta: Parameters, slopes: Floats, position: Floats, force: Floats, start: int
) -> None:
    """From the slopes in θ, the force on the position, less the standard normal's."""
    for i in range(len(theta.entries)):
        _, slope, bend = _skewed(dot(theta.root[i], 0, position, start, i + 1), theta.skew[i])
        force[start + i] = position[start + i]
        add(force, start, slopes[theta.entries[i]] * slope + bend, theta.root[i], 0, i + 1)


@kernel
def straighten(theta: Parameters, draws: Matrix, slopes: Matrix) -> None:
    """Turn some draws of θ, and the log density's slopes there, into those before h."""
    for k in range(len(draws)):
        for i in range(len(theta.entries)):
            draws[k, i] = _straight(draws[k, i] - theta.centre[i], theta.skew[i])
            _, slope, bend = _skewed(draws[k, i], theta.skew[i])
            slopes[k, i] = slopes[k, i] * slope + bend
