"""Exact draws of paths that are too large for the trace: each draw keeps every so many days.

The first kept day moves on by one with each draw, so every day has its share of the draws.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

PHASE = "kept_from"
_MOST_KEPT, _LEAST_STRIDE = 20_000, 10


class KeptDays:
    """`shapes` are those of all of a model's paths."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._shapes = shapes
        stride = math.ceil(sum(map(math.prod, shapes.values())) / _MOST_KEPT)
        self.stride = min(max(stride, _LEAST_STRIDE), *(shape[-1] for shape in shapes.values()))

    @staticmethod
    def name(path: str) -> str:
        return f"{path}_kept"

    def dtypes(self, paths: Iterable[str]) -> dict[str, Any]:
        """PyMC gives a statistic no axes of its own, but its type may have one."""
        sizes = {self.name(path): math.prod(self._padded(path)) for path in paths}
        kinds = {name: np.dtype((np.float32, (n,))) for name, n in sizes.items()}
        return {PHASE: int, **kinds} if kinds else {}

    def pack(self, paths: Mapping[str, np.ndarray], draw: int) -> dict[str, Any]:
        found: dict[str, Any] = {PHASE: draw % self.stride}
        for path, values in paths.items():
            kept = values.reshape(self._shapes[path])[..., found[PHASE] :: self.stride]
            table = np.zeros(self._padded(path), np.float32)
            table[..., : kept.shape[-1]] = kept
            found[self.name(path)] = table.ravel()
        return found

    def unpack(self, path: str, draws: np.ndarray, phase: int) -> np.ndarray:
        count = len(range(phase, self._shapes[path][-1], self.stride))
        return draws.reshape(len(draws), *self._padded(path))[..., :count].astype(float)

    def _padded(self, path: str) -> tuple[int, ...]:
        *rows, length = self._shapes[path]
        return *rows, math.ceil(length / self.stride)
