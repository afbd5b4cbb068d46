"""The tests of kernels can fail: a fault that is planted in each part of the sampler is caught.

Each fault has the kernels compiled anew, so planting them all is a command of its own.
"""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.calibration import kernels
from tests.calibration.faults import FAULTS, ROOT, planted_source


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_can_be_planted(name):
    fault = FAULTS[name]
    compile(planted_source(fault), fault.file, "exec")
    assert fault.setting in map(str, kernels.SETTINGS)


@pytest.mark.long
def test_a_fault_in_each_folder_is_caught():
    first = {Path(fault.file).parts[:2]: name for name, fault in reversed(FAULTS.items())}
    command = [sys.executable, "-m", "tests.calibration.faults", "--faults", *first.values()]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("| yes |") == len(first) >= 4
