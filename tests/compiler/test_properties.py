"""Any expression in the path is either refused or read exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_pgas as pgas
from tests.compiler.compare import assert_read_exactly

T = 20
DATA = np.random.default_rng(3).standard_normal((3, T))
SHUFFLE = np.random.default_rng(4).permutation(T)

POINTWISE = [
    pt.tanh,
    pt.abs,
    pt.sigmoid,
    pt.softplus,
    pt.erf,
    lambda a: pt.exp(pt.tanh(a)) ** 1.5,
    lambda a: pt.log(2 * pt.exp(a / 3)),
    lambda a: pt.sqrt(pt.exp(-pt.sin(a)) / 3),
    lambda a: pt.log1p(a**2),
    lambda a: pt.clip(a, -0.2, 0.4),
    lambda a: pt.gammaln(1 + pt.abs(a)),
    lambda a: (a[:, None] * DATA.T).mean(axis=1),
    lambda a: pt.logsumexp(pt.stack([a, -a, DATA[0]]), axis=0),
    lambda a: a[::-1][::-1].reshape((4, 5)).T.T.ravel(),
    lambda a: pt.set_subtensor(a[3:7], 1.0),
    lambda a: pt.inc_subtensor(a[DATA[1] > 0], a[DATA[1] > 0]),
]
MOVING = [
    lambda a: a[::-1],
    lambda a: pt.roll(a, 1),
    lambda a: pt.concatenate([a[1:], a[-1:]]),
    lambda a: a[SHUFFLE],
    lambda a: a.reshape((4, 5)).T.ravel(),
    pt.cumsum,
    pt.sort,
    lambda a: a - a.max(),
    lambda a: a * a[0],
]
BINARY = [
    pt.add,
    pt.sub,
    pt.mul,
    pt.maximum,
    lambda a, b: a / pt.exp(pt.tanh(b)),
    lambda a, b: pt.switch(a > b, a, 2 * b),
]
OBSERVATIONS = [
    lambda a: pm.Normal("y", 0, pt.exp(pt.tanh(a)), observed=DATA[2]),
    lambda a: pm.StudentT("y", nu=4, mu=a, observed=DATA),
    lambda a: pm.Potential("y", -pt.abs(a).sum()),
]


def trees(unary):
    return st.recursive(
        st.sampled_from(["x", "x", "x", "parameter", "data"]),
        lambda inner: (
            st.tuples(st.sampled_from(unary), inner)
            | st.tuples(st.sampled_from(BINARY), inner, inner)
        ),
        max_leaves=5,
    )


def declare(tree, observe):
    with pm.Model() as model:
        x = pgas.AR1("x", 0, 0.8, pm.HalfNormal("sigma"), shape=T)
        leaves = {"x": x, "parameter": pm.Normal("k") * np.ones(T), "data": pt.as_tensor(DATA[0])}

        def build(node):
            return leaves[node] if isinstance(node, str) else node[0](*map(build, node[1:]))

        observe(build(tree) + x / 2)
    return model


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(trees(POINTWISE), st.sampled_from(OBSERVATIONS))
def test_pointwise_expressions_are_read_exactly(tree, observe):
    assert_read_exactly(declare(tree, observe))


@pytest.mark.long
def test_expressions_that_move_states_are_refused_or_read_exactly():
    outcomes = []

    @settings(max_examples=50, derandomize=True, deadline=None, database=None)
    @given(trees(POINTWISE + MOVING * 2), st.sampled_from(OBSERVATIONS))
    def check(tree, observe):
        try:
            assert_read_exactly(declare(tree, observe))
            outcomes.append("read")
        except pgas.UnsupportedModelError as error:
            # A reading that only the final comparison stops would be a fault of the reader's.
            assert "'y' depends on" in str(error)
            outcomes.append("refused")

    check()
    assert set(outcomes) == {"read", "refused"}
