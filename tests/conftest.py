"""Settings for the whole suite."""

import gc

import pytest


@pytest.fixture(scope="session", autouse=True)
def _spare_the_garbage_collector():
    """Building graphs sets off full collections, which need not scan all that was imported."""
    gc.freeze()
