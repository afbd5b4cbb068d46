"""Settings for the whole suite."""

import gc
import math
import os
import signal
from contextlib import contextmanager
from unittest import mock

import pytensor
import pytest

# The models here are small, and compiling PyMC's own functions would be most of their cost. Our
# steps run machine code of their own either way.
INTERPRETED = {"mode": "FAST_COMPILE", "cxx": "", "traceback__limit": 0}
DEFAULTS = {name: getattr(pytensor.config, name) for name in INTERPRETED}


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="let PyTensor compile, as for users")


@contextmanager
def pytensor_flags(flags):
    """They hold in this process, and in those that it starts."""
    text = [os.environ.get("PYTENSOR_FLAGS", ""), *(f"{k}={v}" for k, v in flags.items())]
    environment = mock.patch.dict(os.environ, PYTENSOR_FLAGS=",".join(filter(None, text)))
    with environment, pytensor.config.change_flags(**flags):
        yield


@pytest.fixture(scope="session", autouse=True)
def _interpret_pymcs_functions(pytestconfig):
    # PyTensor 2 calls `np.prod` for each element of a product of three arrays, which is very slow.
    product = mock.patch.object(pytensor.scalar.Mul, "impl", lambda op, *x: math.prod(x))
    with product, pytensor_flags({} if pytestconfig.getoption("compiled") else INTERPRETED):
        yield


@pytest.fixture
def compiled():
    """PyTensor's defaults, for a test of what users get, or one in which NUTS does much work."""
    with pytensor_flags(DEFAULTS):
        yield


@pytest.fixture(scope="module", autouse=True)
def _spare_the_garbage_collector():
    """Building graphs sets off collections, which need not scan all that earlier files kept."""
    gc.set_threshold(20_000)
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _heed_interrupts():
    """A shell starts a background job with SIGINT ignored, and some tests send it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
