"""The planted faults still fit the source. Running them is a command of its own."""

import pytest

from tests.calibration import kernels
from tests.calibration.faults import FAULTS, planted_source


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_can_be_planted(name):
    fault = FAULTS[name]
    compile(planted_source(fault), fault.file, "exec")
    assert fault.setting in map(str, kernels.SETTINGS)
