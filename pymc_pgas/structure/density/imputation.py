"""Draws of the missing observations, given everything else."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import SamplingError
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile, find_rng_nodes
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.variable import TensorConstant

from pymc_pgas.structure.density.log_densities import Missing
from pymc_pgas.structure.evaluate import evaluate

Point = dict[str, np.ndarray]


def _draw_graph(model: pm.Model, rv: TensorVariable) -> TensorVariable:
    """A draw on the sampler's scale. It has generators of its own, and leaves the model's."""
    transform = model.rvs_to_transforms[rv]
    draw = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    others = {other: value for other, value in model.rvs_to_values.items() if other is not rv}
    [draw] = replace_rvs_by_values(
        [draw], rvs_to_values=others, rvs_to_transforms=model.rvs_to_transforms
    )
    fresh = {rng: pytensor.shared(np.random.default_rng(0)) for rng in find_rng_nodes([draw])}
    locked = {var: _locked(var) for var in ancestors([draw]) if isinstance(var, TensorConstant)}
    return clone_replace(draw, fresh | locked)


def _locked(constant: TensorConstant) -> TensorConstant:
    """A read-only copy. SciPy cannot broadcast a view of an array that PyTensor locks later."""
    data = np.array(constant.data)
    data.setflags(write=False)
    return TensorConstant(constant.type, data)


def prior_draw(model: pm.Model, rv: TensorVariable, point: Point) -> np.ndarray | None:
    """One draw given its parents, on the sampler's scale, if it has a way to draw."""
    graph = _draw_graph(model, rv)
    try:
        return evaluate([graph], {value: point[value.name] for value in model.value_vars})[graph]
    except NotImplementedError:
        return None


def can_draw(model: pm.Model, missing: Missing, point: dict[TensorVariable, np.ndarray]) -> bool:
    """False for a `CustomDist` that has a density and no way to draw."""
    try:
        evaluate([] if missing.rows else [_draw_graph(model, missing.rv)], point)
    except NotImplementedError:
        return False
    except ValueError:
        pass  # The example point is not a valid one, which says nothing of the variable.
    return True


class Imputer:
    def __init__(self, model: pm.Model, missing: Sequence[Missing]) -> None:
        self._inputs = [value.name for value in model.value_vars]
        self._missing = [(model.rvs_to_values[item.rv].name, item.rows) for item in missing]
        outputs = []
        for item in missing:
            outputs += item.rows.gap_parameters() if item.rows else [_draw_graph(model, item.rv)]
        self._generators = find_rng_nodes(outputs)
        # These graphs are small: compiling one would take longer than all its calls.
        self._function = compile(
            model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore", random_seed=0
        )
        self._function.trust_input = True

    def seed(self, rng: np.random.Generator) -> None:
        for generator in self._generators:
            generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)

    def fill(self, point: Point, rng: np.random.Generator) -> None:
        try:
            results = iter(self._function(*(point[name] for name in self._inputs)))
        except ValueError as error:
            raise SamplingError(
                f"The missing values {[name for name, _ in self._missing]} cannot be drawn: "
                f"{str(error).splitlines()[0]}. Nothing holds the path on a day without data, so "
                "the parameters must be valid for any state: use exp(x), and not x, for a scale or "
                "a rate. If a long gap at the end makes them overflow, drop it and use `forecast`."
            ) from error
        for name, rows in self._missing:
            draw = (
                rows.draw_gaps(rng, *(next(results) for _ in range(4))) if rows else next(results)
            )
            point[name] = np.asarray(draw, point[name].dtype)
