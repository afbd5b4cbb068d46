"""Writes a `scan`'s step for all times at once, given the states that the steps start from."""

from collections.abc import Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_pgas.compat import inner_graph


def is_plain_scan(node: Apply | None, recurrent: int) -> bool:
    """Whether it is a scan of a fixed length, with so many outputs that later steps read."""
    if node is None or not isinstance(node.op, Scan) or node.op.info.as_while:
        return False
    info = node.op.info
    return not info.n_mit_mot and info.n_mit_sot + info.n_sit_sot == recurrent


def taps_of(node: Apply) -> Sequence[int]:
    """How far back the one recurrent output is read."""
    return (*node.op.info.mit_sot_in_slices, *node.op.info.sit_sot_in_slices)[0]


def all_steps(node: Apply, inputs: Sequence[Variable], states: Variable | None = None) -> list:
    """Each output with time first, or None if it needs a generator or the like.

    `states` holds the recurrent output's first values, and then those of every step.
    """
    op, graph, steps = node.op, inner_graph(node.op), inputs[0]
    inner, outer = list(graph.inputs), list(inputs)
    given = dict(zip(op.inner_non_seqs(inner), op.outer_non_seqs(outer), strict=True))
    given |= {a: b[:steps] for a, b in zip(op.inner_seqs(inner), op.outer_seqs(outer), strict=True)}
    if states is not None:
        taps, earlier = taps_of(node), [*op.inner_mitsot(inner), *op.inner_sitsot(inner)]
        given |= {a: states[k - min(taps) : k] for a, k in zip(earlier, taps, strict=True)}
    found: list = []
    for output, whole in zip(graph.outputs, node.outputs, strict=False):
        used = set(ancestors([output])).intersection(inner)
        readable = used <= set(given) and hasattr(output, "ndim")
        step = vectorize_graph(output, {v: given[v] for v in used}) if readable else None
        found.append(step if step is not None and step.ndim == whole.ndim else None)
    return found
