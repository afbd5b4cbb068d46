"""Settings for the whole suite."""

import gc
import signal

import pytest


@pytest.fixture(scope="session", autouse=True)
def _spare_the_garbage_collector():
    """Building graphs sets off full collections, which need not scan all that was imported."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _heed_interrupts():
    """A shell starts a background job with SIGINT ignored, and some tests send it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
