"""A block's squares, sorted by time, and evaluated for many particles at once."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.structure.density.expressions import Expression, Term, walk
from pymc_pgas.structure.density.numeric import array_function
from pymc_pgas.structure.density.squares import expressions_of
from pymc_pgas.structure.gaussian.blocks import Block

#: Some entries of the flat point, each with a value for every particle.
Known = Mapping[int, np.ndarray]


class Regression(NamedTuple):
    """rest - ½ Σ precision × (offset + design @ entries)². The particles are last, or are one."""

    design: np.ndarray  # (row, entry, particle)
    offset: np.ndarray
    precision: np.ndarray
    rest: np.ndarray


class TimedSquares:
    """The rows of some terms of a block. `times` has a time for each row of each."""

    def __init__(self, block: Block, times: Mapping[Term, np.ndarray], values: np.ndarray) -> None:
        self._block, self._values = block, values
        self._rows: dict[int, list[tuple[Term, np.ndarray]]] = defaultdict(list)
        self._nodes = {
            term: list(walk([block.rests[term], *expressions_of(block.squares[term])]))
            for term in times
        }
        for term, when in times.items():
            order = np.argsort(when, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(when[order])) + 1):
                self._rows[int(when[rows[0]])].append((term, rows))

    def at(
        self, time: int, entries: np.ndarray, known: Known, rng: np.random.Generator, count: int
    ) -> Regression:
        """In these rising entries. A Student-t's row is normal given a draw for each particle."""
        parts, rest = [], np.zeros(1)
        for term, rows in self._rows.get(time, []):
            found = evaluate_rows(self._nodes[term], rows, known, self._values)
            rest = rest + _rows(found[self._block.rests[term]], rows).sum(axis=0)
            for weight, offset, slots, power in self._block.squares[term]:
                precision = -2 * _rows(found[weight], rows)
                if power:
                    # (1 + q)^-c is the mean of √u exp(-u q) Γ(c - ½) / Γ(c), for u ~ gamma(c - ½).
                    c = -_rows(found[power], rows)
                    shape = np.where(c > 0, c - 0.5, 1)
                    u = rng.standard_gamma(shape, (len(rows), count))
                    logs = 0.5 * np.log(u) + special.gammaln(shape) - special.gammaln(shape + 0.5)
                    precision, rest = -precision * u * (c > 0), rest + ((c > 0) * logs).sum(axis=0)
                cells = [_rows(found[s.factor] * _pick(s.data, rows)[:, None], rows) for s in slots]
                design = np.zeros((len(rows), len(entries), max([1, *(c.shape[1] for c in cells)])))
                for slot, cell in zip(slots, cells, strict=True):
                    columns = np.searchsorted(entries, _pick(slot.entries, rows))
                    design[np.arange(len(rows)), columns] += cell
                # NaN in the data can only be in a row that has no weight.
                parts.append(map(np.nan_to_num, (design, _rows(found[offset], rows), precision)))
        empty = np.zeros((0, len(entries), 1)), np.zeros((0, 1)), np.zeros((0, 1))
        design, offsets, precisions = map(joined, zip(empty, *parts, strict=True))
        return Regression(design, offsets, precisions, rest)


def evaluate_rows(
    nodes: list[Expression], rows: np.ndarray, known: Known, values: np.ndarray
) -> dict[Expression, Any]:
    """Each node, as (row, particle). What is not `known` is read from the flat point."""
    found: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.op == "data":
                found[node] = _pick(node.payload, rows)[:, None]
            elif node.op == "value":
                reads = _pick(node.payload, rows).tolist()
                found[node] = joined(known.get(k, values[k : k + 1])[None] for k in reads)
            else:
                found[node] = array_function(node)(*(found[arg] for arg in node.args))
    return found


def joined(arrays: Iterable[np.ndarray], axis: int = 0) -> np.ndarray:
    """Concatenated, though some may have one particle for all."""
    arrays = list(arrays)
    count = max(each.shape[-1] for each in arrays)
    return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], count)) for x in arrays], axis)


def _pick(payload: Any, rows: np.ndarray) -> np.ndarray:
    return payload[rows] if np.ndim(payload) else np.reshape(payload, 1)


def _rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.broadcast_to(table, (len(rows), table.shape[1]))
