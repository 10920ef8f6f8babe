"""The cases on a second device. They need a process of their own, since a simulated device changes torch."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("cases", ["not construction", pytest.param("construction", marks=pytest.mark.slow)])
def test_on_a_second_device(cases):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        str(Path(__file__).with_name("cases.py")),
        "-k",
        cases,
    ]
    run = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout[-6000:]
