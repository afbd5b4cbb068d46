"""What can be known of a tensor while its model is being declared, for early errors."""

import numpy as np
from pymc.pytensorf import constant_fold
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType


def fixed_value(tensor: TensorVariable) -> np.ndarray | None:
    """Return the present value of a tensor made of constants and data, or else None."""
    for root in graph_inputs([tensor]):
        # A random variable has a generator among its roots.
        if not isinstance(root, Constant | SharedVariable) or isinstance(root.type, RandomType):
            return None
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    return np.asarray(tensor.eval(mode=Mode(linker="py", optimizer=None)))


def present_shape(tensor: TensorVariable) -> tuple[int | None, ...]:
    """Return a tensor's shape under the present data and coordinates, without computing it."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    lengths = constant_fold(tuple(tensor.shape), raise_not_constant=False)
    values = [fixed_value(n) if isinstance(n, TensorVariable) else n for n in lengths]
    return tuple(None if n is None else int(n) for n in values)
