"""Evaluating graphs without compiling them, which would take most of these tests' time."""

import numpy as np
import pytensor
from pytensor.compile import Mode

PYTHON = Mode(linker="py", optimizer=None)


def value_of(tensor):
    return tensor.eval(mode=PYTHON)


def evaluate(model, outputs, **point):
    """Evaluate graphs of a model's value variables, which `point` gives by name."""
    inputs = [variable for variable in model.value_vars if variable.name in point]
    function = pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")
    return function(*(np.asarray(point[variable.name], dtype=float) for variable in inputs))


def logp_of(model, name, **point):
    """Return the terms of one variable's log density, without any Jacobian."""
    [terms] = model.logp([model[name]], sum=False, jacobian=False)
    return evaluate(model, terms, **point)


def deterministic(model, name, **point):
    [graph] = model.replace_rvs_by_values([model[name]])
    return evaluate(model, graph, **point)
