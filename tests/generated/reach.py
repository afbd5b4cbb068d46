"""Gives small models the updates that only large or awkward ones get, and sees which have moved."""

import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np

from pymc_pgas.mcmc.core.update import Update
from pymc_pgas.mcmc.volatility.embedded_hmm.moves import EmbeddedHMM

LOWERED = {
    "products.LONGEST": 9,  # coefficients whose product with the regressors is written out
    "MOST_SUMMED": 0,  # work to integrate a regression out
    "MOST_PATHS": 4,  # that are drawn as one block
    "_LEAST_FILTERED": 0,  # work of a block's factorisation, from which a Kalman filter is used
    "_AIM": 1.0,  # of thinning
    "_SLOW_STATE": 0,  # that calls for an embedded HMM
    "_WEAK": np.inf,  # factor
    "_LEAST_RATIO": 0,  # of a near-Heywood case
    "_LEAST_CORRELATION": 0,  # of assets whose labels are swapped
}
#: With these, the covariance of three assets counts as large.
SMALL_PROPOSALS = {"MOST_JOINT": 5, "MOST_ENTRIES": 5}
THRESHOLDS = {"usual": {}, "lowered": LOWERED, "small proposals": SMALL_PROPOSALS}


@contextmanager
def thresholds(recipe):
    chosen = recipe.choose("thresholds", ["usual"] * 5 + ["lowered"] * 2 + list(THRESHOLDS))
    ours = [module for name, module in sys.modules.items() if name.startswith("pymc_pgas.")]
    with ExitStack() as stack:
        for place, value in THRESHOLDS[chosen].items():
            file, _, name = place.rpartition(".")
            holders = [m for m in ours if m.__name__.endswith(file) and hasattr(m, name)]
            assert holders, f"The package no longer has {place}."
            for module in holders:
                stack.enter_context(mock.patch.object(module, name, value))
        yield


def kinds(base=Update):
    """Every kind of update, less those that only others are made from."""
    found = {kind for child in base.__subclasses__() for kind in kinds(child)}
    ours = base.__module__.startswith("pymc_pgas") and not base.__abstractmethods__
    return found | ({base} if ours else set())


@contextmanager
def watching():
    """Gives the names of the updates that have changed the point. To be called is not enough."""
    moved = set()

    def watched(method, position):
        def call(update, *arguments):
            if (name := type(update).__name__) in moved:
                return method(update, *arguments)
            before = arguments[position].tobytes()
            result = method(update, *arguments)
            if arguments[position].tobytes() != before:
                moved.add(name)
            return result

        return call

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(EmbeddedHMM, "move", watched(EmbeddedHMM.move, 1)))
        for kind, step in [(kind, kind.step) for kind in kinds()]:
            stack.enter_context(mock.patch.object(kind, "step", watched(step, 0)))
        yield moved


def all_names():
    return {kind.__name__ for kind in (*kinds(), EmbeddedHMM)}
