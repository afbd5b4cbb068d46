"""What interval arithmetic proves of random expressions holds at random points."""

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, apply
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.density.ranges import CONTINUOUS, NEGATIVE, POSITIVE, Range, range_of

UNARY = ["exp", "log", "log1p", "sqrt", "absolute"]
BINARY = ["add", "subtract", "multiply", "divide", "maximum", "minimum", "greater", "less_equal"]
BINARY += ["greater_equal", "logical_and"]
RANGES = [CONTINUOUS, POSITIVE, NEGATIVE, Range()]


def expression(rng, unused, depth):
    """No entry is read twice, since a difference that cancels is left to a numerical check."""
    if depth == 0 or rng.random() < 0.15:
        if unused and rng.random() < 0.7:
            return Expression("value", (), np.array(unused.pop()))
        return Expression("data", (), rng.choice([-2.0, 0.0, 0.5, 1.0]))
    op = rng.choice([*UNARY, *BINARY, "where", "power"])
    args = [
        expression(rng, unused, depth - 1) for _ in range(1 + (op in BINARY) + 2 * (op == "where"))
    ]
    return apply(op, *args, *[rng.choice([-1, 0.5, 2, 3])] * (op == "power"))


def test_every_value_lies_in_the_range():
    rng = np.random.default_rng(0)
    sizes = rng.uniform(0.1, 1.5, (4, 100))
    points = sizes * [rng.choice([-1, 1], 100), np.ones(100), -np.ones(100), rng.choice(2, 100)]
    signed = undefined = 0
    for _ in range(2500):
        root = expression(rng, rng.permutation(4).tolist(), 3)
        found = range_of(root, lambda index: RANGES[index])
        with np.errstate(all="ignore"):
            values = np.ravel(Evaluator([root])(points)[0])
        values = values[np.isfinite(values)]
        assert ((values >= found.low - 1e-9) & (values <= found.high + 1e-9)).all()
        assert not found.nonzero or values.all()
        signed, undefined = signed + found.has_one_sign, undefined + np.isnan(found.low)
    assert min(signed, undefined) > 50
