"""Works out one density of each form, and fills in its blanks for the others.

The paths of a hundred assets have the same formulas, and read their own states and parameters in
the same pattern. They differ in their data, and in the entries that they take as given. So the
first is arranged and compiled, and the rest get its program with those leaves replaced. One that
differs in anything that the arrangement made use of is arranged for itself.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_pgas.compiler.arrange import Origins, arrange_traced, as_ar1
from pymc_pgas.compiler.program import Program
from pymc_pgas.structure.density.expressions import Arrays, Expression, Term, apply
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.reading.series import Series

#: How many patterns of one form are tried, such as those of priors with different scales.
_MOST_PATTERNS = 4


class Forms:
    """Without `reuse` it keeps nothing, which spares a single long path the memory."""

    def __init__(self, reuse: bool = True) -> None:
        self._reuse = reuse
        self._patterns: dict[tuple[Any, ...], deque[_Pattern]] = {}

    def program(
        self, rows: Mapping[Term, np.ndarray], coordinates: np.ndarray, series: Series | None
    ) -> Program:
        """The density of θ and the path in these rows of some terms."""
        law = [Term("", apply("all", *as_ar1(series)), 1)] if series else []
        if self._reuse:
            form, blanks = _read({**rows, **dict.fromkeys(law)}, coordinates, series)
            patterns = self._patterns.setdefault(form, deque(maxlen=_MOST_PATTERNS))
            for pattern in tuple(patterns):
                if (leaves := pattern.fill(blanks)) is not None:
                    return pattern.program.rebound(
                        leaves, coordinates, series.start if series else 0
                    )

        terms = [take_rows(term, each) for term, each in rows.items()]
        arrangement, origins = arrange_traced(terms, coordinates, series)
        program = Program(arrangement, coordinates, series)
        if self._reuse and origins:
            sources = [
                cut
                for whole, part in zip([*rows, *law], [*terms, *law], strict=True)
                for node, cut in zip(whole.nodes, part.nodes, strict=True)
                if node.is_blank
            ]
            patterns.appendleft(_Pattern(program, origins, sources))
        return program

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_patterns": {}}


def _read(
    rows: Mapping[Term, np.ndarray | None], coordinates: np.ndarray, series: Series | None
) -> tuple[tuple[Any, ...], list[np.ndarray]]:
    """The formulas, with the part that each entry plays in each row; and what the blanks hold."""
    start, length = (series.start, series.length) if series else (0, 0)
    # States count up from 1, and θ down from -1. All else is given, even beyond the table's end.
    parts = np.zeros(max(start + length, coordinates.max(initial=0) + 1) + 1, np.int32)
    parts[start : start + length] = np.arange(1, length + 1)
    parts[coordinates] = np.arange(-1, -len(coordinates) - 1, -1)
    form: list[Any] = [len(coordinates), length, series and series.given_by_terms]
    blanks = []
    for term, own in rows.items():
        form += term.form, own is None or len(own), series and term.name == series.name
        for leaf in term.blanks:
            blanks.append(held := leaf.payload[own] if leaf.varies else leaf.payload)
            if leaf.op == "value":
                form.append(parts.take(held, mode="clip").tobytes())
    return tuple(form), blanks


class _Pattern:
    """A program, and which rows of which blank each of its leaves holds."""

    def __init__(self, program: Program, origins: Origins, blanks: Sequence[Expression]) -> None:
        self.program, numbers = program, defaultdict(list)
        for number, blank in enumerate(blanks):
            numbers[blank].append(number)
        self._copies = [(k, rows, leaf) for at, rows, leaf in origins.copies for k in numbers[at]]
        self._fixed = origins.consulted.union(x for at, _, x in origins.copies if not numbers[at])

    def fill(self, blanks: Sequence[np.ndarray]) -> dict[Expression, Expression] | None:
        """The leaves for other blanks; or None, if those would be arranged in another way."""
        arrays, leaves = Arrays(), {}
        for number, rows, leaf in self._copies:
            held = blanks[number]
            new = arrays(np.asarray(held[rows] if held.ndim else held, leaf.payload.dtype))
            if leaf not in leaves:
                if not self._may_hold(leaf, new):
                    return None
                leaves[leaf] = Expression(leaf.op, (), new)
            elif leaves[leaf].payload is not new:
                return None
        return leaves

    def _may_hold(self, leaf: Expression, new: np.ndarray) -> bool:
        old = leaf.payload
        if old.ndim != new.ndim:
            return False
        if leaf in self._fixed or (leaf.number is not None and (_is_round(old) or _is_round(new))):
            return old.tobytes() == new.tobytes()
        return True


def _is_round(number: np.ndarray) -> bool:
    """Zero drops out of a sum, and the code spells out such numbers as a half or infinity."""
    return not math.isfinite(number) or (2 * float(number)).is_integer()
