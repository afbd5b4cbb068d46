import pytensor
import pytest


@pytest.fixture(autouse=True, scope="module")
def interpret_pymcs_functions():
    """The fits here are tiny, and compiling PyMC's own functions would be most of their cost."""
    with pytest.MonkeyPatch.context() as patch, pytensor.config.change_flags(mode="FAST_COMPILE"):
        patch.setenv("PYTENSOR_FLAGS", "mode=FAST_COMPILE", prepend=",")  # for new processes
        yield
