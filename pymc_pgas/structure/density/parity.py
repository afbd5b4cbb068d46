"""Finds the changes of sign that leave some terms of a density as they are.

Each entry of the point either changes sign or does not. A product then does if an odd number of its
factors do, a sum's parts must all do alike, and an exponential's argument must not. Those are
linear equations modulo 2, and their solutions are the symmetries.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term
from pymc_pgas.structure.density.numeric import Evaluator

#: The leaves of which an odd number must change sign for a node to do so; or None for a zero.
Parity = frozenset[Expression] | None
_EVEN: frozenset[Expression] = frozenset()


def equations_of(term: Term, groups: np.ndarray, probe: np.ndarray | None = None) -> set[int]:
    """What it takes for a term to stay as it is. `groups` numbers the entries that change together.

    An equation has a bit for each group, and an even number of those groups must change sign. Group
    0 never does. With a `probe`, a function of one leaf is tried at that point: that finds the odd
    ones, such as the transform of an interval round zero, but proves nothing.
    """
    found = set()
    for leaves in filter(None, _conditions(term, probe)):
        table = np.column_stack(np.broadcast_arrays(*(groups[leaf.payload] for leaf in leaves)))
        keys = table @ np.random.default_rng(0).integers(2**62, size=len(leaves))
        for row in table[np.unique(keys, return_index=True)[1]].tolist():
            found.add(sum(1 << group for group in set(row) if group and row.count(group) % 2))
    return found - {0}


def solutions(equations: set[int], unknowns: Sequence[int]) -> Iterator[int]:
    """A basis of the sets of these groups that meet the equations, by Gaussian elimination."""
    pivots: dict[int, int] = {}
    for equation in sorted(equations):
        while (top := equation.bit_length() - 1) in pivots:
            equation ^= pivots[top]
        if equation:
            pivots[top] = equation
    rising = sorted(pivots.items())
    for free in (group for group in unknowns if group not in pivots):
        solution = 1 << free
        for top, equation in rising:
            solution |= (equation & solution).bit_count() % 2 << top
        yield solution


def _conditions(term: Term, probe: np.ndarray | None) -> Iterator[Parity]:
    """The parities that must be even."""
    leaves: dict[Expression, frozenset[Expression]] = {}
    for node in term.nodes:
        read = _EVEN.union(*(leaves[arg] for arg in node.args), [node] * (node.op == "value"))
        leaves[node] = frozenset(list(read)[:2])
    tried = {n for n in term.nodes if probe is not None and n.args and len(leaves[n]) == 1}
    needed = {term.expression}.union(*(node.args for node in term.nodes if node not in tried))

    parities: dict[Expression, Parity] = {}
    for node in (node for node in term.nodes if node in needed):
        if probe is not None and node in tried:
            parities[node], conditions = _tried(node, leaves[node], probe)
        elif node.args:
            parities[node], conditions = _derived(node, [parities[arg] for arg in node.args])
        else:
            parities[node], conditions = None if node.number == 0 else leaves[node], []
        yield from conditions
    yield parities[term.expression]


def _derived(node: Expression, args: list[Parity]) -> tuple[Parity, list[Parity]]:
    """A node's parity from its arguments', and those that must be even for it to have one."""
    first, last = args[0], args[-1]
    if node.op in ("multiply", "divide"):
        return None if first is None or last is None else first ^ last, []
    if node.op in ("add", "subtract", "where", "equal", "not_equal"):
        parts = [part for part in args[-2:] if part is not None]
        alike = [parts[0] ^ parts[1]] if len(parts) == 2 else []
        parity = _EVEN if "equal" in node.op else parts[0] if parts else None
        return parity, [*alike, *args[:-2]]
    power = node.args[-1].number if node.op == "power" else None
    if node.op == "absolute" or (power is not None and power % 2 == 0):
        return _EVEN, []
    if node.op == "sign" or (power is not None and power % 2 == 1):
        return first, []
    return _EVEN, args


def _tried(
    node: Expression, leaf: frozenset[Expression], probe: np.ndarray
) -> tuple[Parity, list[Parity]]:
    try:
        evaluate = Evaluator([node])
    except NotImplementedError:
        return _EVEN, [leaf]
    with np.errstate(all="ignore"):
        before, after = (np.asarray(evaluate(point)[0], float) for point in (probe, -probe))
    known = np.isfinite(before)
    for sign, parity in ((1, _EVEN), (-1, leaf)):
        if known.any() and np.allclose(after[known], sign * before[known], rtol=1e-9, atol=0):
            return parity, []
    return _EVEN, [leaf]
