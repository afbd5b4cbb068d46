"""PyMC's inverse gamma distribution, with draws that survive a very small shape.

At a shape of 0.001 about half of the draws are too large for a float, and PyMC's own then divide by
zero. Here they stop at the largest float. The density is PyMC's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor.random.basic import InvGammaRV

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit


class VagueInverseGammaRV(InvGammaRV):
    """The operation behind `VagueInverseGamma`."""

    name = "vague_invgamma"

    @classmethod
    def rng_fn(cls, rng: Any, shape: Any, scale: Any, size: Any) -> np.ndarray:
        gamma = rng.standard_gamma(
            shape, np.broadcast(shape, scale).shape if size is None else size
        )
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(scale / gamma, np.finfo(pytensor.config.floatX).max)


@numba_core_rv_funcify.register(VagueInverseGammaRV)
def _numba_vague_inverse_gamma(op: VagueInverseGammaRV, node: Any) -> Callable:
    largest = float(np.finfo(node.outputs[1].dtype).max)

    @numba_njit
    def draw(rng: Any, shape: float, scale: float) -> float:
        gamma = rng.standard_gamma(shape)
        return min(scale / gamma, largest) if gamma > 0 else largest

    return draw


class VagueInverseGamma(pm.InverseGamma):
    """`pm.InverseGamma`, with finite draws at any shape."""

    rv_op = VagueInverseGammaRV()
