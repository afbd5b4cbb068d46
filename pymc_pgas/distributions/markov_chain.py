"""A Markov chain of regimes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, support_point
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit
from pymc_pgas.distributions.ar1 import check_time_labels
from pymc_pgas.distributions.inspection import fixed_value, present_shape

#: The most values that a discrete path may take.
MOST_REGIMES = 32
_TOLERANCE = 1e-5


class MarkovChainRV(RandomVariable):
    """The operation behind `MarkovChain`. The transitions have a time axis, if only of one."""

    name = "markov_chain"
    signature = "(a,k,k),(k),()->(t)"
    dtype = "int64"
    _print_name = ("MarkovChain", "\\operatorname{MarkovChain}")

    def _supp_shape_from_params(
        self, dist_params: Sequence[TensorVariable], param_shapes: Any = None
    ) -> tuple[TensorVariable]:
        steps = dist_params[2]
        return (steps[(0,) * steps.ndim] if steps.ndim else steps,)

    @classmethod
    def rng_fn(cls, rng: Any, transition: Any, initial: Any, steps: Any, size: Any) -> np.ndarray:
        batch = np.broadcast_shapes(transition.shape[:-3], initial.shape[:-1], np.shape(steps))
        batch = batch if size is None else tuple(size)
        transition = np.broadcast_to(transition, batch + transition.shape[-3:])
        initial = np.broadcast_to(initial, batch + initial.shape[-1:])
        paths = np.empty((*batch, int(np.ravel(steps)[0])), np.int64)
        for index in np.ndindex(batch):
            paths[index] = _draw(rng, transition[index], initial[index], paths.shape[-1])
        return paths


def _draw(
    rng: np.random.Generator, transition: np.ndarray, initial: np.ndarray, steps: int
) -> np.ndarray:
    path = np.empty(steps, np.int64)
    for t in range(steps):
        sums = np.cumsum(transition[t % len(transition), path[t - 1]]) if t else np.cumsum(initial)
        if not abs(sums[-1] - 1) < _TOLERANCE:
            raise ValueError("MarkovChain needs chances that sum to one.")
        path[t] = np.searchsorted(sums, rng.random() * sums[-1], side="right")
    return path


@numba_core_rv_funcify.register(MarkovChainRV)
def _numba_markov_chain(op: MarkovChainRV, node: Any) -> Callable:
    return numba_njit(_draw)


class MarkovChain(Discrete):
    """A path of regimes, which are the integers from 0.

    Time is the last axis, and other axes hold independent chains. Use the regimes in arithmetic,
    or as an index, as in ``sigma[s]``.

    Parameters
    ----------
    name : str
        The variable's name.
    transition : tensor_like of float
        ``transition[..., i, j]`` is the chance of going from regime i to regime j, so each row sums
        to one. Give one matrix, or one for each chain. If its leading axes are as many as the
        path's, the last of them is time, with a matrix for the step into each time; the first time
        may be left out.
    initial : tensor_like of float, optional
        The chance of each regime at the first time. By default it is the stationary distribution of
        the first matrix. A chain that never returns to regime 0, as with breaks, needs it.
    shape, dims : optional
        One of them is needed, and its last entry gives the length.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> with pm.Model(coords={"time": range(250)}):
    ...     transition = pm.Dirichlet("transition", [[50, 1], [1, 20]])
    ...     s = pgas.MarkovChain("s", transition, dims="time")
    >>> pm.draw(s, random_seed=1).shape
    (250,)
    """

    rv_op = MarkovChainRV()

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> Any:
        check_time_labels(dims)
        return super().__new__(cls, name, *args, dims=dims, **kwargs)

    @classmethod
    def dist(cls, transition: Any, *, initial: Any = None, shape: Any = None, **kwargs: Any) -> Any:
        """Return a chain that belongs to no model. The last entry of `shape` is its length."""
        shape = convert_shape(shape)
        if shape is None or len(shape := tuple(shape)) == 0:
            raise ValueError(
                "MarkovChain needs its length: pass `shape` or `dims`, with time last, "
                'as in dims="time" or shape=len(returns).'
            )
        lengths = [None if (n := fixed_value(pt.as_tensor(x))) is None else int(n) for x in shape]
        transition = _with_time(_tensor(transition), lengths)
        count = transition.type.shape[-1]
        _check_chances("each row of `transition`", transition)
        if initial is None:
            initial = _stationary(transition[..., 0, :, :], count)
            if not np.isfinite(_typical(initial)).all():
                raise ValueError(
                    "Some regime of the MarkovChain never leads back to regime 0, so its first "
                    "regime cannot be taken as stationary. Give the chances of that as `initial`."
                )
        elif (given := present_shape(initial := _tensor(initial)))[-1:] != (count,):
            raise ValueError(
                f"`initial` needs a chance for each of {count} regimes, but has the shape {given}."
            )
        _check_chances("`initial`", initial)
        initial = pt.specify_shape(initial, (*[None] * (initial.ndim - 1), count))
        steps = pt.as_tensor(shape[-1]).astype("int64")
        return super().dist([transition, initial, steps], shape=shape, **kwargs)

    def support_point(rv: Any, size: Any, transition: Any, initial: Any, steps: Any) -> Any:
        staying = pt.diagonal(transition, axis1=-2, axis2=-1).min(axis=-2)
        return pt.full_like(rv, pt.argmax(initial * staying, axis=-1, keepdims=True))

    def logp(value: Any, transition: Any, initial: Any, steps: Any) -> Any:
        regimes = range(transition.type.shape[-1])
        later = transition if transition.broadcastable[-3] else transition[..., 1:, :, :]
        rows = [_pick([later[..., i, j] for j in regimes], value[..., 1:]) for i in regimes]
        first = _pick([initial[..., k] for k in regimes], value[..., 0])
        density = pt.log(first) + pt.log(_pick(rows, value[..., :-1])).sum(axis=-1)
        return check_parameters(
            density,
            *(chances >= 0 for chances in (transition, initial)),
            *(abs(chances.sum(axis=-1) - 1) < _TOLERANCE for chances in (transition, initial)),
            msg="chances that are not negative, and sum to one",
        )


def _pick(options: list[TensorVariable], index: TensorVariable) -> TensorVariable:
    """options[index], element by element; and zero where the index is none of theirs."""
    picked = pt.constant(0, dtype=options[0].dtype)
    for k, option in enumerate(options):
        picked = pt.switch(pt.eq(index, k), option, picked)
    return picked


def _stationary(transition: TensorVariable, count: int) -> TensorVariable:
    """By Grassmann, Taksar and Heyman's (1985) elimination, which never subtracts."""
    p = [[transition[..., i, j] for j in range(count)] for i in range(count)]
    for n in range(count - 1, 0, -1):
        leaving = sum(p[n][1:n], p[n][0])
        for i in range(n):
            p[i][n] = p[i][n] / leaving
            p[i][:n] = [p[i][j] + p[i][n] * p[n][j] for j in range(n)]
    weights = [pt.ones_like(transition[..., 0, 0])]
    for n in range(1, count):
        weights.append(sum((weights[i] * p[i][n] for i in range(1, n)), p[0][n]))
    total = sum(weights[1:], weights[0])
    return pt.stack([weight / total for weight in weights], axis=-1)


def _tensor(chances: Any) -> TensorVariable:
    """Nested lists may hold tensors, as in [[p, 1 - p], [0, 1]]."""
    if isinstance(chances, list | tuple):
        return pt.stack([_tensor(each) for each in chances])
    if not isinstance(chances, TensorVariable):
        chances = np.asarray(chances, float)
    return pt.as_tensor(chances).astype("floatX")


def _with_time(transition: TensorVariable, lengths: list[int | None]) -> TensorVariable:
    """With a time axis, of the path's length or of one, and a known number of regimes."""
    given = present_shape(transition)
    if len(given) < 2 or given[-1] != given[-2] or not 1 < (given[-1] or 0) <= MOST_REGIMES:
        raise ValueError(
            f"`transition` must be a square matrix of 2 to {MOST_REGIMES} regimes, but it has the "
            f"shape {given}."
        )
    leading = list(given[:-2])
    if len(leading) < len(lengths):
        transition, leading = transition[..., None, :, :], [*leading, 1]
    elif leading[-1] != 1 and leading[-1] == (lengths[-1] or 0) - 1:
        transition = pt.concatenate([transition[..., :1, :, :], transition], axis=-3)
        leading[-1] = lengths[-1]
    if len(leading) > len(lengths) or any(
        own not in (1, None) and wanted not in (own, None)
        for own, wanted in zip(leading[::-1], lengths[::-1], strict=False)
    ):
        raise ValueError(
            f"`transition` has the shape {given}, but the path has the shape {tuple(lengths)}, "
            "with time last. Give one matrix, or one for each chain, or for each chain and time."
        )
    return pt.specify_shape(transition, [*(1 if n == 1 else None for n in leading), *given[-2:]])


def _typical(chances: TensorVariable) -> np.ndarray:
    """Their values at the centres of the priors."""
    randoms = (v for v in ancestors([chances]) if v.owner and isinstance(v.owner.op, RNGConsumerOp))
    centres = {rv: support_point(rv) for rv in randoms if isinstance(rv, TensorVariable)}
    if centres:
        return _typical(clone_replace(chances, centres))
    with np.errstate(all="ignore"):
        return np.asarray(fixed_value(chances))


def _check_chances(what: str, chances: TensorVariable) -> None:
    """Those with parameters are checked by the density instead."""
    if (values := fixed_value(chances)) is None:
        return
    rows = values.reshape(-1, values.shape[-1])
    for row in rows[~((rows >= 0).all(axis=1) & (abs(rows.sum(axis=1) - 1) < _TOLERANCE))]:
        raise ValueError(
            f"In a MarkovChain, {what} must hold chances that sum to one, but there is {row}. "
            "transition[i, j] is the chance of going from i to j."
        )
