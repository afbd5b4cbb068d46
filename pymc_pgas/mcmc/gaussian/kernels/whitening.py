"""A Gaussian block as a function of standard normals: x = mean + L'⁻¹ z / √D.

The mean and the factors are those that `integrate` last found.
"""

import math

from pymc_pgas.mcmc.gaussian.kernels import collapsed
from pymc_pgas.mcmc.gaussian.kernels.collapsed import PRESENT, SHIFT, SPARE, Collapsed
from pymc_pgas.numerics.envelope import add, solve_lower, solve_upper
from pymc_pgas.numerics.jit import Floats, late_kernel


@late_kernel
def settle(density: Collapsed, values: Floats) -> float:
    """Find the block's distribution given the rest of the point, and integrate it out."""
    collapsed.read_point(density, values, False)
    collapsed.sum_still(density)
    return collapsed.integrate(density)


@late_kernel
def unwind(density: Collapsed, values: Floats, z: Floats) -> None:
    """Find the z of the block in `values`."""
    first, base, factor, _, reciprocals, _, _ = density.envelope
    for i in range(len(first)):
        z[i] = values[density.entries[i]] - density.vectors[PRESENT, i] - density.vectors[SHIFT, i]
        add(z, first[i], z[i], factor, base[i] + first[i], i - first[i])
    for i in range(len(first)):
        z[i] /= math.sqrt(reciprocals[i])


@late_kernel
def wind(density: Collapsed, z: Floats, values: Floats) -> None:
    """Put the block of z in `values`."""
    vectors = density.vectors
    for i in range(len(z)):
        vectors[SPARE, i] = z[i] * math.sqrt(density.envelope.reciprocals[i])
    solve_upper(density.envelope, vectors[SPARE])
    for i in range(len(z)):
        values[density.entries[i]] = vectors[PRESENT, i] + vectors[SHIFT, i] + vectors[SPARE, i]


@late_kernel
def pull_back(density: Collapsed, slopes: Floats, force: Floats) -> None:
    """From a function's slopes in the flat point, its slopes in z."""
    for i in range(len(force)):
        force[i] = slopes[density.entries[i]]
    solve_lower(density.envelope, force)
    for i in range(len(force)):
        force[i] *= math.sqrt(density.envelope.reciprocals[i])
